"""All the checks that follow a fit. A new one is a function that returns a `Finding`, and an entry here."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from mpoqst.diagnostics import goodness, process
from mpoqst.diagnostics.effort import ENTRIES
from mpoqst.diagnostics.findings import Diagnosis, Finding, Partial, Skipped
from mpoqst.diagnostics.identifiability import (
    check_identified,
    check_phases,
    count_frequencies,
    has_all_settings,
    leading_chain,
)
from mpoqst.diagnostics.photons import check_counts
from mpoqst.diagnostics.positivity import check_positive
from mpoqst.diagnostics.purity import check_purity
from mpoqst.estimate import FitWarning
from mpoqst.estimate.summary import WITHOUT_COMPARISON
from mpoqst.measurements import Data, ExpectationData, GlobalData, PhotonData, ProcessData, ShotData, Source
from mpoqst.models import State
from mpoqst.models.channels.transfer import choi_state

# Up to this dimension the choice of a model can reach every state, so that all their parameters count as fitted.
_SMALL_DIMENSION = 8
_NO_SPARE = "no measured number is spare, so a wrong one shows only if no physical model can match it"

_Checks = Iterator[tuple[str, Callable[[], Finding]]]
"""Names and checks, in order. Each is run before the next is asked for."""


class _Case(NamedTuple):
    data: Any
    state: State
    order: Sequence[int]
    target: State | None
    findings: dict[str, Finding]
    """Those so far."""


def diagnose(
    data: Data,
    state: State,
    order: Sequence[int] | None = None,
    target: State | None = None,
    is_late: Callable[[], bool] = lambda: False,
) -> Diagnosis:
    """The list of warnings that a state earns against the data that it was fitted to. Its `checks` says what ran.

    All three are in the order of the chain, whose site k the user knows as order[k]. If `is_late()` holds before one of
    the checks, it raises TimeoutError.
    """
    kind = next(kind for form, kind in _KINDS.items() if isinstance(data, form))
    case = _Case(data, state, range(data.n_sites) if order is None else order, target, findings := {})
    for name, check in (entry for checks in kind.checks for entry in checks(case)):
        if is_late():
            raise TimeoutError
        findings[name] = check()

    # A fit can match as many numbers as it has parameters, and agreement with those shows nothing.
    dim = state.local_dim ** (state.n_sites * state.n_legs)
    n_free = dim**2 - (dim if state.n_legs == 2 else 1) if dim <= _SMALL_DIMENSION else state.n_parameters
    if not kind.has_more_numbers(data, n_free):
        for name, found in findings.items():
            if name not in WITHOUT_COMPARISON and not isinstance(found, FitWarning | Skipped):
                findings[name] = Skipped(f"{_NO_SPARE}; {found.scope}" if isinstance(found, Partial) else _NO_SPARE)
    return Diagnosis(findings)


def _state(case: _Case) -> _Checks:
    yield "positivity", lambda: check_positive(case.state)
    yield "identifiability", lambda: check_identified(case.data, case.state)


def _channel(case: _Case) -> _Checks:
    data, channel, order, *_ = case
    yield "positivity", lambda: None if channel.is_positive else check_positive(choi_state(channel))
    yield "trace preservation", lambda: process.check_trace(channel)
    yield "identifiability", lambda: process.check_span(data, channel, order)
    yield "local outcomes, given the whole input", lambda: process.check_fit(data, channel, order)


def _shots(case: _Case) -> _Checks:
    data, state, order, _, findings = case
    if data.counts.mean() < 1.1:  # so many single shots show a misfit in any part of them
        data = data.sample(ENTRIES // goodness.WIDTH)
    yield (local := "local averages"), lambda: goodness.check_shots(data, state)
    is_chain = not state.is_dense
    if is_chain and (ket := state.ket) is not None:
        yield (noise := "noise that a pure model leaves out"), lambda: check_purity(data, ket)
        if findings[local] is None and findings[noise] is None:  # a missing link needs noise to hide in
            return
    if data.n_sites > goodness.WIDTH:
        from mpoqst.diagnostics.collisions import check_collisions, is_very_mixed
        from mpoqst.diagnostics.long_range import check_long_range

        if is_chain:
            yield "long-range correlations", lambda: check_long_range(data, state, order)
        if not isinstance(findings.get("long-range correlations"), FitWarning) and is_very_mixed(state):
            yield "entanglement hidden as noise", lambda: check_collisions(data, state, order)


def _only(name: str, check: Callable[[Any, State], Finding]) -> Callable[[_Case], _Checks]:
    return lambda case: iter([(name, lambda: check(case.data, case.state))])


def _fidelity(case: _Case) -> _Checks:
    data, state, _, target, findings = case
    if target is not None:
        from mpoqst.diagnostics.target import check_fidelity

        yield (name := "model-free fidelity"), lambda: check_fidelity(data, state, target)
        if findings[name] is None and isinstance(found := findings["identifiability"], FitWarning):
            note = " Only the fidelity with the target is fixed all the same: its model-free value agrees."
            findings["identifiability"] = found._replace(message=found.message + note)


def _phases_of_target(case: _Case) -> _Checks:
    """A mixed model that has given up a phase no longer shows that the data left it open."""
    data, _, _, target, findings = case
    if target is not None and isinstance(findings["model-free fidelity"], Skipped) and not has_all_settings(data):
        yield "phases of the target", lambda: check_phases(data, leading_chain(target))


def _has_more_frequencies(data: ShotData, count: int) -> bool:
    return data.povm.n_outcomes**data.n_sites - 1 > count or count_frequencies(data) > count


def _has_more_values(data: ExpectationData | None, count: int) -> bool:
    return data is None or data.total(data.indices.any(axis=1).sum()) > count


class _Kind(NamedTuple):
    checks: Sequence[Callable[[_Case], _Checks]]
    has_more_numbers: Callable[[Any, int], bool]
    """Whether the data holds more than so many independent numbers."""


_KINDS = {
    ShotData: _Kind([_state, _shots, _fidelity, _phases_of_target], _has_more_frequencies),
    ProcessData: _Kind([_channel], lambda data, count: _has_more_frequencies(data.joint, count)),
    ExpectationData: _Kind([_state, _only("measured values", goodness.check_values), _fidelity], _has_more_values),
    Source: _Kind(
        [_state, _only("measured values", goodness.check_source)],
        lambda source, count: _has_more_values(source.collected, count),
    ),
    GlobalData: _Kind(
        [_state, _only("counts of all outcomes", goodness.check_global), _fidelity],
        lambda data, count: len(data.counts) - 1 > count,
    ),
    PhotonData: _Kind(  # their fit averages over all ranks, so it can reach every state
        [_state, _only("counts of all projectors", check_counts), _fidelity],
        lambda data, _: len(data.counts) - data.n_groups > 4**data.n_sites - 1,
    ),
}
