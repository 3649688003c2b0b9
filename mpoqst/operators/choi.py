"""The Choi state of a channel, and its coefficients.

The Choi state J = sum_ij E(|i><j|) (x) |i><j| / D is held with an output and an input leg on each site, in that order.
Its coefficients are taken in the orthonormal basis of P_s (x) P_t^T, with s varying slowest. The transpose makes them
the Pauli transfer matrix, R[s, t] = tr(P_s E(P_t)) / D, divided by D.
"""

import functools

import numpy as np

from mpoqst._support.arrays import Array, frozen
from mpoqst.operators.basis import local_coefficients, orthonormal_basis


@functools.cache
def from_gell_mann(d: int) -> Array:
    """The orthogonal (d^4, d^4) matrix from the coefficients of a d^2-level site to those of its two legs."""
    basis = orthonormal_basis(d)
    return frozen(local_coefficients(np.einsum("sij,tlk->stikjl", basis, basis).reshape(d**4, d * d, d * d)))


def paired(matrices: Array, n_sites: int, d: int) -> Array:
    """(..., d^n, d^n) matrices as (..., d^(2n)) vectors in which each site's row and column lie together."""
    tensor = matrices.reshape(-1, *(d,) * (2 * n_sites))
    return tensor.transpose(_pairing(n_sites)).reshape(*matrices.shape[:-2], -1)


def unpaired(vectors: Array, n_sites: int, d: int) -> Array:
    """The inverse of `paired`."""
    tensor = vectors.reshape(-1, *(d,) * (2 * n_sites))
    return tensor.transpose(np.argsort(_pairing(n_sites))).reshape(*vectors.shape[:-1], d**n_sites, d**n_sites)


def _pairing(n_sites: int) -> list[int]:
    return [0, *(1 + axis for site in range(n_sites) for axis in (site, n_sites + site))]
