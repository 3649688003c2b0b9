"""The amplitudes of a ket whose cores are real and block sparse, and their gradient.

The tables of the other kernels multiply several letters together, which fills the blocks and makes them complex. Here
each lane of a vector holds another shot instead. A row has one bond state's real parts and then its imaginary parts,
and a site takes one real multiply-add of rows for each nonzero entry::

    opened[s, a] = bra[s] * row[a]             next row[b] = sum over (s, a) of core[a, s, b] * opened[s, a]
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.jit import subroutine
from mpoqst._support.memory import aligned
from mpoqst._support.threads import in_parallel, spans
from mpoqst.tt.kernels.schedule import CHECK_EVERY
from mpoqst.tt.kernels.sweep import FLOORED, LOG_MODULUS, finish, inverse_size
from mpoqst.tt.kernels.widths import ROW_BYTES, SUM_BYTES, for_any_width

# Single precision sums the gradient of at most so many shots.
_BLOCK_ROWS = 8192
# For each shot, in the multiply-adds of a kernel of tables that take as long.
_ENTRY_COST, _ROW_COST = 4.2, 12.5
_RULE, _LOG_2 = LOG_MODULUS + FLOORED, math.log(2)


class Pattern(NamedTuple):
    """The E nonzero entries of padded (n, B, mode, B) cores, as two compressed sparse matrices.

    The first has the rows (site, right, mode), and the second the rows (site, left).
    """

    ranks: Array
    places: Array
    """(2, E): each entry's flat place in the cores."""
    bounds: Array
    """(n * B * mode + 1 + n * B + 1,): where the rows of both begin, one matrix after the other."""
    picks: Array
    """(3, E): the first matrix's (mode, left) and its left alone, and the second one's (mode, right)."""

    @classmethod
    def of(cls, mask: Array, ranks: tuple[int, ...]) -> "Pattern":
        (n, bond, mode, _), sizes = mask.shape, np.array(ranks, np.int64)
        site, right, level, left = np.nonzero(mask.transpose(0, 3, 2, 1))
        places = np.array([np.ravel_multi_index((site, left, level, right), mask.shape), np.flatnonzero(mask)])
        first = np.searchsorted((site * bond + right) * mode + level, np.arange(n * bond * mode + 1))
        picks = [level * sizes[site] + left, left]
        site, left, level, right = np.nonzero(mask)
        second = np.searchsorted(site * bond + left, np.arange(n * bond + 1))
        return cls(
            sizes,
            places,
            np.r_[first, second].astype(np.uint32),
            np.array([*picks, level * sizes[site + 1] + right], np.uint32),
        )

    def cost(self, mode: int) -> float:
        """Of one shot, in the multiply-adds of a kernel of tables that take as long."""
        return float(_ENTRY_COST * self.places.shape[1] + _ROW_COST * mode * (self.ranks.sum() + 3 * len(self.ranks)))


