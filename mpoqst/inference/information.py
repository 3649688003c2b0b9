"""The standard errors of a few parameters, from their Fisher information."""

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Parametrized
from mpoqst.models.parametrized import STEP

# Of one shot, in units of a step. Less is the error of the differences themselves.
_LEAST_INFORMATION = 1e-7


def standard_errors(model: Parametrized, outcomes: Outcomes) -> Array:
    """(P,). That of a parameter is infinite if it takes part in a change that no outcome shows."""
    units = model.steps / STEP
    values, vectors = np.linalg.eigh(outcomes.information(model, model.scores(outcomes) * units[:, None]))
    is_seen = values > _LEAST_INFORMATION * outcomes.n_shots
    errors = units * np.sqrt(np.square(vectors[:, is_seen]) @ (1 / values[is_seen]))
    return np.where(np.square(vectors[:, ~is_seen]).sum(axis=1) > 1e-4, np.inf, errors)
