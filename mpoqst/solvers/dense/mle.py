"""Dense maximum likelihood, by preconditioned L-BFGS on a factor."""

import functools
import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from mpoqst._support.arrays import Array, complex_normal
from mpoqst._support.errors import InputError
from mpoqst.estimate import Status
from mpoqst.measurements import ExpectationData, GlobalData, ShotData, StoredData
from mpoqst.measurements.outcomes import Outcomes, require_factor_memory
from mpoqst.operators import DenseState, State
from mpoqst.solvers.base import Run, Solver, Stage, Step, Steps
from mpoqst.solvers.dense.inversion import invert
from mpoqst.solvers.dense.loss import DenseLoss, FactorLoss
from mpoqst.solvers.dense.spectra import leading_eigenpairs
from mpoqst.solvers.lbfgs import descend
from mpoqst.solvers.maximize import Fit, Referee, Rules, maximize

_INVERSION_DIM = 1024
_GAP_EVERY = 5


@dataclass(frozen=True)
class DenseMLE(Solver):
    """Maximum likelihood over dense states. At full rank, `estimate.info["gap"]` certifies the optimum."""

    matrix_rank: int | None = None
    """By default full."""
    _: KW_ONLY
    white_noise: bool = False
    """At limited rank, also fit a share of the maximally mixed state."""
    tolerance: float | None = None
    """At full rank, the gap per shot to stop at: by default 1e-5, and less for very many shots. At limited rank, the
    nats for each parameter that ten iterations must gain: by default 1e-3."""
    max_iterations: int = 3000

    _accepts = (ShotData, GlobalData, ExpectationData)
    _distributed = True

    def _check_size(self, n_sites: int, local_dim: int) -> None:
        require_factor_memory(n_sites, local_dim, self.matrix_rank)

    def _steps(self, data: StoredData, run: Run) -> Steps:
        loss = DenseLoss(Outcomes.of(data), run.team)
        dim = loss.effects.dim
        rank = min(self.matrix_rank or dim, dim)
        require_factor_memory(data.n_sites, data.local_dim, rank, loss.effects.memory(rank))
        start = run.init or first_guess(data, loss, rank, run)
        if rank == dim:
            return (
                yield from self._certified(loss, DenseState(widened_factor(start, rank, run.rng), data.local_dim), run)
            )

        rules = Rules(1e-3 if self.tolerance is None else self.tolerance, self.max_iterations)
        # Under white noise no outcome is nearly impossible, which smooths the way to the right basin.
        noisy = with_white_noise(start, rank, run.rng)
        if self.white_noise or run.init is None:
            fit = yield from fit_dense(loss, noisy, "white noise", rules if self.white_noise else Rules(1e-2, 100))
            noisy = fit.state
        if not self.white_noise:
            fit = yield from fit_dense(loss, DenseState(noisy.factor, data.local_dim), f"matrix rank {rank}", rules)
        return fit.status

    def _certified(self, loss: DenseLoss, start: DenseState, run: Run) -> Steps:
        tolerance = (
            min(1e-5, max(0.01 * start.n_parameters / loss.n_shots, 1e-7)) if self.tolerance is None else self.tolerance
        )
        objective = FactorLoss(loss, start)
        for iteration, point in enumerate(descend(objective, objective.pack(start), memory=10)):
            yield Step(point.loss, functools.partial(objective.unpack, point.x))
            if (iteration + 1) % _GAP_EVERY == 0 or iteration >= self.max_iterations:
                run.info["gap"] = loss.gap(loss.probabilities(objective.unpack(point.x)))
                if run.info["gap"] <= tolerance or iteration >= self.max_iterations:
                    return Status.CONVERGED if run.info["gap"] <= tolerance else Status.MAX_ITERATIONS
                del run.info["gap"]  # it would not hold for a later point that the fit is stopped at

        # The loss is flat to rounding error, but the gap is of first order. Steps of R rho R still lower it.
        state = objective.unpack(point.x)
        for _ in range(self.max_iterations):
            probabilities = loss.probabilities(state)
            run.info["gap"] = loss.gap(probabilities)
            yield Step(loss.value(probabilities), state.normalized)
            if run.info["gap"] <= tolerance:
                return Status.CONVERGED
            state = DenseState(
                state.factor + loss.descent_operator(probabilities) @ state.factor, state.levels
            ).normalized()
        return Status.MAX_ITERATIONS


def fit_dense(
    loss: DenseLoss, start: DenseState, stage: str, rules: Rules = Rules(), referee: Referee[DenseState] | None = None
) -> Stage[Fit[DenseState]]:
    """Maximize the likelihood within the family of `start`."""
    objective = FactorLoss(loss, start)
    points = descend(objective, objective.pack(start.normalized()))
    return maximize(points, objective.unpack, loss.n_shots, start.n_parameters, stage, rules, referee)


def first_guess(data: StoredData | None, loss: DenseLoss, rank: int, run: Run) -> DenseState:
    """Projected linear inversion where that is cheap, and else the leading eigenvectors of the mean effect."""
    effects = loss.effects
    if data is not None and (effects.dim <= _INVERSION_DIM or rank == effects.dim):
        try:
            return invert(data, run.team)[0]
        except InputError:  # correlated settings; the other start makes no assumption about them
            pass
    weights = loss.frequencies / effects.traces
    values, vectors = leading_eigenpairs(
        lambda u: run.team.sum(effects.pull_back(weights, u)), effects.dim, rank, run.rng
    )
    return DenseState.from_spectrum(values, vectors, effects.local_dim).normalized()


def widened_factor(state: State, rank: int, rng: np.random.Generator, weight: float = 1e-2) -> Array:
    """A (D, rank) factor near a state, in which every column has some weight and no outcome is impossible."""
    u, values, _ = np.linalg.svd(DenseState.of(state).factor, full_matrices=False)
    kept = min(rank, len(values))
    factor = complex_normal(rng, (len(u), rank)) * math.sqrt(weight / (len(u) * rank))
    factor[:, :kept] = factor[:, :kept] / 10 + u[:, :kept] * values[:kept] / (np.linalg.norm(values[:kept]) or 1)
    return factor / np.linalg.norm(factor)


def with_white_noise(state: State, rank: int, rng: np.random.Generator) -> DenseState:
    """A start of this matrix rank with white noise."""
    noise = state.white_noise if isinstance(state, DenseState) and state.white_noise else 0.1
    noise = min(max(noise, 1e-4), 0.9)
    return DenseState(widened_factor(state, rank, rng) * math.sqrt(1 - noise), state.local_dim, noise)
