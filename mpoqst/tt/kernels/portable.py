"""The row operations of `simd` as plain loops, for any processor that numba supports.

Each array is flat and is followed by the offset at which its operand begins. Rows lie `width` apart, and only their
first `depth` entries are not zero. A turned row has each pair (x, y) replaced by (-y, x), which multiplies it by i.
"""

import math

import numpy as np
from numba.extending import register_jitable

from mpoqst._support.arrays import Array
from mpoqst.tt.kernels.widths import ROW_BYTES, SUM_BYTES


@register_jitable
def multiply_run(
    arena: Array,
    out: int,
    kept: int,
    source: int,
    matrix: int,
    picks: Array,
    first: int,
    count: int,
    depth: int,
    width: int,
    bypasses_cache: bool,
) -> None:
    """kept[j] = source[picks[j]], and then out[j] = that @ matrix, for j below `count`. All lie in the arena.

    With `bypasses_cache`, vector instructions write `kept` straight to main memory, without reading its lines first.
    """
    for j in range(count):
        for k in range(width):
            arena[kept + j * width + k] = arena[source + picks[first + j] * width + k]
        clear(arena, out + j * width, width)
        for k in range(depth):
            factor = arena[source + picks[first + j] * width + k]
            add_scaled(arena, out + j * width, arena, matrix + k * width, depth, factor)


@register_jitable
def pull_back_run(
    arena: Array,
    on_out: int,
    kept: int,
    on_source: int,
    transposed: int,
    on_matrix: int,
    picks: Array,
    first: int,
    count: int,
    depth: int,
    width: int,
    adds: bool,
) -> None:
    """From the gradient by the `out` of `multiply_run`, add to that by its matrix, and add to or set its source's.

    The picks all differ.
    """
    for j in range(count):
        parent, row = picks[first + j] * width, on_out + j * width
        clear(arena, on_source + parent, 0 if adds else width)
        for k in range(depth):
            add_scaled(arena, on_matrix + k * width, arena, row, depth, arena[kept + j * width + k])
            add_scaled(arena, on_source + parent, arena, transposed + k * width, depth, arena[row + k])


