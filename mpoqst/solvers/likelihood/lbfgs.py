"""Limited-memory BFGS whose initial metric may change from point to point, which SciPy's cannot."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array

_MEMORY = 20
_SUFFICIENT_DECREASE = 1e-4


class Point(NamedTuple):
    """A loss, its gradient and a map that approximates the inverse Hessian, all at the flat real vector x."""

    x: Array
    loss: float
    gradient: Array
    precondition: Callable[[Array], Array]
    penalty: float = 0.0
    """The part of the loss that is regularization."""


Pair = tuple[Array, Array, float]
"""A step, the change of the gradient along it, and their product."""


def descend(
    evaluate: Callable[[Array], Point],
    x: Array,
    memory: int = _MEMORY,
    resolution: float = 0.0,
    pairs: deque[Pair] | None = None,
) -> Iterator[Point]:
    """Yield the start and then ever better points, until no step promises to gain more than `resolution`.

    `pairs` is the memory of an earlier descent on nearly the same loss, which this one goes on with.
    """
    point = evaluate(x)
    pairs = deque(maxlen=memory) if pairs is None else pairs
    while True:
        yield point
        better = _line_search(evaluate, point, _direction(point, pairs), resolution)
        if better is None and pairs:
            pairs.clear()
            better = _line_search(evaluate, point, _direction(point, pairs), resolution)
        if better is None:
            return
        _remember(pairs, point, better)
        point = better


def newton(
    evaluate: Callable[[Array], Point], x: Array, inverse: Callable[[Array], Array], least_gain: float
) -> Iterator[tuple[float, Array]]:
    """The losses and places of a descent that is given the product with nearly the inverse Hessian.

    What a step promises can then be trusted. The first that promises less than `least_gain` is the last, and is taken
    without evaluating the loss there.
    """
    point, pairs = evaluate(x)._replace(precondition=inverse), deque[Pair](maxlen=_MEMORY)
    while True:
        yield point.loss, point.x
        direction = _direction(point, pairs) if pairs else -inverse(point.gradient)
        if (gain := -point.gradient @ direction / 2) < least_gain:
            yield point.loss - gain, point.x + direction
            return
        if (better := _line_search(evaluate, point, direction, least_gain / 10)) is None:
            return
        _remember(pairs, point, better)
        point = better._replace(precondition=inverse)


def _remember(pairs: deque[Pair], point: Point, better: Point) -> None:
    move, change = better.x - point.x, better.gradient - point.gradient
    if (curvature := move @ change) > 1e-10 * np.sqrt((move @ move) * (change @ change)):
        pairs.append((move, change, curvature))


def _direction(point: Point, pairs: deque[Pair]) -> Array:
    if not pairs:
        direction = -point.precondition(point.gradient)
        return direction * min(0.25, 1 / np.sqrt(max(float(-direction @ point.gradient), 1e-300)))
    direction, weights = -point.gradient, []
    for move, change, curvature in reversed(pairs):
        weights.append(move.dot(direction) / curvature)
        direction -= weights[-1] * change
    _, change, curvature = pairs[-1]
    direction = point.precondition(direction) * (curvature / (change @ point.precondition(change)))
    for (move, change, curvature), weight in zip(pairs, reversed(weights)):
        direction += (weight - change.dot(direction) / curvature) * move
    return direction


def _line_search(evaluate: Callable[[Array], Point], point: Point, direction: Array, resolution: float) -> Point | None:
    slope, length = point.gradient @ direction, 1.0
    while -length * slope > max(1e-15 * max(abs(point.loss), 1e-3), resolution):
        trial = evaluate(point.x + length * direction)
        rise = trial.loss - point.loss
        if rise <= _SUFFICIENT_DECREASE * length * slope and np.isfinite(trial.gradient).all():
            # Along a direction of negative curvature, as near a saddle, longer steps keep paying.
            while length >= 1 and trial.gradient @ direction < 0.9 * slope and length < 100:
                length *= 3
                if not (further := evaluate(point.x + length * direction)).loss < trial.loss:
                    break
                trial = further
            return trial
        # The minimum of the parabola through what is known, kept within safe bounds.
        length *= np.clip(-slope * length / (2 * (rise - slope * length)), 0.1, 0.5) if 0 < rise < np.inf else 0.25
    return None
