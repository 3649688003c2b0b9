"""An exact test of the strings that act on all of a few sites, given the settings that were measured.

Given its setting, each shot is independent and the model predicts its distribution. The test therefore holds for any
product POVM, and however the settings were chosen.
"""

import math
from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst.measurements import ShotData
from mpoqst.measurements.frames import bloch_features
from mpoqst.tt.dense import transform_each

NEGLIGIBLE = 0.05
"""A miss of one expectation value by this much is excused."""
NEGLIGIBLE_TOGETHER = 0.1
"""So is a miss of all strings together, as the root of their summed squares."""

_MOST_ENTRIES = 2_000_000


class Misses(NamedTuple):
    """Sums over shots for each of S strings."""

    excess: Array
    """Observed less predicted."""
    exposure: Array
    """The sensitivity to the expectation value; for a Pauli string, the number of compatible shots."""
    variance: Array
    worst_variance: Array
    """What the variance would be if every shot took the largest value that it can."""
    correlation: Array
    """(S, S), since strings share shots."""
    step: float
    """The most that one shot adds to an excess."""

    def size(self, log_odds: float) -> float:
        """The size of a miss that matters, and that chance makes less often than 2 exp(-log_odds); or else 0."""
        seen = (self.exposure > 1e-9) & (self.variance > 0)
        if not seen.any():
            return 0.0
        excess, exposure, variance, worst_variance = (array[seen] for array in self[:4])

        def squared_scores(miss: Array) -> Array:
            """By the better of Bernstein's and Hoeffding's inequalities, which also hold for rare strings."""
            return miss**2 / np.minimum(variance + self.step * miss / 3, worst_variance)

        scores = squared_scores((np.abs(excess) - NEGLIGIBLE * exposure).clip(min=0))
        if scores.max() / 2 > log_odds + math.log(2 * len(scores)):
            return float(np.abs(excess / exposure)[scores.argmax()])
        by_chance = chance_squares(np.linalg.eigvalsh(self.correlation[np.ix_(seen, seen)]), log_odds)
        if squared_scores(np.abs(excess)).sum() <= by_chance:
            return 0.0
        size = math.sqrt(max(len(excess) * np.average((excess**2 - variance) / exposure**2, weights=exposure**2), 0))
        return size if size > NEGLIGIBLE_TOGETHER else 0.0


def chance_squares(variances: Array, log_odds: float) -> float:
    """What squares of independent normal numbers exceed in sum less often than exp(-log_odds) (Laurent and Massart)."""
    return float(variances.sum() + 2 * math.sqrt(log_odds * variances @ variances) + 2 * log_odds * variances.max())


def misses(data: ShotData, sites: tuple[int, ...], tensor: Array) -> Misses:
    """For the strings with no identity on these w sites, whose reduced state has the flat coefficients `tensor`."""
    d, n_outcomes, width = data.local_dim, data.povm.n_outcomes, len(sites)
    settings, counts = _counts_by_setting(data, sites, _MOST_ENTRIES // max(n_outcomes, d * d - 1) ** width)
    vectors = data.povm.for_sites(data.n_sites)
    table = bloch_features(data).reshape(vectors.shape)[..., 1:]
    effects = [vectors[site, column] for site, column in zip(sites, settings.T)]  # (G, K, d^2)
    features = [table[site, column].swapaxes(1, 2) for site, column in zip(sites, settings.T)]  # (G, m, K)
    responses = [(f * e[..., 1:].swapaxes(1, 2)).sum(axis=2)[..., None] for f, e in zip(features, effects)]

    shots, probabilities = counts.sum(axis=1), transform_each(tensor[None], effects).clip(min=0)
    means = transform_each(probabilities, features)
    excesses = transform_each(counts, features) - shots[:, None] * means
    exposures = transform_each(shots[:, None], responses) / d ** (width / 2)
    predicted = shots @ (transform_each(probabilities, [f**2 for f in features]) - means**2)
    worst = transform_each(shots[:, None], [np.square(f).max(axis=2, keepdims=True) for f in features]).sum(axis=0)
    sums = np.array([excesses.sum(axis=0), exposures.sum(axis=0), predicted, worst])
    excess, exposure, predicted, worst = data.summed(sums)

    setting, outcome = np.nonzero(counts)
    covariance = np.zeros((len(excess),) * 2)
    for cells in np.array_split(np.arange(len(setting)), len(setting) * len(excess) // _MOST_ENTRIES + 1):
        g, digits = setting[cells], np.unravel_index(outcome[cells], (n_outcomes,) * width)
        values = transform_each(np.ones((len(g), 1)), [f[g, :, digit, None] for f, digit in zip(features, digits)])
        values = (values - means[g]) * np.sqrt(counts[g, outcome[cells]])[:, None]
        covariance += values.T @ values
    covariance = data.summed(covariance)
    spreads = np.sqrt(np.diag(covariance)) + 1e-150
    # Drift moves the shots of one setting together. It shows as scatter between settings, about their common miss.
    scatter = data.summed(np.square(excesses - exposures * excess / exposure.clip(min=1e-9)).sum(axis=0))
    step = 2 * math.prod(np.abs(table[site]).max() for site in sites)
    variance = np.max([predicted, spreads**2, scatter], axis=0)
    return Misses(excess, exposure, variance, np.maximum(worst, scatter), covariance / np.outer(spreads, spreads), step)


def _counts_by_setting(data: ShotData, sites: tuple[int, ...], most: int) -> tuple[Array, Array]:
    """At most `most` settings of these sites, (G, w), and their counts, (G, K^w).

    Settings of the whole system are kept apart unless they are too many.
    """
    settings, group = data.setting_groups
    settings, n_outcomes = settings[:, sites], data.povm.n_outcomes
    if len(settings) > most // 4:
        first, merged = distinct_rows(settings)
        settings, group = settings[first], merged[group]
    kept = group < most
    outcomes = data.labels[:, sites][kept].astype(np.intp) % n_outcomes
    shape = (len(settings[:most]), *(n_outcomes,) * len(sites))
    counts = np.bincount(np.ravel_multi_index((group[kept], *outcomes.T), shape), data.counts[kept], math.prod(shape))
    return settings[:most], counts.reshape(shape[0], -1)
