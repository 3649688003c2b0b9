"""Maximum likelihood over all states, to a certified gap.

The most likely state has a low matrix rank unless shots are plentiful: about 20 of 512 for nine qubits. So L-BFGS runs
on a narrow factor U of rho = U U^dagger, which is widened when it proves too narrow. The certificate does not depend on
the width: no state at all has a loss lower by more than the logarithm of the largest eigenvalue of R, the negative
gradient of `DenseLoss`.
"""

import functools
import math
from collections import deque

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst._support.threads import threaded_blas
from mpoqst.estimate import Status
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import DenseFactor, Model
from mpoqst.models.base import real_pairs
from mpoqst.solvers.dense.loss import DenseLoss, gap_of
from mpoqst.solvers.likelihood.lbfgs import Point, descend
from mpoqst.solvers.runtime.base import Run, Step, Steps

_SPARE_COLUMNS = 8
_MEMORY = 5
# The preconditioner costs several gradients. It is renewed at intervals that triple, up to this many iterations.
_LONGEST_INTERVAL = 10
# The least curvature assumed: these shares of the mean of |1 - R| and of the mean eigenvalue of a state.
_SLACK_FLOOR, _WEIGHT_FLOOR = 0.05, 0.01


def certified_fit(outcomes: Outcomes, start: Model, tolerance: float, max_iterations: int, run: Run) -> Steps:
    """Descend from near a dense model until the gap per shot is within `tolerance`, and put it in `run.info`."""
    objective = _FactorLoss(DenseLoss(outcomes))
    state = DenseFactor(start.factor, start.local_dim)
    rank, iteration = int(np.linalg.matrix_rank(state.factor, rtol=1e-4)), 0
    while True:
        state = state.widened(rank := min(2 * rank + _SPARE_COLUMNS, objective.dim), run.rng)
        renewal = iteration
        for age, point in enumerate(descend(objective, state.parameters, _MEMORY)):
            yield Step(point.loss, functools.partial(_at_full_rank, objective.factor(point.x), state.local_dim))
            operator, is_last = objective.operator(point), iteration >= max_iterations
            if is_last or _has_no_eigenvalue_above(operator, math.exp(min(tolerance, 100))):
                run.info["gap"] = gap = gap_of(operator)
                return Status.CONVERGED if gap <= tolerance else Status.MAX_ITERATIONS
            iteration += 1
            if iteration > renewal:
                renewal += min(max(2 * age, 2), _LONGEST_INTERVAL)
                if objective.renew(point) > rank and age > 2:
                    break
        else:
            if objective.renew(point) <= rank:
                return (yield from _polished(objective.loss, objective.factor(point.x), tolerance, max_iterations, run))
        state = state.with_parameters(point.x)


class _FactorLoss:
    """The loss of U U^dagger / tr(U U^dagger), as a function of the flat entries of U.

    Its curvature along |w><q|, for an eigenvector w of R with the eigenvalue r and an eigenvector q of U^dagger U with
    the weight l, is about |1 - r| + l. Dividing by it lets columns grow and die as fast as the heavy ones settle.
    """

    def __init__(self, loss: DenseLoss) -> None:
        self.loss, self.dim = loss, loss.effects.dim
        self._latest: deque[tuple[Array, Array]] = deque(maxlen=2)  # a line search ends on one of its last two trials

    def __call__(self, x: Array) -> Point:
        factor, trace = self.factor(x), x @ x
        probabilities = self.loss.effects.measure_factor(factor / math.sqrt(trace))
        self._latest.append((x, operator := self.loss.descent_operator(probabilities)))
        with threaded_blas(4 * self.dim * factor.size):
            gradient = (factor - operator @ factor) * (2 / trace)
        return Point(x, self.loss.value(probabilities), real_pairs(gradient), self._precondition)

    def factor(self, x: Array) -> Array:
        return x.view(complex).reshape(self.dim, -1)

    def operator(self, point: Point) -> Array:
        """R, (D, D)."""
        known = [operator for x, operator in self._latest if x is point.x]
        return known[0] if known else self.operator(self(point.x))

    def renew(self, point: Point) -> int:
        """Suit the preconditioner to this point. Returns the number of directions in which R asks for weight."""
        factor, operator = self.factor(point.x), self.operator(point)
        with threaded_blas(10 * self.dim**3):
            values, rows = np.linalg.eigh(operator)
            weights, columns = np.linalg.eigh(dagger(factor) @ factor / (point.x @ point.x))
        slacks = np.abs(1 - values)
        floor = _SLACK_FLOOR * slacks.mean() + _WEIGHT_FLOOR / self.dim
        # The metric is a rough one anyway, so single precision costs it nothing.
        self._bases = [
            basis.astype(np.complex64, order="C") for basis in (rows, dagger(rows), columns, dagger(columns))
        ]
        self._scales = (1 / (slacks[:, None] + weights + floor)).astype(np.complex64)
        # At the optimum R is 1 on the support of the state, and below 1 elsewhere.
        return int((values > 1 - 0.1 * (values[-1] - 1)).sum())

    def _precondition(self, vector: Array) -> Array:
        rows, to_rows, columns, to_columns = self._bases
        with threaded_blas(2 * self.dim * vector.size):
            rotated = to_rows @ self.factor(vector).astype(np.complex64) @ columns
            return real_pairs(rows @ (rotated * self._scales) @ to_columns)


def _polished(loss: DenseLoss, factor: Array, tolerance: float, max_iterations: int, run: Run) -> Steps:
    """The loss is flat to rounding error, but the gap is of first order. Steps of R rho R still lower it."""
    for _ in range(max_iterations + 1):
        factor = factor / np.linalg.norm(factor)
        probabilities = loss.effects.measure_factor(factor)
        run.info["gap"] = gap_of(operator := loss.descent_operator(probabilities))
        yield Step(loss.value(probabilities), functools.partial(_at_full_rank, factor, loss.effects.local_dim))
        if run.info["gap"] <= tolerance:
            return Status.CONVERGED
        factor = factor + operator @ factor
    return Status.MAX_ITERATIONS


def _has_no_eigenvalue_above(operator: Array, bound: float) -> bool:
    """By a Cholesky factorization, which costs a small share of the eigenvalues and fails early."""
    try:
        np.linalg.cholesky(bound * np.eye(len(operator)) - operator)
    except np.linalg.LinAlgError:
        return False
    return True


def _at_full_rank(factor: Array, local_dim: int) -> DenseFactor:
    """The model is that of all states, which is what its checks and its refits have to know."""
    square = np.zeros((len(factor), len(factor)), complex)
    square[:, : factor.shape[1]] = factor
    return DenseFactor(square, local_dim).normalized()
