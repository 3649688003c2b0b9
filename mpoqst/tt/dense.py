"""Product vectors against a full tensor, for systems small enough to hold one."""

from collections.abc import Iterable, Iterator

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst._support.threads import in_parallel, spans
from mpoqst.tt.kernels.dense import ascend, descend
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
        values = in_parallel(lambda share: descend(tensor, self._alphabets, self._rows[share]), shares)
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
        total, *others = in_parallel(lambda share: ascend(weights[share], letters, self._rows[share]), shares)
        for other in others:
            total += other
        return total
