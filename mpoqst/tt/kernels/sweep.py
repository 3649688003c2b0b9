"""The compiled kernels that evaluate a block of product vectors and pull weights back, by its two `Schedule`s.

On the way out, each node's row is its parent's row times a matrix, and a vector's value is the inner product of its
two leaves. On the way back each run is undone::

    matrix' += sum of outer(parent, node')          parent' += node' @ matrix^T

where a prime marks the gradient by an array. The matrices of words are made from those of letters by runs too.

The kernels are compiled once for each precision. They share these arguments:

    arena      all the rows and matrices of one tree, flat
    places     (G + 2, 2), offsets in it. Row 0: two buffers that the levels take in turns, and that stay in cache.
               Row g: the matrices of level g, and its nodes' parents, copied so that the way back reads them in order
               (0 if there is no way back). The last row: one transposed matrix, and the gradient by the matrices
    counting   0, 1, 2, ...: the parents of a matrix's rows
    alphabets  (n, L, mode)
    slices     (1 or 2, n, mode, depth, width), flat; a second train is for the way back
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.jit import subroutine
from mpoqst.tt.kernels.schedule import CHECK, LETTERS, MATRICES, PARENTS, RUNS
from mpoqst.tt.kernels.widths import for_any_width

# What is made of each value v, and which weight is pulled back, given the arrays `slope` and `offset`:
LINEAR = 0  # returns v, pulls back slope * v + offset
LOG = 1  # returns log v, pulls back the derivative of slope * log v
LOG_MODULUS = 2  # v is complex; returns log |v|^2, pulls back the derivative of slope * log |v|^2
FLOORED = 4  # added to either of those two: pulls back as if exp(offset) were added to v or |v|^2

# Stands for a value that is zero, or negative by rounding.
_ZERO = math.exp(-700.0)
_LOG_2 = math.log(2)


@subroutine
def finish(
    rule: int, real: float, imag: float, scale: float, slope: float, offset: float
) -> tuple[float, float, float]:
    """Apply a rule to the value real + i imag: the result but for its logarithm, and the weight to pull back.

    Only LINEAR needs the value's scale. For the others, `offset` is the floor in the units of the value, or 0.
    """
    if rule == LINEAR:
        return real * scale, (slope * real * scale + offset) * scale, 0.0
    size = real * real + imag * imag if rule & LOG_MODULUS else real
    if size <= 1e-300:
        return _ZERO, 0.0, 0.0
    weight = slope / (size + offset)
    return (size, 2 * weight * real, 2 * weight * imag) if rule & LOG_MODULUS else (size, weight, 0.0)


@subroutine
def scale_floors(rule: int, offset: Array, log_scales: Array) -> None:
    """Turn the (m,) logarithms of a FLOORED rule into what `finish` takes, in place."""
    for m in range(len(offset) if rule & FLOORED else 0):
        offset[m] = math.exp(offset[m] - (2 if rule & LOG_MODULUS else 1) * log_scales[m])


@subroutine
def _is_checked(check: int, itemsize: int) -> bool:
    """Double precision has the range to skip two checks in three."""
    return check > 0 and (itemsize == 4 or check % 3 == 0)


@subroutine
def inverse_size(squared: float) -> tuple[int, float]:
    """k and 2^k, near 1 / sqrt(squared) as far as single precision reaches. A power of 2 rounds nothing."""
    exponent = int(np.float64(squared).view(np.int64) >> 52) - 1023
    power = min(max(-exponent >> 1, -120), 120) if squared > 0 else 0
    return power, np.int64((1023 + power) << 52).view(np.float64)


@for_any_width
def descend(simd: Any) -> Callable[..., None]:
    """From the root to the leaves. The logarithm of all that a vector's rows were divided by goes to `log_scales`."""

    def descend(
        levels: Array,
        letters: Array,
        runs: Array,
        parents: Array,
        arena: Array,
        places: Array,
        counting: Array,
        alphabets: Array,
        depth: int,
        width: int,
        slices: Array,
        leaves: Array,  # (m,)
        log_scales: Array,  # (m,)
        powers: Array,  # (2, m) scratch: the power of 2 that each node of two levels has been multiplied by
        bypasses_cache: bool,  # whether the copies of the parents are too many to stay there until the way back
    ) -> None:
        mode, size, is_scaled = alphabets.shape[2], depth * width, False
        train_size = len(alphabets) * mode * size
        simd.clear(arena, places[0, 0], width)
        arena[places[0, 0]] = 1
        for g in range(1, len(levels)):
            before, level, at_nodes = levels[g - 1], levels[g], places[0, g % 2]
            at_parents = places[g, 1] if places[g, 1] else at_nodes
            for train in range(len(slices) // train_size):
                at_matrices = places[g, 0] + train * level[MATRICES] * size
                for i in range(before[LETTERS], level[LETTERS]):
                    at, entries = at_matrices + letters[i, 2] * size, alphabets[letters[i, 0], letters[i, 1]]
                    simd.clear(arena, at, size)
                    for s in range(mode):
                        if entries[s] != 0:
                            at_slice = train * train_size + (letters[i, 0] * mode + s) * size
                            simd.add_scaled(arena, at, slices, at_slice, size, entries[s])
                start = 0
                for r in range(before[RUNS], level[RUNS]):
                    if runs[r, 1] >= 0:
                        at_out, at_rows = at_matrices + runs[r, 2] * size, at_matrices + runs[r, 1] * size
                        picks, first, count, at_kept = counting, 0, depth, at_rows
                    else:
                        at_out, at_kept = at_nodes + start * width, at_parents + start * width
                        at_rows = places[0, 1 - g % 2]
                        picks, first, count = parents, before[PARENTS] + start, (runs[r, 2] - start) * (train == 0)
                        start = runs[r, 2]
                    at, bypasses = at_matrices + runs[r, 0] * size, bypasses_cache and runs[r, 1] < 0
                    simd.multiply_run(arena, at_out, at_kept, at_rows, at, picks, first, count, depth, width, bypasses)

            n_nodes, own, earlier = level[PARENTS] - before[PARENTS], powers[g % 2], powers[1 - g % 2]
            is_checked = _is_checked(level[CHECK], arena.itemsize)
            for j in range(n_nodes * (is_scaled or is_checked)):
                own[j] = earlier[parents[np.uint64(before[PARENTS] + j)]] * is_scaled
            # Every row is rescaled, which is quicker than a branch that cannot be foreseen.
            for j in range(n_nodes * is_checked):
                power, factor = inverse_size(simd.squared_length(arena, at_nodes + j * width, depth))
                simd.scale(arena, at_nodes + j * width, width, factor)
                arena[np.uint64(at_parents + n_nodes * width + j)] = factor
                own[j] += power
            is_scaled |= is_checked
        for m in range(len(log_scales) * is_scaled):
            log_scales[m] -= _LOG_2 * powers[1 - len(levels) % 2, leaves[m]]

    return descend


@for_any_width
def meet(simd: Any) -> Callable[..., None]:
    """The results of m vectors from their leaves, and the gradient by those, if it is given room."""

    def meet(
        left: Array,  # the leaves of the left tree, flat
        on_left: Array,  # the same size, or empty
        left_leaves: Array,  # (m,)
        right: Array,
        on_right: Array,
        right_leaves: Array,
        width: int,
        rule: int,
        slope: Array,  # (m,)
        offset: Array,  # (m,)
        log_scales: Array,  # (m,)
        results: Array,  # (m,)
        scratch: Array,  # (3, m)
    ) -> None:
        count, is_complex, log_scale, scale = len(slope), rule & LOG_MODULUS > 0, 0.0, 1.0
        imaginary, on_real, on_imaginary = scratch[0], scratch[1], scratch[2]
        simd.pair_products(left, right, results, left_leaves, right_leaves, count, width, False)
        simd.pair_products(left, right, imaginary, left_leaves, right_leaves, count * is_complex, width, True)
        scale_floors(rule, offset, log_scales)
        for m in range(count):
            if rule == LINEAR and log_scales[m] != log_scale:
                log_scale = log_scales[m]
                scale = math.exp(log_scale)
            results[m], on_real[m], on_imaginary[m] = finish(rule, results[m], imaginary[m], scale, slope[m], offset[m])
        simd.take_logs(results, log_scales, count * (rule != LINEAR), 1.0 + is_complex)
        if len(on_left):
            simd.clear(on_left, 0, len(on_left))
            simd.clear(on_right, 0, len(on_right))
            n_complex = count * is_complex
            simd.pull_back_pairs(
                left, right, on_left, on_right, on_real, left_leaves, right_leaves, count, width, False
            )
            simd.pull_back_pairs(
                left, right, on_left, on_right, on_imaginary, left_leaves, right_leaves, n_complex, width, True
            )

    return meet


@for_any_width
def ascend(simd: Any) -> Callable[..., None]:
    """From the gradient by the leaves, in the other buffer, back to the root; it adds to that by one train's slices."""

    def ascend(
        levels: Array,
        letters: Array,
        runs: Array,
        parents: Array,
        arena: Array,
        places: Array,
        counting: Array,
        alphabets: Array,
        depth: int,
        width: int,
        n_trains: int,
        gradient: Array,
    ) -> None:
        mode, size, at_transposed, on_matrices = alphabets.shape[2], depth * width, places[-1, 0], places[-1, 1]
        simd.clear(arena, at_transposed, size)
        for g in range(len(levels) - 1, 0, -1):
            before, level, at_matrices = levels[g - 1], levels[g], places[g, 0]
            on_nodes, on_parents = places[0, 1 - g % 2], places[0, g % 2]
            n_nodes, n_parents = (
                level[PARENTS] - before[PARENTS],
                before[PARENTS] - levels[g - 2, PARENTS] if g > 1 else 1,
            )
            for j in range(n_nodes * _is_checked(level[CHECK], arena.itemsize)):
                simd.scale(arena, on_nodes + j * width, width, arena[np.uint64(places[g, 1] + n_nodes * width + j)])
            branches = n_nodes > n_parents  # or else each parent is written once
            simd.clear(arena, on_parents, n_parents * width * branches)
            simd.clear(arena, on_matrices, level[MATRICES] * size)
            transposed, at_back = -1, at_matrices + (n_trains - 1) * level[MATRICES] * size
            first_run, start = before[RUNS] + level[MATRICES] - (level[LETTERS] - before[LETTERS]), 0
            # The nodes come first, in the order of memory, and then the matrices, from the last one made.
            for i in range(first_run, first_run + level[RUNS] - before[RUNS]):
                r = i if i < level[RUNS] else first_run + level[RUNS] - 1 - i
                if runs[r, 1] >= 0:
                    at_rows, on_rows = at_matrices + runs[r, 1] * size, on_matrices + runs[r, 1] * size
                    picks, first, count, on_out = counting, 0, depth, on_matrices + runs[r, 2] * size
                else:
                    at_rows, on_rows, on_out = places[g, 1] + start * width, on_parents, on_nodes + start * width
                    picks, first, count = parents, before[PARENTS] + start, runs[r, 2] - start
                    start = runs[r, 2]
                if runs[r, 0] != transposed:
                    transposed = runs[r, 0]
                    simd.transpose(arena, at_transposed, arena, at_back + transposed * size, depth, width)
                at, adds = on_matrices + transposed * size, branches or runs[r, 1] >= 0
                simd.pull_back_run(
                    arena, on_out, at_rows, on_rows, at_transposed, at, picks, first, count, depth, width, adds
                )
            for i in range(before[LETTERS], level[LETTERS]):
                at, entries = on_matrices + letters[i, 2] * size, alphabets[letters[i, 0], letters[i, 1]]
                for s in range(mode):
                    if entries[s] != 0:
                        simd.add_scaled(gradient, (letters[i, 0] * mode + s) * size, arena, at, size, entries[s])

    return ascend
