"""The search for counts: split them, and compare the maximally mixed state, chains and matrices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpoqst.diagnostics.identifiability import check_identified
from mpoqst.estimate import Status
from mpoqst.measurements import Counts, ExpectationData, ShotData, draws
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import MPS, DenseFactor, Depolarizing, Model, WhiteNoise
from mpoqst.selection.candidates import Candidates
from mpoqst.selection.chains import ChainSearch
from mpoqst.selection.matrices import MatrixSearch, is_affordable
from mpoqst.solvers.dense.mle import as_dense, first_guess
from mpoqst.solvers.likelihood.maximize import Fit
from mpoqst.solvers.likelihood.starts import as_chain, freed, target_core
from mpoqst.solvers.runtime.base import Run, Stage, Step

# Up to the first dimension only matrices compete, so that a small fit loads no kernel. Beyond the last, only chains.
ONLY_DENSE_DIM = 16
CHEAP_DENSE_DIM = 64
_DENSE_DIM = 4096

LEAST_SHOTS = 10
_MOST_SEARCH_ROWS = 500_000
_MOST_SEARCH_LABELS = 25_000_000


class Limits(NamedTuple):
    """The settings of `Auto` that shape the search."""

    max_bond_dim: int
    max_mixed_bond_dim: int
    held_out: float
    noises: tuple[Any, ...]


def split(
    data: Counts | ExpectationData, fraction: float, run: Run, batch: Callable[[Any], Outcomes] = Outcomes.of
) -> Candidates:
    """No candidates yet, and the shots to fit and to score them on. A handful of shots has to serve for both."""
    if isinstance(data, ShotData) and data.local_dim**data.n_sites > _DENSE_DIM:
        # Models are compared on a part, which errs towards small ones; the last fit still sees everything.
        n_rows = min(_MOST_SEARCH_ROWS, max(_MOST_SEARCH_LABELS // data.n_sites, _MOST_SEARCH_ROWS // 2))
        data = data.sample(n_rows, run.local_rng)
    whole = batch(data)
    if min(whole.gathered(whole.counts.sum())) < LEAST_SHOTS:
        return Candidates(whole, whole, whole, None, run)
    if not isinstance(data, ShotData):
        return Candidates(whole, *whole.split(fraction, run.local_rng), None, run)
    kept, held, is_by_setting = draws.split(data, fraction, run.local_rng)
    groups = held.setting_groups[1] if is_by_setting else None
    return Candidates(whole, batch(kept), batch(held), groups, run)


def search(data: Counts | ExpectationData, limits: Limits, run: Run) -> Stage[Candidates]:
    """All that was tried, with the fit that held-out shots prefer."""
    candidates, dim = split(data, limits.held_out, run), data.local_dim**data.n_sites
    kept, has_chains = candidates.kept, isinstance(data, ShotData) and dim > ONLY_DENSE_DIM
    mixed, loss = _maximally_mixed(data, has_chains), -kept.total(kept.frequencies @ kept.log_mixed)
    first = candidates.add(Fit(mixed, loss, Status.CONVERGED, loss), candidates.held.log_mixed)
    yield Step(first.score, lambda: mixed, "maximally mixed")
    if kept is candidates.whole:
        return candidates

    given = run.init if run.init is not None and run.init.n_parameters else None
    chains = ChainSearch(candidates, limits.max_bond_dim, limits.max_mixed_bond_dim)
    if has_chains and not (run.resumed and given is not None and given.is_dense):
        start = None if given is None else freed(as_chain(given, limits.max_mixed_bond_dim))
        yield from chains.search(start, None if run.target is None else target_core(run.target, limits.max_bond_dim))
    is_open = dim <= _DENSE_DIM and not _chain_suffices(candidates.selected.fitted.model)
    if not has_chains or (is_open and is_affordable(kept, 1)):
        # A guess from all the data would have seen the held-out shots.
        guess = first_guess(kept.shots if isinstance(data, ShotData) else None, kept, 1, run)
        matrices = MatrixSearch(candidates)
        starts = [given, guess, None if has_chains else run.target]
        yield from matrices.search([as_dense(start) for start in starts if start is not None])
        if dim <= ONLY_DENSE_DIM:
            yield from matrices.question_rank(lambda state: check_identified(data, state) is None)

    # Other noise may do the work that the selected model's own noise, Kraus operators or matrix rank did.
    model = candidates.selected.fitted.model
    for kind in limits.noises if model.n_parameters else ():
        least = {size: 1 for size in model.sizes if size != "bond_dim"}
        best = yield from candidates.fit(model, [kind], may_stop_early=True, **least)
        if not model.is_dense:
            yield from chains.grow_bond(best)
        if best.fitted.model.sizes != model.sizes and not model.is_unconstrained:
            yield from candidates.fit(model, [kind])
    yield from chains.noise.question_purity()
    return candidates


def _maximally_mixed(data: Counts | ExpectationData, as_chain: bool) -> Model:
    n, d = data.n_sites, data.local_dim
    if as_chain:
        return Depolarizing(MPS.from_ket([np.eye(d, 1)[None]] * n), np.ones(n))
    return WhiteNoise(DenseFactor(np.eye(d**n, 1, dtype=complex), d), [1.0])


def _chain_suffices(model: Model) -> bool:
    """A small chain that is fairly pure leaves a matrix, with its many more parameters, nothing to find."""
    dim = model.local_dim**model.n_sites
    return dim > CHEAP_DENSE_DIM and 2 * model.n_parameters < dim and model.log_purity() > math.log(0.3)
