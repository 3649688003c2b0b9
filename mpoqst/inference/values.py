"""The automatic choice for exact expectation values: trains against low-rank matrices."""

import math
from typing import Any

import numpy as np

from mpoqst.diagnostics.goodness import predicted_values
from mpoqst.diagnostics.values import are_few
from mpoqst.estimate import Status
from mpoqst.measurements import ExpectationData, draws
from mpoqst.models import State
from mpoqst.solvers.completion.least_squares import Samples
from mpoqst.solvers.completion.rgd import RGD
from mpoqst.solvers.completion.stored import is_complete
from mpoqst.solvers.dense.inversion import LinearInversion
from mpoqst.solvers.dense.mifgd import MiFGD
from mpoqst.solvers.runtime.base import Run, Solver, Stage, Step, Steps, relabelled
from mpoqst.solvers.runtime.candidate import Candidate, by_residual

_DENSE_DIM = 1024
_EXACT = 1e-5


def suits_a_train(data: ExpectationData) -> bool:
    """Whether the values are exact, and enough to say something without positivity."""
    return data.shots is None and not are_few(data)


def choose_for_values(data: Any, held_out: float, run: Run) -> Steps:
    """Large systems get a train of growing rank. Small ones also try matrices of doubling rank."""
    dim, n_values = data.local_dim**data.n_sites, data.total(len(data))
    if dim > _DENSE_DIM or n_values < 20 * data.n_shares:
        run.solver, run.info["picked"] = RGD(), "stored values, with the rank grown on held-out ones"
        return (yield from run.solver._steps(data, run))
    if is_complete(data):
        run.solver, run.info["picked"] = LinearInversion(), "every string is known exactly"
        return (yield from run.solver._steps(draws.undivided(data), run))

    kept, held, _ = draws.split(data, held_out, run.local_rng)
    weights = Samples.of(held, with_trace=False).weights
    candidates: list[Candidate[tuple[Solver, State]]] = []

    def attempt(solver: Solver, init: State | None) -> Stage[Candidate[tuple[Solver, State]]]:
        steps: list[Step] = []

        def keep(step: Step) -> Step:
            steps[:] = [step]
            return step._replace(state=lambda: best.fitted[1]) if candidates else step

        yield from relabelled(solver._steps(kept, run.quiet(init=init)), keep)
        state = steps[0].state()
        squares = data.summed(np.square([predicted_values(held, state) - held.values, held.values]) @ weights)
        residual = math.sqrt(squares[0] / (squares[1] or 1))
        candidates.append(by_residual((solver._held_to(state), state), state.description, state.n_parameters, residual))
        return candidates[-1]

    best = yield from attempt(RGD(), run.init)
    if run.target is not None and best.score > _EXACT:
        best = run.better(best, (yield from attempt(RGD(), run.target)))
    rank, previous = 1, None
    while best.score > _EXACT and rank <= dim and (rank == 1 or 2 * dim * rank < n_values):
        solver = MiFGD(rank, tolerance=1e-8)
        latest = yield from attempt(solver, run.init if previous is None else previous.fitted[1])
        best = run.better(best, latest)
        if previous is not None and not run.prefers(latest, previous):
            break
        rank, previous = 2 * rank, latest

    run.solver, run.init = best.fitted
    run.bookmark["cold"] = True  # the last fit sees the held-out values, so a resumed search cannot start from it
    run.info["picked"] = f"best of {len(candidates)} models on held-out values"
    status: Status = yield from run.solver._steps(data, run)
    run.list_models(candidates, best)
    return status
