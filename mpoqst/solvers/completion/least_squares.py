"""Weighted least squares on stored expectation values, over trains of fixed ranks."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.limits import require_memory
from mpoqst.measurements import ExpectationData
from mpoqst.measurements.distributed import Distributed
from mpoqst.models import State, TrainState
from mpoqst.models.state import string_vectors
from mpoqst.tt import ProductVectors, TangentSpace, TensorTrain
from mpoqst.tt.leverage import log_leverage


@dataclass
class Samples(Distributed):
    """This rank's share of the values, (m,), with their product vectors and the (m,) weights of their residuals."""

    vectors: ProductVectors
    values: Array
    weights: Array

    @classmethod
    def of(cls, data: ExpectationData, with_trace: bool = True) -> "Samples":
        """Weighted by their shots, up to the typical number. The trace is known, so it joins as a value."""
        weights = np.ones(len(data))
        if data.shots is not None:
            weights = np.minimum(data.shots / data.gathered(float(np.median(data.shots)))[0], 1)
        indices, values = data.indices, data.values
        if with_trace and data.share_index == 0:
            indices = np.concatenate([indices, np.zeros((1, data.n_sites), np.uint8)])
            values, weights = np.append(values, 1.0), np.append(weights, 1.0)
        return data.as_share(cls(string_vectors(indices, data.local_dim), values, weights))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Array) -> "Samples":
        return self.as_share(Samples(self.vectors[rows], self.values[rows], self.weights[rows]))

    def capped(self, frame: TangentSpace) -> "Samples":
        """With less weight on strings that could fix a direction alone, which evens out the curvature."""
        logs = log_leverage(frame, self.vectors.labels)
        # Some dozens of strings hold the leverage of one direction, if they are spread evenly.
        peak = self.gathered(float(logs.max()))[0]
        if peak == -math.inf:
            return self
        leverages = np.exp(logs - peak)
        cap = self.total(leverages.sum()) / frame.n_entries
        for _ in range(20):
            cap = max(self.total((leverages * cap / (leverages + cap)).sum()) / frame.n_entries, 1e-12)
        return self.as_share(replace(self, weights=self.weights * cap / (leverages + cap)))

    @functools.cached_property
    def size(self) -> float:
        """The weighted sum of the squared values."""
        return self.total(self.weights @ self.values**2)

    def error(self, frame: TangentSpace) -> float:
        """The relative root-mean-square residual."""
        return self.relative(self.total(self.weights @ (frame.evaluate(self.vectors) - self.values) ** 2))

    def relative(self, squares: float) -> float:
        """A weighted sum of squared residuals as a relative error."""
        return math.sqrt(squares / self.size) if self.size else math.sqrt(squares)

    def gradient(self, frame: TangentSpace) -> tuple[float, Array]:
        """The weighted sum of squared residuals, and the Riemannian gradient of half of it."""
        residuals, gradient = frame.residual_gradient(self.vectors, self.values, self.weights)
        summed = self.summed(np.append(gradient, self.weights @ residuals**2))
        return float(summed[-1]), summed[:-1].reshape(gradient.shape)

    def line_minimum(self, frame: TangentSpace, gradient: Array, direction: Array) -> float:
        """The length along a tangent direction that minimizes the loss, before retraction."""
        if not (peak := np.abs(direction).max()) > 0:
            return 0.0
        change = self.vectors.evaluate(frame.embed(direction / peak))
        curvature = self.total(self.weights @ change**2)
        return float(-np.vdot(gradient / peak, direction / peak) / curvature) if curvature else 0.0


def conjugate_gradients(
    samples: Samples, frame: TangentSpace, conjugate: bool = True
) -> Iterator[tuple[TangentSpace, float]]:
    """Riemannian descent with exact line search. Yields each point and its relative residual until it stalls."""
    squares, gradient = samples.gradient(frame)
    direction = -gradient
    while True:
        yield frame, samples.relative(squares)
        length = samples.line_minimum(frame, gradient, direction)
        for _ in range(12):
            moved = frame.retract(length * direction)
            moved_squares, moved_gradient = samples.gradient(moved)
            if moved_squares < squares:
                break
            length /= 3
        else:
            return
        momentum: Array | float = 0.0
        if conjugate:
            # Polak-Ribiere, with old vectors carried over by projection.
            peak = np.abs(gradient).max()
            change = moved_gradient - moved.project(frame.embed(gradient))
            share = np.vdot(moved_gradient / peak, change / peak) / np.vdot(gradient / peak, gradient / peak)
            momentum = max(share, 0) * moved.project(frame.embed(direction))
        frame, squares, gradient, direction = moved, moved_squares, moved_gradient, momentum - moved_gradient


def trimmed(frame: TangentSpace, step: Array, spikiness: float) -> TangentSpace:
    """The retraction of Cai et al., Algorithm 2, with every entry first clipped to what the spikiness allows."""
    train = trim(TensorTrain(frame.embed(step, 1.0).cores()), spikiness, max(frame.ranks))
    return TangentSpace.at(train)


def trim(train: TensorTrain, spikiness: float, rank: int) -> TensorTrain:
    """Clip the entries at 10/9 of what this spikiness allows, and round to `rank`."""
    require_trimming_memory(train.n_sites, train.mode)
    tensor = train.to_dense()
    limit = 10 / 9 * spikiness * np.linalg.norm(tensor) / math.sqrt(tensor.size)
    return TensorTrain.from_dense(tensor.clip(-limit, limit), rank, 0.0)


def require_trimming_memory(n_sites: int, mode: int) -> None:
    """Trimming is entry by entry, so it needs the dense tensor."""
    require_memory(
        64 * mode**n_sites, f"Trimming at {n_sites} sites", "Leave it out: the automatic step keeps the fit stable."
    )


def moved_by(frame: TangentSpace, step: Array, spikiness: float | None) -> TangentSpace | None:
    """The next point, trimmed if a spikiness is given, or None if the fit has diverged."""
    # No state has a norm above 1.
    if not np.abs(step).max() < 1e3:
        return None
    moved = frame.retract(step) if spikiness is None else trimmed(frame, step, spikiness)
    return moved if 0 < moved.norm < 1e3 else None


def state_at(frame: TangentSpace) -> Callable[[], State]:
    """The state of a point, made when it is wanted."""
    return functools.partial(with_unit_trace, frame)


def with_unit_trace(frame: TangentSpace) -> State:
    """Fix the trace by the shortest tangent step, which disturbs the other entries less than rescaling does."""
    identity = string_vectors(np.zeros((1, len(frame.ranks) - 1), np.uint8), math.isqrt(frame.mode))
    for _ in range(8):
        excess = frame.evaluate(identity)[0] - 1
        direction = frame.project_vectors(identity, np.ones(1))
        size = np.linalg.norm(direction)
        if abs(excess) < 1e-13 or not abs(excess) < size * frame.norm:
            break
        frame = frame.retract(direction / size * (-excess / size))
    state = TrainState(frame.train())
    return state.normalized() if 0.5 < frame.evaluate(identity)[0] < 2 else state
