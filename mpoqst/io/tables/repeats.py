"""Telling a column that marks repeats of an experiment from one that only describes each row of counts."""

import math

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows, groups_of
from mpoqst.measurements import ShotData
from mpoqst.measurements.homogeneity import repeat_numbers, shots_p_value

_MANY_GROUPS = 100


def repeats_p_value(data: ShotData, groups: Array) -> float | None:
    """The p-value of one state behind all `groups`, (M,), or None if they are not sets of whole measurements.

    A parity, a serial number or the time at which a row was written sorts the outcomes of one measurement. Such
    groups differ whatever the state is.
    """
    setting, n_groups = data.setting_groups[1], _n_distinct(groups)
    cell = groups_of(setting, groups)
    if _n_distinct(cell) == data.n_settings:
        # One label for each of a few settings is one experiment. Its consistency is for the checks of the fit.
        is_one_experiment = n_groups == data.n_settings and (n_groups < _MANY_GROUPS or n_groups == 3**data.n_sites)
        return None if is_one_experiment or n_groups == 1 else shots_p_value(data, groups)

    row = distinct_rows(data.labels)[1]
    if _is_derived(data, row, groups, cell):
        return None
    is_clock = np.count_nonzero(np.diff(groups)) < 2 * n_groups or _n_distinct(cell) == len(cell)
    if is_clock and data.counts.max() == 1 and _cuts_expanded_counts(setting, row, groups):
        return None
    if data.counts[data.counts > 1].sum() < data.counts.sum() / 2:
        return shots_p_value(data, groups)
    if _n_distinct(cell) == len(cell):
        return None
    whole = np.flatnonzero(~_is_fragment(data, row, cell)[cell])
    return shots_p_value(data.rows(whole), groups[whole]) if len(whole) else None


def passes_p_value(data: ShotData) -> float | None:
    """The p-value of one state behind the passes of a table through its settings, or None if it makes only one.

    A pass lists the counts of each setting together, each outcome once.
    """
    if data.counts.max() <= 1:
        return None
    setting = data.setting_groups[1]
    stretch = np.concatenate([[0], np.cumsum(np.diff(setting) != 0)])
    starts = np.unique(stretch, return_index=True)[1]
    if len(starts) < 1.5 * data.n_settings or len(stretch) < 1.5 * len(starts):
        return None
    if _n_distinct(groups_of(stretch, distinct_rows(data.labels)[1])) < len(stretch):
        return None
    passes = repeat_numbers(setting[starts, None])[stretch]
    return parts_p_value(data, passes) if (np.diff(passes) >= 0).all() else None


def parts_p_value(data: ShotData, parts: Array) -> float | None:
    """As `repeats_p_value`, for parts that may be pieces of one sorted table. Those share one outcome at each cut."""
    row = distinct_rows(data.labels)[1]
    n_shared = _n_distinct(groups_of(row, parts)) - _n_distinct(row)
    return repeats_p_value(data, parts) if n_shared >= _n_distinct(parts) else None


def _is_derived(data: ShotData, row: Array, groups: Array, cell: Array) -> bool:
    """Whether the group follows from the outcome, from the setting and outcome, or from the count."""
    setting = data.setting_groups[1]
    if np.mean(np.bincount(setting[np.unique(cell, return_index=True)[1]]) > 1) <= 0.5:
        return False
    keys = [distinct_rows(data.outcomes)[1], row]
    if _n_distinct(row) == len(row):
        keys.append(groups_of(setting, np.unique(data.counts, return_inverse=True)[1]))
    return any(_n_distinct(groups_of(key, groups)) == _n_distinct(key) < 0.75 * len(key) for key in keys)


def _cuts_expanded_counts(setting: Array, row: Array, groups: Array) -> bool:
    """Whether equal shots stand together, so that their order is not that in time, and the groups cut through them."""
    is_new_row, is_new_group = np.diff(row) != 0, np.diff(groups) != 0
    stretch = np.concatenate([[0], np.cumsum(np.diff(setting) != 0)])
    n_runs = 1 + np.count_nonzero(is_new_row)
    if n_runs > 0.9 * len(row) or is_new_row[is_new_group].mean() > 0.5:
        return False
    # In the order of time, the outcome would change from this share of the shots to the next.
    changes = 1 - (np.bincount(row)[row] / np.bincount(setting)[setting]).mean()
    never_returns = n_runs == _n_distinct(groups_of(stretch, row)) > 1.5 * _n_distinct(stretch)
    return never_returns or n_runs < 0.2 * changes * len(row)


def _is_fragment(data: ShotData, row: Array, cell: Array) -> Array:
    """Which cells, each a setting within a group, look like parts of one histogram.

    Repeats of a setting share some outcome, or else, if they are of orthogonal states, their number of shots.
    """
    setting, totals = data.setting_groups[1], np.bincount(cell, data.counts)
    is_fragment = np.zeros(len(totals), bool)
    if _n_distinct(groups_of(row, cell)) == _n_distinct(row) and np.ptp(totals) > 1e-6 * totals.max():
        owner = setting[np.unique(cell, return_index=True)[1]]
        return np.bincount(owner)[owner] > 1
    cuts = np.flatnonzero((np.diff(setting) == 0) & (np.diff(cell) != 0))
    members = np.split(row[np.argsort(cell, kind="stable")], np.cumsum(np.bincount(cell))[:-1])
    pairs = set(zip(cell[cuts].tolist(), cell[cuts + 1].tolist()))
    disjoint = [(first, second) for first, second in pairs if set(members[first]).isdisjoint(members[second])]
    # Even orthogonal states share outcomes in most settings, so a few such pairs are a sweep's.
    if len(disjoint) > 0.75 * len(pairs):
        for first, second in disjoint:
            is_fragment[[first, second]] |= not math.isclose(totals[first], totals[second])
    return is_fragment


def _n_distinct(numbers: Array) -> int:
    return int(np.count_nonzero(np.bincount(numbers)))
