"""Weighted least squares on stored expectation values, over trains of fixed ranks."""

import functools
import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.limits import require_memory
from mpoqst.estimate import Status
from mpoqst.measurements import ExpectationData
from mpoqst.measurements.distributed import Distributed
from mpoqst.models import State, TrainState
from mpoqst.models.state import string_vectors
from mpoqst.tt import ProductVectors, TangentSpace, TensorTrain
from mpoqst.tt.cores import feasible_ranks
from mpoqst.tt.leverage import log_leverage
from mpoqst.tt.minibatch import LARGEST_NORM

Descent = Generator[tuple[TangentSpace, float], None, Status]
"""The start and each later point, with their relative residuals. It returns why it ended."""

_ALIKE = 2
_WIDEST_WEIGHTS = 1e4


@dataclass
class Samples(Distributed):
    """This rank's share of the values, (m,), with their product vectors and the (m,) weights of their residuals."""

    vectors: ProductVectors
    values: Array
    weights: Array

    @classmethod
    def of(cls, data: ExpectationData, with_trace: bool = True) -> "Samples":
        """Weighted by their shots or errors, up to a limit. The trace is known, so it joins as a value."""
        weights = np.ones(len(data))
        if data.shots is not None:
            weights = np.minimum(data.shots / data.gathered(_full_weight(data, data.shots))[0], 1)
        indices, values = data.indices, data.values
        if with_trace and data.share_index == 0:
            indices = np.concatenate([indices, np.zeros((1, data.n_sites), np.uint8)])
            values, weights = np.append(values, 1.0), np.append(weights, 1.0)
        return data.as_share(cls(string_vectors(indices, data.local_dim), values, weights))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Array) -> "Samples":
        return self.as_share(Samples(self.vectors[rows], self.values[rows], self.weights[rows]))

    def capped(self, point: TangentSpace) -> tuple["Samples", Array]:
        """With less weight on strings of large leverage (overlap with the tangent space), to even the curvature.

        Also returns each string's capped leverage, (m,), in any unit.
        """
        logs = log_leverage(point, self.vectors.labels)
        peak = self.gathered(float(logs.max()))[0]
        if peak == -math.inf:
            return self, self.weights
        leverages = np.exp(logs - peak)
        # The cap is the fixed point at which the capped leverages sum to one cap for each parameter.
        cap = self.total(leverages.sum()) / point.n_entries
        for _ in range(20):
            cap = max(cap * self.total(leverages @ (1 / (leverages + cap))) / point.n_entries, 1e-12)
        weights = self.weights * cap / (leverages + cap)
        return self.as_share(replace(self, weights=weights)), weights * leverages

    def sketch(self, importance: Array, count: int) -> "Samples":
        """At most about `count` values, picked by their (m,) importance and weighted so as to stand for all."""
        chances = np.minimum(importance * (count / self.n_shares / importance.sum()), 1)
        # Systematic sampling: a value is picked where the running sum of the chances passes a whole number.
        rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chances)), prepend=0))
        return self.as_share(Samples(self.vectors[rows], self.values[rows], self.weights[rows] / chances[rows]))

    @functools.cached_property
    def size(self) -> float:
        """The weighted sum of the squared values."""
        return self.total(self.weights @ self.values**2)

    def error(self, point: TangentSpace) -> float:
        """The relative root-mean-square residual."""
        return self.relative(self.total(self.weights @ (point.evaluate(self.vectors) - self.values) ** 2))

    def relative(self, squares: float) -> float:
        """A weighted sum of squared residuals as a relative error."""
        return math.sqrt(squares / self.size) if self.size else math.sqrt(squares)

    def gradient(self, point: TangentSpace) -> tuple[float, Array]:
        """The weighted sum of squared residuals, and the Riemannian gradient of half of it."""
        residuals, gradient = point.residual_gradient(self.vectors, self.values, self.weights)
        summed = self.summed(np.append(gradient, self.weights @ residuals**2))
        return float(summed[-1]), summed[:-1].reshape(gradient.shape)

    def line_minimum(self, point: TangentSpace, gradient: Array, direction: Array) -> float:
        """The length along a tangent direction that minimizes the loss, before retraction."""
        if not (peak := np.abs(direction).max()) > 0:
            return 0.0
        change = self.vectors.evaluate(point.embed(direction / peak))
        curvature = self.total(self.weights @ change**2)
        return float(-np.vdot(gradient / peak, direction / peak) / curvature) if curvature else 0.0


