"""The negative log-likelihood of a density matrix, and the bound on how far it is from its minimum."""

import math

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.threads import threaded_blas
from mpoqst.measurements.maps.dense import SMALLEST
from mpoqst.measurements.maps.outcomes import Outcomes


class DenseLoss:
    """f(rho) = -sum of f_i log tr(A_i rho), with frequencies f_i, for the methods that iterate on rho itself."""

    def __init__(self, outcomes: Outcomes) -> None:
        self._outcomes, self.effects = outcomes, outcomes.effects
        self.frequencies = outcomes.counts / outcomes.total(outcomes.counts.sum())
        self.cumulative = np.cumsum(self.frequencies)

    def value(self, probabilities: Array) -> float:
        """The loss at these (M,) probabilities."""
        return -self._outcomes.total(self.frequencies @ np.log(np.maximum(probabilities, SMALLEST)))

    def descent_operator(self, probabilities: Array) -> Array:
        """R = sum of f_i A_i / p_i, the negative gradient, (D, D)."""
        return self._outcomes.summed(self.effects.combine(self.frequencies / np.maximum(probabilities, SMALLEST)))


def gap_of(descent_operator: Array) -> float:
    """log of the largest eigenvalue of R. No state has a loss lower by more than this."""
    with threaded_blas(5 * len(descent_operator) ** 3):
        return max(math.log(np.linalg.eigvalsh(descent_operator)[-1]), 0.0)
