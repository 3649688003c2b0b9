"""When to stop maximizing a likelihood: by the gain in nats, or by held-out data."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from mpoqst._support.arrays import Array
from mpoqst.estimate import Status
from mpoqst.operators import State
from mpoqst.solvers.base import Stage, Step
from mpoqst.solvers.lbfgs import Point

Model = TypeVar("Model", bound=State)

Referee: TypeAlias = Callable[[Model], float]
"""The loss of a state on held-out data."""

_WINDOW = 10
_REFEREE_EVERY = 3
_PATIENCE = 24


class Rules(NamedTuple):
    """A fit has converged when ten iterations gain less than `tolerance` nats in all for each parameter.

    Statistical error costs about half a nat for each parameter, so optimizing far below that buys nothing.
    """

    tolerance: float = 1e-3
    max_iterations: int = 1000


class Fit(NamedTuple, Generic[Model]):
    """A fitted state and its loss per shot."""

    state: Model
    loss: float
    status: Status
    forgone: float = 0.0
    """By how much the loss went on to fall after this state, while the held-out loss rose."""

    @property
    def stopped_early(self) -> bool:
        return self.forgone > 0


def maximize(
    points: Iterator[Point],
    unpack: Callable[[Array], Model],
    n_shots: float,
    n_parameters: int,
    stage: str,
    rules: Rules,
    referee: Referee[Model] | None = None,
) -> Stage[Fit[Model]]:
    """Follow a descent to its end, or with a referee to the point that it likes best."""
    losses: list[float] = []
    status, best, best_score, best_iteration = Status.CONVERGED, None, math.inf, 0
    for iteration, point in enumerate(points):
        yield Step(point.loss, functools.partial(unpack, point.x), stage)
        losses.append(point.loss)
        if referee is not None and iteration % _REFEREE_EVERY == 0:
            if (score := referee(unpack(point.x))) < best_score:
                best, best_score, best_iteration = point, score, iteration
            if iteration - best_iteration >= _PATIENCE:
                break
        if iteration >= _WINDOW and (losses[-_WINDOW - 1] - losses[-1]) * n_shots < rules.tolerance * n_parameters:
            break
        if iteration >= rules.max_iterations:
            status = Status.MAX_ITERATIONS
            break
    # An earlier point wins only by more than the luck of being picked from many.
    if referee is not None and best is not None and (referee(unpack(point.x)) - best_score) * n_shots > 8:
        return Fit(unpack(best.x), best.loss, Status.CONVERGED, best.loss - point.loss)
    return Fit(unpack(point.x), point.loss, status)
