"""The automatic choice for stored expectation values: trains against low-rank matrices."""

import dataclasses
import math

import numpy as np

from mpoqst.diagnostics.goodness import predicted_values
from mpoqst.estimate import ModelScore, Status
from mpoqst.estimate.result import describe
from mpoqst.measurements import ExpectationData
from mpoqst.operators import State, TrainState
from mpoqst.solvers.base import Run, Solver, Stage, Step, Steps, relabelled
from mpoqst.solvers.dense.inversion import LinearInversion
from mpoqst.solvers.dense.mifgd import MiFGD
from mpoqst.solvers.rgd import RGD
from mpoqst.solvers.stored import is_complete

_DENSE_DIM = 1024
_EXACT = 1e-5


def choose_for_values(data: ExpectationData, run: Run) -> Steps:
    """Large systems get a train of growing rank. Small ones also try matrices of doubling rank."""
    dim, n_values = data.local_dim**data.n_sites, run.team.total(len(data))
    if dim > _DENSE_DIM or n_values < 20 * run.team.size:
        run.solver, run.info["picked"] = RGD(), "stored values, with the rank grown on held-out ones"
        return (yield from run.solver._steps(data, run))
    has_all = run.team.size == 1 and is_complete(data, run.team)
    if has_all and data.shots is None:
        run.solver, run.info["picked"] = LinearInversion(), "every string is known exactly"
        return (yield from run.solver._steps(data, run))

    kept, held = data.split(0.15, run.local_rng)
    best: tuple[float, Solver, State] | None = None

    def attempt(solver: Solver, init: State | None) -> Stage[tuple[float, State]]:
        nonlocal best
        steps: list[Step] = []

        def keep(step: Step) -> Step:
            steps[:], champion = [step], best
            return step if champion is None else step._replace(state=lambda: champion[2])

        quiet = dataclasses.replace(run, init=init, warnings=[], models=[], on_warning=lambda warning: None)
        yield from relabelled(solver._steps(kept, quiet), keep)
        state = steps[0].state()
        squares = run.team.sum(np.square([predicted_values(held, state) - held.values, held.values]).sum(axis=1))
        score = math.sqrt(squares[0] / (squares[1] or 1))
        run.models.append(ModelScore(describe(state), state.n_parameters, score, False))
        if best is None or score < best[0]:
            best = score, RGD(state.train.rank) if isinstance(state, TrainState) else solver, state
        return score, state

    score, _ = yield from attempt(RGD(), run.init)
    rank, previous, state = 1, math.inf, run.init
    while best is not None and best[0] > _EXACT and rank <= dim and (rank == 1 or 2 * dim * rank < n_values):
        score, state = yield from attempt(MiFGD(rank, tolerance=1e-8 if data.shots is None else 1e-5), state)
        if score > 0.98 * previous:
            break
        rank, previous = 2 * rank, score

    assert best is not None
    score, run.solver, run.init = best
    models = [model._replace(chosen=model.score == score) for model in run.models]
    run.info["picked"] = f"best of {len(models)} models on held-out values"
    if has_all and score > 1.5 * math.sqrt(held.variances.sum() / (held.values @ held.values or 1)):
        run.solver, run.info["picked"] = LinearInversion(), "every string is known, and no smaller model fits"
        models = [model._replace(chosen=False) for model in models]
    status: Status = yield from run.solver._steps(data, run)
    run.models[:] = models
    return status
