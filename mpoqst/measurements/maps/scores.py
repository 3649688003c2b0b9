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
from mpoqst.tt.gradients import partial_products

_DIFFERENCE_STEP = 1e-6
# Up to this many letters, the rows of each share one matrix. Otherwise every row meets all the slices of a core.
_FEW_LETTERS = 24


def parameter_table(model: Model) -> Array:
    """(n, p): the places of each site's own parameters among those of the model."""
    sites = model.parameter_sites
    return np.argsort(sites, kind="stable")[np.count_nonzero(sites < 0) :].reshape(model.n_sites, -1)


def own_metric(model: Model) -> Array:
    """The inverse of `model.precondition`, (P, P). It has a block for each site, and one for what they share."""
    sites = model.parameter_sites
    metric = np.zeros((len(sites), len(sites)), np.float32)
    for blocks in (parameter_table(model), np.flatnonzero(sites < 0)[None]):
        if blocks.size:
            columns = [model.precondition(np.bincount(places, minlength=len(sites)) * 1.0) for places in blocks.T]
            metric[blocks[:, :, None], blocks[:, None]] = np.linalg.inv(np.stack(columns, axis=1)[blocks])
    return metric


class Scores:
    """Those of one model, in single precision. A shot costs n p rank^2, with p the parameters of one site."""

    def __init__(self, model: Model) -> None:
        self._model, table = model, parameter_table(model)
        shared = np.flatnonzero(model.parameter_sites < 0)
        self._moved = [_moved(model, place) for place in shared]
        train = _without_white(model).differentiable_train()[0]
        self._cores, padded = train.cores(), train.array
        slopes = np.empty((model.n_sites, padded.shape[2], table.shape[1] + 1, *padded.shape[1::2]), np.float32)
        slopes[:, :, -1] = padded.swapaxes(1, 2)  # which gives the probability that the slopes are divided by
        for j, places in enumerate(table.T):
            changed = _without_white(_moved(model, places)).differentiable_train()[0].array
            slopes[:, :, j] = (changed - padded).swapaxes(1, 2) / _DIFFERENCE_STEP
        # Near the ends of the chain, most entries and most parameters are padding.
        acting = [np.flatnonzero(own.any(axis=(0, 2, 3))) for own in slopes]
        self._slopes = [
            own[..., : len(core), : core.shape[2]].take(kept, axis=1)
            for own, kept, core in zip(slopes, acting, self._cores)
        ]
        self.places = np.concatenate([shared, *(own[kept[:-1]] for own, kept in zip(table, acting))])
        """(Q,): which of the model's parameters change it at all, in the order of the scores."""

    def of(self, outcomes: Outcomes) -> Array:
        """(Q, M)."""
        model, data = self._model, outcomes.shots
        logs, result = model.log_probabilities(outcomes), np.empty((len(self.places), len(data.labels)), np.float32)
        shared, *by_site = np.split(result, np.cumsum([len(self._moved), *(own.shape[1] - 1 for own in self._slopes)]))
        for row, moved in zip(shared, self._moved):
            row[:] = (moved.log_probabilities(outcomes) - logs) / _DIFFERENCE_STEP
        effects = [alphabet[column] for alphabet, column in zip(data.alphabets, data.labels.T)]
        lefts, rights = partial_products(self._cores, effects)

        def fill(k: int) -> None:
            values = _between(lefts[k], self._slopes[k], data.alphabets[k], data.labels[:, k], rights[k])
            np.divide(values[:-1], values[-1].clip(min=1e-15), out=by_site[k])

        work = len(logs) * max(own[0].size for own in self._slopes)
        in_parallel(fill, range(model.n_sites), len(spans(model.n_sites, work)))
        local = result[len(shared) :]
        local -= model.normalization[1][self.places[len(shared) :], None].astype(np.float32)
        if white := model.white_part[0]:
            local *= ((1 - white) * np.exp(_without_white(model).log_probabilities(outcomes) - logs)).astype(np.float32)
        return result

    def of_strings(self, indices: Array) -> Array:
        """The gradient of the value of each of (M, n) strings, (Q, M), if the model has unit trace."""
        model, alphabet = self._model, np.eye(self._model.local_dim**2) * np.sqrt(self._model.local_dim)
        values = model.expectations(indices)
        rows = [(moved.expectations(indices)[None] - values) / _DIFFERENCE_STEP for moved in self._moved]
        lefts, rights = partial_products(self._cores, [alphabet[column] for column in indices.T], keeps_scale=True)
        parts = zip(lefts, self._slopes, indices.T, rights)
        local = np.concatenate(
            [_between(left, own, alphabet, labels, right)[:-1] for left, own, labels, right in parts]
        )
        local *= 1 - model.white_part[0]
        local -= np.outer(model.normalization[1][self.places[len(rows) :]], values)
        return np.concatenate([*rows, local], dtype=np.float32)


def _moved(model: Model, places: Array | np.integer) -> Model:
    x = model.parameters.copy()
    x[places] += _DIFFERENCE_STEP
    return model.with_parameters(x)


def _without_white(model: Model) -> Model:
    """White noise would double the rank, and only takes a share of each shot from the rest."""
    rest = model.white_part[1]
    assert isinstance(rest, Model)
    return rest


def _between(left: Array, slices: Array, alphabet: Array, labels: Array, right: Array) -> Array:
    """(p, M) values of p cores, (mode, p, left, right), for the effects alphabet[labels] and their partial products."""
    left, right, alphabet = (array.astype(np.float32) for array in (left, right, alphabet))
    slices = slices.reshape(*slices.shape[:2], -1)

    def pairs(rows: Array | slice) -> Array:
        return np.einsum("ma,mb->mab", left[rows], right[rows]).reshape(-1, slices.shape[2]).T

    if len(alphabet) > _FEW_LETTERS:
        return np.einsum("spm,ms->pm", slices @ pairs(slice(None)), alphabet[labels])
    values = np.empty((slices.shape[1], len(labels)), np.float32)
    for letter, matrices in enumerate(np.tensordot(alphabet, slices, 1)):
        values[:, labels == letter] = matrices @ pairs(labels == letter)
    return values
