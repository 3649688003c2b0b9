"""The search for counts: split them, and let the maximally mixed state, chains and matrices compete."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.diagnostics.identifiability import check_identified
from mpoqst.estimate import Status
from mpoqst.measurements import ShotData, StoredData
from mpoqst.measurements.outcomes import Outcomes
from mpoqst.operators import DenseState, PurifiedState, State
from mpoqst.solvers.auto.chains import ChainSearch
from mpoqst.solvers.auto.contest import Contest
from mpoqst.solvers.auto.matrices import MatrixSearch, is_affordable
from mpoqst.solvers.base import Run, Stage, Step
from mpoqst.solvers.dense.loss import DenseLoss
from mpoqst.solvers.dense.mle import first_guess
from mpoqst.solvers.maximize import Fit
from mpoqst.solvers.start.purified import as_purification

# Up to the first dimension only matrices compete, so that a small fit loads no kernel. Beyond the last, only chains.
ONLY_DENSE_DIM = 16
CHEAP_DENSE_DIM = 64
_DENSE_DIM = 4096

_LEAST_SHOTS = 10
_MOST_SEARCH_ROWS = 500_000


class Limits(NamedTuple):
    """The settings of `Auto` that bound the search."""

    max_bond_dim: int
    max_mixed_bond_dim: int
    held_out: float


def search(data: StoredData, limits: Limits, run: Run) -> Stage[Contest]:
    """Run the whole contest."""
    dim = data.local_dim**data.n_sites
    whole: Any = data if isinstance(data, ShotData) else Outcomes.of(data)
    if isinstance(whole, ShotData) and len(whole.labels) > _MOST_SEARCH_ROWS and dim > _DENSE_DIM:
        # Models are compared on a part, which errs towards small ones; the winner still sees everything.
        whole = whole.rows(run.local_rng.choice(len(whole.labels), _MOST_SEARCH_ROWS, replace=False))
    is_tiny = min(run.team.gather(whole.counts.sum())) < _LEAST_SHOTS
    kept, held = (whole, whole) if is_tiny else whole.split(limits.held_out, run.local_rng)
    units = None
    if isinstance(whole, ShotData):
        held = held.compressed()
        units = held.setting_groups[1] if whole.has_spare_settings else None
    contest = Contest(run, run.team.total(kept.counts.sum()), held.counts, units)

    has_chains = isinstance(whole, ShotData) and dim > ONLY_DENSE_DIM
    mixed = _maximally_mixed(data, as_chain=has_chains)
    loss = -run.team.total(kept.counts @ _logs_when_maximally_mixed(kept)) / contest.n_fitted
    entry = contest.judge(Fit(mixed, loss, Status.CONVERGED), _logs_when_maximally_mixed(held))
    yield Step(entry.score, lambda: mixed, "maximally mixed")
    if is_tiny:
        return contest

    chains = None
    if has_chains and not (run.resumed and isinstance(run.init, DenseState)):
        chains = ChainSearch(kept, held, contest, run, limits.max_bond_dim, limits.max_mixed_bond_dim)
        given = run.init if run.init is not None and run.init.n_parameters else None
        yield from chains.search(None if given is None else as_purification(given, limits.max_mixed_bond_dim))
    if not has_chains or (dim <= _DENSE_DIM and not _chain_suffices(contest.best.state)):
        whole_loss, kept_loss, held_loss = (
            DenseLoss(Outcomes.of(part) if isinstance(part, ShotData) else part, run.team)
            for part in (whole, kept, held)
        )
        if not has_chains or is_affordable(kept_loss, 1):
            # A start from all the data would have seen the held-out shots.
            guess = first_guess(kept if isinstance(kept, ShotData) else None, kept_loss, 1, run)
            matrices = MatrixSearch(whole_loss, kept_loss, held_loss, contest, run)
            yield from matrices.search(guess)
            if dim <= ONLY_DENSE_DIM:
                yield from matrices.question_rank(lambda state: check_identified(data, state, run.team) is None)
    if chains is not None:
        yield from chains.question_purity(whole)
    return contest


def _maximally_mixed(data: StoredData, as_chain: bool) -> State:
    n, d = data.n_sites, data.local_dim
    if as_chain:
        return PurifiedState([np.eye(d, 1, dtype=complex).reshape(1, d, 1, 1)] * n, np.ones(n))
    return DenseState(np.zeros((d**n, 1), complex), d, 1.0)


def _logs_when_maximally_mixed(data: ShotData | Outcomes) -> Array:
    if isinstance(data, Outcomes):
        return np.log(data.effects.traces / data.effects.dim)
    logs = np.log((data.alphabets[:, :, 0] / math.sqrt(data.local_dim)).clip(min=1e-300))
    return functools.reduce(np.add, (site[column] for site, column in zip(logs, data.labels.T)))


def _chain_suffices(state: State) -> bool:
    """A small chain that is fairly pure leaves a matrix, with its many more parameters, nothing to find."""
    dim = state.local_dim**state.n_sites
    return dim > CHEAP_DENSE_DIM and 2 * state.n_parameters < dim and state.log_purity() > math.log(0.3)
