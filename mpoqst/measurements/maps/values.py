"""The likelihood of expectation values: binomial where they are means of shots, and Gaussian otherwise.

Either is that of counting the two outcomes (I +- c G) / 2 of each string G. The contrast c = 1 measures a Pauli string.
A small c is a weak measurement, whose many counts make the likelihood Gaussian and leave room for a value beyond 1.
Holding out some of those counts is then what statisticians call data thinning.
"""

import copy
import functools

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.measurements.counts import MAX_COUNT
from mpoqst.measurements.expectations import ExpectationData, largest_eigenvalues
from mpoqst.measurements.maps.dense import SMALLEST, DenseMap, SignMap
from mpoqst.measurements.maps.outcomes import Outcomes, string_map
from mpoqst.models.base import Evaluated
from mpoqst.models.state import State, string_vectors
from mpoqst.tt.cores import Stack

EXACT_ERROR = 1e-4
"""Exact values are fitted by least squares, as if each had this error."""

# The weight of a value then differs from 1 / error^2 by under a 256th.
_WEAK = 1 / 16
# Rounding error must not make an outcome impossible.
_SHARP = 1 - 1e-10


class ValueOutcomes(Outcomes):
    """The 2 m outcomes of m distinct `values`: all the +, and then all the -. `contrasts`, (2 m,), has the signs."""

    def __init__(self, values: ExpectationData, contrasts: Array, trials: Array) -> None:
        self.values, self.contrasts = values, np.r_[contrasts, -contrasts]
        counts = np.tile(trials.clip(max=MAX_COUNT), 2) * (1 + self.contrasts * np.tile(values.values, 2)) / 2
        super().__init__(values, np.where(counts > 1e-9 * np.tile(trials, 2), counts, 0))  # type: ignore[arg-type]
        self._vectors = string_vectors(
            np.pad(values.indices, ((0, 1), (0, 0))), self.local_dim
        )  # the last is the trace

    @classmethod
    def of(cls, data: ExpectationData, as_counts: bool = False) -> "ValueOutcomes":  # type: ignore[override]
        """With `as_counts`, an error stands for the shots that would give it, as methods for counts alone need."""
        if as_counts and (data.shots is None or data.local_dim != 2):
            raise InputError("this method needs counts, or qubit expectation values with their shots; use DenseMLE")
        if not data.total((is_told := np.count_nonzero(data.indices, axis=1) > 0).sum()):
            raise InputError("the only string is the identity, whose value is 1 in every state")
        values = data.averaged() if not is_told.any() else data.rows(is_told).averaged()
        if as_counts or not data.total(not data.is_binomial):
            values = values._with(values.indices, values.values.clip(-1, 1), values.shots, None)
            return data.as_share(cls(values, np.full(len(values), _SHARP), np.asarray(values.trials)))
        weights = np.full(len(values), EXACT_ERROR**-2) if values.shots is None else values.shots
        contrasts = _WEAK / largest_eigenvalues(values.indices, values.local_dim)
        return data.as_share(cls(values, contrasts, weights * (contrasts**-2 - values.values**2)))

    @property
    def suits_chains(self) -> bool:
        return True

    @functools.cached_property
    def n_shots(self) -> float:
        """The whole bit strings that would tell about as much. One shot of a value shows a few sites at best."""
        return self.total(self.counts @ self.contrasts**2) / (4 * self.n_sites)

    @property
    def n_numbers(self) -> float:
        return self.total(len(self.values))

    @functools.cached_property
    def effects(self) -> DenseMap:
        if self._original is not None:
            return self._original.effects
        return SignMap(string_map(self.values), np.tile(np.arange(len(self.values)), 2), self.contrasts)

    @functools.cached_property
    def log_mixed(self) -> Array:
        return np.full(len(self.counts), np.log(0.5))

    @property
    def site_sums(self) -> Array:
        indices, (plus, minus) = self.values.indices, np.split(self.counts * self.contrasts, 2)
        rows, sites = np.nonzero(indices * (np.count_nonzero(indices, axis=1) == 1)[:, None])
        np.add.at(
            sums := np.zeros((self.n_sites, self.local_dim**2)), (sites, indices[rows, sites]), (plus + minus)[rows]
        )
        return self.summed(sums)

    def precisions(self, state: State) -> Array:
        """1 / variance of each value in this state, (m,). N shots cannot show it nearer to +-1 than 1 / N."""
        contrasts, trials = self.contrasts[: len(self.values)], self.counts.reshape(2, -1).sum(axis=0)
        spreads = 1 - (contrasts * state.expectations(self.values.indices)) ** 2
        return trials * contrasts**2 / np.maximum(spreads, 1 / trials).clip(max=1)

    def with_counts(self, counts: Array) -> "ValueOutcomes":
        other = copy.copy(self)
        other.counts, other._original, other._measured = counts, self._original or self, None
        for name in ("n_shots", "frequencies", "in_single_precision"):
            other.__dict__.pop(name, None)
        return other

    def blurred(self, kept: float) -> "ValueOutcomes":
        other = self.with_counts(self.counts)
        other.contrasts = self.contrasts * np.tile(kept ** np.count_nonzero(self.values.indices, axis=1), 2)
        other.n_shots, other._original = self.n_shots, None
        other.__dict__.pop("effects", None)
        return other

    def on_train(self, train: Stack, weights: Array | None, log_floor: Array | None = None) -> Evaluated:
        found = self._vectors.evaluate(train)
        chances = np.maximum((found[-1] + self.contrasts * np.tile(found[:-1], 2)) / 2, SMALLEST)
        if weights is None:
            return Evaluated(np.log(chances))
        slopes = weights / (2 * (chances if log_floor is None else chances + np.exp(log_floor)))
        by_values = np.append((slopes * self.contrasts).reshape(2, -1).sum(axis=0), slopes.sum())
        return Evaluated(np.log(chances), self._vectors.pull_back(train, train, by_values)[1])
