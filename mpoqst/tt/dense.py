"""Product vectors against a full tensor, for systems small enough to hold one."""

from collections.abc import Iterable, Iterator

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst._support.jit import kernel
from mpoqst._support.threads import in_parallel, spans
from mpoqst.tt.vectors import ProductVectors


def transform_modes(tensor: Array, matrices: Array | list[Array]) -> Array:
    """Apply one (new, old) matrix to each axis of a tensor, given and returned flat."""
    for matrix in matrices:
        # Each product moves the leading axis to the back, so after n of them the order is restored.
        tensor = tensor.reshape(matrix.shape[1], -1).T @ matrix.T
    return tensor.reshape(-1)


def transform_each(tensors: Array, matrices: list[Array]) -> Array:
    """`transform_modes` for G tensors, (G, ...), each with its own (G, new, old) matrices. Spare axes come first."""
    for matrix in matrices:
        tensors = tensors.reshape(len(tensors), matrix.shape[2], -1).swapaxes(1, 2) @ matrix.swapaxes(1, 2)
    return tensors.reshape(len(tensors), -1)


class DenseContraction:
    """The linear map from a flat tensor of mode^n entries to its inner products with M vectors.

    Vectors that fill much of the grid of all L^n label strings use site-by-site transforms. Sparser ones walk the
    tree of their prefixes depth first, in the memory of one tensor.
    """

    def __init__(self, vectors: ProductVectors) -> None:
        self._alphabets = np.array(vectors.alphabets, order="C")
        n_sites, n_letters, mode = self._alphabets.shape
        self._size, self._grid_size = mode**n_sites, n_letters**n_sites
        self._on_grid = self._grid_size <= 8 * len(vectors) + 50_000
        if self._on_grid:
            self._places = np.ravel_multi_index(tuple(vectors.labels.T), (n_letters,) * n_sites)
        else:
            first, self._places = distinct_rows(vectors.labels)
            self._rows = vectors.labels[first].astype(np.int32)
            self._work = 8 * n_sites + self._size / len(first)

    def evaluate(self, tensor: Array) -> Array:
        """(mode^n,) to (M,)."""
        if self._on_grid:
            return transform_modes(tensor, self._alphabets)[self._places]
        tensor = np.require(tensor, np.float64, ["C", "W"])
        shares = spans(len(self._rows), self._work)
        values = in_parallel(lambda share: _descend(tensor, self._alphabets, self._rows[share]), shares)
        return np.concatenate(values)[self._places]

    def combine(self, weights: Array) -> Array:
        """The adjoint, (M,) to (mode^n,): the weighted sum of the vectors."""
        return next(self.combine_each(weights, [self._alphabets]))

    def combine_each(self, weights: Array, alphabets: Iterable[Array]) -> Iterator[Array]:
        """`combine` for the same labels under each of several (n, L, mode) alphabets."""
        summed = np.bincount(self._places, weights, self._grid_size if self._on_grid else len(self._rows))
        for letters in alphabets:
            yield (transform_modes(summed, letters.swapaxes(1, 2)) if self._on_grid else self._sum(summed, letters))

    def _sum(self, weights: Array, alphabets: Array) -> Array:
        letters = np.array(alphabets, order="C")
        shares = spans(len(self._rows), self._work)
        total, *others = in_parallel(lambda share: _ascend(weights[share], letters, self._rows[share]), shares)
        for other in others:
            total += other
        return total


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
def _descend(tensor: Array, alphabets: Array, rows: Array) -> Array:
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
def _ascend(weights: Array, alphabets: Array, rows: Array) -> Array:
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
