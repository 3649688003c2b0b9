"""Drawing entries by how much they can move a train.

The leverage of the index s is the sum over sites k of |L_k(s)|^2 |R_k(s)|^2, where L_k and R_k are the orthogonal
interface vectors on the two sides of k. It bounds the squared norm of the tangent part of the unit tensor at s,
and it sums over all s to the number of entries in the cores.
"""

import math

import numpy as np

from mpoqst._support.arrays import Array, label_dtype
from mpoqst._support.jit import kernel
from mpoqst._support.threads import in_parallel, spans
from mpoqst.tt.manifold import Frame


def log_leverage(frame: Frame, indices: Array) -> Array:
    """The logarithm of the leverage of each of (M, n) indices, (M,)."""
    left, right = _outward_slices(frame)
    rows = np.require(indices, np.uint8, "CW")
    shares = spans(len(rows), left.size)
    return np.concatenate(in_parallel(lambda share: _log_leverage(left, right, rows[share]), shares))


def draw_by_leverage(frame: Frame, count: int, rng: np.random.Generator) -> Array:
    """(count, n) indices, each with probability leverage / frame.n_entries."""
    ranks = np.array(frame.ranks)
    sizes = ranks[:-1] * ranks[1:]
    sites = rng.choice(len(sizes), count, p=sizes / sizes.sum())
    indices = np.zeros((count, len(sizes)), label_dtype(frame.mode))
    indices[np.arange(count), sites] = rng.integers(frame.mode, size=count)
    # Walking away from the chosen site, each orthogonal core is a conditional distribution.
    towards_start = np.ascontiguousarray(frame.left.array.transpose(0, 2, 3, 1))
    towards_end = np.ascontiguousarray(frame.right.array.transpose(0, 2, 1, 3))
    _walk(towards_start, sites, -1, rng.integers(ranks[sites]), rng.random(indices.shape), indices)
    _walk(towards_end, sites, 1, rng.integers(ranks[sites + 1]), rng.random(indices.shape), indices)
    return indices


def draw_by_square(frame: Frame, count: int, rng: np.random.Generator) -> Array:
    """(count, n) indices, each with probability proportional to its squared entry."""
    indices = np.zeros((count, len(frame.left.array)), label_dtype(frame.mode))
    slices = np.ascontiguousarray(frame.right.array.transpose(0, 2, 1, 3))
    _walk(slices, np.full(count, -1), 1, np.zeros(count, np.int64), rng.random(indices.shape), indices)
    return indices


def _outward_slices(frame: Frame) -> tuple[Array, Array]:
    """(n, mode, R, R) matrices that extend L_k to the right and R_k to the left."""
    return (
        np.ascontiguousarray(frame.left.array.transpose(0, 2, 1, 3)),
        np.ascontiguousarray(frame.right.array.transpose(0, 2, 3, 1)),
    )


@kernel
def _extend(row: Array, slices: Array, site: int, letter: int, out: Array, place: int) -> float:
    """out[place] = row @ slices[site, letter]; returns its squared norm."""
    width = len(row)
    for j in range(width):
        out[place, j] = 0.0
    for i in range(width):
        for j in range(width):
            out[place, j] += row[i] * slices[site, letter, i, j]
    size = 0.0
    for j in range(width):
        size += out[place, j] ** 2
    return size


@kernel
def _walk(slices: Array, sites: Array, direction: int, bonds: Array, uniforms: Array, indices: Array) -> None:
    n_sites, mode, width, _ = slices.shape
    row, options, sizes = np.empty(width), np.empty((mode, width)), np.empty(mode)
    for m in range(len(sites)):
        row[:] = 0.0
        row[bonds[m]] = 1.0
        for k in range(sites[m] + direction, n_sites if direction > 0 else -1, direction):
            total = 0.0
            for s in range(mode):
                sizes[s] = _extend(row, slices, k, s, options, s)
                total += sizes[s]
            remaining, letter = uniforms[m, k] * total, 0
            for s in range(mode):
                if sizes[s] > 0 and remaining >= 0:
                    letter = s
                remaining -= sizes[s]
            indices[m, k] = letter
            for j in range(width):
                row[j] = options[letter, j] / math.sqrt(sizes[letter])


@kernel
def _log_leverage(left: Array, right: Array, indices: Array) -> Array:
    n_sites, _, width, _ = left.shape
    logs = np.empty(len(indices))
    row, extended, ratios = np.empty(width), np.empty((1, width)), np.empty((2, n_sites))
    for m in range(len(indices)):
        # ratios[0, k] = |L_(k+1)|^2 / |L_k|^2, and likewise from the right.
        for side in range(2):
            slices = left if side == 0 else right
            row[:] = 0.0
            row[0] = 1.0
            for step in range(n_sites):
                k = step if side == 0 else n_sites - 1 - step
                size = ratios[side, k] = _extend(row, slices, k, indices[m, k], extended, 0)
                shrink = 1 / math.sqrt(size) if size > 0 else 0.0
                for j in range(width):
                    row[j] = extended[0, j] * shrink
        total, before, log_scale = 0.0, 1.0, 0.0
        for k in range(n_sites):
            total = total * ratios[1, k] + before
            before *= ratios[0, k]
            if 0 < total + before < 1e-100:
                size = total + before
                total, before, log_scale = total / size, before / size, log_scale + math.log(size)
        logs[m] = math.log(total) + log_scale if total > 0 else -np.inf
    return logs
