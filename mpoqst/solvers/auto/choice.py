"""method="auto": which search suits which data, and the last fit of the winner."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mpoqst._support import checks
from mpoqst._support.arrays import distinct_rows
from mpoqst.estimate import Status
from mpoqst.measurements import Data, ExpectationData, GlobalData, ShotData, Source, StoredData
from mpoqst.measurements.outcomes import Outcomes
from mpoqst.operators import DenseState, PurifiedState, State
from mpoqst.solvers.auto.chains import HEDGE
from mpoqst.solvers.auto.counts import CHEAP_DENSE_DIM, Limits, search
from mpoqst.solvers.auto.values import choose_for_values
from mpoqst.solvers.base import Run, Solver, Stage, Step, Steps, relabelled
from mpoqst.solvers.dense.loss import DenseLoss
from mpoqst.solvers.dense.mle import DenseMLE, fit_dense
from mpoqst.solvers.likelihood import Likelihood
from mpoqst.solvers.maximize import Fit, Rules
from mpoqst.solvers.orgd import ORGD
from mpoqst.solvers.purified_fit import fit_with_phases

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
            limits = Limits(self.max_bond_dim, self.max_mixed_bond_dim, self.held_out)
            champion = (yield from search(data, limits, run)).best
            state, order, is_short = champion.state, champion.order, champion.fit.stopped_early
        run.bookmark["is_chosen"] = True
        run.solver = solver_of(state, _final_hedge(state))
        run.info["picked"] = f"best of {len(run.models)} models on held-out data"
        if isinstance(data, ShotData) and order is not None:
            data = data.select(order)
        fit = yield from relabelled(_refit(data, state, is_short, run), lambda step: step._replace(order=order))
        yield Step(fit.loss, lambda: fit.state, "done", order=order)
        return Status.CONVERGED if is_short else fit.status


def _is_small_and_full(data: ExpectationData, run: Run) -> bool:
    """Whether noisy values cover so much of a small qubit system that their counts are best fitted as counts."""
    dim = data.local_dim**data.n_sites
    return (
        data.local_dim == 2
        and dim <= CHEAP_DENSE_DIM
        and 2 * run.team.total(len(distinct_rows(data.indices)[0])) >= dim**2
    )


def _final_hedge(state: State) -> float:
    """Only very mixed states need the hedge in the last fit. On others it would just bias the purity."""
    return HEDGE if state.log_purity() < -0.4 * state.n_sites * math.log(state.local_dim) else 0.0


def solver_of(state: State, hedge: float = 0.0) -> Solver:
    """The likelihood solver whose family is that of this purified or dense state."""
    if isinstance(state, PurifiedState):
        return Likelihood(state.bond_dim, state.kraus_dim, depolarized=state.depolarized, hedge=hedge)
    assert isinstance(state, DenseState)
    return DenseMLE(state.factor.shape[1], white_noise=state.white_noise > 0)


def _refit(data: StoredData, state: State, is_short: bool, run: Run) -> Stage[Fit[Any]]:
    rules = Rules(max_iterations=_SHORT_REFIT) if is_short else Rules()
    if not state.n_parameters:
        return Fit(state, run.models[0].score, Status.CONVERGED)
    if isinstance(state, PurifiedState):
        assert isinstance(data, ShotData)
        return (yield from fit_with_phases(data, state, run, "all data", rules, hedge=_final_hedge(state)))
    assert isinstance(state, DenseState)
    return (yield from fit_dense(DenseLoss(Outcomes.of(data), run.team), state, "all data", rules))
