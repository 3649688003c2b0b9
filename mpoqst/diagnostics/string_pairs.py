"""Products of a short string here and a short string there, for all pairs of windows at once.

A window is a run of w neighbouring sites. Its strings have an operator other than the identity on every site, so there
are m^w of them, with m = d^2 - 1 and the first site most significant. A table for a shape (v, w) has the axes
(window of v sites, its string, window of w sites, its string). Only windows that are apart have a meaning in it.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.threads import in_parallel, shares_of, spans
from mpoqst.models import State
from mpoqst.tt import cores as chain

Shape = tuple[int, int]
Starts = Mapping[int, Array]
"""For each width, the ascending first sites of the windows."""

_BLOCK = 512  # rows; the strings of more would be paged in anew for each block


def window_starts(sites: Sequence[int], shapes: Sequence[Shape]) -> dict[int, Array]:
    """All the windows within some ascending sites."""
    widths, chosen = range(1, max(map(max, shapes)) + 1), set(sites)
    return {w: np.array([k for k in sites if chosen.issuperset(range(k, k + w))], int) for w in widths}


def are_apart(starts: Starts, shape: Shape) -> Array:
    """Which pairs of windows have a site between them, (windows, windows). Each pair is counted once."""
    first, second = starts[shape[0]][:, None], starts[shape[1]]
    return (first + shape[0] < second) | ((second + shape[1] < first) & (shape[0] != shape[1]))


def support(starts: Starts, shape: Shape, numbers: Sequence[int]) -> tuple[int, ...]:
    """The sites of two windows, given by their numbers."""
    return tuple(int(starts[w][number]) + k for w, number in zip(shape, numbers) for k in range(w))


def summed_products(
    features: Array, labels: Array, weights: Array, starts: Starts, shapes: Sequence[Shape]
) -> list[Array]:
    """For each shape, the table of sum_r weights[r] prod_k features[k, labels[r, k], s_k] over the sites k of s.

    `features` is (n, letters, m), `labels` is (rows, n) and `weights` is (rows,). Each table is one Gram product.
    """
    m, sites = features.shape[2], starts[1]
    by_letter = np.ascontiguousarray(features[sites].swapaxes(1, 2), np.float32)
    sizes = [(len(starts[v]) * m**v, len(starts[w]) * m**w) for v, w in shapes]

    def summed(blocks: range) -> list[Array]:
        totals = [np.zeros(size) for size in sizes]
        for rows in (slice(k * _BLOCK, (k + 1) * _BLOCK) for k in blocks):
            columns = labels[rows][:, sites].T
            singles = np.array([table.take(column, axis=1) for table, column in zip(by_letter, columns)])
            strings = {1: singles * np.sqrt(weights[rows]).astype(np.float32)}  # each side carries half of the weight
            for w in range(2, len(starts) + 1):
                shorter = strings[w - 1][np.searchsorted(starts[w - 1], starts[w])]
                strings[w] = shorter[:, :, None] * singles[np.searchsorted(sites, starts[w] + w - 1), None]
                strings[w] = strings[w].reshape(len(shorter), m**w, singles.shape[2])
            flat = {w: block.reshape(-1, block.shape[2]) for w, block in strings.items()}
            for total, (v, w) in zip(totals, shapes):
                total += flat[v] @ flat[w].T
        return totals

    n_blocks = math.ceil(len(labels) / _BLOCK)
    n_threads = len(spans(n_blocks, _BLOCK * (len(sites) * m) ** 2))
    shares = shares_of(n_blocks, n_threads, 8 * sum(map(math.prod, sizes)))
    totals = [sum(others, first) for first, *others in zip(*in_parallel(summed, shares, n_threads))]
    return [total.reshape(len(starts[v]), m**v, len(starts[w]), m**w) for total, (v, w) in zip(totals, shapes)]


def expectation_tables(state: State, starts: Starts, shapes: Sequence[Shape]) -> list[Array]:
    """For each shape, the table of the state's expectation values."""
    m = state.local_dim**2 - 1
    ordered = _train_tables(state, starts, {*shapes, *(shape[::-1] for shape in shapes)})
    return [
        (ordered[v, w] + ordered[w, v].T * (v != w)).reshape(len(starts[v]), m**v, len(starts[w]), m**w)
        for v, w in shapes
    ]


def _train_tables(state: State, starts: Starts, shapes: set[Shape]) -> dict[Shape, Array]:
    """For each shape, the values with the first window on the left, (windows * strings, windows * strings)."""
    cores, m = state.train.cores, state.local_dim**2 - 1
    rights = [np.ones(1)]  # for each bond, the trace of all to its right
    scales = []
    for core in reversed(cores):
        vector, log_scale = chain.unit_scale(core[:, 0] @ rights[-1])
        rights.append(vector)
        scales.append(math.exp(-log_scale))
    rights, scales = rights[::-1], scales[::-1]
    lefts = list(itertools.accumulate(zip(cores, scales), lambda v, c: v @ c[0][:, 0] * c[1], initial=1 / rights[0]))

    tables = {(v, w): np.zeros((len(starts[v]) * m**v, len(starts[w]) * m**w)) for v, w in shapes}
    opened = {w: np.zeros((0, 1)) for w in starts}  # a row for each string of each window that has ended
    for k, core in enumerate(cores):
        for w in (w for w in starts if k in starts[w]):
            closing = rights[k + w][:, None]
            for j in reversed(range(k, k + w)):
                closing = (cores[j][:, 1:] @ closing).reshape(len(cores[j]), -1) * scales[j]
            first = int(np.searchsorted(starts[w], k)) * m**w
            for v in (v for v in starts if (v, w) in shapes):
                tables[v, w][: len(opened[v]), first : first + m**w] = opened[v] @ closing
        traced = core[:, 0] * scales[k]
        for w in starts:
            opened[w] = opened[w] @ traced
            if k + 1 - w in starts[w]:
                rows = lefts[k + 1 - w][None]
                for j in range(k + 1 - w, k + 1):
                    rows = np.tensordot(rows, cores[j], 1)[:, 1:].reshape(-1, cores[j].shape[2]) * scales[j]
                opened[w] = np.concatenate([opened[w], rows])
    return tables
