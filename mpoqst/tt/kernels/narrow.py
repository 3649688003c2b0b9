"""Long chains of rank up to 4, on which fetching a row in sorted order would cost more than multiplying it.

The vectors keep their order. A level spans a few sites, and has a table of 4 x 4 matrices with one for each word of
letters there, small enough for the first-level cache. A block of rows passes the levels in turn::

    (1, 0, 0, 0) --[a b c]-- rows --[d e f]-- rows ... --[x y z]-- (real part, imaginary part, 0, 0)
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.memory import aligned, workspace
from mpoqst._support.threads import in_parallel, shares_of, spans
from mpoqst.tt.cores import Stack
from mpoqst.tt.kernels.schedule import CHECK_EVERY
from mpoqst.tt.kernels.slices import Letters, Slices
from mpoqst.tt.kernels.sweep import LINEAR, LOG_MODULUS, finish, scale_floors
from mpoqst.tt.kernels.widths import for_any_width

WIDTH = 4
MOST_LETTERS = 16

_MOST_WORDS = 256
# The rows that must share a word's matrix, for it to be worth making.
_LEAST_USES = 24
# In a block.
_FEWEST_ROWS, _MOST_ROWS = 1024, 16_384
_CACHED_BYTES, _MOST_BYTES = 3_000_000, 100_000_000
# Of a matrix's entries in a table; see `portable.multiply_each`.
_ORDER = np.array([WIDTH * (k // 2 * 2 + j % 2) + (j ^ k % 2) for k in range(WIDTH) for j in range(WIDTH)])


class NarrowEngine:
    """Sweeps for (n, L, mode) alphabets and (M, n) labels."""

    def __init__(self, alphabets: Array, labels: Array) -> None:
        self._letters, (n_rows, n_sites), n_letters = Letters(alphabets), labels.shape, alphabets.shape[1]
        most_words = min(_MOST_WORDS, n_rows / _LEAST_USES)
        self._span = max(1, sum(n_letters**span <= most_words for span in range(1, 9)))
        self.words = np.zeros((-(-n_sites // self._span), n_rows), np.uint8)
        """Each vector's word in each level, (G, M). Its last letter is the most significant."""
        for start in range(0, n_rows, 4096):  # in blocks, whose columns stay in cache
            columns = np.ascontiguousarray(labels[start : start + 4096].T)
            for step in range(self._span):
                letters = columns[step :: self._span]
                self.words[: len(letters), start : start + 4096] += letters * n_letters**step

    def sweep(
        self, forward: Stack, backward: Stack | None, rule: int, slope: Array, offset: Array
    ) -> tuple[Array, Array | None]:
        """See `ProductVectors.sweep`. Both directions must use the same cores."""
        (n_levels, n_rows), goes_back = self.words.shape, backward is not None
        slices = Slices(self._letters, [forward], WIDTH, len(forward.array))
        tables, precision = _Tables(slices, self._span), slices.array.dtype
        # Double precision has the range for three times as many sites.
        check_every = max(CHECK_EVERY * (3 if precision.itemsize == 8 else 1) // self._span, 1)
        n_threads = len(spans(n_rows, len(forward.array) * WIDTH**2))
        length = _block_length(n_levels * WIDTH * precision.itemsize)
        n_blocks = n_threads * math.ceil(n_rows / (n_threads * length))
        length = -(-n_rows // (16 * n_blocks)) * 16
        n_kept = n_levels + n_levels // check_every + 1 if goes_back else 2
        free_arenas = list(workspace((n_threads, (1 + n_kept) * length * WIDTH), precision))
        results = np.empty(n_rows)

        def sweep_share(blocks: range) -> Array:
            arena, gradient = free_arenas.pop(), aligned((tables.array.size * goes_back,), precision)
            gradient.fill(0.0)
            arena[: length * WIDTH], arena[: length * WIDTH : WIDTH] = 0, 1
            common = self.words.reshape(-1), n_rows, tables.array, gradient, arena, length * WIDTH, check_every, rule
            for block in blocks:
                rows = slice(n_rows * block // n_blocks, n_rows * (block + 1) // n_blocks)
                log_scales = np.full(rows.stop - rows.start, slices.log_scale)
                _sweep_block(*common, rows.start, slope[rows], offset[rows].copy(), log_scales, results[rows])
            free_arenas.append(arena)
            return gradient

        total, *others = in_parallel(sweep_share, shares_of(n_blocks, n_threads, tables.array.nbytes), n_threads)
        for other in others:
            total += other
        return results, slices.by_cores(tables.by_slices(total)) if goes_back else None


class _Tables:
    """The matrices of all the words of each level as the flat `array`."""

    def __init__(self, slices: Slices, span: int) -> None:
        self._alphabets = slices.alphabets.astype(slices.array.dtype, copy=False)
        n_sites, n_letters, mode = self._alphabets.shape
        matrices = np.empty((n_sites + -n_sites % span, n_letters, WIDTH**2), slices.array.dtype)
        matrices[:n_sites] = self._alphabets @ slices.array.reshape(n_sites, mode, -1)
        matrices[n_sites:] = np.eye(WIDTH).ravel()
        factors = matrices.reshape(-1, span, n_letters, WIDTH, WIDTH)
        # A site's matrices stand side by side, (G, span, 4, letters * 4), so that one product extends all the words.
        self._factors = factors.swapaxes(2, 3).reshape(len(factors), span, WIDTH, -1)
        self._products = [self._factors[:, 0].reshape(len(factors), -1, WIDTH)]
        for step in range(1, span):
            self._products.append((self._products[-1] @ self._factors[:, step]).reshape(len(factors), -1, WIDTH))
        whole, (order, self._inverse) = self._products.pop().reshape(len(factors), -1), _table_order(n_letters, span)
        self.array = whole.take(order, 1, aligned(whole.shape, whole.dtype), "clip").reshape(-1)

    def by_slices(self, gradient: Array) -> Array:
        """From the gradient by `array` to that by the slices."""
        (n_sites, n_letters, _), by_factors = self._alphabets.shape, np.empty_like(self._factors)
        pulled = gradient.reshape(len(by_factors), -1).take(self._inverse, 1, mode="clip")
        for step, shorter in reversed(list(enumerate(self._products, 1))):
            pulled = pulled.reshape(len(by_factors), -1, n_letters * WIDTH)
            by_factors[:, step] = shorter.swapaxes(1, 2) @ pulled
            pulled = pulled @ self._factors[:, step].swapaxes(1, 2).copy()
        by_factors[:, 0] = pulled.reshape(len(by_factors), WIDTH, -1)
        by_matrices = by_factors.reshape(-1, WIDTH, n_letters, WIDTH)[:n_sites].swapaxes(1, 2)
        return self._alphabets.swapaxes(1, 2) @ by_matrices.reshape(n_sites, n_letters, WIDTH**2)


@functools.cache
def _table_order(n_letters: int, span: int) -> tuple[Array, Array]:
    """Where each entry of a table lies in a product with the axes (row, first letter, ..., column), and the inverse."""
    places = np.arange(WIDTH**2 * n_letters**span).reshape(WIDTH, *[n_letters] * span, WIDTH)
    order = places.transpose(*range(span, -1, -1), span + 1).reshape(-1, WIDTH**2)[:, _ORDER].ravel()
    return order, order.argsort()


def _block_length(row_bytes: int) -> int:
    """Short enough for its partial products to stay in cache or, if that leaves the tables too few rows, long."""
    if (cached := _CACHED_BYTES // row_bytes) >= _FEWEST_ROWS:
        return min(cached, _MOST_ROWS)
    return max(min(_MOST_ROWS, _MOST_BYTES // row_bytes), 64)


@for_any_width
def _sweep_block(simd: Any) -> Callable[..., None]:
    """There and, if it is given a gradient to add to, back."""

    def sweep_block(
        words: Array,  # (G, n_rows), flat
        n_rows: int,
        tables: Array,
        gradient: Array,  # like the tables, or empty
        arena: Array,  # the first rows, and then those of each level, with the factors of a check after them
        stride: int,  # of those arrays
        check_every: int,  # in levels
        rule: int,
        first: int,  # the block's first vector
        slope: Array,  # (m,)
        offset: Array,  # (m,)
        log_scales: Array,  # (m,)
        results: Array,  # (m,)
    ) -> None:
        count, n_levels, goes_back = len(slope), len(words) // n_rows, len(gradient) > 0
        table_size, at, step = len(tables) // n_levels, 0, stride * goes_back
        for g in range(n_levels):
            is_checked = g > 0 and g % check_every == 0
            out = at + step * (1 + is_checked) if goes_back else stride
            simd.rescale_each(arena, at, at + stride, log_scales, 0, count * is_checked)
            simd.multiply_each(arena, out, at, tables, g * table_size, words, g * n_rows + first, count)
            at = out

        scale_floors(rule, offset, log_scales)
        for m in range(count):
            real, imag = np.uint64(at + m * WIDTH), np.uint64(at + m * WIDTH + 1)
            scale = math.exp(log_scales[m]) if rule == LINEAR else 1.0
            value = np.float64(arena[real]), np.float64(arena[imag])
            results[m], arena[real], arena[imag] = finish(rule, value[0], value[1], scale, slope[m], offset[m])
        simd.take_logs(results, log_scales, count * (rule != LINEAR), 2.0 if rule & LOG_MODULUS else 1.0)

        on_rows = at
        for g in range(n_levels * goes_back - 1, -1, -1):
            is_checked, place = g > 0 and g % check_every == 0, g * table_size
            at -= step * (1 + is_checked)
            simd.pull_back_each(arena, on_rows, at, tables, place, gradient, place, words, g * n_rows + first, count)
            for m in range(count * is_checked):
                simd.scale(arena, on_rows + m * WIDTH, WIDTH, arena[np.uint64(at + stride + m)])

    return sweep_block
