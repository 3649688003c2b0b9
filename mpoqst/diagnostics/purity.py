"""Whether the shots contradict a pure state, at a cost that even the largest bond can afford.

The alternative is the same state with, in some share of the shots, one site drawn at random and fully depolarized.
Weak noise moves no average by much, but it does produce outcomes that the pure state nearly forbids.
"""

import numpy as np

from mpoqst.diagnostics.evidence import CLEAR, nats_needed
from mpoqst.estimate import FitWarning
from mpoqst.measurements import ShotData
from mpoqst.measurements.maps.error_ratios import error_ratios
from mpoqst.models import State

_SHARES = np.geomspace(1e-3, 1 - 1e-3, 60)
_NEGLIGIBLE_SHARE = 0.01
_MOST_WORK = 1e9


def check_purity(data: ShotData, state: State) -> FitWarning | None:
    """Warn if some of the shots seem to have an error.

    A state avoids the rare outcomes of the shots that it was fitted to, so this errs towards silence.
    """
    if state.is_dense or state.ket is None or data.total(data.amplitude_vectors is None):
        return None
    work = data.n_sites * data.local_dim * (4 + state.sizes["bond_dim"]) ** 2
    data = data.sample(max(int(_MOST_WORK / work), 5000))
    excess = error_ratios(data, state.ket, 1).mean(axis=(1, 2), dtype=float) - 1
    gains = data.summed(np.array([data.counts @ np.log1p(share * excess) for share in _SHARES]))
    if gains.max() < nats_needed(CLEAR) or (share := _SHARES[gains.argmax()]) < _NEGLIGIBLE_SHARE:
        return None
    return FitWarning(
        "underfit",
        f"the model is pure, but some {share:.0%} of the shots look as if they had an error, so its fidelity may "
        "be too high. Use 'auto', or Likelihood with depolarized='uniform', and with robust=True for a large bond.",
    )
