"""method="auto": which models compete for which data, and the last fit of the winner."""

import functools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, distinct_rows
from mpoqst.estimate import Status
from mpoqst.measurements import Data, ExpectationData, GlobalData, ShotData, Source, StoredData
from mpoqst.measurements.outcomes import Outcomes
from mpoqst.operators import DenseState, PurifiedState, State
from mpoqst.solvers.auto.chains import HEDGE, ChainSearch
from mpoqst.solvers.auto.contest import Contest
from mpoqst.solvers.auto.matrices import is_affordable, search_matrices
from mpoqst.solvers.auto.values import choose_for_values
from mpoqst.solvers.base import Run, Solver, Stage, Step, Steps, relabelled
from mpoqst.solvers.dense.loss import DenseLoss
from mpoqst.solvers.dense.mle import DenseMLE, first_guess, fit_dense
from mpoqst.solvers.likelihood import Likelihood
from mpoqst.solvers.maximize import Fit, Rules
from mpoqst.solvers.orgd import ORGD
from mpoqst.solvers.purified_fit import fit_with_phases
from mpoqst.solvers.start.purified import as_purification

# Up to the first dimension a chain has nothing over a matrix; beyond the second a matrix has no chance.
_ONLY_DENSE_DIM = 16
_DENSE_DIM = 4096
_CHEAP_DENSE_DIM = 64
_LEAST_SHOTS = 10
_MOST_SEARCH_ROWS = 500_000

# After an early stop, only the well-determined directions should take in the held-out shots.
_SHORT_REFIT = 8


@dataclass(frozen=True)
class Auto(Solver):
    """Choose the model on held-out data, then fit it to everything. `estimate.models` lists what was tried."""

    _: KW_ONLY
    max_bond_dim: int = 32
    """The largest bond of a pure state."""
    max_mixed_bond_dim: int = 8
    """The largest bond of a mixed state, whose cost grows as its fourth power."""
    held_out: float = 0.2
    """The share of the settings, or of the shots where settings are few, that judges the models."""

    _accepts = (ShotData, ExpectationData, GlobalData, Source)
    _distributed = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("max_bond_dim", self.max_bond_dim, 1, 64)
        checks.integer("max_mixed_bond_dim", self.max_mixed_bond_dim, 1, 64)
        checks.number("held_out", self.held_out, 0.01, 0.9)

    def _steps(self, data: Data, run: Run) -> Steps:
        if isinstance(data, Source):
            run.solver, run.info["picked"] = ORGD(), "a live source suits the online solver"
            return (yield from run.solver._steps(data, run))
        if isinstance(data, ExpectationData) and not (data.shots is not None and _is_small_and_full(data, run)):
            return (yield from choose_for_values(data, run))

        data = data.compressed() if isinstance(data, ShotData) else data
        if run.resumed.get("is_chosen"):
            assert run.init is not None
            run.bookmark.update(run.resumed)
            state, order, is_short = run.init, None, run.resumed["stopped_early"]
        else:
            champion = (yield from self._search(data, run)).champion
            assert champion is not None
            state, order, is_short = champion.state, champion.order, champion.fit.stopped_early
        run.bookmark["is_chosen"] = True
        run.solver = _solver_of(state)
        run.info["picked"] = f"best of {len(run.models)} models on held-out data"
        if isinstance(data, ShotData) and order is not None:
            data = data.select(order)
        fit = yield from relabelled(_refit(data, state, is_short, run), lambda step: step._replace(order=order))
        yield Step(fit.loss, lambda: fit.state, "done", order=order)
        return Status.CONVERGED if is_short else fit.status

    def _search(self, data: StoredData, run: Run) -> Stage[Contest]:
        dim = data.local_dim**data.n_sites
        is_tiny = isinstance(data, ShotData | GlobalData) and min(run.team.gather(data.counts.sum())) < _LEAST_SHOTS
        if isinstance(data, ShotData):
            sample = data
            if len(data.labels) > _MOST_SEARCH_ROWS and dim > _DENSE_DIM:
                # Models are compared on a part, which errs towards small ones; the winner still sees everything.
                sample = data.rows(run.local_rng.choice(len(data.labels), _MOST_SEARCH_ROWS, replace=False))
            kept, held = (sample, sample) if is_tiny else sample.split(self.held_out, run.local_rng)
            held = held.compressed()
            contest = Contest(
                run,
                run.team.total(kept.counts.sum()),
                held.counts,
                held.setting_groups[1] if sample.has_spare_settings else None,
            )
            outcomes = [Outcomes.of(kept), Outcomes.of(held)] if dim <= _DENSE_DIM else []
            parts: list[Any] = [kept, held]
        else:
            whole = Outcomes.of(data)
            parts = outcomes = [whole, whole] if is_tiny else list(whole.split(self.held_out, run.local_rng))
            contest = Contest(run, run.team.total(outcomes[0].counts.sum()), outcomes[1].counts)

        mixed = _maximally_mixed(data, as_chain=isinstance(data, ShotData) and dim > _ONLY_DENSE_DIM)
        kept_logs, held_logs = map(_logs_when_maximally_mixed, parts)
        loss = -run.team.total(parts[0].counts @ kept_logs) / contest.n_fitted
        entry = contest.judge(Fit(mixed, loss, Status.CONVERGED), held_logs)
        yield Step(entry.score, lambda: mixed, "maximally mixed")
        if is_tiny:
            return contest

        if (
            isinstance(data, ShotData)
            and dim > _ONLY_DENSE_DIM
            and not (run.resumed and isinstance(run.init, DenseState))
        ):
            start = (
                None
                if run.init is None or not run.init.n_parameters
                else as_purification(run.init, self.max_mixed_bond_dim)
            )
            yield from ChainSearch(kept, held, contest, run, self.max_bond_dim, self.max_mixed_bond_dim).search(start)
        if outcomes and not _chain_suffices(contest, dim):
            kept_loss, held_loss = (DenseLoss(part, run.team) for part in outcomes)
            if not isinstance(data, ShotData) or dim <= _ONLY_DENSE_DIM or is_affordable(kept_loss, 1):
                # A start from all the data would have seen the held-out shots.
                guess = first_guess(kept if isinstance(data, ShotData) else None, kept_loss, 1, run)
                yield from search_matrices(kept_loss, held_loss, guess, contest, run)
        return contest


