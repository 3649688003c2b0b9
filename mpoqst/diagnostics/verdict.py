"""All the checks that follow a fit. A new one is a function that returns a `Finding`, and an entry here."""

from collections.abc import Callable, Sequence

from mpoqst.diagnostics import goodness
from mpoqst.diagnostics.findings import POSITIVITY, Diagnosis, Finding, Skipped
from mpoqst.diagnostics.identifiability import check_identified
from mpoqst.diagnostics.photons import check_counts
from mpoqst.diagnostics.positivity import check_positive
from mpoqst.diagnostics.process import check_channel
from mpoqst.diagnostics.purity import check_purity
from mpoqst.diagnostics.redundancy import unless_saturated
from mpoqst.estimate import FitWarning
from mpoqst.measurements import Data, ExpectationData, GlobalData, PhotonData, ProcessData, ShotData, Source
from mpoqst.models import State

_MOST_ROWS = 500_000
# Fewer shots than this leave an average with an error above 0.1.
_FEWEST_SHOTS = 100
# Up to this many sites, no two strings are far apart.
_FEW_SITES = 4


def diagnose(
    data: Data,
    state: State,
    order: Sequence[int] | None = None,
    target: State | None = None,
    is_late: Callable[[], bool] = lambda: False,
) -> Diagnosis:
    """The list of warnings that a state earns against the data that it was fitted to. Its `checks` says what ran.

    All three are in the order of the chain, whose site k the user knows as order[k]. If `is_late()` holds before one of
    the longer checks, it raises TimeoutError.
    """
    order = range(data.n_sites) if order is None else order
    if isinstance(data, ProcessData):
        return Diagnosis(unless_saturated(check_channel(data, state, order), data, state))

    def require_time() -> None:
        if is_late():
            raise TimeoutError

    require_time()
    findings: dict[str, Finding] = {POSITIVITY: check_positive(state)}
    findings["identifiability"] = (
        Skipped("a live source has no fixed set of measurements")
        if isinstance(data, Source)
        else check_identified(data, state)
    )
    if isinstance(data, ShotData):
        findings |= _on_shots(data, state, order, require_time)
    elif isinstance(data, ExpectationData):
        findings["measured values"] = goodness.check_values(data, state)
    elif isinstance(data, GlobalData):
        findings["counts of all outcomes"] = goodness.check_global(data, state)
    elif isinstance(data, PhotonData):
        findings["counts of all projectors"] = check_counts(data, state)
    elif (collected := data.collected) is not None:
        findings["measured values"] = goodness.check_worst_value(collected, state.expectations(collected.indices))
    else:
        findings["measured values"] = Skipped("the source has kept no values")
    if target is not None and not isinstance(data, Source):
        from mpoqst.diagnostics.target import MODEL_FREE, check_against_target

        require_time()
        findings |= check_against_target(data, state, target)
        if findings[MODEL_FREE] is None and isinstance(found := findings["identifiability"], FitWarning):
            note = " Only the fidelity with the target is fixed all the same: its model-free value agrees."
            findings["identifiability"] = found._replace(message=found.message + note)
    return Diagnosis(unless_saturated(findings, data, state))


def _on_shots(
    data: ShotData, state: State, order: Sequence[int], require_time: Callable[[], None]
) -> dict[str, Finding]:
    require_time()
    if data.counts.mean() < 1.1:  # so many single shots show a misfit in any part of them
        data = data.sample(_MOST_ROWS)
    needed = _FEWEST_SHOTS * (data.local_dim + 1) ** min(data.n_sites, 2)
    too_few = Skipped(f"too few shots; it takes {needed:,}") if data.total(data.counts.sum()) < needed else None
    findings: dict[str, Finding] = {"local averages": goodness.check_shots(data, state) or too_few}
    is_pure = not state.is_dense and state.ket is not None
    if is_pure:
        is_blurred = data.total(data.amplitude_vectors is None)
        findings["noise that a pure model leaves out"] = (
            Skipped("the effects do not have rank one, so no outcome is forbidden")
            if is_blurred
            else check_purity(data, state) or too_few
        )
    # A missing link needs noise to hide in. In a pure model, it would have failed one of the checks above.
    if data.n_sites > _FEW_SITES and not (is_pure and all(found is None for found in findings.values())):
        from mpoqst.diagnostics.collisions import check_collisions, is_very_mixed
        from mpoqst.diagnostics.long_range import check_long_range

        if not state.is_dense:  # a dense model has no chain along which sites could be far apart
            require_time()
            findings["long-range correlations"] = check_long_range(data, state, order)
        if not isinstance(findings.get("long-range correlations"), FitWarning) and is_very_mixed(state):
            require_time()
            findings["entanglement hidden as noise"] = check_collisions(data, state, order)
    return findings
