"""The automatic fit of photon counts: an average over matrix ranks, by Akaike's weights.

With so few counts for each parameter, no single rank is safe. A small one drops faint eigenvalues that are there, and
the full one fits noise where they are not. The average is as good as the full rank on mixed states, and better on the
rest. See Burnham and Anderson, Model Selection and Multimodel Inference, for the weights, and Blume-Kohout, Phys. Rev.
Lett. 105, 200504 (2010), for hedging.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.estimate import ModelScore, Status
from mpoqst.measurements.maps.photons import PhotonOutcomes
from mpoqst.measurements.photons import PhotonData
from mpoqst.models import DenseFactor, Model, WhiteNoise
from mpoqst.models.noisy import reshaped
from mpoqst.solvers.dense.mle import full_rank_fit
from mpoqst.solvers.likelihood.maximize import Fit, Rules, maximize
from mpoqst.solvers.runtime.base import Run, Stage, Step, Steps, relabelled

_RULES = Rules(1e-3, 3000)
# The full rank is fitted with its determinant to this power in the likelihood, which keeps its eigenvalues off zero.
_HEDGE = 0.25
# Akaike's weights overrate a limited rank when the eigenvalues beyond it are as large as their errors. This share of
# the weight of every mixed model therefore goes to the full rank.
_TO_FULL_RANK = 0.6
_LEAST_WEIGHT = 1e-3


def average_ranks(data: PhotonData, noises: Sequence[Any], run: Run) -> Steps:
    """Fit the full rank, ranks that halve down to 1, and a pure state under white noise and each of `noises`."""
    outcomes, dim = PhotonOutcomes(data), 2**data.n_sites
    full = yield from full_rank_fit(outcomes, run, _RULES)

    def fit(start: Model, rank: int, kinds: Sequence[Any] = (), hedge: float = 0.0) -> Stage[Fit]:
        model = reshaped(start, run.rng, kinds, matrix_rank=rank)
        steps = maximize(outcomes.hedged(hedge), model, "hedged" if hedge else model.description, _RULES)
        return relabelled(steps, lambda step: step._replace(state=lambda: full.model))

    fits = [full]
    # On one qubit, whatever an average gains at the surface of the Bloch ball it loses just below it.
    if dim > 2:
        for rank in (dim >> k for k in range(1, data.n_sites)):
            fits.append((yield from fit(fits[-1].model, rank)))
        for kinds in (*([kind] for kind in (WhiteNoise, *noises)), ()):
            fits.append((yield from fit(full.model, 1, kinds)))

    scores = np.array([each.loss + each.model.n_parameters / outcomes.n_shots for each in fits])
    weights = _weights(scores * outcomes.n_shots)
    parts = [(yield from fit(full.model, dim, hedge=_HEDGE)) if dim > 2 and weights[0] else full, *fits[1:]]
    matrix = sum(weight * part.model.matrix() for weight, part in zip(weights, parts))
    state = DenseFactor.from_spectrum(*np.linalg.eigh(matrix), 2).normalized()
    run.models[:] = [
        ModelScore(each.model.description, each.model.n_parameters, float(score), k == int(scores.argmin()))
        for k, (each, score) in enumerate(zip(fits, scores))
    ]
    picked = f"an average of {len(fits)} models by Akaike's weights" if dim > 2 else "the most likely state of a qubit"
    run.info.update(picked=picked, weights=weights.tolist())
    yield Step(float(outcomes.deviances(outcomes.means(state)).sum()) / (2 * outcomes.n_shots), lambda: state, "done")
    unfinished = (part.status for weight, part in zip(weights, parts) if weight and part.status != Status.CONVERGED)
    return next(unfinished, Status.CONVERGED)


def _weights(nats: Array) -> Array:
    """From each model's loss plus its number of parameters. The first model has full rank, and the last is pure."""
    weights = np.exp(nats.min() - nats)
    weights[weights < _LEAST_WEIGHT] = 0
    weights[0] += _TO_FULL_RANK * weights[1:-1].sum()
    weights[1:-1] *= 1 - _TO_FULL_RANK
    return weights / weights.sum()