class BlockEngine:
    """Sweeps for complex (n, L, mode) bras and (M, n) labels."""

    def __init__(self, bras: Array, labels: Array) -> None:
        self._sizes, self._labels = (
            np.square(np.abs(bras)).mean(axis=(1, 2)),
            np.require(labels, requirements=["C", "W"]),
        )
        self._letters = functools.cache(
            lambda dtype: np.array(bras, np.result_type(dtype, np.complex64), order="C").view(dtype)
        )

    def sweep(
        self, cores: Array, pattern: Pattern, weights: Array | None, log_floor: Array
    ) -> tuple[Array, Array | None]:
        """`ProductVectors.log_gradient` for real (n, B, mode, B) cores of either precision."""
        (n, bond, mode, _), dtype, labels = cores.shape, cores.dtype, self._labels
        # A typical letter then neither stretches nor shrinks a row.
        scales = np.sqrt(self._sizes * np.square(cores).sum(axis=(1, 2, 3)) / pattern.ranks[1:])
        scales = np.where(scales > 0, scales, 1.0)[:, None, None, None]
        values = (cores / scales).astype(dtype).ravel()[pattern.places]
        chain = pattern.ranks, bond, pattern.bounds, pattern.picks.ravel(), values.ravel(), self._letters(dtype)
        log_scale, results = 2 * float(np.log(scales).sum()), np.zeros(len(labels))
        slopes, floors = np.require(results if weights is None else weights, float, ["C", "W"]), log_floor - log_scale
        n_entries = (int(pattern.ranks.sum()) + (n + bond) * mode + bond) * ROW_BYTES // dtype.itemsize

        def of_share(share: slice) -> Array:
            arena, lanes = aligned((n_entries,), dtype), (np.empty(ROW_BYTES, dtype), np.empty(ROW_BYTES, np.int64))
            sums = aligned((values.shape[1] * (weights is not None), SUM_BYTES // dtype.itemsize), dtype)
            total = np.zeros(len(sums))
            for start in range(share.start, share.stop, _BLOCK_ROWS):
                rows = slice(start, min(start + _BLOCK_ROWS, share.stop))
                sums.fill(0)
                _sweep(*chain, labels[rows], slopes[rows], floors[rows], arena, *lanes, results[rows], sums.ravel())
                total += sums @ np.ones(sums.shape[1])
            return total

        total = sum(in_parallel(of_share, spans(len(labels), pattern.cost(mode))))
        if weights is None:
            return results + log_scale, None
        return results + log_scale, np.bincount(pattern.places[0], total, cores.size).reshape(cores.shape) / scales


@for_any_width
def _sweep(simd: Any) -> Callable[..., None]:
    def sweep(
        ranks: Array,
        bond: int,
        bounds: Array,
        picks: Array,
        values: Array,
        letters: Array,  # (n, L, 2 mode)
        labels: Array,  # (m, n)
        slopes: Array,  # (m,)
        log_floors: Array,  # (m,)
        arena: Array,  # rows: the bras of all sites, the opened ones, one bond's gradient, and every bond's own
        sizes: Array,  # scratch for each lane
        powers: Array,  # the power of 2 that each lane has been multiplied by
        results: Array,  # (m,)
        sums: Array,  # (E, part) flat, or empty if no gradient is wanted
    ) -> None:
        n, mode, n_entries = len(letters), letters.shape[2] // 2, len(values) // 2
        width = ROW_BYTES // arena.itemsize
        half, second, at_opened = width // 2, n * bond * mode + 1, n * mode * width
        at_back = at_opened + bond * mode * width
        for tile in range(0, len(labels), half):
            count, at = min(half, len(labels) - tile), at_back + bond * width
            for i in range(half):
                arena[at + i], arena[at + half + i], powers[i] = 1, 0, 0
            for k in range(n):
                for s in range(2 * mode):
                    for i in range(count):  # unsigned places spare a test for negative ones
                        label = labels[np.uint64(tile + i), np.uint64(k)]
                        arena[np.uint64((2 * k * mode + s) * half + i)] = letters[np.uint64(k), label, np.uint64(s)]
                    for i in range(count, half):
                        arena[(2 * k * mode + s) * half + i] = 0
                if k % CHECK_EVERY == CHECK_EVERY - 1:  # the bras take the factor, so the way back has it too
                    _rescale(arena, k * mode * width, 2 * mode, at, 2 * ranks[k], half, sizes, powers)
                for s in range(mode):
                    opened, bras = at_opened + s * ranks[k] * width, (k * mode + s) * width
                    simd.multiply_rows(arena, opened, at, bras, ranks[k], False)
                at += ranks[k] * width
                simd.combine_rows(
                    arena, at, at_opened, values, 0, picks, 0, bounds, k * bond * mode, mode, ranks[k + 1]
                )

            for i in range(half):
                on_real = on_imaginary = 0.0
                if i < count:
                    log_scale, real, imaginary = (
                        -2 * _LOG_2 * powers[i],
                        float(arena[at + i]),
                        float(arena[at + half + i]),
                    )
                    floor = math.exp(log_floors[tile + i] - log_scale)
                    size, on_real, on_imaginary = finish(_RULE, real, imaginary, 1.0, slopes[tile + i], floor)
                    results[tile + i] = math.log(size) + log_scale
                arena[at_back + i], arena[at_back + half + i] = on_real, on_imaginary

            for k in range(n - 1 if len(sums) else -1, -1, -1):
                at, right = at - ranks[k] * width, ranks[k + 1]
                for s in range(mode):
                    opened, first = at_opened + s * right * width, k * bond * mode + s
                    simd.multiply_rows(arena, opened, at_back, (k * mode + s) * width, right, True)
                    simd.add_row_products(arena, opened, at, sums, 0, picks, n_entries, bounds, first, mode, right)
                first = second + k * bond
                simd.combine_rows(
                    arena, at_back, at_opened, values, n_entries, picks, 2 * n_entries, bounds, first, 1, ranks[k]
                )

    return sweep


@subroutine
def _rescale(
    arena: Array, at_bras: int, n_bras: int, at: int, n_parts: int, half: int, sizes: Array, powers: Array
) -> None:
    """Multiply each lane of some half rows by the power of 2 that would give that of some others about unit length."""
    for i in range(half):
        sizes[i] = 0
    for j in range(n_parts):
        for i in range(half):
            sizes[np.uint64(i)] += abs(arena[np.uint64(at + j * half + i)])
    for i in range(half):
        power, sizes[i] = inverse_size(np.float64(sizes[i]) ** 2)
        powers[i] += power
    for j in range(n_bras):
        for i in range(half):
            arena[np.uint64(at_bras + j * half + i)] *= sizes[np.uint64(i)]
