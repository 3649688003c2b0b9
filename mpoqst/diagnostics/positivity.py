"""Whether a least-squares estimate, or a user's own model, is a state."""

import math

import numpy as np

from mpoqst.diagnostics.evidence import NEGLIGIBLE
from mpoqst.diagnostics.findings import is_users_own
from mpoqst.estimate import FitWarning
from mpoqst.estimate.profiles import local_tensors
from mpoqst.models import Model, State
from mpoqst.models.channels.transfer import choi_state
from mpoqst.operators.basis import tensor_to_matrix

_TOLERANCE = 2e-3
_WHOLE_DIM = 256
_WINDOW_DIM = 32


def check_positive(state: State) -> FitWarning | None:
    """Exact for small systems. For large ones these are necessary conditions: trace, purity and local spectra."""
    if state.is_positive and (state.purification or not is_users_own(state)):
        return None
    advice = (
        "Nothing keeps your own model or noise positive: choose parameters that do."
        if isinstance(state, Model)
        else "Least squares does not enforce positivity: measure more, or use Likelihood or a dense solver."
    )
    state = choi_state(state)
    n, d = state.n_sites, state.local_dim
    sign, log_trace = state.log_trace()
    width = n if d**n <= _WHOLE_DIM else max(1, int(math.log(_WINDOW_DIM + 0.5, d)))
    windows = [range(start, start + width) for start in range(n - width + 1)]
    if sign <= 0 or abs(log_trace) > _TOLERANCE:
        fault = f"its trace is {sign * math.exp(min(log_trace, 700)):.3g}"
    elif (log_purity := state.log_purity()) > NEGLIGIBLE:
        fault = f"its purity is {math.exp(min(log_purity, 700)):.3g}"
    else:
        lowest = [np.linalg.eigvalsh(tensor_to_matrix(tensor, width, d))[0] for tensor in local_tensors(state, windows)]
        if min(lowest) > -_TOLERANCE:
            return None
        part = "it" if width == n else f"its reduced state on {width} neighbours"
        fault = f"{part} has the eigenvalue {min(lowest):.2g}"
    return FitWarning(
        "not_positive", f"the estimate is no physical state: {fault}. Its fidelity may be too high. {advice}"
    )
