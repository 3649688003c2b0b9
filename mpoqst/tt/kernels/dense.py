"""Product vectors against a full tensor. Vectors that begin alike share the contraction of those sites."""

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.jit import kernel


@kernel
def _level_bounds(n_sites: int, mode: int) -> Array:
    """Level k, the tensor with its first k axes contracted, lies at bounds[k]:bounds[k + 1] of one buffer."""
    bounds = np.zeros(n_sites + 2, np.int64)
    for k in range(n_sites + 1):
        bounds[k + 1] = bounds[k] + mode ** (n_sites - k)
    return bounds


@kernel
def _shared_sites(rows: Array, a: int, b: int) -> int:
    k = 0
    while 0 <= b < len(rows) and k < rows.shape[1] and rows[a, k] == rows[b, k]:
        k += 1
    return k


@kernel
def descend(tensor: Array, alphabets: Array, rows: Array) -> Array:
    """The inner product of a flat tensor with the vector of each of (M, n) sorted rows of labels, (M,)."""
    n_sites, _, mode = alphabets.shape
    bounds = _level_bounds(n_sites, mode)
    levels, values = np.empty(bounds[-1]), np.empty(len(rows))
    for i, entry in enumerate(tensor):
        levels[i] = entry
    for m in range(len(rows)):
        for k in range(_shared_sites(rows, m, m - 1), n_sites):
            child = levels[bounds[k + 1] : bounds[k + 2]]
            child[:] = 0.0
            for s in range(mode):
                entry = alphabets[k, rows[m, k], s]
                if entry != 0:
                    parent = levels[bounds[k] + s * len(child) :]
                    for i in range(len(child)):
                        child[i] += entry * parent[i]
        values[m] = levels[-1]
    return values


@kernel
def ascend(weights: Array, alphabets: Array, rows: Array) -> Array:
    """The adjoint of `descend`."""
    n_sites, _, mode = alphabets.shape
    bounds = _level_bounds(n_sites, mode)
    levels = np.zeros(bounds[-1])
    for m in range(len(rows)):
        levels[-1] = weights[m]
        for k in range(n_sites - 1, _shared_sites(rows, m, m + 1) - 1, -1):
            child = levels[bounds[k + 1] : bounds[k + 2]]
            for s in range(mode):
                entry = alphabets[k, rows[m, k], s]
                if entry != 0:
                    parent = levels[bounds[k] + s * len(child) :]
                    for i in range(len(child)):
                        parent[i] += entry * child[i]
            child[:] = 0.0
    return levels[: bounds[1]]
