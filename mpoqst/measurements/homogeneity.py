"""Whether groups of measurements, such as the repeats or the points of a sweep in one file, are of one state.

Each test returns a p-value. No state is fitted, and the groups may differ in their settings and their sizes.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst.measurements.expectations import ExpectationData
from mpoqst.measurements.shots import ShotData

FALSE_ALARM = 1e-4
"""Groups differ beyond chance if their p-value is below this."""

# Rows times sets of sites. Sets beyond those of one to three neighbours are tested while this lasts.
_WORK = 10_000_000
_MOST_SUPPORTS = 1024
# Of more rows than this, a random part of the settings is compared.
_MOST_ROWS = 300_000
_BLOCKS = 4
_LEAST_VARIANCE = 1e-10


def shots_p_value(data: ShotData, groups: Array, work: float = _WORK) -> float:
    """Compare the parities of sets of sites between groups of rows, numbered by `groups`, (M,).

    All shots with the same local settings on a set of sites measure the same parity there, whatever the other sites
    do, so groups with different random settings can be compared. The sets are joined by Bonferroni's correction.
    """
    if len(groups) > _MOST_ROWS and data.n_settings > _MOST_ROWS / 100:
        is_drawn = np.random.default_rng(0).random(data.n_settings) < _MOST_ROWS / len(groups)
        rows = np.flatnonzero(is_drawn[data.setting_groups[1]])
        data, groups = data.rows(rows), groups[rows]
    settings, setting_of = data.setting_groups
    odd = np.ascontiguousarray(data.outcomes.T % 2, np.uint8)
    p_values = []
    for grouping in _groupings(groups):
        first, cell_of = distinct_rows(np.column_stack([setting_of, grouping]))
        shots, cell_settings = np.bincount(cell_of, data.counts), settings[setting_of[first]]
        for sites in _supports(data.n_sites, min(int(work / len(groups)), _MOST_SUPPORTS)):
            hits = np.bincount(cell_of, data.counts * np.bitwise_xor.reduce(odd[sites]))
            strings = distinct_rows(cell_settings[:, sites])[1]
            string, (hit, total) = _by_cell(strings, grouping[first], hits, shots)
            p_values += _combined(string, _two_by_two(hit, total, _earlier(string, hit), _earlier(string, total)))
    return _bonferroni(p_values)


def values_p_value(data: ExpectationData, variances: Array, groups: Array) -> float:
    """Compare the values of each string between groups of rows, given their variances, (m,), and `groups`, (m,)."""
    strings, weights = distinct_rows(data.indices)[1], 1 / variances.clip(min=_LEAST_VARIANCE)
    p_values = []
    for grouping in _groupings(groups):
        string, (total, weight) = _by_cell(strings, grouping, weights * data.values, weights)
        earlier_total, earlier_weight = _earlier(string, total), _earlier(string, weight)
        with np.errstate(divide="ignore", invalid="ignore"):
            squares = (total / weight - earlier_total / earlier_weight) ** 2 / (1 / weight + 1 / earlier_weight)
        p_values += _combined(string, np.where(earlier_weight > 0, squares, np.nan))
    return _bonferroni(p_values)


def rates_p_value(projectors: Array, counts: Array, exposures: Array, groups: Array) -> float:
    """Compare Poisson counts between groups of rows, each group with a brightness of its own.

    All arguments are (M,): each row's projector as a number, its count, its counting time and its group.
    """
    from scipy.special import chdtrc, xlogy

    first, cell_of = distinct_rows(np.column_stack([projectors, groups]))
    seen, time = np.bincount(cell_of, counts), np.bincount(cell_of, exposures)
    row, column = (np.unique(each[first], return_inverse=True)[1] for each in (projectors, groups))
    expected = time.copy()
    for index in (row, column) * 100:  # iterative proportional fitting
        expected *= (np.bincount(index, seen) / np.bincount(index, expected).clip(min=1e-300))[index]
    is_lit = expected > 0
    seen, expected = seen[is_lit], expected[is_lit]
    freedom = len(seen) - len(set(row[is_lit])) - len(set(column[is_lit])) + 1
    deviance = 2 * (xlogy(seen, seen / expected) - seen + expected)
    return float(chdtrc(freedom, np.minimum(deviance, (seen - expected) ** 2 / expected).sum())) if freedom > 0 else 1.0


def repeat_numbers(settings: Array) -> Array:
    """For (m, n) settings, how many earlier ones are the same as each, (m,)."""
    group = distinct_rows(settings)[1]
    order = np.argsort(group, kind="stable")
    return (np.arange(len(group)) - np.searchsorted(group[order], group[order]))[np.argsort(order)]


def _groupings(groups: Array) -> Iterator[Array]:
    """The groups, and if they are many also runs of them, in which a slow change stands out of the noise."""
    ranks = np.unique(groups, return_inverse=True)[1]
    yield ranks
    if (n_groups := ranks.max() + 1) > 2 * _BLOCKS:
        yield ranks * _BLOCKS // n_groups


def _supports(n_sites: int, most: int) -> Iterator[list[int]]:
    """All sites together, as the phase of a GHZ state needs; runs of up to three; then other sets, smallest first."""
    runs = (tuple(range(start, start + size)) for size in (1, 2, 3) for start in range(n_sites - size + 1))
    always = dict.fromkeys([tuple(range(n_sites)), *runs])
    others = (sites for size in range(2, n_sites) for sites in itertools.combinations(range(n_sites), size))
    extra = itertools.islice((sites for sites in others if sites not in always), max(most - len(always), 0))
    return map(list, itertools.chain(always, extra))


def _by_cell(strings: Array, groups: Array, *amounts: Array) -> tuple[Array, list[Array]]:
    """The string of each distinct pair of string and group, in rising order, and the sums of the amounts there."""
    first, cell_of = distinct_rows(np.column_stack([strings, groups]))
    return strings[first], [np.bincount(cell_of, amount) for amount in amounts]


def _earlier(string: Array, amounts: Array) -> Array:
    """For each cell, the sum over the earlier cells of its string."""
    before = np.cumsum(amounts) - amounts
    return before - before[np.searchsorted(string, string)]


def _two_by_two(hits: Array, shots: Array, other_hits: Array, other_shots: Array) -> Array:
    """A chi-square of one degree of freedom for each pair of binomial counts, or NaN where they cannot differ.

    Setting each group against the sum of those before it gives independent tables (Lancaster's partition). Pearson's
    statistic has the right mean however few the shots, and the deviance has the right tail for rare outcomes. The
    smaller of the two errs on the safe side in both.
    """
    from scipy.special import xlogy

    total, all_hits = shots + other_shots, hits + other_hits
    seen = np.array([hits, shots - hits, other_hits, other_shots - other_hits]).clip(min=0)
    expected = np.array([size * share for size in (shots, other_shots) for share in (all_hits, total - all_hits)])
    expected /= total
    with np.errstate(divide="ignore", invalid="ignore"):
        pearson = ((seen - expected) ** 2 / expected).sum(axis=0) * (1 - 1 / total)
        squares = np.minimum(pearson, 2 * xlogy(seen, seen / expected).sum(axis=0))
    return np.where(expected.min(axis=0) > 1e-9, squares.clip(min=0), np.nan)


def _combined(string: Array, squares: Array) -> list[float]:
    """The p-values of all these independent chi-squares together, and of the string that differs most."""
    from scipy.special import chdtrc

    if not (is_known := ~np.isnan(squares)).any():
        return []
    which = np.unique(string[is_known], return_inverse=True)[1]
    sums, freedom = np.bincount(which, squares[is_known]), np.bincount(which)
    return [float(chdtrc(freedom.sum(), sums.sum())), float(chdtrc(freedom, sums).min()) * len(sums)]


def _bonferroni(p_values: list[float]) -> float:
    return min(1.0, min(p_values) * len(p_values)) if p_values else 1.0
