"""The standard errors of a few parameters, from their Fisher information."""

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Parametrized
from mpoqst.models.parametrized import STEP
from mpoqst.solvers.runtime.base import Run

# Of one shot, in units of a step. Less is the error of the differences themselves.
_LEAST_INFORMATION = 1e-7


def record_errors(model: Parametrized, outcomes: Outcomes, run: Run) -> None:
    """Leave them with the run, and warn where they do not hold."""
    errors, x = standard_errors(model, outcomes), model.parameters
    run.info["parameter_errors"] = errors.tolist()
    if unseen := np.flatnonzero(np.isinf(errors)).tolist():
        run.warn(
            "unidentified",
            f"some change of the parameters {unseen} changes no probability, so their errors are infinite. Leave out "
            "a redundant one, start away from a point of symmetry, or measure other settings.",
        )
    moves = np.diag(np.where(np.isinf(errors), 0, errors))
    if edges := [k for k, move in enumerate(moves) if not (model.exists_at(x + move) and model.exists_at(x - move))]:
        run.warn(
            "not_converged",
            f"the parameters {edges} lie within an error of the edge of the function's domain, where a fit can stall "
            "and an error is one-sided. Widen the domain, or fix them at that edge.",
        )


def standard_errors(model: Parametrized, outcomes: Outcomes) -> Array:
    """(P,). That of a parameter is infinite if it takes part in a change that no outcome shows."""
    units = model.steps / STEP
    values, vectors = np.linalg.eigh(outcomes.information(model, model.scores(outcomes) * units[:, None]))
    is_seen = values > _LEAST_INFORMATION * outcomes.n_shots
    errors = units * np.sqrt(np.square(vectors[:, is_seen]) @ (1 / values[is_seen]))
    return np.where(np.square(vectors[:, ~is_seen]).sum(axis=1) > 1e-4, np.inf, errors)
