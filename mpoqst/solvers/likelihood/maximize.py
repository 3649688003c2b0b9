"""Maximizing the likelihood of any model, and when to stop: by the gain in nats, or by held-out data."""

import functools
import math
from typing import NamedTuple

import numpy as np

from mpoqst.diagnostics.evidence import LIKELY
from mpoqst.estimate import Status
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Model
from mpoqst.solvers.likelihood.lbfgs import Point, descend
from mpoqst.solvers.likelihood.loss import NegativeLogLikelihood
from mpoqst.solvers.runtime.base import Stage, Step

_WINDOW = 10
_HELD_OUT_EVERY = 3
_PATIENCE = 24
# An earlier iterate must predict held-out shots significantly better, and by this much, being the best of many.
_EARLY_STOP_NATS = 8.0
# A gain per shot that rounding error can hide from a line search.
_ROUNDING = 1e-9


class Rules(NamedTuple):
    """A fit has converged when ten iterations gain less than `tolerance` nats in all for each parameter.

    Statistical error costs about half a nat for each parameter, so optimizing far below that buys nothing.
    """

    tolerance: float = 1e-3
    max_iterations: int = 1000
    regularization: float = 0.0


class Fit(NamedTuple):
    """A fitted model, and its negative log-likelihood per shot without any regularization."""

    model: Model
    loss: float
    status: Status
    final_loss: float
    """Where the descent ended."""
    stopped_at: int | None = None
    """The iteration of the model, if later ones predicted held-out shots worse."""
    is_robust: bool = False
    """Whether it was made as `Likelihood.robust` describes."""
    caveat: str = ""
    """Why its noise may be too weak."""


def maximize(
    outcomes: Outcomes, start: Model, stage: str, rules: Rules = Rules(), held: Outcomes | None = None
) -> Stage[Fit]:
    """Descend within the family of `start` to the end or, with held-out shots, to the iterate that suits them best."""
    loss = NegativeLogLikelihood(outcomes, start, rules.regularization)
    least_gain = rules.tolerance * start.n_parameters / outcomes.n_shots
    losses: list[float] = []
    status, best, best_score, best_iteration = Status.CONVERGED, None, math.inf, 0
    for iteration, point in enumerate(descend(loss, loss.first)):
        yield Step(point.loss, functools.partial(loss.model, point.x), stage)
        losses.append(point.loss)
        if held is not None and iteration % _HELD_OUT_EVERY == 0:
            if (score := -held.total(held.counts @ loss.log_probabilities(held, point.x))) < best_score:
                best, best_score, best_iteration = point, score, iteration
            if iteration - best_iteration >= _PATIENCE:
                break
        if iteration >= _WINDOW and losses[-_WINDOW - 1] - losses[-1] < least_gain:
            break
        if iteration >= rules.max_iterations:
            status = Status.MAX_ITERATIONS
            break
    else:
        status = Status.CONVERGED if _is_stationary(point, max(least_gain, 1 / outcomes.n_shots)) else Status.STALLED
    final = point.loss - point.penalty
    if held is not None and best is not None and best is not point:
        gains = loss.log_probabilities(held, best.x) - loss.log_probabilities(held, point.x)
        gain, variance = held.summed(np.array([gains, gains**2]) @ held.counts)
        if gain > max(_EARLY_STOP_NATS, LIKELY * math.sqrt(variance)):
            return Fit(loss.model(best.x), best.loss - best.penalty, Status.CONVERGED, final, best_iteration)
    return Fit(loss.model(point.x), final, status, final)


def _is_stationary(point: Point, least_gain: float) -> bool:
    """Whether a line search failed only because a Newton step has nothing left to gain."""
    return bool(point.gradient @ point.precondition(point.gradient) / 2 <= max(least_gain, _ROUNDING))
