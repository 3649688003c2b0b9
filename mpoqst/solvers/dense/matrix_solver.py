"""What the first-order methods on a full density matrix share."""

import abc
import functools
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.limits import require_memory
from mpoqst.estimate import Status
from mpoqst.measurements import Counts, ExpectationData, GlobalData, ShotData
from mpoqst.measurements.maps.likelihood import likelihood_of
from mpoqst.measurements.maps.outcomes import USE_TRAINS
from mpoqst.models import DenseFactor
from mpoqst.solvers.dense.loss import DenseLoss, gap_of
from mpoqst.solvers.runtime.base import Run, Solver, Step, Steps


@dataclass(frozen=True)
class MatrixSolver(Solver):
    """Maximum likelihood over (D, D) matrices, from the maximally mixed state.

    Args:
        tolerance: The gap to stop at. The gap bounds the log-likelihood per shot that any state could still gain, as
            `DenseMLE` describes, and is reported as `estimate.info["gap"]`.
        max_iterations: The limit on the number of steps.
    """

    _: KW_ONLY
    tolerance: float = 1e-4
    max_iterations: int = 5000

    _accepts = (ShotData, GlobalData, ExpectationData)
    _refits_from_estimate = False

    @abc.abstractmethod
    def _iterates(self, loss: DenseLoss, first: Array, run: Run) -> Iterator[Array]:
        """The algorithm itself: the start, and its output after each iteration. It ends if no step lowers the loss."""

    @property
    def _report_every(self) -> int:
        return 1

    def _check_size(self, n_sites: int, local_dim: int) -> None:
        require_memory(256 * local_dim ** (2 * n_sites), f"{type(self).__name__} on {n_sites} sites", USE_TRAINS)

    def _steps(self, data: Counts | ExpectationData, run: Run) -> Steps:
        loss = DenseLoss(likelihood_of(data, as_counts=True))
        first = np.eye(loss.effects.dim, dtype=complex) / loss.effects.dim
        if run.init is not None:
            first = 0.01 * first + 0.99 * DenseFactor(run.init.factor, data.local_dim).normalized().matrix()
        for iteration, matrix in enumerate(self._iterates(loss, first, run)):
            is_last = iteration >= self.max_iterations
            if iteration % self._report_every == 0 or is_last:
                probabilities = loss.effects.measure(matrix)
                run.info.update(gap=gap_of(loss.descent_operator(probabilities)), iterations=iteration)
                yield Step(loss.value(probabilities), functools.partial(_as_state, matrix, data.local_dim))
                if run.info["gap"] <= self.tolerance:
                    return Status.CONVERGED
            if is_last:
                return Status.MAX_ITERATIONS
        # The loss is of second order in the gap, so rounding error hides what a gap this small could gain.
        return Status.CONVERGED if run.info["gap"] <= 1e-6 else Status.STALLED


@dataclass(frozen=True)
class StochasticSolver(MatrixSolver):
    """A method that sees a few shots at a time. Its history has one record for many iterations.

    Args:
        batch_size: The shots drawn for each iteration; the papers' theorems are for 1. No batch costs more than a
            pass over the distinct outcomes.
        step: The step eta. By default it is the one that the method's theorem gives for `max_iterations`.
    """

    _: KW_ONLY
    batch_size: int = 100_000
    step: float | None = None
    tolerance: float = 2e-3
    max_iterations: int = 20_000

    @property
    def _report_every(self) -> int:
        return max(1, min(self.max_iterations // 100, 50 + 10_000 // self.batch_size))

    def _sampled_descent(self, loss: DenseLoss, matrix: Array, rng: np.random.Generator) -> Array:
        """The mean of A / tr(A matrix) over a batch of shots, (D, D)."""
        if 4 * self.batch_size >= len(loss.cumulative):
            effects, shares = (loss.effects, rng.multinomial(self.batch_size, loss.frequencies) / self.batch_size)
        else:
            rows = np.searchsorted(loss.cumulative, rng.random(self.batch_size) * loss.cumulative[-1])
            effects, shares = loss.effects.rows(rows), np.full(self.batch_size, 1 / self.batch_size)
        return effects.combine(shares / np.maximum(effects.measure(matrix), 1e-100))


def _as_state(matrix: Array, local_dim: int) -> DenseFactor:
    return DenseFactor.from_spectrum(*np.linalg.eigh(matrix), local_dim).normalized()
