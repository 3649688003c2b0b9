"""Drawing entries by how much they can move a train.

The leverage of the index s is the sum over sites k of |L_k(s)|^2 |R_k(s)|^2, where L_k and R_k are the orthogonal
interface vectors on the two sides of k. It bounds the squared norm of the tangent part of the unit tensor at s,
and it sums over all s to the number of entries in the cores.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.jit import kernel_module, specialized_kernel
from mpoqst._support.threads import in_parallel, spans
from mpoqst.tt.kernels.sweep import VECTOR_WIDTHS, padded_width
from mpoqst.tt.manifold import TangentSpace

simd = kernel_module("mpoqst.tt.kernels.simd")

# Indices go through in blocks, site by site, so that the processor can overlap their steps.
_BLOCK = 64


def log_leverage(frame: TangentSpace, indices: Array) -> Array:
    """The logarithm of the leverage of each of (M, n) indices, (M,)."""
    left, right = _slices(frame.left.array, 1), _slices(frame.right.array, 3)
    rows, run = np.require(indices, np.uint8, ["C", "W"]), _compiled_leverage(left.shape[2])
    return np.concatenate(in_parallel(lambda share: run(left, right, rows[share]), spans(len(rows), 2 * left.size)))


def draw_by_leverage(frame: TangentSpace, count: int, rng: np.random.Generator) -> Array:
    """(count, n) indices, each with probability leverage / frame.n_entries."""
    ranks = np.array(frame.ranks)
    sizes = ranks[:-1] * ranks[1:]
    sites = rng.choice(len(sizes), count, p=sizes / sizes.sum())
    indices = np.zeros((count, len(sizes)), np.uint8)
    indices[np.arange(count), sites] = rng.integers(frame.mode, size=count)
    # Walking away from the chosen site, each orthogonal core is a conditional distribution.
    uniforms = rng.random(indices.shape)
    _walk(_slices(frame.left.array, 3), sites, -1, rng.integers(ranks[sites]), uniforms, indices)
    _walk(_slices(frame.right.array, 1), sites, 1, rng.integers(ranks[sites + 1]), uniforms, indices)
    return indices


def draw_by_square(frame: TangentSpace, count: int, rng: np.random.Generator) -> Array:
    """(count, n) indices, each with probability proportional to its squared entry."""
    indices, first = np.zeros((count, len(frame.left.array)), np.uint8), np.zeros(count, np.int64)
    _walk(_slices(frame.right.array, 1), first - 1, 1, first, rng.random(indices.shape), indices)
    return indices


def _slices(cores: Array, entering: int) -> Array:
    """(n, mode, width, width) matrices whose rows are the cores' axis `entering`."""
    n_sites, rank, mode, _ = cores.shape
    slices = np.zeros((n_sites, mode, padded_width(rank), padded_width(rank)))
    slices[:, :, :rank, :rank] = cores.transpose(0, 2, entering, 4 - entering)
    return slices


def _walk(slices: Array, sites: Array, direction: int, bonds: Array, uniforms: Any, indices: Array) -> None:
    run = _compiled_walk(slices.shape[2])
    shares = spans(len(sites), slices.size)
    in_parallel(
        lambda share: run(slices, sites[share], direction, bonds[share], uniforms[share], indices[share]), shares
    )


@functools.cache
def _compiled_walk(width: int) -> Callable[..., None]:
    lanes = width if width in VECTOR_WIDTHS else 0

    @specialized_kernel(lanes)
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
                            option = np.dot(
                                rows[b * rank : (b + 1) * rank], slices[k, s], options[s * rank : (s + 1) * rank]
                            )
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


@functools.cache
def _compiled_leverage(width: int) -> Callable[..., Array]:
    lanes = width if width in VECTOR_WIDTHS else 0

    @specialized_kernel(lanes)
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
                            simd.row_times_matrix(
                                rows, b * rank, rows, b * rank, matrices, (k * mode + letter) * rank * rank, lanes
                            )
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
