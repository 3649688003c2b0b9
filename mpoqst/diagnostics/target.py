"""The checks that the intended state makes possible."""

from mpoqst.diagnostics import fisher
from mpoqst.diagnostics.fidelity.direct import direct_fidelity
from mpoqst.diagnostics.findings import Finding, Skipped
from mpoqst.diagnostics.identifiability import check_phases
from mpoqst.estimate import FitWarning
from mpoqst.measurements import ShotData, StoredData
from mpoqst.models import MPS, State
from mpoqst.models.eigen import dominant_ket
from mpoqst.models.overlaps import trace_product

_ERRORS = 3.5
_NEGLIGIBLE = 0.02

MODEL_FREE = "model-free fidelity"


def check_against_target(data: StoredData, state: State, target: State) -> dict[str, Finding]:
    """Set the model's fidelity beside the model-free one or, if there is none, ask if the data can see the target."""
    free = direct_fidelity(data, target)
    if not free.useful:
        findings: dict[str, Finding] = {MODEL_FREE: Skipped(free.caveat)}
        if isinstance(data, ShotData) and data.n_settings < data.povm.n_settings ** min(data.n_sites, 12):
            # A mixed model that has given up a phase no longer shows that the data left it open.
            findings["phases of the target"] = check_phases(data, MPS.from_ket(dominant_ket(target, fisher.BOND)))
        return findings
    if abs((fitted := trace_product(state, target)) - free.value) <= _ERRORS * free.error + _NEGLIGIBLE:
        return {MODEL_FREE: None}
    message = (
        f"the model's fidelity with the target is {fitted:.3f}, but without any model the data gives {free}. Quote "
        "that value, from direct_fidelity(data, target). For a better model, use method='auto' or a larger one."
    )
    return {MODEL_FREE: FitWarning("underfit", message)}
