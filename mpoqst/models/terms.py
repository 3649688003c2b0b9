"""An operator as a weighted sum of basis strings."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.models.convert import as_operator, require_size
from mpoqst.operators.basis import gell_mann
from mpoqst.operators.paulis import pauli_sum
from mpoqst.operators.sparse import hermitian_entries, hermitian_terms, is_sparse, terms_of_entries
from mpoqst.tt import cores as chain

MOST_TERMS = 20_000
# Of the whole operator's norm. Compressing an MPO leaves terms below this.
_NEGLIGIBLE = 1e-7


def terms_of(hamiltonian: Any, n_sites: int, local_dim: int) -> tuple[Array, Array]:
    """The (m, n) indices and (m,) real weights of a Hermitian operator in any form. Too many are refused."""
    if (terms := pauli_sum(hamiltonian, n_sites)) is not None:
        require_size("Hamiltonian", (terms.indices.shape[1], 2), (n_sites, local_dim))
        return hermitian_terms(terms)
    if is_sparse(hamiltonian) and local_dim == 2 and hamiltonian.shape == (2**n_sites,) * 2:
        return terms_of_entries(hermitian_entries(hamiltonian), n_sites, MOST_TERMS)
    operator = as_operator(hamiltonian, local_dim, n_sites)
    require_size("Hamiltonian", (operator.n_sites, operator.local_dim), (n_sites, local_dim))
    cores, log_norm = chain.right_orthogonalize([core / math.sqrt(local_dim) for core in operator.train.cores])
    indices, rows = np.zeros((1, 0), np.uint8), np.full((1, 1), math.exp(log_norm))
    for core in cores:  # a row's length is that of all the terms that begin with its letters
        rows = (rows @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
        kept = np.flatnonzero(np.linalg.norm(rows, axis=1) > _NEGLIGIBLE * math.exp(log_norm))
        _require_few(len(kept))
        indices, rows = np.c_[indices[kept // core.shape[1]], kept % core.shape[1]].astype(np.uint8), rows[kept]
    return indices, rows[:, 0]


def terms_of_product(matrices: Mapping[int, Array], n_sites: int, local_dim: int) -> tuple[Array, Array]:
    """The same, with complex weights, for a product of (d, d) matrices on some sites."""
    indices, weights = np.zeros((1, n_sites), np.uint8), np.ones(1, complex)
    for site, matrix in matrices.items():
        parts = np.einsum("sij,ji->s", gell_mann(local_dim), matrix) / local_dim
        letters = np.flatnonzero(np.abs(parts) > _NEGLIGIBLE * np.abs(parts).max())
        _require_few(len(weights) * len(letters))
        indices, weights = indices.repeat(len(letters), axis=0), np.outer(weights, parts[letters]).ravel()
        indices[:, site] = np.resize(letters, len(indices))
    return indices, weights


def _require_few(count: int) -> None:
    if count > MOST_TERMS:
        raise InputError(f"the operator is a sum of over {MOST_TERMS:,} strings, too many to measure one by one")
