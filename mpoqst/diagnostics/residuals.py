"""The residuals of the strings on a few sites, and the test of whether residuals show a misfit.

Given its setting, each shot is independent and the model predicts its distribution. The test therefore holds for any
product POVM, and however the settings were chosen.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array, columns_of
from mpoqst._support.histogram import histogram
from mpoqst.diagnostics.effort import ENTRIES
from mpoqst.diagnostics.evidence import NEGLIGIBLE, SLIGHT, errors_needed, squares_needed, z_scores
from mpoqst.measurements import ShotData
from mpoqst.measurements.frames import bloch_features
from mpoqst.tt.dense import transform_each


class Residuals(NamedTuple):
    """Sums over shots, for each of S observables."""

    excess: Array
    """Observed less predicted."""
    variance: Array
    exposure: Array
    """The sensitivity to the expectation value; for a Pauli string, the number of compatible shots."""
    predicted: Array

    def misfit(self, n_tests: int = 1, most_variance: Array | None = None, correlation: Array | None = None) -> float:
        """The size of a disagreement in one observable, or else its rms over all of them, or 0 if there is none.

        `n_tests` counts the sets like this one that were searched, `most_variance`, (S,), is as in `z_scores`, and
        `correlation`, (S, S), is that between observables that share shots.
        """
        if not (seen := self.exposure > 1e-9).any():
            return 0.0
        (excess, variance, exposure, _), count = (array[seen] for array in self), int(seen.sum())
        most = math.inf if most_variance is None else most_variance[seen]
        scores = z_scores(np.abs(excess) - NEGLIGIBLE * exposure, variance, most)
        if scores.max() > errors_needed(n_tests * count):
            return float(np.abs(excess / exposure)[scores.argmax()])
        if correlation is None:  # a generous allowance for it
            needed = 1.25 * count + 12 * math.sqrt(count)
        else:
            needed = squares_needed(np.linalg.eigvalsh(correlation[np.ix_(seen, seen)]), n_tests)
        size = math.sqrt(max(np.average((excess**2 - variance) / exposure**2, weights=exposure), 0))
        return size if (excess**2 / (variance.clip(0, most) + 1)).sum() > needed and size > SLIGHT else 0.0


class Window:
    """This share's shots on w sites, in G settings, beside the model.

    For each site, `effects` is (G, K, d^2) and `features`, the values of its last m operators, is (G, m, K). `counts`
    is (G, K^w), and `tensor` has the flat coefficients of the model's reduced state.
    """

    def __init__(self, effects: list[Array], features: list[Array], counts: Array, tensor: Array) -> None:
        self._effects, self._features, self._counts, self.shots = effects, features, counts, counts.sum(axis=1)
        self._probabilities = transform_each(tensor[None], effects).clip(min=0)
        self._means = transform_each(self._probabilities, features)

    def residuals(self, may_drift: bool) -> Residuals:
        """Drift moves the shots of one setting together. It shows as scatter of settings about their common miss."""
        shots, means, features = self.shots[:, None], self._means, self._features
        excesses = transform_each(self._counts, features) - shots * means
        responses = [
            (f * e.swapaxes(1, 2)[:, -f.shape[1] :]).sum(axis=2, keepdims=True) / e.shape[2] ** 0.25
            for f, e in zip(features, self._effects)
        ]
        exposures = transform_each(shots, responses)
        excess, exposure = excesses.sum(axis=0), exposures.sum(axis=0)
        variance = self.shots @ (transform_each(self._probabilities, [f**2 for f in features]) - means**2)
        if may_drift:
            excesses -= exposures * (excess / exposure.clip(min=1e-9))
            variance = np.maximum(variance, np.einsum("gs,gs->s", excesses, excesses))
        return Residuals(excess, variance, exposure, self.shots @ means)

    def most_variance(self) -> Array:
        """Of each string, (S,), if every shot took the largest value that it can."""
        largest = [np.square(f).max(axis=2, keepdims=True) for f in self._features]
        return transform_each(self.shots[:, None], largest).sum(axis=0)

    def covariance(self) -> Array:
        """Of the strings, (S, S), as the shots scatter about the model's means."""
        (setting, outcome), size = np.nonzero(self._counts), self._means.shape[1]
        covariance = np.zeros((size, size))
        for cells in np.array_split(np.arange(len(setting)), len(setting) * size // ENTRIES + 1):
            g, digits = setting[cells], np.unravel_index(outcome[cells], [f.shape[2] for f in self._features])
            values = transform_each(np.ones((len(g), 1)), [f[g, :, k, None] for f, k in zip(self._features, digits)])
            values = (values - self._means[g]) * np.sqrt(self._counts[g, outcome[cells]])[:, None]
            covariance += values.T @ values
        return covariance


def windows(
    data: ShotData, width: int, most_settings: int, *, pools: bool = True, first_operator: int = 0
) -> Callable[[Sequence[int], Array], Window]:
    """The function from so many sites and their reduced state to their `Window`.

    If it `pools`, settings that agree on those sites count as one. A `first_operator` of 1 leaves out the identity.
    """
    vectors = data.povm.for_sites(data.n_sites)
    table = bloch_features(data).reshape(vectors.shape).swapaxes(2, 3)[:, :, first_operator:]
    is_grid = pools and data.povm.n_settings**width <= most_settings
    counts_on = _counts_on_grid(data, width) if is_grid else _counts_by_setting(data, width, most_settings)

    def window(sites: Sequence[int], tensor: Array) -> Window:
        settings, counts = counts_on(sites)
        effects, features = ([of[k, column] for k, column in zip(sites, settings.T)] for of in (vectors, table))
        return Window(effects, features, counts, tensor)

    return window


_Counter = Callable[[Sequence[int]], tuple[Array, Array]]
"""From w sites to their settings, (G, w), and the counts of those, (G, K^w)."""


def _counts_on_grid(data: ShotData, width: int) -> _Counter:
    n_settings, n_outcomes, columns = data.povm.n_settings, data.povm.n_outcomes, columns_of(data.labels)
    settings = np.indices((n_settings,) * width).reshape(width, -1).T

    def counted(sites: Sequence[int]) -> tuple[Array, Array]:
        keys = _digits_to_numbers([columns[site] for site in sites], n_settings * n_outcomes)
        grid = histogram(keys, data.counts, (n_settings * n_outcomes) ** width)
        settings_first = *range(0, 2 * width, 2), *range(1, 2 * width, 2)
        grid = grid.reshape((n_settings, n_outcomes) * width).transpose(settings_first)
        return settings, grid.reshape(len(settings), -1)

    return counted


def _counts_by_setting(data: ShotData, width: int, most: int) -> _Counter:
    (settings, group), n_outcomes = data.setting_groups, data.povm.n_outcomes
    kept = slice(None) if len(settings) <= most else group < most
    settings, columns = settings[:most], columns_of(data.labels[kept])
    columns %= n_outcomes
    offsets, weights = (group[kept] * n_outcomes**width).astype(np.uint32), data.counts[kept]

    def counted(sites: Sequence[int]) -> tuple[Array, Array]:
        keys = offsets + _digits_to_numbers([columns[site] for site in sites], n_outcomes)
        counts = histogram(keys, weights, len(settings) * n_outcomes**width)
        return settings[:, list(sites)], counts.reshape(len(settings), -1)

    return counted


def _digits_to_numbers(digits: Sequence[Array], base: int) -> Array:
    numbers = digits[0].astype(np.uint32)
    for digit in digits[1:]:
        numbers *= base
        numbers += digit
    return numbers