def _full_weight(data: ExpectationData, shots: Array) -> float:
    """The number of shots beyond which a value gains no weight, since very unequal weights slow the descent.

    Counts give the few strings on few sites exponentially more shots, so only the longer half sets the limit.
    """
    lengths = np.count_nonzero(data.indices, axis=1)
    shortest = np.median(lengths) if data.errors is None else min(lengths.max(), 1)
    typical, most = np.median(shots), shots[lengths >= shortest].max()
    return float(typical if most < _ALIKE * typical else min(most, _WIDEST_WEIGHTS * typical))


def conjugate_gradients(samples: Samples, point: TangentSpace, max_iterations: int, conjugate: bool = True) -> Descent:
    """Riemannian descent. Each step is exact in the tangent space, and shortened until its retraction gains."""
    squares, gradient = samples.gradient(point)
    direction = -gradient
    yield point, samples.relative(squares)
    for _ in range(max_iterations):
        length = samples.line_minimum(point, gradient, direction)
        for shortenings in range(12):
            moved = point.retract(length / 3**shortenings * direction)
            moved_squares, moved_gradient = samples.gradient(moved)
            if moved_squares < squares:
                break
        else:  # at a minimum, what steepest descent promises to gain is lost in rounding error
            promised = np.vdot(samples.line_minimum(point, gradient, -gradient) * gradient, gradient)
            return Status.CONVERGED if promised <= 1e-9 * squares + 1e-24 * samples.size else Status.STALLED
        momentum: Array | float = 0.0
        if conjugate:
            # Polak-Ribiere, with the old vectors transported by projection onto the new tangent space.
            peak = np.abs(gradient).max()
            change = moved_gradient - moved.project(point.embed(gradient))
            share = np.vdot(moved_gradient / peak, change / peak) / np.vdot(gradient / peak, gradient / peak)
            momentum = max(share, 0) * moved.project(point.embed(direction))
        point, squares, gradient, direction = moved, moved_squares, moved_gradient, momentum - moved_gradient
        yield point, samples.relative(squares)
    return Status.MAX_ITERATIONS


def trim(train: TensorTrain, spikiness: float, rank: int) -> TensorTrain:
    """Clip the entries at 10/9 of what this spikiness allows, and round to `rank`."""
    require_trimming_memory(train.n_sites, train.mode)
    tensor = train.to_dense()
    limit = 10 / 9 * spikiness * np.linalg.norm(tensor) / math.sqrt(tensor.size)
    return TensorTrain.from_dense(tensor.clip(-limit, limit), rank, 0.0)


def require_train_memory(n_sites: int, local_dim: int, rank: int | None) -> None:
    """Refuse a fit at a given rank. A step holds some twenty copies of the cores."""
    ranks = feasible_ranks(n_sites, local_dim**2, int(rank or 1))
    size = local_dim**2 * sum(left * right for left, right in zip(ranks, ranks[1:]))
    require_memory(8 * 20 * size, f"A fit of {n_sites} sites at rank {max(ranks)}", "Lower the rank.")


def require_trimming_memory(n_sites: int, mode: int) -> None:
    """Trimming is entry by entry, so it needs the dense tensor."""
    require_memory(
        64 * mode**n_sites, f"Trimming at {n_sites} sites", "Leave it out: the automatic step keeps the fit stable."
    )


def moved_by(point: TangentSpace, step: Array, spikiness: float | None) -> TangentSpace | None:
    """The retraction of Algorithm 2, trimmed if a spikiness is given, or None if the fit has diverged."""
    if not np.abs(step).max() < LARGEST_NORM:
        return None
    if spikiness is None:
        moved = point.retract(step)
    else:
        moved = TangentSpace.at(trim(TensorTrain(point.embed(step, 1.0).cores()), spikiness, max(point.ranks)))
    return moved if 0 < moved.norm < LARGEST_NORM else None


def state_at(point: TangentSpace) -> Callable[[], State]:
    """The state of a point, made when it is wanted."""
    return functools.partial(with_unit_trace, point)


def with_unit_trace(point: TangentSpace) -> State:
    """Fix the trace by the shortest tangent step, which disturbs the other entries less than rescaling does."""
    identity = string_vectors(np.zeros((1, len(point.ranks) - 1), np.uint8), math.isqrt(point.mode))
    for _ in range(8):
        excess = point.evaluate(identity)[0] - 1
        direction = point.project_vectors(identity, np.ones(1))
        size = np.linalg.norm(direction)
        if abs(excess) < 1e-13 or not abs(excess) < size * point.norm:
            break
        point = point.retract(direction / size * (-excess / size))
    state = TrainState(point.train())
    return state.normalized() if 0.5 < point.evaluate(identity)[0] < 2 else state
