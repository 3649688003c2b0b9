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
