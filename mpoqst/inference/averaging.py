"""An average over matrix ranks by Akaike's weights, for data that has nothing to hold out, such as photon counts.

With so few counts for each parameter, no single rank is safe. A small one drops faint eigenvalues that are there, and
the full one fits noise where they are not. The average is as good as the full rank on mixed states, and better on the
rest. See Burnham and Anderson, Model Selection and Multimodel Inference, for the weights, and Blume-Kohout, Phys. Rev.
Lett. 105, 200504 (2010), for hedging.
"""

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.estimate import Status
from mpoqst.inference.search import Search
from mpoqst.measurements.maps.photons import PhotonOutcomes
from mpoqst.models import DenseFactor
from mpoqst.models.noisy import start_near
from mpoqst.policy import POLICY
from mpoqst.solvers.likelihood.maximize import Rules, maximize
from mpoqst.solvers.runtime.base import Step, Steps, relabelled


def average(search: Search, outcomes: PhotonOutcomes) -> Steps:
    """Of the fits of the family `AllRanks`: the first has full rank, and the last is pure."""
    run, fits = search.run, [candidate.fitted for candidate in search.candidates]
    weights, full = _weights(np.array([fit.akaike(outcomes.n_shots) for fit in fits])), fits[0].model
    if len(fits) > 1 and weights[0]:
        start = start_near(full, run.rng, None)
        steps = maximize(outcomes.hedged(POLICY.hedge), start, "hedged", Rules(max_iterations=3000))
        fits[0] = yield from relabelled(steps, lambda step: step._replace(state=lambda: search.selected.fitted.model))
    matrix = sum(weight * fit.model.matrix() for weight, fit in zip(weights, fits))
    state = DenseFactor.from_spectrum(*np.linalg.eigh(matrix), 2).normalized()
    picked = f"an average of {len(fits)} models by Akaike's weights" if fits[1:] else "the most likely state of a qubit"
    run.info.update(picked=picked, weights=weights.tolist())
    yield Step(-outcomes.log_likelihood(state)[0], lambda: state, "done")
    unfinished = (fit.status for weight, fit in zip(weights, fits) if weight and fit.status != Status.CONVERGED)
    return next(unfinished, Status.CONVERGED)


def _weights(nats: Array) -> Array:
    weights = np.exp(nats.min() - nats)
    weights[weights < 1e-3] = 0  # which spares the hedged fit
    weights[0] += POLICY.to_full_rank * weights[1:-1].sum()
    weights[1:-1] *= 1 - POLICY.to_full_rank
    return weights / weights.sum()