def _is_small_and_full(data: ExpectationData, run: Run) -> bool:
    """Whether noisy values cover so much of a small qubit system that their counts are best fitted as counts."""
    dim = data.local_dim**data.n_sites
    return (
        data.local_dim == 2
        and dim <= _CHEAP_DENSE_DIM
        and 2 * run.team.total(len(distinct_rows(data.indices)[0])) >= dim**2
    )


def _maximally_mixed(data: StoredData, as_chain: bool) -> State:
    n, d = data.n_sites, data.local_dim
    if as_chain:
        return PurifiedState([np.eye(d, 1, dtype=complex).reshape(1, d, 1, 1)] * n, np.ones(n))
    return DenseState(np.zeros((d**n, 1), complex), d, 1.0)


def _chain_suffices(contest: Contest, dim: int) -> bool:
    """A small chain that is fairly pure leaves a matrix, with its many more parameters, nothing to find."""
    assert contest.champion is not None
    state = contest.champion.state
    return dim > _CHEAP_DENSE_DIM and 2 * state.n_parameters < dim and state.log_purity() > math.log(0.3)


def _logs_when_maximally_mixed(data: ShotData | Outcomes) -> Array:
    if isinstance(data, Outcomes):
        return np.log(data.effects.traces / data.effects.dim)
    logs = np.log((data.alphabets[:, :, 0] / math.sqrt(data.local_dim)).clip(min=1e-300))
    return functools.reduce(np.add, (site[column] for site, column in zip(logs, data.labels.T)))


def _final_hedge(state: State) -> float:
    """Only very mixed states need the hedge in the last fit. On others it would just bias the purity."""
    return HEDGE if state.log_purity() < -0.4 * state.n_sites * math.log(state.local_dim) else 0.0


def _solver_of(state: State) -> Solver:
    if isinstance(state, PurifiedState):
        return Likelihood(
            state.bond_dim, state.kraus_dim, depolarized=state.noise is not None, hedge=_final_hedge(state)
        )
    assert isinstance(state, DenseState)
    return DenseMLE(state.factor.shape[1], white_noise=state.white_noise > 0)


def _refit(data: StoredData, state: State, is_short: bool, run: Run) -> Stage[Fit[State]]:
    rules = Rules(max_iterations=_SHORT_REFIT) if is_short else Rules()
    if not state.n_parameters:
        return Fit(state, run.models[0].score, Status.CONVERGED)
    if isinstance(state, PurifiedState):
        assert isinstance(data, ShotData)
        fit = yield from fit_with_phases(data, state, run, "all data", rules, hedge=_final_hedge(state))
        return Fit(*fit)
    assert isinstance(state, DenseState)
    dense = yield from fit_dense(DenseLoss(Outcomes.of(data), run.team), state, "all data", rules)
    return Fit(*dense)
