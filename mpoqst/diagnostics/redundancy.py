"""Whether the data holds more numbers than a fit can match. If it does not, agreement with them shows nothing."""

from mpoqst.diagnostics.findings import Finding, Partial, Skipped
from mpoqst.diagnostics.identifiability import count_frequencies
from mpoqst.estimate import FitWarning
from mpoqst.estimate.summary import WITHOUT_COMPARISON
from mpoqst.measurements import Data, ExpectationData, GlobalData, PhotonData, ProcessData, Source
from mpoqst.models import State

# Up to this dimension the choice of a model can reach every state, so that all their parameters count as fitted.
_SMALL_DIMENSION = 8
_NO_SPARE = "no measured number is spare, so a wrong one shows only if no physical model can match it"


def unless_saturated(findings: dict[str, Finding], data: Data, state: State) -> dict[str, Finding]:
    """The findings, in which no comparison with the data passes if the fit has no residual degrees of freedom."""
    if _has_spare_numbers(data, state):
        return findings
    return findings | {
        name: Skipped(f"{_NO_SPARE}; {found.scope}" if isinstance(found, Partial) else _NO_SPARE)
        for name, found in findings.items()
        if name not in WITHOUT_COMPARISON and not isinstance(found, FitWarning | Skipped)
    }


def _has_spare_numbers(data: Data, state: State) -> bool:
    dim = data.local_dim**data.n_sites
    n_free = state.n_parameters
    if dim**state.n_legs <= _SMALL_DIMENSION or isinstance(data, PhotonData):
        n_free = dim**4 - dim**2 if isinstance(data, ProcessData) else dim**2 - 1
    if isinstance(data, PhotonData):
        return len(data.counts) - data.n_groups > n_free
    if isinstance(data, GlobalData):
        return len(data.counts) - 1 > n_free
    if isinstance(data, Source):
        return data.collected is None or _has_spare_numbers(data.collected, state)
    if isinstance(data, ExpectationData):
        return data.total(data.indices.any(axis=1).sum()) > n_free
    shots = data.joint if isinstance(data, ProcessData) else data
    return shots.povm.n_outcomes**shots.n_sites - 1 > n_free or count_frequencies(shots) > n_free
