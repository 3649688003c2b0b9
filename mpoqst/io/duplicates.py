"""Finding rows that are copies of earlier ones. Counted twice, they make an interval narrower and no better.

Each row has a surprise: about minus the log of the chance that a new measurement would give the same row again.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.io.left_out import Warnings
from mpoqst.io.options import FileData
from mpoqst.io.tables.partition import row_hashes
from mpoqst.measurements import ExpectationData, GlobalData, PhotonData, ProcessData

_FALSE_ALARM = 1e-3
# Values are often rounded, so that equal ones are less surprising than their errors say.
_MOST_SURPRISE_OF_A_VALUE, _SURPRISE_OF_AN_EXACT_VALUE = 3.0, 1.0
_BASE = 0x9E3779B97F4A7C15
_REMEDY = "Copies count as new measurements, so the error bars are too narrow. Give each measurement once."


class _Rows(NamedTuple):
    hashes: Array
    surprises: Array
    places: Array
    """Where each stands among the rows of its file's data."""


def warning(files: Sequence[tuple[Path, FileData]]) -> Warnings:
    """The warning, if a file is named twice, or rows come again that chance would not give again."""
    named: set[Path] = set()
    for path, data in files:
        if path.resolve() in named:
            return (("repeated", f"the file {path.name} is given twice. {_REMEDY}"),)
        if isinstance(data, GlobalData):
            return ()
        named.add(path.resolve())
    parts = [_rows(data) for _, data in files]
    rows = _Rows(*map(np.concatenate, zip(*parts)))
    if not (pair := _whole_copy(rows) or _copied_stretch(rows)):
        return ()
    owners = np.searchsorted(np.cumsum([len(part.hashes) for part in parts]), pair, side="right")
    original, copy = (f"{files[k][0].name} from data row {rows.places[row] + 1:,}" for k, row in zip(owners, pair))
    return (("repeated", f"{copy} on is an exact repeat of {original} on. {_REMEDY}"),)


def _whole_copy(rows: _Rows) -> tuple[int, int] | None:
    """The first row and its copy, if every row comes twice or more, in any order."""
    _, first, sizes = np.unique(rows.hashes, return_index=True, return_counts=True)
    if np.gcd.reduce(sizes) == 1 or rows.surprises[first].sum() < -math.log(_FALSE_ALARM):
        return None
    return 0, int(np.flatnonzero(rows.hashes == rows.hashes[0])[1])


def _copied_stretch(rows: _Rows) -> tuple[int, int] | None:
    """The starts of two equal stretches of rows, each too surprising for any of the M^2 pairs to match by chance."""
    kept = np.flatnonzero(np.r_[True, rows.hashes[1:] != rows.hashes[:-1]])
    totals = np.r_[0, np.cumsum(rows.surprises[kept])]
    ends = np.searchsorted(totals, totals[:-1] + math.log(len(kept) ** 2 / _FALSE_ALARM))
    starts = np.flatnonzero(ends < len(totals))
    # A rolling hash, modulo 2^64, as in Karp and Rabin's search.
    powers, inverses = (np.full(len(kept), base, np.uint64).cumprod() for base in (_BASE, pow(_BASE, -1, 2**64)))
    sums = np.insert(np.cumsum(rows.hashes[kept] * powers), 0, 0)
    stretches = (sums[ends[starts]] - sums[starts]) * inverses[starts]
    _, first, which = np.unique(stretches, return_index=True, return_inverse=True)
    copies = np.flatnonzero(first[which] != starts)
    return (int(kept[first[which[copies[0]]]]), int(kept[copies[0]])) if len(copies) else None


def _rows(data: FileData) -> _Rows:
    if isinstance(data, ExpectationData):
        spread = (1 - data.values**2).clip(min=0)
        surprises = _SURPRISE_OF_AN_EXACT_VALUE * (spread > 0) * (data.values != 0)
        if data.shots is not None:
            surprises = (np.log1p(np.pi * data.shots * spread) / 2).clip(max=_MOST_SURPRISE_OF_A_VALUE)
        return _Rows(_joined(row_hashes(data.indices), data.values), surprises, np.arange(len(data)))
    if isinstance(data, PhotonData):
        labels = row_hashes(data._projector_numbers()[:, None] + 1)
        return _Rows(_joined(labels, data.counts), _surprises(data.counts, 1.0), np.arange(len(labels)))
    shots = data.joint if isinstance(data, ProcessData) else data
    assert not isinstance(shots, GlobalData)
    labels, is_single = row_hashes(shots.labels), shots.counts == 1
    row, setting = (np.unique(each, return_inverse=True)[1] for each in (labels, row_hashes(shots.settings)))
    # The 1 allows for outcomes not yet seen, without which a setting's only shot would seem certain.
    others = 1 - np.bincount(row, shots.counts)[row] / (np.bincount(setting, shots.counts)[setting] + 1)
    # Equal single shots in a row are one count, since a program may have written them out from it.
    places = np.flatnonzero(np.r_[True, (labels[1:] != labels[:-1]) | ~is_single[1:] | ~is_single[:-1]])
    counts = np.add.reduceat(shots.counts, places)
    return _Rows(_joined(labels[places], counts), _surprises(counts, others[places]), places)


def _surprises(counts: Array, others: Array | float) -> Array:
    """Two counts of variance v agree with a chance of 1 / sqrt(4 pi v), and one shot gives at most about a bit.

    `others` is the chance of any other outcome. As weights, they sum to the degrees of freedom of a setting.
    """
    return others * np.minimum(np.log1p(4 * np.pi * counts * others) / 2, counts * math.log(2))


def _joined(hashes: Array, amounts: Array) -> Array:
    """One hash of both. The shifts matter, since round floats differ only in their highest bits."""
    for part in (np.ascontiguousarray(amounts, float).view(np.uint64), np.uint64(1)):
        hashes = (hashes ^ (hashes >> np.uint64(32))) * np.uint64(_BASE) + part
    return hashes
