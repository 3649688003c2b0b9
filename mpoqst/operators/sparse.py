"""Sums of Pauli strings and sparse matrices, which are never made dense."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.operators.decomposition import require_hermitian
from mpoqst.operators.paulis import PauliSum
from mpoqst.tt import cores as chain
from mpoqst.tt.train import TensorTrain


def hermitian_terms(terms: PauliSum) -> PauliSum:
    """The same sum with each string once and real weights, if it is Hermitian."""
    first, group = distinct_rows(terms.indices)
    real, imaginary = (np.bincount(group, part) for part in (terms.weights.real, terms.weights.imag))
    require_hermitian(float(np.linalg.norm(imaginary) / (np.linalg.norm([real, imaginary]) or 1)))
    return PauliSum(terms.indices[first], real)


def pauli_train(terms: PauliSum) -> TensorTrain:
    """The coefficient train of a Hermitian sum, at its smallest ranks.

    This is TT-SVD on unfoldings that keep only their nonzero columns, one for each distinct tail of the strings.
    """
    indices, weights = hermitian_terms(terms)
    # For each distinct tail from a site on: its first letter, and which tail of the next site follows.
    tails, tail_of = [], np.zeros(len(indices), np.intp)
    for letters in indices.T[::-1]:
        codes, tail_of = np.unique(4 * tail_of + letters, return_inverse=True)
        tails.append((codes % 4, codes // 4))
    cores, carry = [], np.bincount(tail_of, weights)[None]
    for letters, following in reversed(tails):
        shape = (len(carry), 4, int(following.max()) + 1)
        require_memory(32 * math.prod(shape), "This sum of Pauli strings as an MPO", "Use fewer long-range terms.")
        unfolding = np.zeros(shape)
        unfolding[:, letters, following] = carry
        u, values, vh = chain.svd(unfolding.reshape(4 * len(carry), -1))
        rank = chain.kept_rank(values, None, 1e-14)
        cores.append(math.sqrt(2) * u[:, :rank].reshape(-1, 4, rank))
        carry = values[:rank, None] * vh[:rank]
    return TensorTrain([*cores[:-1], cores[-1] @ carry])


def is_sparse(value: Any) -> bool:
    """Whether this is one of SciPy's sparse matrices."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def hermitian_entries(matrix: Any) -> Any:
    """A square SciPy matrix as a list of entries, checked to be finite and Hermitian."""
    entries = matrix.tocoo().astype(complex)
    entries.sum_duplicates()
    if not np.isfinite(entries.data).all():
        raise InputError("the sparse matrix holds NaN or infinity")
    difference = entries - entries.conj().T
    require_hermitian(float(np.linalg.norm(difference.data) / (2 * np.linalg.norm(entries.data) or 1)))
    return entries


def terms_of_entries(entries: Any, n_sites: int, most: int) -> PauliSum:
    """The Pauli strings of a Hermitian matrix. Those that flip the same bits are one Walsh-Hadamard transform."""
    flips, parts = entries.row ^ entries.col, [(np.zeros((0, n_sites), np.uint8), np.zeros(0))]
    bits = 1 << np.arange(n_sites)[::-1]
    for flip in np.unique(flips).tolist():
        values = np.zeros(2**n_sites, complex)
        values[entries.col[flips == flip]] = entries.data[flips == flip]
        for _ in range(n_sites):
            values = np.c_[np.add(*np.split(values, 2)), np.subtract(*np.split(values, 2))].ravel() / 2
        signs = np.flatnonzero(np.abs(values) > 1e-12 * np.abs(entries.data).max())
        x, z = (flip & bits > 0), (signs[:, None] & bits > 0)
        weights = values[signs] / 1j ** (x & z).sum(axis=1)
        parts.append((np.where(z, 3 - x, x).astype(np.uint8), weights.real))
        if sum(len(part[1]) for part in parts) > most:
            raise InputError(f"the matrix is a sum of over {most:,} strings, too many to measure one by one")
    return PauliSum(*map(np.concatenate, zip(*parts)))


def permuted_entries(entries: Any, order: Sequence[int], local_dim: int) -> Any:
    """The sparse matrix whose site k is this one's site order[k]."""
    moved = np.arange(entries.shape[0]).reshape((local_dim,) * len(order)).transpose(np.argsort(order)).ravel()
    return type(entries)((entries.data, (moved[entries.row], moved[entries.col])), shape=entries.shape)


def sparse_trace(entries: Any, cores: Sequence[Array]) -> float:
    """tr(H A) = sum of H[i, j] A[j, i], for sparse H and the (left, row, column, right) cores of a Hermitian A.

    Each entry of A is the product of a vector from either half of the chain, and few of those are distinct.
    """
    import scipy.sparse

    if not entries.nnz:
        return 0.0
    middle, d = len(cores) // 2, cores[0].shape[1]
    (high_row, low_row), (high_column, low_column) = (
        np.divmod(index.astype(np.int64), d ** (len(cores) - middle)) for index in (entries.col, entries.row)
    )
    left, left_of = _partial_entries(cores[:middle], high_row, high_column, from_right=False)
    mirrored = [core.transpose(3, 1, 2, 0) for core in cores[middle:][::-1]]
    right, right_of = _partial_entries(mirrored, low_row, low_column, from_right=True)
    pairs = scipy.sparse.coo_array((entries.data, (left_of, right_of)), shape=(len(left), len(right)))
    return float(np.sum(left * (pairs @ right)).real)


def _partial_entries(cores: Sequence[Array], rows: Array, columns: Array, from_right: bool) -> tuple[Array, Array]:
    """The vector on the last bond for each distinct (row, column) of these cores, and which one each pair has."""
    if not cores:
        return np.ones((1, 1)), np.zeros(len(rows), np.intp)
    _, d, _, rank = cores[-1].shape
    size = d ** len(cores)
    codes, which = np.unique(rows * size + columns, return_inverse=True)
    require_memory(48 * len(codes) * rank, "This sparse Hamiltonian", "Pass it as an MPO or a sum of Pauli strings.")
    (row_level, earlier_rows), (column_level, earlier_columns) = (
        np.divmod(index, size // d) if from_right else np.divmod(index, d)[::-1] for index in np.divmod(codes, size)
    )
    earlier, earlier_of = _partial_entries(cores[:-1], earlier_rows, earlier_columns, from_right)
    vectors = np.empty((len(codes), rank), complex)
    for row, column in np.ndindex(d, d):
        chosen = (row_level == row) & (column_level == column)
        vectors[chosen] = earlier[earlier_of[chosen]] @ cores[-1][:, row, column]
    return vectors, which
