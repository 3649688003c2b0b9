"""Riemannian stochastic gradient descent: minibatch steps in epochs over stored values."""

import itertools
import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from mpoqst.solvers.completion.least_squares import Samples, moved_by, require_trimming_memory
from mpoqst.solvers.completion.stored import Descent, TrainCompletion
from mpoqst.solvers.runtime.base import Run
from mpoqst.tt import TangentSpace

_LEAST_BATCH = 500


@dataclass(frozen=True)
class MinibatchCompletion(TrainCompletion):
    """The steps of Cai et al., Algorithm 2, on minibatches."""

    _: KW_ONLY
    batch_size: int | None = None
    """By default twice the dimension of the manifold, and at least some hundreds."""
    alpha: float | None = None
    """Use the paper's step alpha / (batch_size n^2) instead of the automatic one."""
    trim: float | None = None
    """Clip the entries before each retraction to what this spikiness allows. Small systems only."""
    max_epochs: int = 200
    """The limit on passes over stored values, at each rank."""

    @property
    def _limit(self) -> int:
        return self.max_epochs

    @property
    def _refits(self) -> bool:
        return self.alpha is None or self.rank is None

    def _check_size(self, n_sites: int, local_dim: int) -> None:
        if self.trim is not None:
            require_trimming_memory(n_sites, local_dim**2)

    def _epoch_decay(self, errors: list[float]) -> float:
        """What the step is multiplied by after the epochs that ended with these residuals."""
        return 0.5 if self.alpha is None and errors[-1] > 0.97 * errors[-2] else 1.0

    def _descend(self, samples: Samples, frame: TangentSpace, run: Run) -> Descent:
        n_sites, n_values = len(frame.ranks) - 1, samples.total(len(samples))
        n_batches = max(1, round(n_values / (self.batch_size or max(2 * frame.dimension, _LEAST_BATCH))))
        errors, damping = [samples.error(frame)], 1.0
        yield frame, errors[0]
        for epoch in itertools.count():
            if self.alpha is None and epoch.bit_count() <= 1:  # leverages settle as the fit does
                weighted = samples.capped(frame)
            for rows in np.array_split(run.local_rng.permutation(len(samples)), n_batches):
                batch = (weighted if self.alpha is None else samples)[rows]
                _, gradient = batch.gradient(frame)
                if self.alpha is None:
                    # A batch of faint strings can ask for a step far beyond where the tangent space holds.
                    reach = 0.3 * frame.norm / (float(np.linalg.norm(gradient)) or 1)
                    length = min(batch.line_minimum(frame, gradient, -gradient), reach)
                else:
                    length = paper_step(self.alpha, n_values / n_batches, n_sites, math.isqrt(frame.mode))
                if (moved := moved_by(frame, -damping * length * gradient, self.trim)) is None:
                    yield frame, math.inf
                    return
                frame = moved
            errors.append(samples.error(frame))
            yield frame, errors[-1]
            damping *= self._epoch_decay(errors)


def paper_step(alpha: float, batch_size: float, n_sites: int, local_dim: int) -> float:
    """alpha / (B n^2), for a gradient summed over plain expectation values."""
    return alpha / (batch_size * n_sites**2) * math.exp(min(n_sites * math.log(local_dim), 600))


@dataclass(frozen=True)
class RSGD(MinibatchCompletion):
    """Epochs of minibatch steps over stored values, with steps that decay (Cai et al., section V)."""

    _: KW_ONLY
    decay: float | None = None
    """The factor on the step after each epoch. By default 0.9 with `alpha`, as in the paper; else 0.7 whenever an
    epoch gains little."""

    def _epoch_decay(self, errors: list[float]) -> float:
        if self.decay is not None:
            return self.decay
        return 0.9 if self.alpha is not None else 0.7 if errors[-1] > 0.97 * errors[-2] else 1.0
