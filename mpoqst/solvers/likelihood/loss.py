"""The negative log-likelihood of any model."""

from mpoqst._support.arrays import Array
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Model
from mpoqst.solvers.likelihood.lbfgs import Point

# The purity of a larger bond would cost more than the likelihood, and such a fit has shots to spare.
_LARGEST_REGULARIZED_BOND = 8
_LARGEST_WEIGHT = 0.05
# For each shot. A constraint is then some ten times as stiff as the likelihood, which hardly slows a descent.
_CONSTRAINT_WEIGHT = 2.0


class NegativeLogLikelihood:
    """-(sum of counts * log p - regularization * log tr(rho^2)) / shots, over the family of `start`.

    A model's `violation`, such as a channel's trace error, is added as a penalty.
    """

    def __init__(self, outcomes: Outcomes, start: Model, regularization: float = 0.0) -> None:
        self._outcomes, self._start = outcomes, start.gauged()
        self.first = self._start.parameters
        applies = start.purification and start.ket is None and start.bond <= _LARGEST_REGULARIZED_BOND
        self._weight = min(regularization / outcomes.n_shots, _LARGEST_WEIGHT) if applies else 0.0

    def __call__(self, x: Array) -> Point:
        model = self._start.with_parameters(x)
        value, gradient = self._outcomes.log_likelihood(model)
        log_purity, by_purity = model.purity_gradient() if self._weight else (0.0, 0.0)
        penalty, by_penalty = self._weight * log_purity, self._weight * by_purity
        if violation := model.violation:
            penalty += _CONSTRAINT_WEIGHT * violation[0]
            by_penalty += _CONSTRAINT_WEIGHT * violation[1]
        return Point(x, penalty - value, by_penalty - gradient, model.precondition, penalty)

    def model(self, x: Array) -> Model:
        """The normalized model with these parameters."""
        return self._start.with_parameters(x).normalized()

    def log_probabilities(self, other: Outcomes, x: Array) -> Array:
        """Of other data, (M,)."""
        return self._start.with_parameters(x).log_probabilities(other)
