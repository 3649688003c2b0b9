"""The Poisson likelihood of photon counts, with the unknown rates at their best values for each state."""

import copy
import functools

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst.measurements.maps.dense import SMALLEST, DenseMap, ProductMap
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.measurements.photons import PhotonData
from mpoqst.models import Model, State
from mpoqst.models.base import real_pairs
from mpoqst.tt.vectors import ProductVectors

_NEWTON_STEPS = 50


class MixtureMap(DenseMap):
    """M sums of product operators: part j adds to the operator `owners[j]` with the weight `weights[j]`."""

    def __init__(self, parts: DenseMap, weights: Array, owners: Array) -> None:
        self._parts, self._weights, self._owners = parts, weights, owners
        self.n_sites, self.local_dim = parts.n_sites, parts.local_dim

    @functools.cached_property
    def traces(self) -> Array:
        return np.bincount(self._owners, self._weights * self._parts.traces)

    def measure(self, matrix: Array) -> Array:
        return np.bincount(self._owners, self._weights * self._parts.measure(matrix))

    def combine(self, weights: Array) -> Array:
        return self._parts.combine(weights[self._owners] * self._weights)

    def rows(self, which: Array) -> "MixtureMap":
        places, parts = np.nonzero(which[:, None] == self._owners)
        return MixtureMap(self._parts.rows(parts), self._weights[parts], places)


class PhotonOutcomes(Outcomes):
    """Counts n_i with the means mu_i = rate * tr(A_i rho) + accidentals_i. A_i includes the relative exposure."""

    def __init__(self, data: PhotonData) -> None:
        alphabet, labels = data.letters
        parts = ProductMap(ProductVectors(np.broadcast_to(alphabet, (data.n_sites, *alphabet.shape)), labels))
        weights = data.weights * data.exposures[data.owners]
        super().__init__(MixtureMap(parts, weights / weights.max(), data.owners), data.counts)
        self.accidentals, self.groups = data.accidentals, data.groups
        self._hedge = 0.0

    def hedged(self, hedge: float) -> "PhotonOutcomes":
        """With the likelihood of a dense factor times the product of its eigenvalues, to this power."""
        other = copy.copy(self)
        other._hedge = hedge
        return other

    def split(self, fraction: float, rng: np.random.Generator) -> tuple[Outcomes, None]:
        """Counts are so few for each parameter that none can be spared."""
        return self, None

    def log_likelihood(self, model: Model) -> tuple[float, Array]:
        """For each count, less that of a perfect fit. At their best values, the rates add nothing to the gradient."""
        signal = self.signal(np.exp(model.log_probabilities(self)))
        means = np.maximum(signal + self.accidentals, SMALLEST)
        value = -self.deviances(means).sum() / 2
        gradient = model.log_gradient(self, (self.counts / means - 1) * signal).gradient
        if self._hedge:
            values, vectors = np.linalg.eigh(dagger(model.factor) @ model.factor)
            values, (log_trace, by_trace) = np.maximum(values, SMALLEST), model.normalization
            value += self._hedge * np.sum(np.log(values) - log_trace)
            by_values = real_pairs(2 * model.factor @ (vectors / values) @ dagger(vectors))
            gradient = gradient + self._hedge * (by_values - len(values) * by_trace)
        return float(value) / self.n_shots, gradient / self.n_shots

    def information(self, model: Model, scores: Array) -> Array:
        """Less what the unknown rate of each group takes."""
        signal = self.signal(np.exp(model.log_probabilities(self)))
        weights = signal**2 / np.maximum(signal + self.accidentals, SMALLEST)
        centred = scores - np.array([self._sums(row * weights) for row in scores]) / (self._sums(weights) + SMALLEST)
        return centred * weights @ centred.T

    def means(self, state: State) -> Array:
        """The counts that a state predicts, (M,)."""
        return self.signal(self._chances(state)) + self.accidentals

    def rates(self, state: State) -> Array:
        """The rate of its group that suits a state best, for each count, (M,)."""
        return self.signal(chances := self._chances(state)) / chances

    def _chances(self, state: State) -> Array:
        return np.maximum(self.effects.measure(state.matrix()), SMALLEST)

    def deviances(self, means: Array) -> Array:
        """Twice the log-likelihood that each count loses by these (M,) means. For large counts, a squared z-score."""
        ratios = np.maximum(self.counts, SMALLEST) / np.maximum(means, SMALLEST)
        return np.maximum(2 * (self.counts * np.log(ratios) + means - self.counts), 0)

    def signal(self, chances: Array) -> Array:
        """The (M,) means less the accidentals, for positive (M,) values of tr(A_i rho)."""
        shares = chances / self._sums(chances)
        totals = self._sums(self.counts)
        if not self.accidentals.any():
            return shares * totals
        # The total T of a group solves S(T) = sum of n_i / (T + a_i / share_i) = 1. Since 1 / S is concave, Newton's
        # method on it, with T kept positive, rises to the root after its first step.
        offsets, least = np.minimum(self.accidentals / shares, 1e100), 1e-12 * (totals + 1)
        totals = totals + least
        for _ in range(_NEWTON_STEPS):
            terms = self.counts / (totals + offsets)
            value, slope = self._sums(terms), self._sums(terms / (totals + offsets))
            earlier, totals = totals, np.maximum(totals + (value - 1) * value / np.maximum(slope, 1e-300), least)
            if (np.abs(totals - earlier) <= 1e-10 * totals).all():
                break
        return shares * totals

    def _sums(self, values: Array) -> Array:
        """The sum over its group, for each count."""
        return np.bincount(self.groups, values)[self.groups]
