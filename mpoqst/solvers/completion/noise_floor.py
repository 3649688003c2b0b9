"""The relative error that shot noise leaves in an online fit: predicted from the draws, or found by simulation."""

import math
from dataclasses import replace

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.solvers.completion.least_squares import Samples, conjugate_gradients
from mpoqst.solvers.completion.queries import Experiment, Querying
from mpoqst.solvers.runtime.base import Run, Step
from mpoqst.tt import TangentSpace
from mpoqst.tt.leverage import draw_by_leverage, log_leverage

NOISY_FLOOR = 0.3
"""A predicted floor above this is announced."""

DOUBTFUL_FLOOR = 0.05
"""Adaptive draws leave up to three times their bound, so above this the floor is simulated at the end."""

# Beyond this the noise also keeps a fit from finding the state, which a simulation from the state cannot show.
_HARMLESS_FLOOR = 0.15
_DRAWS, _ITERATIONS = 1000, 200


def predicted_floor(experiment: Experiment, point: TangentSpace, sampling: str, norm: float | None = None) -> float:
    """sqrt(P S / (d^n values shots)) / norm, for P parameters and the whole budget, or 0 for exact values.

    S = 1 / sum_s chance(s)^2 is the number of strings that the draws are spread over. This is the Cramer-Rao bound
    tr(J^-1) >= P^2 / tr(J), which uniform draws attain. The norm is by default the point's.
    """
    if experiment.shots is None:
        return 0.0
    log_size = experiment.n_sites * math.log(experiment.local_dim)
    entropy = 2 * log_size
    if sampling == "adaptive":
        drawn = draw_by_leverage(point, _DRAWS, np.random.default_rng(0))
        entropy = math.log(point.n_entries * _DRAWS) - float(np.logaddexp.reduce(log_leverage(point, drawn)))
    log_variance = math.log(point.dimension / (experiment.budget * experiment.shots)) + entropy - log_size
    return math.exp(min(log_variance / 2 - math.log(norm or point.norm), 300))


def simulated_floor(
    samples: Samples, variances: Array, point: TangentSpace, meanwhile: Step
) -> Querying[tuple[float, bool]]:
    """A parametric bootstrap: how far a fit moves from the point, on its own values with noise of (m,) variances.

    Also returns whether that is harmless. It is not if the fit is still drifting away along a nearly flat direction.
    """
    noise = np.sqrt(variances) * np.random.default_rng(0).standard_normal(len(samples))
    copy, train, floors = replace(samples, values=point.evaluate(samples.vectors) + noise), point.train(), []
    for moved, _ in conjugate_gradients(copy, point, _ITERATIONS):
        floors.append(moved.train().distance(train) / point.norm)
        yield meanwhile
        if floors[-1] > NOISY_FLOOR or (len(floors) > 20 and floors[-1] < 1.1 * floors[len(floors) // 2]):
            break
    return floors[-1], floors[-1] <= _HARMLESS_FLOOR and len(floors) <= _ITERATIONS


def warn_of_floor(experiment: Experiment, floor: float, run: Run) -> None:
    run.warn(
        "noise_floor",
        f"with {experiment.shots:,} shots a value, the values alone leave a relative error of about {floor:.2g} or "
        "more, so the result is no better than that or than its start. Record whole bit strings and fit them with "
        "Likelihood, whose error grows only with the number of sites.",
    )
