"""Goodness of fit: does the model predict the averages that the data gives directly?

A disagreement counts only if it is both beyond chance and large enough to matter, since with enough shots every
model is rejected.
"""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array, columns_of
from mpoqst._support.histogram import histogram
from mpoqst._support.threads import in_parallel, spans
from mpoqst.estimate import FitWarning
from mpoqst.estimate.profiles import local_tensors
from mpoqst.measurements import ExpectationData, GlobalData, ShotData
from mpoqst.measurements.frames import bloch_features
from mpoqst.measurements.maps.outcomes import string_map
from mpoqst.models import State
from mpoqst.tt.dense import transform_each

_FALSE_ALARMS = 1e-3
_NEGLIGIBLE = 0.02
_MOST_SETTINGS = 5000
_MOST_PAIRS = 150
_WORK_PER_ROW = 40
_REMEDY = "Fit a larger model, or use method='auto'. If that does not help, look for drift or readout errors."


class Residuals(NamedTuple):
    """Sums over shots, for each of some observables."""

    excess: Array
    """Observed less predicted."""
    variance: Array
    exposure: Array
    """The sensitivity to the expectation value; for a Pauli string, the number of compatible shots."""
    predicted: Array


def check_shots(data: ShotData, state: State) -> FitWarning | None:
    """Compare short strings, distant pairs and the parities of whole settings."""
    n, d = data.n_sites, data.local_dim
    n_letters = data.alphabets.shape[1]
    width = min(n, 4 if n_letters <= 6 and d == 2 else 3 if d <= 3 else 2)
    windows = [tuple(range(start, start + width)) for start in range(n - width + 1)]
    pairs = [(i, j) for i in range(n) for j in range(i + width, n)]
    pairs = [pairs[k] for k in np.sort(np.random.default_rng(0).permutation(len(pairs))[:_MOST_PAIRS])]
    families = {
        f"strings on {width} neighbouring sites": local_residuals(data, state, windows),
        "correlations of distant sites": local_residuals(data, state, pairs),
        "parities of whole settings": _parity_residuals(data, state) if data.n_shares == 1 else None,
    }
    for name, residuals in families.items():
        if residuals is not None and (size := _misfit(Residuals(*data.summed(np.array(residuals))))):
            return FitWarning("underfit", f"the data disagrees with the model on {name}, by {size:.2g}. {_REMEDY}")
    return None


def local_residuals(data: ShotData, state: State, groups: Sequence[tuple[int, ...]]) -> Residuals | None:
    """The residuals of the strings on each group of sites that begin on its first site or end the chain."""
    if not groups:
        return None
    mode, vectors = data.local_dim**2, data.povm.for_sites(data.n_sites)
    features = bloch_features(data).reshape(vectors.shape).swapaxes(2, 3)
    counts_on, tensors = _local_counts(data, len(groups[0])), list(local_tensors(state, groups))

    def of_group(k: int) -> Array:
        (settings, counts), sites, tensor = counts_on(groups[k]), groups[k], tensors[k]
        effects = [vectors[site, column] for site, column in zip(sites, settings.T)]
        observables = [features[site, column] for site, column in zip(sites, settings.T)]
        shots = counts.sum(axis=1)
        probabilities = transform_each(tensor[None], effects).clip(min=0)
        means = transform_each(probabilities, observables)
        excess = transform_each(counts, observables) - shots[:, None] * means
        variance = shots @ (transform_each(probabilities, [block**2 for block in observables]) - means**2)
        if len(settings) > 200:  # drift makes the shots of one setting move together
            variance = np.maximum(variance, np.square(excess).sum(axis=0))
        responses = [(a * b.swapaxes(1, 2)).sum(axis=2, keepdims=True) for a, b in zip(observables, effects)]
        exposure = shots @ transform_each(np.ones((len(shots), 1)), responses) / data.local_dim ** (len(sites) / 2)
        is_whole = sites[-1] == data.n_sites - 1 and sites[-1] - sites[0] == len(sites) - 1
        first = 1 if is_whole else len(tensor) // mode
        return np.array([excess.sum(axis=0), variance, exposure, shots @ means])[:, first:]

    # With few rows, Python takes all the time, and threads would only wait for its lock.
    parts = in_parallel(of_group, range(len(groups)), len(spans(len(data.labels), _WORK_PER_ROW)))
    return Residuals(*np.concatenate(parts, axis=1))


