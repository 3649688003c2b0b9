"""The negative log-likelihood of a dense state, and the bound on how far it is from its minimum."""

import math

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst._support.team import ALONE, Team
from mpoqst._support.threads import threaded_blas
from mpoqst.measurements.outcomes import Outcomes
from mpoqst.operators import DenseState
from mpoqst.solvers.lbfgs import Point

_SMALLEST = 1e-100

# Columns lighter than this share of the mean are preconditioned as if they had it.
_FLOOR = 0.2


class DenseLoss:
    """f(rho) = -sum of f_i log tr(A_i rho), with frequencies f_i."""

    def __init__(self, outcomes: Outcomes, team: Team = ALONE) -> None:
        self.effects, self.team = outcomes.effects, team
        self.n_shots = team.total(outcomes.counts.sum())
        self.frequencies = outcomes.counts / self.n_shots

    def probabilities(self, state: DenseState) -> Array:
        """(M,)."""
        probabilities = self.effects.measure_factor(state.factor)
        if state.white_noise:
            probabilities = probabilities + state.white_noise / self.effects.dim * self.effects.traces
        return np.maximum(probabilities, _SMALLEST, out=probabilities)

    def value(self, probabilities: Array) -> float:
        """The loss at these (M,) probabilities."""
        return -self.team.total(self.frequencies @ np.log(np.maximum(probabilities, _SMALLEST)))

    def descent_operator(self, probabilities: Array) -> Array:
        """R = sum of f_i A_i / p_i, the negative gradient, (D, D)."""
        return self.team.sum(self.effects.combine(self.frequencies / np.maximum(probabilities, _SMALLEST)))

    def gap(self, probabilities: Array) -> float:
        """log of the largest eigenvalue of R. No state has a loss lower by more than this."""
        operator = self.descent_operator(probabilities)
        with threaded_blas(5 * len(operator) ** 3):
            return max(math.log(np.linalg.eigvalsh(operator)[-1]), 0.0)


class FactorLoss:
    """The loss of (U U^dagger + w^2 I / D) / trace, over the real pairs of U and, with white noise, w."""

    def __init__(self, loss: DenseLoss, like: DenseState) -> None:
        self._loss, self._shape, self._has_noise = loss, like.factor.shape, like.white_noise > 0
        self._floor = _FLOOR / self._shape[1]

    def pack(self, state: DenseState) -> Array:
        noise = [math.sqrt(state.white_noise)] if self._has_noise else []
        return np.concatenate([np.ascontiguousarray(state.factor, complex).reshape(-1).view(float), noise])

    def unpack(self, x: Array) -> DenseState:
        return self._state(x).normalized()

    def __call__(self, x: Array) -> Point:
        state, effects, trace = self._state(x), self._loss.effects, x @ x
        probabilities = self._loss.probabilities(state)
        weights = self._loss.frequencies / probabilities
        pulled = np.ascontiguousarray(effects.pull_back(weights, state.factor)).reshape(-1).view(float)
        noise = [x[-1] * (weights @ effects.traces) / effects.dim] if self._has_noise else []
        gradient = 2 * (x / trace - self._loss.team.sum(np.concatenate([pulled, noise])))
        # A light column has little curvature. Scaling by the Gram matrix lets it grow or die as fast as the others.
        with threaded_blas(8 * state.factor.size * self._shape[1]):
            inverse = np.linalg.inv(dagger(state.factor) @ state.factor / trace + self._floor * np.eye(self._shape[1]))

        def precondition(vector: Array) -> Array:
            result = vector.copy()
            with threaded_blas(4 * state.factor.size * self._shape[1]):
                self._state(result).factor[...] = self._state(vector).factor @ inverse
            return result

        return Point(x, self._loss.value(probabilities) + math.log(trace), gradient, precondition)

    def _state(self, x: Array) -> DenseState:
        factor = x[: 2 * math.prod(self._shape)].view(complex).reshape(self._shape)
        return DenseState(factor, self._loss.effects.local_dim, float(x[-1] ** 2) if self._has_noise else 0.0)
