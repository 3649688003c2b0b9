"""The online descent of Cai et al. as printed: uniform strings, and the step alpha / (B n^2).

Neither depends on the fit, so many batches are measured at once and then run in one compiled loop.
"""

import math

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.estimate import Status
from mpoqst.solvers.completion.least_squares import state_at
from mpoqst.solvers.completion.queries import Experiment, Querying
from mpoqst.solvers.runtime.base import Step
from mpoqst.tt import TangentSpace
from mpoqst.tt.minibatch import walk

# A fit that is stopped has measured at most an eighth more than it used. The points in between take at most 16 MB.
_AHEAD, _MOST_VALUES, _MOST_ENTRIES = 8, 10_000, 2**20


def descend_uniformly(
    experiment: Experiment,
    point: TangentSpace,
    batch_size: int,
    alpha: float,
    max_iterations: int | None,
    tolerance: float,
    rng: np.random.Generator,
) -> Querying[tuple[TangentSpace, float, Status]]:
    """The last point, its relative error as its batch shows it, and why the descent ended."""
    n, d, stage = experiment.n_sites, experiment.local_dim, f"rank {max(point.ranks)}"
    most = min(_MOST_VALUES // batch_size, _MOST_ENTRIES // point.left.array.size) if experiment.may_ask_ahead else 1
    error, drawn, iteration, can_end = 1.0, 0, 0, experiment.shots is None and batch_size >= point.dimension
    while True:
        # Cached values are free, so on a small system the budget alone would never end the fit.
        if (size := min(batch_size, experiment.remaining)) < 1 or drawn > 5 * experiment.budget:
            return point, error, Status.BUDGET_SPENT
        if iteration == max_iterations:
            return point, error, Status.MAX_ITERATIONS
        count = min(most, iteration // _AHEAD, min(experiment.affordable, 5 * experiment.budget - drawn) // size)
        count = max(count if max_iterations is None else min(count, max_iterations - iteration), 1)

        indices = np.concatenate([rng.integers(d * d, size=(size, n), dtype=np.uint8) for _ in range(count)])
        values, used = yield from experiment.measure_counting(indices)
        steps, ends = np.full(count * size, _weight(experiment, size) * alpha / n**2), size * np.arange(1, count + 1)
        points, residuals, has_diverged = walk(point, indices, values, steps, ends, math.sqrt(d), True)
        batches = residuals.reshape(count, size), values.reshape(count, size), used[ends - 1].tolist()
        for point, misses, measured, n_used in zip(points, *batches):
            if size == batch_size:  # the few values at the end of a budget show no error
                error = math.sqrt(max(uniform_squared_error(experiment, point, misses, measured), 0)) / point.norm
            yield Step(min(error, 1e300), state_at(point), stage, n_used)
            if can_end and error <= tolerance:
                return point, error, Status.CONVERGED
        if has_diverged:
            return point, error, Status.DIVERGED
        point, drawn, iteration = points[-1], drawn + count * size, iteration + count


def uniform_squared_error(experiment: Experiment, point: TangentSpace, residuals: Array, values: Array) -> float:
    """The squared distance from the state that the (B,) residuals and values of uniform strings show."""
    weight, squares = _weight(experiment, len(values)), float(residuals @ residuals)
    if experiment.shots is not None:
        return weight * (squares - len(values) * experiment.variance)
    # Uniform strings can miss all the weight of a state, so the residual is taken relative to their own values.
    seen = float(values @ values)
    return (squares / seen if weight * seen > 1e-20 else 1.0) * point.norm**2


def _weight(experiment: Experiment, size: int) -> float:
    """d^n / B, with which a batch stands for all strings."""
    return math.exp(min(experiment.n_sites * math.log(experiment.local_dim) - math.log(size), 600))