def _local_counts(data: ShotData, width: int) -> Callable[[tuple[int, ...]], tuple[Array, Array]]:
    """The function from w sites to their distinct settings, (G, w), and the counts of those, (G, K^w)."""
    n_settings, n_outcomes = data.povm.n_settings, data.povm.n_outcomes
    if n_settings**width <= _MOST_SETTINGS:
        columns = columns_of(data.labels)
        settings = np.indices((n_settings,) * width).reshape(width, -1).T

        def on_grid(sites: tuple[int, ...]) -> tuple[Array, Array]:
            keys = _digits_to_numbers([columns[site] for site in sites], n_settings * n_outcomes)
            grid = histogram(keys, data.counts, (n_settings * n_outcomes) ** width)
            settings_first = *range(0, 2 * width, 2), *range(1, 2 * width, 2)
            grid = grid.reshape((n_settings, n_outcomes) * width).transpose(settings_first)
            return settings, grid.reshape(len(settings), -1)

        return on_grid
    settings, group = data.setting_groups
    kept = slice(None) if len(settings) <= _MOST_SETTINGS else group < _MOST_SETTINGS
    settings, columns = settings[:_MOST_SETTINGS], columns_of(data.labels[kept])
    columns %= n_outcomes
    offsets, weights = (group[kept] * n_outcomes**width).astype(np.uint32), data.counts[kept]

    def by_setting(sites: tuple[int, ...]) -> tuple[Array, Array]:
        keys = offsets + _digits_to_numbers([columns[site] for site in sites], n_outcomes)
        counts = histogram(keys, weights, len(settings) * n_outcomes**width)
        return settings[:, list(sites)], counts.reshape(len(settings), -1)

    return by_setting


def _digits_to_numbers(digits: Sequence[Array], base: int) -> Array:
    numbers = digits[0].astype(np.uint32)
    for digit in digits[1:]:
        numbers *= base
        numbers += digit
    return numbers


def _parity_residuals(data: ShotData, state: State) -> Residuals | None:
    """The full string of each Pauli setting with several shots, which is where a lost coherence shows."""
    if not data.povm.is_ideal_pauli or data.n_sites < 5:
        return None
    settings, group = data.setting_groups
    shots = data.setting_shots
    if not (repeated := shots >= 4).any():
        return None
    parities = np.bincount(group, data.counts * (1 - 2.0 * (np.bitwise_xor.reduce(data.labels, axis=1) & 1)))
    predicted, shots = state.expectations(settings[repeated] + 1).clip(-1, 1), shots[repeated]
    return Residuals(parities[repeated] - shots * predicted, shots * (1 - predicted**2), shots, shots * predicted)


def _misfit(residuals: Residuals) -> float:
    """The size of a disagreement in one observable or in all together, or 0 if there is none."""
    seen = residuals.exposure > 1e-9
    if not seen.any():
        return 0.0
    excess, variance, exposure = (array[seen] for array in residuals[:3])
    # Bernstein's correction: rare outcomes have far heavier tails than their variance suggests.
    beyond = (np.abs(excess) - _NEGLIGIBLE * exposure).clip(min=0)
    scores = beyond / np.sqrt(variance.clip(min=0) + beyond + 1)
    if scores.max() > -NormalDist().inv_cdf(_FALSE_ALARMS / len(scores)):
        return float(np.abs(excess / exposure)[scores.argmax()])
    squares = excess**2 / (variance.clip(min=0) + 1)
    # Strings share shots, so their squares scatter more than independent ones would.
    if squares.mean() > 1.25 + 12 / math.sqrt(len(squares)):
        size = math.sqrt(max(np.average((excess**2 - variance) / exposure**2, weights=exposure), 0))
        return size if size > _NEGLIGIBLE / 2 else 0.0
    return 0.0


def check_values(data: ExpectationData, state: State) -> FitWarning | None:
    """Compare every value, allowing for its shot noise."""
    predicted = predicted_values(data, state)
    weights = np.ones(len(data)) if data.shots is None else data.shots
    terms = (predicted - data.values) ** 2, data.variances, data.values**2
    squares, noise, signal, count = data.summed(np.array([*(weights @ term for term in terms), len(data)]))
    excess = squares - noise * (1.1 + 6 * math.sqrt(2 / count))
    if excess > 0.05**2 * max(signal - noise, 1e-12):
        size = math.sqrt((squares - noise) / max(signal, 1e-12))
        return FitWarning("underfit", f"the model misses the values by {size:.2g} of their size. {_REMEDY}")
    return check_worst_value(data, predicted)


def predicted_values(data: ExpectationData, state: State) -> Array:
    """The model's value of each string, (m,)."""
    if not state.is_dense:
        return state.expectations(data.indices)
    share, rest = state.white_part
    return string_map(data).measure_factor(rest.factor) * (1 - share * data.indices.any(axis=1))


def check_worst_value(data: ExpectationData, predicted: Array) -> FitWarning | None:
    """One badly missed value can be a whole coherence that the model lacks."""
    allowed = (0.25 + 6 * data.local_dim / 2 * np.sqrt(data.variances)) * np.maximum(np.abs(data.values), 1)
    misses = np.abs(predicted - data.values)
    worst = max(data.gathered(float(misses[misses > allowed].max(initial=0))))
    return FitWarning("underfit", f"the model misses a measured value by {worst:.2g}. {_REMEDY}") if worst else None


def check_global(data: GlobalData, state: State) -> FitWarning | None:
    """Compare the count of every outcome."""
    expected = data.counts.sum() * data.povm.measure(state.matrix()).clip(min=0)
    # In units of the mean count, an outcome's frequency is of the size of an expectation value.
    exposure = np.full(len(expected), 2 * data.counts.mean())
    size = _misfit(Residuals(data.counts - expected, expected, exposure, expected))
    return FitWarning("underfit", f"the counts disagree with the model. {_REMEDY}") if size else None
