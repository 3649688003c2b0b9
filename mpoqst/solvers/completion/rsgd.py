"""Riemannian stochastic gradient descent: minibatch steps in epochs over stored values."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.estimate import Status
from mpoqst.solvers.completion.least_squares import Descent, Samples, moved_by, require_trimming_memory
from mpoqst.solvers.completion.stored import TrainCompletion
from mpoqst.solvers.runtime.base import Run
from mpoqst.tt import TangentSpace
from mpoqst.tt.minibatch import suits, walk

_LEAST_BATCH = 500
# Ctrl-C cannot enter the compiled loop.
_BATCHES_AT_ONCE = 200


@dataclass(frozen=True)
class MinibatchCompletion(TrainCompletion):
    """The steps of Cai et al., Algorithm 2, on minibatches.

    Args:
        batch_size: The values for each step. By default twice the number of parameters, and at least some hundreds.
        alpha: Use the paper's step alpha / (batch_size n^2) instead of the automatic one.
        trim: Before each return to the rank, clip the coefficients to what this spikiness allows. That takes all
            d^(2n) of them, so it is for small systems only.
        max_epochs: The limit on passes over stored values, at each rank.
    """

    _: KW_ONLY
    batch_size: int | None = None
    alpha: float | None = None
    trim: float | None = None
    max_epochs: int = 200

    @property
    def _is_automatic(self) -> bool:
        return self.alpha is None or self.rank is None

    def _check_size(self, n_sites: int, local_dim: int) -> None:
        super()._check_size(n_sites, local_dim)
        if self.trim is not None:
            require_trimming_memory(n_sites, local_dim**2)

    def _epoch_decay(self, gained_little: bool) -> float:
        """What the step is multiplied by after an epoch."""
        return 0.5 if self.alpha is None and gained_little else 1.0

    def _descend(self, samples: Samples, point: TangentSpace, run: Run) -> Descent:
        n_sites, n_values = len(point.ranks) - 1, samples.total(len(samples))
        n_batches = max(1, round(n_values / (self.batch_size or max(2 * point.dimension, _LEAST_BATCH))))
        # The paper scales each value by d^(n/2), so on plain expectation values its step takes a factor d^n.
        step_per_alpha = n_batches / (n_values * n_sites**2) * math.exp(min(n_sites * math.log(point.mode) / 2, 600))
        error, damping, weighted = samples.error(point), 1.0, samples
        yield point, error
        for epoch in range(self.max_epochs):
            if self.alpha is None and epoch.bit_count() <= 1:  # at epochs 0, 1, 2, 4, ..., as leverages settle
                weighted = samples.capped(point)[0]
            order = run.local_rng.permutation(len(samples))
            if (moved := self._epoch(weighted, order, n_batches, point, damping, step_per_alpha)) is None:
                return Status.DIVERGED
            point = moved
            previous, error = error, samples.error(point)
            yield point, error
            damping *= self._epoch_decay(error > 0.97 * previous)
        return Status.MAX_ITERATIONS

    def _epoch(
        self, samples: Samples, order: Array, n_batches: int, point: TangentSpace, damping: float, step_per_alpha: float
    ) -> TangentSpace | None:
        """The point after a step on each batch of the rows in this order, or None if the fit has diverged."""
        batches = np.array_split(order, n_batches)
        if self.alpha is not None and samples.n_shares == 1 and self._is_compiled(point, len(batches[0])):
            steps, scale = damping * self.alpha * step_per_alpha * samples.weights, point.mode**0.25
            for first in range(0, n_batches, _BATCHES_AT_ONCE):
                rows = np.concatenate(some := batches[first : first + _BATCHES_AT_ONCE])
                strings, ends = samples.vectors.labels.take(rows, axis=0), np.cumsum([len(batch) for batch in some])
                (point,), _, has_diverged = walk(point, strings, samples.values[rows], steps[rows], ends, scale, False)
                if has_diverged:
                    return None
            return point
        for rows in batches:
            batch = samples[rows]
            _, gradient = batch.gradient(point)
            if self.alpha is None:
                # A batch of low leverage can ask for a step too long for the tangent space to approximate.
                longest = 0.3 * point.norm / (float(np.linalg.norm(gradient)) or 1)
                length = min(batch.line_minimum(point, gradient, -gradient), longest)
            else:
                length = self.alpha * step_per_alpha
            if (moved := moved_by(point, -damping * length * gradient, self.trim)) is None:
                return None
            point = moved
        return point

    def _is_compiled(self, point: TangentSpace, batch_size: int) -> bool:
        """Whether many steps of the paper's length can run in one loop."""
        return self.trim is None and suits(point, batch_size)


@dataclass(frozen=True)
class RSGD(MinibatchCompletion):
    """Riemannian stochastic gradient descent on stored expectation values (Cai et al., section V).

    It minimizes the sum of squares of `RGD`. Each epoch shuffles the values and takes one step for each minibatch,
    and the step decays from epoch to epoch. The result has unit trace, but need not be positive.

    Args:
        decay: The factor on the step after each epoch. By default it is 0.9 with `alpha`, as in the paper, and else
            0.7 whenever an epoch gains little.

    Example:
        >>> state = mq.states.random_mps(4, seed=0)
        >>> data = mq.simulate_expectations(state, 600, seed=0)
        >>> estimate = mq.reconstruct(data, mq.solvers.RSGD(4), seed=0)
        >>> estimate.model, estimate.distance(state) < 1e-5
        ('MPO, rank 4', True)
    """

    _: KW_ONLY
    decay: float | None = None

    def _epoch_decay(self, gained_little: bool) -> float:
        if self.decay is not None:
            return self.decay
        return 0.9 if self.alpha is not None else 0.7 if gained_little else 1.0
