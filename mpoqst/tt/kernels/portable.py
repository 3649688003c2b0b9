"""The row operations of `simd` as plain loops, for any processor that numba supports."""

import numpy as np
from numba.extending import register_jitable

from mpoqst._support.arrays import Array


@register_jitable
def row_times_matrix(out: Array, at_out: int, row: Array, at_row: int, matrix: Array, at: int, width: int) -> None:
    total = np.zeros(width)  # `out` may be `row`
    for i in range(width):
        for j in range(width):
            total[j] += row[at_row + i] * matrix[at + i * width + j]
    for j in range(width):
        out[at_out + j] = total[j]


@register_jitable
def add_outer_product(matrix: Array, at: int, left: Array, at_left: int, row: Array, at_row: int, width: int) -> None:
    for i in range(width):
        for j in range(width):
            matrix[at + i * width + j] += left[at_left + i] * row[at_row + j]


@register_jitable
def squared_norm(row: Array, at_row: int, width: int) -> float:
    return np.square(row[at_row : at_row + width]).sum()


@register_jitable
def prefetch(array: Array, at: int) -> None:
    """Only a hint to the processor, which plain loops cannot give."""
