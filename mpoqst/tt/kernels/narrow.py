"""Long chains of rank up to 4, on which fetching a row in sorted order would cost more than multiplying it.

The vectors keep their order. A level spans a few sites, and has a table of 4 x 4 matrices with one for each word of
letters there, small enough for the first-level cache. A block of rows passes the levels in turn::

    (1, 0, 0, 0) --[a b c]-- rows --[d e f]-- rows ... --[x y z]-- (real part, imaginary part, 0, 0)
"""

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
# A longer block loads each table for more rows, and a shorter one keeps its partial products in cache.
_BLOCK_ROWS, _BLOCK_BYTES = 16_384, 100_000_000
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
        length = max(min(_BLOCK_ROWS, _BLOCK_BYTES // (n_levels * WIDTH * precision.itemsize)), 64)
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
        self._factors = matrices.reshape(-1, span, n_letters, WIDTH, WIDTH)
        n_levels = len(self._factors)
        # For each length, the rows of all words' matrices, (G, 1, words * 4, 4).
        self._products = [self._factors[:, 0].reshape(n_levels, 1, -1, WIDTH)]
        for step in range(1, span):
            self._products.append((self._products[-1] @ self._factors[:, step]).reshape(n_levels, 1, -1, WIDTH))
        whole = self._products.pop().reshape(-1, WIDTH**2)
        self.array = whole.take(_ORDER, 1, aligned(whole.shape, whole.dtype), "clip").reshape(-1)

    def by_slices(self, gradient: Array) -> Array:
        """From the gradient by `array` to that by the slices."""
        pulled, by_factors = gradient.reshape(-1, WIDTH**2).take(_ORDER.argsort(), 1), np.empty_like(self._factors)
        n_levels, _, n_letters = by_factors.shape[:3]
        for step, shorter in reversed(list(enumerate(self._products, 1))):
            pulled = pulled.reshape(n_levels, n_letters, -1, WIDTH)
            by_factors[:, step] = shorter.swapaxes(2, 3) @ pulled
            pulled = (pulled @ self._factors[:, step].swapaxes(2, 3)).sum(axis=1)
        by_factors[:, 0] = pulled.reshape(n_levels, n_letters, WIDTH, WIDTH)
        return self._alphabets.swapaxes(1, 2) @ by_factors.reshape(-1, n_letters, WIDTH**2)[: len(self._alphabets)]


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
