"""The score of each shot: the gradient of its own log-probability by the parameters of a chain.

A parameter of one site changes only that site's core, which stands between the shot's partial products::

    left[k] --[ slope of core k ]-- right[k + 1]
                      |
                   effect

One finite difference therefore serves a parameter of every site at once.
"""

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.threads import in_parallel, spans
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Model
from mpoqst.tt.cores import Stack
from mpoqst.tt.gradients import partial_products

_DIFFERENCE_STEP = 1e-6
# Up to this many letters, the rows of each share one matrix. Otherwise every row meets all the slices of a core.
_FEW_LETTERS = 24


def parameter_table(model: Model) -> Array:
    """(n, p): the places of each site's own parameters among those of the model."""
    sites = model.parameter_sites
    return np.argsort(sites, kind="stable")[np.count_nonzero(sites < 0) :].reshape(model.n_sites, -1)


def scores(outcomes: Outcomes, model: Model) -> Array:
    """(P, M), in single precision. It costs M n p rank^2, with p the parameters of one site."""
    x, table, data = model.parameters, parameter_table(model), outcomes.shots
    logs, result = model.log_probabilities(outcomes), np.zeros((len(x), len(data.labels)), np.float32)

    def moved(places: Array | np.integer) -> Model:
        step = np.zeros(len(x))
        step[places] = _DIFFERENCE_STEP
        return model.with_parameters(x + step)

    for place in np.flatnonzero(model.parameter_sites < 0):
        result[place] = (moved(place).log_probabilities(outcomes) - logs) / _DIFFERENCE_STEP
    # White noise would double the rank. It only takes a share of each shot from the rest.
    white, rest = model.white_part
    assert isinstance(rest, Model)
    shares = (1 - white) * np.exp(rest.log_probabilities(outcomes) - logs) if white else np.ones(len(logs))
    train, by_trace = _train(model), model.normalization[1]
    cores = train.array
    slopes = np.empty((model.n_sites, cores.shape[2], table.shape[1] + 1, *cores.shape[1::2]), np.float32)
    slopes[:, :, -1] = cores.swapaxes(1, 2)  # which gives the probability that the slopes are divided by
    for j, places in enumerate(table.T):
        slopes[:, :, j] = (_train(moved(places)).array - cores).swapaxes(1, 2) / _DIFFERENCE_STEP
    effects = [alphabet[column] for alphabet, column in zip(data.alphabets, data.labels.T)]
    lefts, rights = partial_products(train.cores(), effects)

    def fill(k: int) -> None:
        # Near the ends of the chain, most entries and most parameters are padding.
        own = slopes[k, :, :, : train.ranks[k], : train.ranks[k + 1]]
        acting = np.flatnonzero(own.any(axis=(0, 2, 3)))
        places = table[k, acting[:-1]]
        values = _between(lefts[k], own[:, acting], data.alphabets[k], data.labels[:, k], rights[k])
        result[places] = (values[:-1] / values[-1].clip(min=1e-15) - by_trace[places, None]) * shares

    in_parallel(fill, range(model.n_sites), len(spans(model.n_sites, len(logs) * slopes[0, 0].size)))
    return result


def _train(model: Model) -> Stack:
    rest = model.white_part[1]
    assert isinstance(rest, Model)
    return rest.differentiable_train()[0]


def _between(left: Array, slices: Array, alphabet: Array, labels: Array, right: Array) -> Array:
    """(p, M) values of p cores, (mode, p, left, right), for the effects alphabet[labels] and their partial products."""
    left, right, alphabet = (array.astype(np.float32) for array in (left, right, alphabet))
    slices, values = slices.reshape(*slices.shape[:2], -1), np.empty((slices.shape[1], len(labels)), np.float32)

    def pairs(rows: Array | slice) -> Array:
        return np.einsum("ma,mb->mab", left[rows], right[rows]).reshape(-1, slices.shape[2]).T

    if len(alphabet) > _FEW_LETTERS:
        for rows in (slice(start, start + 1024) for start in range(0, len(labels), 1024)):
            values[:, rows] = np.einsum("spm,ms->pm", slices @ pairs(rows), alphabet[labels[rows]])
        return values
    for letter, matrices in enumerate(np.tensordot(alphabet, slices, 1)):
        values[:, labels == letter] = matrices @ pairs(labels == letter)
    return values
