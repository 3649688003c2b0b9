"""Momentum-inspired factored gradient descent (Kim et al., Algorithm 1)."""

import functools
import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from mpoqst._support.arrays import Array, complex_normal
from mpoqst.estimate import Status
from mpoqst.measurements import Counts, ExpectationData, GlobalData, ShotData
from mpoqst.measurements.distributed import Distributed
from mpoqst.measurements.frames import as_values
from mpoqst.measurements.maps.dense import DenseMap
from mpoqst.measurements.maps.outcomes import require_factor_memory, string_map
from mpoqst.models import DenseFactor
from mpoqst.solvers.completion.least_squares import Samples
from mpoqst.solvers.dense.spectra import leading_eigenpairs
from mpoqst.solvers.runtime.base import Run, Solver, Step, Steps, one_of

# Stands in for 1 + the restricted isometry constant in eqs. 8 and 9.
_ISOMETRY = 1.1


@dataclass
class _Sensing(Distributed):
    """f(U) = |A(U U^dagger) - y|^2 / 2. The weights hold the factor D / m that makes A nearly an isometry."""

    strings: DenseMap
    values: Array
    weights: Array

    def residuals(self, factor: Array) -> Array:
        return self.strings.measure_factor(factor) - self.values

    def adjoint(self, values: Array, factor: Array) -> Array:
        return self.summed(self.strings.pull_back(self.weights * values, factor))

    def gradient(self, factor: Array) -> tuple[float, Array]:
        residuals = self.residuals(factor)
        return self.total(self.weights @ residuals**2) / 2, self.adjoint(residuals, factor)

    def batch(self, size: int, rng: np.random.Generator) -> "_Sensing":
        rows = rng.choice(len(self.values), min(math.ceil(size / self.n_shares), len(self.values)), replace=False)
        weights = self.weights[rows] * len(self.values) / len(rows)
        return self.as_share(_Sensing(self.strings.rows(rows), self.values[rows], weights))


@dataclass(frozen=True)
class MiFGD(Solver):
    """Momentum-inspired factored gradient descent (Kim et al.), for a low matrix rank on up to about 12 qubits.

    With y_s the measured value of the basis string G_s, it minimizes over a complex (d^n, matrix_rank) factor U

        f(U) = sum_s (tr(G_s U U^dagger) - y_s)^2

    by the steps U' = Z - eta grad f(Z) and Z' = U' + mu (U' - U). A random fraction of the strings is enough. Values
    with few shots weigh less, and counts become expectation values first. The result is U U^dagger divided by its
    trace, which `estimate.info["trace"]` keeps.

    Args:
        matrix_rank: The number of columns of U: 1 for a pure state.
        momentum: The mu above. 0 gives plain factored gradient descent.
        restart: Drop the momentum whenever it points uphill.
        start: Used without `init`: "spectral", the leading eigenvectors of sum_s y_s G_s (their eq. 8), or "random".
        step: The eta above. By default it is that of their eq. 9, halved if the loss rises.
        batch_size: Take each step on this many strings, with a step that shrinks as the loss levels off. By default
            each step uses all.
        tolerance: Stop when a step changes the factor, or on average the loss, by less than this share of it.
        max_iterations: The limit on the number of steps.

    Example:
        >>> state = mq.states.random_mps(4, seed=0)
        >>> data = mq.simulate_expectations(state, 150, seed=0)
        >>> round(mq.reconstruct(data, mq.solvers.MiFGD(1), seed=0).fidelity(state), 3)
        1.0
    """

    matrix_rank: int = 1
    _: KW_ONLY
    momentum: float = 0.75
    restart: bool = True
    start: str = one_of("spectral", "random")
    step: float | None = None
    batch_size: int | None = None
    tolerance: float = 1e-5
    max_iterations: int = 2000

    _accepts = (ExpectationData, ShotData, GlobalData)
    _distributed = True

    def _check_size(self, n_sites: int, local_dim: int) -> None:
        require_factor_memory(n_sites, local_dim, self.matrix_rank)

    def _steps(self, data: Counts | ExpectationData, run: Run) -> Steps:
        values = as_values(data)
        strings = string_map(values)
        rank = min(self.matrix_rank, strings.dim)
        require_factor_memory(data.n_sites, data.local_dim, rank, strings.memory(rank))
        weights = Samples.of(values, with_trace=False).weights
        sensing = values.as_share(_Sensing(strings, values.values, weights * strings.dim / values.total(weights.sum())))

        factor = ahead = self._first_factor(sensing, rank, run)  # the paper's U and Z
        step = self.step or _step_of_equation_9(sensing, factor, run.rng)
        losses: list[float] = []
        has_converged = False
        for iteration in range(self.max_iterations + 1):
            batch = sensing if self.batch_size is None else sensing.batch(self.batch_size, run.local_rng)
            loss, gradient = batch.gradient(ahead)
            run.info["trace"] = float(np.vdot(factor, factor).real)
            yield Step(loss, DenseFactor(factor, data.local_dim).normalized)
            if has_converged or iteration == self.max_iterations:
                break
            losses.append(loss)
            if self.step is None and self._should_slow_down(losses, ahead is factor):
                step /= 2
            moved = ahead - step * gradient
            if not np.linalg.norm(moved) < 1e3:
                return Status.DIVERGED
            change, factor = moved - factor, moved
            is_level = iteration >= 10 and abs(losses[-11] - loss) <= 10 * self.tolerance * loss
            is_still = iteration > 0 and bool(np.linalg.norm(change) <= self.tolerance * np.linalg.norm(factor))
            has_converged = is_still or (is_level and self.batch_size is None)
            is_uphill = self.restart and self.batch_size is None and np.vdot(gradient, change).real > 0
            ahead = factor if is_uphill or not self.momentum else factor + self.momentum * change
        return Status.CONVERGED if has_converged else Status.MAX_ITERATIONS

    def _first_factor(self, sensing: _Sensing, rank: int, run: Run) -> Array:
        dim = sensing.strings.dim
        if run.init is not None:
            return DenseFactor.of(run.init).widened(rank, run.rng).factor
        if self.start == "random":
            return complex_normal(run.rng, (dim, rank)) / math.sqrt(dim * rank)
        values, vectors = leading_eigenpairs(functools.partial(sensing.adjoint, sensing.values), dim, rank, run.rng)
        # No state has a trace above 1, and a column that starts at zero would stay there.
        values = np.maximum(values / _ISOMETRY, 1e-3 / rank)
        return vectors * np.sqrt(values / max(values.sum(), 1))

    def _should_slow_down(self, losses: list[float], has_no_momentum: bool) -> bool:
        if self.batch_size is None:
            return len(losses) > 1 and losses[-1] > losses[-2] * (1 + 1e-9 if has_no_momentum else 2)
        return len(losses) % 25 == 0 and len(losses) > 25 and np.mean(losses[-25:]) > 0.9 * np.mean(losses[-50:-25])


def _step_of_equation_9(sensing: _Sensing, factor: Array, rng: np.random.Generator) -> float:
    apply = functools.partial(sensing.adjoint, sensing.residuals(factor))
    gradient_norm = abs(leading_eigenpairs(apply, len(factor), 1, rng, "LM")[0][0])
    return float(1 / (4 * (_ISOMETRY * max(np.linalg.norm(factor, 2) ** 2, 0.1 / factor.shape[1]) + gradient_norm)))