@register_jitable
def multiply_each(
    arena: Array, out: int, source: int, table: Array, at: int, words: Array, first: int, count: int
) -> None:
    """out[m] = source[m] @ table[words[m]] for rows of 4 entries, which may be the same rows.

    Place (k, j) of a matrix M holds M[2 (k // 2) + j % 2, j ^ k % 2]. In that order, vector instructions hardly have
    to move an entry from one half of a register to the other, which is slow.
    """
    for m in range(count):
        row, matrix = _four(arena, source + 4 * m), at + 16 * np.int64(words[first + m])
        clear(arena, out + 4 * m, 4)
        for k in range(4):
            for j in range(4):
                arena[out + 4 * m + (j ^ k % 2)] += row[k // 2 * 2 + j % 2] * table[matrix + 4 * k + j]


@register_jitable
def pull_back_each(
    arena: Array,
    on_rows: int,
    source: int,
    table: Array,
    at: int,
    on_table: Array,
    on_at: int,
    words: Array,
    first: int,
    count: int,
) -> None:
    """Replace the gradient by the `out` of `multiply_each` with that by its source, and add to that by its table."""
    for m in range(count):
        on_row, matrix = _four(arena, on_rows + 4 * m), 16 * np.int64(words[first + m])
        clear(arena, on_rows + 4 * m, 4)
        for k in range(4):
            for j in range(4):
                place, weight = 4 * m + k // 2 * 2 + j % 2, on_row[j ^ k % 2]
                arena[on_rows + place] += weight * table[at + matrix + 4 * k + j]
                on_table[on_at + matrix + 4 * k + j] += weight * arena[source + place]


@register_jitable
def rescale_each(arena: Array, source: int, factors: int, log_scales: Array, at: int, count: int) -> None:
    """Multiply each row of 4 entries by the power of 2 that makes it about 1, unless it is next to zero or infinite.

    The factors are kept, and their logarithms are taken from `log_scales`.
    """
    tiny = np.finfo(arena.dtype).tiny
    for m in range(count):
        a, b, c, d = _four(arena, source + 4 * m)
        size = max(abs(a), abs(b), abs(c), abs(d))
        power = 1 - math.frexp(size)[1] if tiny <= size < 2 / tiny else 0
        arena[factors + m] = math.ldexp(1.0, power)
        scale(arena, source + 4 * m, 4, arena[factors + m])
        log_scales[at + m] -= math.log(2) * power


@register_jitable
def _four(array: Array, at: int) -> tuple[float, float, float, float]:
    return array[at], array[at + 1], array[at + 2], array[at + 3]


@register_jitable
def transpose(out: Array, at_out: int, matrix: Array, at: int, depth: int, width: int) -> None:
    """out = matrix.T, in the first `depth` rows and columns."""
    for i in range(depth):
        for j in range(depth):
            out[at_out + j * width + i] = matrix[at + i * width + j]


@register_jitable
def pair_products(
    left: Array,
    right: Array,
    out: Array,
    left_picks: Array,
    right_picks: Array,
    count: int,
    width: int,
    is_turned: bool,
) -> None:
    """out[m] = left[left_picks[m]] @ right[right_picks[m]] in double precision, with the right row turned if asked."""
    for m in range(count):
        out[m] = 0.0
        for i in range(width):
            out[m] += np.float64(left[left_picks[m] * width + i]) * _entry(right, right_picks[m] * width, i, is_turned)


@register_jitable
def pull_back_pairs(
    left: Array,
    right: Array,
    on_left: Array,
    on_right: Array,
    weights: Array,
    left_picks: Array,
    right_picks: Array,
    count: int,
    width: int,
    is_turned: bool,
) -> None:
    """From the gradient by the `out` of `pair_products`, add to those by its two sides."""
    for m in range(count):
        a, b = left_picks[m] * width, right_picks[m] * width
        for i in range(width):
            on_left[a + i] += weights[m] * _entry(right, b, i, is_turned)
            on_right[b + i] += weights[m] * _entry(left, a, i, is_turned) * (-1 if is_turned else 1)


@register_jitable
def take_logs(values: Array, log_scales: Array, count: int, power: float) -> None:
    """values[m] = log(values[m]) + power * log_scales[m], for values that are not below the range of normal floats."""
    for m in range(count):
        values[m] = math.log(values[m]) + power * log_scales[m]


@register_jitable
def squared_length(row: Array, at: int, length: int) -> float:
    """row @ row in double precision."""
    total = 0.0
    for i in range(length):
        total += np.float64(row[at + i]) ** 2
    return total


@register_jitable
def add_scaled(out: Array, at_out: int, row: Array, at_row: int, length: int, factor: float) -> None:
    """out += factor * row."""
    for i in range(length):
        out[at_out + i] += factor * row[at_row + i]


@register_jitable
def scale(row: Array, at: int, length: int, factor: float) -> None:
    """row *= factor."""
    for i in range(length):
        row[at + i] *= factor


@register_jitable
def clear(out: Array, at: int, length: int) -> None:
    """out = 0."""
    for i in range(length):
        out[at + i] = 0


@register_jitable
def row_times_matrix(out: Array, at_out: int, row: Array, at_row: int, matrix: Array, at: int, width: int) -> None:
    """out = row @ matrix, for a constant width. `out` may be `row`."""
    total = np.zeros(width)
    for i in range(width):
        for j in range(width):
            total[j] += row[at_row + i] * matrix[at + i * width + j]
    for j in range(width):
        out[at_out + j] = total[j]


@register_jitable
def squared_norm(row: Array, at_row: int, width: int) -> float:
    """row @ row, for a constant width."""
    return np.square(row[at_row : at_row + width]).sum()


@register_jitable
def _entry(row: Array, at: int, i: int, is_turned: bool) -> float:
    return row[at + (i ^ 1)] * (2 * (i & 1) - 1) if is_turned else row[at + i]


@register_jitable
def combine_rows(
    arena: Array,
    out: int,
    source: int,
    values: Array,
    at_values: int,
    picks: Array,
    at_picks: int,
    bounds: Array,
    at_bounds: int,
    stride: int,
    count: int,
) -> None:
    """out[i] = the sum of values[j] * source[picks[j]] from j = bounds[i * stride] to bounds[(i + 1) * stride].

    This and the next two operations take the rows of `blocks`, of `ROW_BYTES` each, for i below `count`.
    """
    width = ROW_BYTES // arena.itemsize
    clear(arena, out, count * width)
    for i in range(count):
        for j in range(int(bounds[at_bounds + i * stride]), int(bounds[at_bounds + (i + 1) * stride])):
            add_scaled(
                arena, out + i * width, arena, source + picks[at_picks + j] * width, width, values[at_values + j]
            )


@register_jitable
def multiply_rows(arena: Array, out: int, source: int, factors: int, count: int, conjugates: bool) -> None:
    """out[i] = source[i] times one row of factors, or their conjugates, as complex numbers lane by lane."""
    half = ROW_BYTES // arena.itemsize // 2
    for i in range(0, 2 * half * count, 2 * half):
        for t in range(half):
            a, b = arena[factors + t], arena[factors + half + t] * (-1 if conjugates else 1)
            x, y = arena[source + i + t], arena[source + i + half + t]
            arena[out + i + t], arena[out + i + half + t] = a * x - b * y, a * y + b * x


@register_jitable
def add_row_products(
    arena: Array,
    own: int,
    source: int,
    sums: Array,
    at_sums: int,
    picks: Array,
    at_picks: int,
    bounds: Array,
    at_bounds: int,
    stride: int,
    count: int,
) -> None:
    """Add own[i] . source[picks[j]] to sums[j], of `SUM_BYTES`, from j = bounds[i * stride] to the next bound."""
    width, part = ROW_BYTES // arena.itemsize, SUM_BYTES // arena.itemsize
    for i in range(count):
        for j in range(int(bounds[at_bounds + i * stride]), int(bounds[at_bounds + i * stride + 1])):
            other = source + picks[at_picks + j] * width
            for t in range(width):
                sums[at_sums + j * part + t % part] += arena[own + i * width + t] * arena[other + t]
