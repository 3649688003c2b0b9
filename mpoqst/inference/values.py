"""The automatic choice for expectation values: trains against low-rank matrices."""

import math
from typing import Any

import numpy as np

from mpoqst._support.arrays import distinct_rows
from mpoqst._support.errors import InputError
from mpoqst.diagnostics.goodness import predicted_values
from mpoqst.estimate import Status
from mpoqst.measurements import draws
from mpoqst.models import State
from mpoqst.policy import POLICY
from mpoqst.solvers.completion.least_squares import Samples
from mpoqst.solvers.completion.orgd import ORGD
from mpoqst.solvers.completion.rgd import RGD
from mpoqst.solvers.completion.stored import is_complete
from mpoqst.solvers.dense.inversion import LinearInversion
from mpoqst.solvers.dense.mifgd import MiFGD
from mpoqst.solvers.runtime.base import Run, Solver, Stage, Step, Steps, relabelled
from mpoqst.solvers.runtime.candidate import Candidate, by_residual

_DENSE_DIM = 1024
_EXACT = 1e-5


def has_likelihood(data: Any, is_asked: bool) -> bool:
    """Whether values are fitted as counts: if a family asks for that, or if they cover much of a small system."""
    dim = data.local_dim**data.n_sites
    has_counts = not data._is_live and data.shots is not None and data.local_dim == 2
    if is_asked and not (has_counts and dim <= _DENSE_DIM):
        raise InputError(
            "a family is fitted to counts, which expectation values give only with their shots and on up to ten "
            "qubits. Leave out family"
        )
    if is_asked or not has_counts or dim > 4 * POLICY.small_dim:
        return is_asked
    return bool(2 * data.total(len(distinct_rows(data.indices)[0])) >= dim**2)


def choose_for_values(data: Any, held_out: float, run: Run) -> Steps:
    """Large systems get a train of growing rank. Small ones also try matrices of doubling rank."""
    if data._is_live:
        run.solver, run.info["picked"] = ORGD(), "a live source suits the online solver"
        return (yield from run.solver._steps(data, run))
    dim, n_values = data.local_dim**data.n_sites, data.total(len(data))
    if dim > _DENSE_DIM or n_values < 20 * data.n_shares:
        run.solver, run.info["picked"] = RGD(), "stored values, with the rank grown on held-out ones"
        return (yield from run.solver._steps(data, run))
    has_all = is_complete(data)
    if has_all and data.shots is None:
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
        solver = MiFGD(rank, tolerance=1e-8 if data.shots is None else 1e-5)
        latest = yield from attempt(solver, run.init if previous is None else previous.fitted[1])
        best = run.better(best, latest)
        if previous is not None and not run.prefers(latest, previous):
            break
        rank, previous = 2 * rank, latest

    run.solver, run.init = best.fitted
    run.bookmark["cold"] = True  # the last fit sees the held-out values, so a resumed search cannot start from it
    run.info["picked"] = f"best of {len(candidates)} models on held-out values"
    noise, signal = data.summed(np.array([weights @ held.variances, weights @ held.values**2]))
    if is_open := has_all and best.score > 1.5 * math.sqrt(noise / (signal or 1)):
        run.solver, run.info["picked"] = LinearInversion(), "every string is known, and no smaller model fits"
    status: Status = yield from run.solver._steps(draws.undivided(data) if is_open else data, run)
    run.list_models(candidates, None if is_open else best)
    return status
