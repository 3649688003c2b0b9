"""Riemannian stochastic gradient descent: minibatch steps in epochs over stored values."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from mpoqst.estimate import Status
from mpoqst.solvers.completion.least_squares import Descent, Samples, moved_by, require_trimming_memory
from mpoqst.solvers.completion.stored import TrainCompletion
from mpoqst.solvers.runtime.base import Run
from mpoqst.tt import TangentSpace

_LEAST_BATCH = 500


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
            for rows in np.array_split(run.local_rng.permutation(len(samples)), n_batches):
                batch = weighted[rows]
                _, gradient = batch.gradient(point)
                if self.alpha is None:
                    # A batch of low leverage can ask for a step too long for the tangent space to approximate.
                    longest = 0.3 * point.norm / (float(np.linalg.norm(gradient)) or 1)
                    length = min(batch.line_minimum(point, gradient, -gradient), longest)
                else:
                    length = self.alpha * step_per_alpha
                if (moved := moved_by(point, -damping * length * gradient, self.trim)) is None:
                    return Status.DIVERGED
                point = moved
            previous, error = error, samples.error(point)
            yield point, error
            damping *= self._epoch_decay(error > 0.97 * previous)
        return Status.MAX_ITERATIONS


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
