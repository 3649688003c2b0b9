"""The check that the intended state makes possible."""

from mpoqst.diagnostics.evidence import NEGLIGIBLE, errors_needed
from mpoqst.diagnostics.fidelity.direct import direct_fidelity
from mpoqst.diagnostics.findings import Finding, Skipped
from mpoqst.estimate import FitWarning
from mpoqst.measurements import StoredData
from mpoqst.models import State
from mpoqst.models.overlaps import trace_product


def check_fidelity(data: StoredData, state: State, target: State) -> Finding:
    """Set the model's fidelity beside the model-free one, which it may miss on either side."""
    if not (free := direct_fidelity(data, target)).useful:
        return Skipped(free.caveat)
    if abs((fitted := trace_product(state, target)) - free.value) <= errors_needed(2) * free.error + NEGLIGIBLE:
        return None
    return FitWarning(
        "underfit",
        f"the model's fidelity with the target is {fitted:.3f}, but without any model the data gives {free}. Quote "
        "that value, from direct_fidelity(data, target). For a better model, use method='auto' or a larger one.",
    )
