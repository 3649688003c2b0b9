"""Telling a column that marks repeats of an experiment from one that only describes each row of counts."""

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst.measurements import ShotData
from mpoqst.measurements.homogeneity import shots_p_value

_MANY_GROUPS = 100


def repeats_p_value(data: ShotData, groups: Array) -> float | None:
    """The p-value of one state behind all `groups`, (M,), or None if they are not sets of whole measurements.

    A parity, a serial number or the time at which a row was written sorts the outcomes of one measurement. Such
    groups differ whatever the state is.
    """
    setting, n_rows, n_groups = data.setting_groups[1], len(groups), _n_distinct(groups)
    cell = _joined(setting, groups)
    n_cells = int(cell.max()) + 1
    if n_cells == data.n_settings:
        # One label for each of a few settings is one experiment. Its consistency is for the checks of the fit.
        is_one_experiment = n_groups == n_cells and (n_groups < _MANY_GROUPS or n_groups == 3**data.n_sites)
        return None if is_one_experiment or n_groups == 1 else shots_p_value(data, groups)

    row = distinct_rows(data.labels)[1]
    is_split = np.bincount(setting[np.unique(cell, return_index=True)[1]]) > 1
    are_tallies = data.counts[data.counts > 1].sum() > data.counts.sum() / 2
    if n_cells == n_rows and are_tallies:
        return None
    if is_split.mean() > 0.5:
        sizes = np.unique(data.counts, return_inverse=True)[1]
        keys = (distinct_rows(data.outcomes)[1], row, _joined(setting, sizes))
        if any(
            _n_distinct(key) < 0.75 * n_rows and _n_distinct(_joined(key, groups)) == _n_distinct(key) for key in keys
        ):
            return None
    if are_tallies and _n_distinct(_joined(row, groups)) == _n_distinct(row):
        # Repeats of a setting would share some outcome, unless they are whole measurements of orthogonal states.
        totals = np.bincount(cell, data.counts)
        if np.ptp(totals) > 1e-6 * totals.max():
            whole = np.flatnonzero(~is_split[setting])
            return shots_p_value(data.rows(whole), groups[whole]) if len(whole) else None
    return shots_p_value(data, groups)


def _joined(first: Array, second: Array) -> Array:
    return distinct_rows(np.column_stack([first, second]))[1]


def _n_distinct(numbers: Array) -> int:
    return int(np.count_nonzero(np.bincount(numbers)))
