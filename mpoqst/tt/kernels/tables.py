"""Product vectors whose letters recur: split them into blocks, and sweep each by its schedule."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.memory import workspace
from mpoqst._support.threads import in_parallel, shares_of, spans
from mpoqst.tt.cores import Stack
from mpoqst.tt.kernels.schedule import (
    CHECK,
    MATRICES,
    MOST_ROWS,
    PARENTS,
    Schedule,
    Spans,
    cheapest_spans,
    schedules_of,
)
from mpoqst.tt.kernels.slices import Letters, Slices, depth_of
from mpoqst.tt.kernels.sweep import ascend, descend, meet
from mpoqst.tt.kernels.widths import LOOK_AHEAD

SHORT_CHAIN = 32
"""Up to this many sites, the beginnings and endings that vectors share are much of their length."""

# A longer block shares its matrices among more rows, and a shorter one stays in cache, as a short chain does anyway.
_ROWS_PER_DEPTH, _GROUPED_ROWS = 1024, 2048
# The partial products of one block, in entries.
_MOST_ENTRIES = 24_000_000
# About what one thread can keep in the last-level cache.
_CACHE_BYTES = 16_000_000
# A schedule takes about a byte for every label, so those of other sizes are dropped beyond this many.
_KEPT_BYTES = 150_000_000


class _Sizes(NamedTuple):
    """Of a row: the entries in use, and with padding. With no train to go back by, only values are wanted."""

    depth: int
    width: int
    n_trains_back: int


class _Layout(NamedTuple):
    """Where a sweep keeps the arrays of one tree."""

    places: Array
    size: int
    leaves: slice
    on_leaves: slice


class _Block:
    """Some neighbouring rows, and their two trees."""

    def __init__(self, rows: slice, trees: tuple[Schedule, Schedule]) -> None:
        self.rows, self.trees = rows, trees
        self._layouts: dict[_Sizes, list[_Layout]] = {}

    def layouts(self, sizes: _Sizes) -> list[_Layout]:
        if sizes not in self._layouts:
            self._layouts[sizes] = [_layout(tree, *sizes) for tree in self.trees]
        return self._layouts[sizes]


def _sweep_blocks(
    blocks: list[_Block], sizes: _Sizes, alphabets: Array, slices: Array, rule: int, columns: Array, arenas: Array
) -> Array:
    """One share of the work, with as little as possible between the kernels, where it holds the GIL.

    `columns`, (4, M), has each vector's slope, offset and log scale, and room for its result. It returns the gradient
    by one train's slices, flat.
    """
    (depth, width, n_trains_back), n_rows = sizes, max(block.rows.stop - block.rows.start for block in blocks)
    scratch, powers = np.empty((3, n_rows)), np.empty((2, n_rows), np.int32)
    common = np.arange(depth + LOOK_AHEAD, dtype=np.uint16), alphabets, depth, width
    gradient = np.zeros(slices[0].size * bool(n_trains_back), slices.dtype)
    bypasses_cache = n_trains_back > 0 and arenas.nbytes > _CACHE_BYTES
    for block in blocks:
        slope, offset, log_scales, results = columns[:, block.rows]
        ends: list[Array] = []
        ways = []
        for tree, layout, arena in zip(block.trees, block.layouts(sizes), arenas):
            ways.append((*tree[:4], arena, layout.places, *common))
            descend(*ways[-1], slices.reshape(-1), tree.leaves, log_scales, powers, bypasses_cache)
            ends += arena[layout.leaves], arena[layout.on_leaves], tree.leaves
        meet(*ends, width, rule, slope, offset, log_scales, results, scratch)
        for way in ways[::-1] if n_trains_back else ():  # the later tree is still in cache
            ascend(*way, n_trains_back, gradient)
    return gradient


class TableEngine:
    """Sweeps for (n, L, mode) alphabets and (M, n) labels."""

    def __init__(self, alphabets: Array, labels: Array) -> None:
        self._letters, self._n_letters, self._labels = Letters(alphabets), alphabets.shape[1], labels
        self._blocks: dict[tuple[int, Spans], list[_Block]] = {}
        # When each setting has its own unitaries, the letter on one site leaves only two choices on the others.
        first, middle = (labels[:, k].astype(np.int64) for k in (0, labels.shape[1] // 2))
        n_letters = alphabets.shape[1]
        n_first = max(_count_distinct(first, n_letters), 1)
        self._n_choices = max(round(_count_distinct(first * n_letters + middle, n_letters**2) / n_first), 2)
        self._n_groups = max(round(n_first / self._n_choices), 1)
        self._order = np.argsort(labels[:, 0], kind="stable") if self._n_groups > 1 else None

    def sweep(
        self, forward: Stack, backward: Stack | None, rule: int, slope: Array, offset: Array
    ) -> tuple[Array, Array | None]:
        """See `ProductVectors.sweep`."""
        if not len(slope):
            zeros = np.zeros(forward.array.shape, complex if forward.array.dtype.kind == "c" else float)
            return np.empty(0), None if backward is None else zeros
        trains, depth = [forward] if backward is None or backward is forward else [forward, backward], depth_of(forward)
        sizes = _Sizes(depth, depth if depth <= 8 else -(-depth // 16) * 16, len(trains) * (backward is not None))
        n_threads = len(spans(len(slope), len(forward.array) * depth * sizes.width))
        levels, blocks = self._scheduled(sizes, n_threads)
        slices = Slices(self._letters, trains, sizes.width, sum(levels.left))
        largest = max(layout.size for block in blocks for layout in block.layouts(sizes))
        free_arenas = list(workspace((n_threads, 2, largest), slices.array.dtype))
        results, columns = np.empty(len(slope)), np.empty((4, len(slope)))

        def sweep_share(share: range) -> Array:
            own = blocks[share.start : share.stop]
            members, part = self._members(rows := slice(own[0].rows.start, own[-1].rows.stop)), columns[:, rows]
            part[0], part[1], part[2] = slope[members], offset[members], slices.log_scale
            arena = free_arenas.pop()
            pulled = _sweep_blocks(own, sizes, slices.alphabets, slices.array, rule, columns, arena)
            free_arenas.append(arena)
            results[members] = part[3]
            return pulled

        shares = shares_of(len(blocks), n_threads, slices.array.nbytes)
        total, *others = in_parallel(sweep_share, shares, n_threads)  # one arena for each
        for other in others:
            total += other
        return results, None if backward is None else slices.by_cores(total)

    def _members(self, rows: slice) -> Array | slice:
        return rows if self._order is None else self._order[rows]

    def _scheduled(self, sizes: _Sizes, n_threads: int) -> tuple[Spans, list[_Block]]:
        """The blocks that suit these sizes, and their levels. Two trains need every product from either end."""
        n_rows, n_sites = self._labels.shape
        wanted = _ROWS_PER_DEPTH * (
            4 * max(sizes.depth, 8) if n_sites <= SHORT_CHAIN else min(max(sizes.depth, 16), 32)
        )
        if self._n_groups > 1:  # groups share no matrices
            wanted = min(wanted, max(_GROUPED_ROWS * (1 + (sizes.depth == 4)), 2 * n_rows // self._n_groups))
        length = max(min(wanted, MOST_ROWS, 3 * _MOST_ENTRIES // (n_sites * sizes.width)), 64)
        n_blocks = min(n_threads * math.ceil(n_rows / (n_threads * length)), n_rows)
        rows, groups = (-(-count // n_blocks) for count in (n_rows, self._n_groups))
        levels = cheapest_spans(n_sites, rows, groups, self._n_choices, sizes.depth, sizes.n_trains_back < 2)

        def block(k: int) -> _Block:
            part = slice(n_rows * k // n_blocks, n_rows * (k + 1) // n_blocks)
            return _Block(part, schedules_of(self._labels[self._members(part)], self._n_letters, levels))

        if (blocks := self._blocks.pop((n_blocks, levels), None)) is None:
            while self._blocks and len(self._blocks) * self._labels.size > _KEPT_BYTES:
                del self._blocks[next(iter(self._blocks))]
            blocks = in_parallel(block, range(n_blocks))
        self._blocks[n_blocks, levels] = blocks
        return levels, blocks


def _layout(tree: Schedule, depth: int, width: int, n_trains_back: int) -> _Layout:
    """With no way back, the levels overwrite each other. An online fit needs one each step, so NumPy would be slow."""
    levels, goes_back = tree.levels.tolist(), n_trains_back > 0
    nodes = [level[PARENTS] - before[PARENTS] for before, level in itertools.pairwise(levels)]
    matrices = [level[MATRICES] * depth * width for level in levels[1:]]
    # The factors that rescaled a level follow its rows.
    rows = [count * (width + (level[CHECK] > 0)) for count, level in zip(nodes, levels[1:])]
    sizes = [max(rows, default=width)] * 2
    for of_matrices, of_rows in zip(matrices, rows):
        sizes += of_matrices * n_trains_back, of_rows * goes_back
    sizes += depth * width * goes_back, max(matrices, default=0)
    # Every array begins on a cache line.
    *starts, total = itertools.accumulate((size + -size % 16 for size in sizes), initial=0)
    places = np.array(starts, np.int64).reshape(-1, 2)
    if not goes_back:
        places[1:, 1] = 0
    length, at, on = width * (nodes[-1] if nodes else 1), starts[len(nodes) % 2], starts[1 - len(nodes) % 2]
    return _Layout(places, total, slice(at, at + length), slice(on, on + length * goes_back))


def _count_distinct(keys: Array, bound: int) -> int:
    """Of integers below `bound`. Counting them is quicker than sorting, where the bound is small."""
    return int(np.count_nonzero(np.bincount(keys))) if bound <= 2**16 else len(np.unique(keys))
