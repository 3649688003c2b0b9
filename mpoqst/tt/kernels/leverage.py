"""The compiled loops of `tt.leverage`, on orthogonal cores given as (n, mode, width, width) matrices."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.tt.kernels.widths import for_each_width

# Indices go through in blocks, site by site, so that the processor can overlap their steps.
_BLOCK = 64


@for_each_width
def compiled_walk(lanes: int, simd: Any) -> Callable[..., None]:
    """Draws each index's letters beyond its site, each with the chance given by the squared norm that it leaves."""

    def walk(slices: Array, sites: Array, direction: int, bonds: Array, uniforms: Array, indices: Array) -> None:
        n_sites, mode, rank, _ = slices.shape
        matrices, rows, options = slices.reshape(-1), np.empty(_BLOCK * rank), np.empty(mode * rank)
        sizes = np.empty(mode)
        for start in range(0, len(sites), _BLOCK):
            count = min(_BLOCK, len(sites) - start)
            rows[:] = 0.0
            for b in range(count):
                rows[b * rank + bonds[start + b]] = 1.0
            for step in range(n_sites):
                k = step if direction > 0 else n_sites - 1 - step
                for b in range(count):
                    if (k - sites[start + b]) * direction <= 0:
                        continue
                    total = 0.0
                    for s in range(mode):
                        if lanes > 0:
                            simd.row_times_matrix(
                                options, s * rank, rows, b * rank, matrices, (k * mode + s) * rank * rank, lanes
                            )
                            sizes[s] = simd.squared_norm(options, s * rank, lanes)
                        else:
                            row = rows[b * rank : (b + 1) * rank]
                            option = np.dot(row, slices[k, s], options[s * rank : (s + 1) * rank])
                            sizes[s] = option @ option
                        total += sizes[s]
                    remaining, letter = uniforms[start + b, k] * total, 0
                    for s in range(mode):
                        letter = s if (sizes[s] > 0) & (remaining >= 0) else letter
                        remaining -= sizes[s]
                    indices[start + b, k] = letter
                    shrink = 1 / math.sqrt(sizes[letter])
                    for j in range(lanes if lanes > 0 else rank):
                        rows[b * rank + j] = options[letter * rank + j] * shrink

    return walk


@for_each_width
def compiled_leverage(lanes: int, simd: Any) -> Callable[..., Array]:
    """The logarithm of the leverage of each index."""

    def leverage(left: Array, right: Array, indices: Array) -> Array:
        n_sites, mode, rank, _ = left.shape
        logs, rows = np.empty(len(indices)), np.empty(_BLOCK * rank)
        # The squared norms of L_k and R_k are sizes[., k] * exp(shifts[., k]).
        sizes, shifts = np.ones((2, n_sites + 1, _BLOCK)), np.zeros((2, n_sites + 1, _BLOCK))
        for start in range(0, len(indices), _BLOCK):
            count = min(_BLOCK, len(indices) - start)
            for side in range(2):
                slices = left if side == 0 else right
                matrices = slices.reshape(-1)
                rows[:] = 0.0
                rows[::rank] = 1.0
                for step in range(n_sites - 1):
                    k = step if side == 0 else n_sites - 1 - step
                    for b in range(count):
                        letter = indices[start + b, k]
                        if lanes > 0:
                            matrix = (k * mode + letter) * rank * rank
                            simd.row_times_matrix(rows, b * rank, rows, b * rank, matrices, matrix, lanes)
                            size = simd.squared_norm(rows, b * rank, lanes)
                        else:
                            row = rows[b * rank : (b + 1) * rank]
                            size = np.dot(row.copy(), slices[k, letter], row) @ row
                        shift = shifts[side, step, b]
                        if 0 < size < 1e-60:
                            for j in range(rank):
                                rows[b * rank + j] /= math.sqrt(size)
                            size, shift = 1.0, shift + math.log(size)
                        sizes[side, step + 1, b], shifts[side, step + 1, b] = size, shift
            for b in range(count):
                total, peak = 0.0, -np.inf
                for k in range(n_sites):
                    term = sizes[0, k, b] * sizes[1, n_sites - 1 - k, b]
                    shift = shifts[0, k, b] + shifts[1, n_sites - 1 - k, b]
                    if shift == peak:
                        total += term
                    elif term > 0:
                        highest = max(peak, shift)
                        total, peak = total * math.exp(peak - highest) + term * math.exp(shift - highest), highest
                logs[start + b] = math.log(total) + peak if total > 0 else -np.inf
        return logs

    return leverage
