"""Hermitian decomposition on the cores (Cai et al., Theorem 2).

In the local basis a Hermitian operator has real coefficients, though its cores may be complex in any gauge. Written
as real cores of twice the rank, the real part is a train whose true ranks are no larger than the operator's, so
TT-SVD brings it back without loss. No eigenvector needs a phase fixed, so degenerate spectra are no special case.
The paper's own construction is `eigenvector_cores`.
"""

import math
from collections.abc import Sequence

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst._support.errors import InputError
from mpoqst.operators.basis import analysis_matrix, local_operators
from mpoqst.tt import cores as chain
from mpoqst.tt.train import TensorTrain

# Single-precision input is Hermitian to about this.
HERMITIAN_TOLERANCE = 1e-5


def require_hermitian(relative_size: float) -> None:
    """Refuse an operator whose anti-Hermitian part has this share of its Frobenius norm."""
    if relative_size > HERMITIAN_TOLERANCE:
        raise InputError(
            f"the operator is not Hermitian: its anti-Hermitian part has {relative_size:.3g} of its Frobenius "
            "norm. If that is truncation error, pass (A + A^dagger) / 2"
        )


def operator_to_train(cores: Sequence[Array]) -> TensorTrain:
    """The coefficient train of a Hermitian operator with complex (left, row, column, right) cores."""
    analysis = analysis_matrix(cores[0].shape[1])
    coefficients = [analysis @ core.reshape(len(core), -1, core.shape[3]) for core in cores]
    if all(np.abs(core.imag).max() <= 1e-15 * np.abs(core.real).max() for core in coefficients):
        return TensorTrain(core.real for core in coefficients)

    orthogonal, log_norm = chain.left_orthogonalize(coefficients)
    # A row vector of complex numbers is carried as (real parts, imaginary parts).
    doubled = [
        np.concatenate([np.concatenate([c.real, c.imag], 2), np.concatenate([-c.imag, c.real], 2)]) for c in orthogonal
    ]
    doubled[0] = doubled[0][:1]
    real, imaginary = ([*doubled[:-1], doubled[-1][:, :, part : part + 1]] for part in (0, 1))
    require_hermitian(math.exp(chain.left_orthogonalize(imaginary)[1]))
    rounded = chain.truncate(real, chain.ranks_of(orthogonal))
    return TensorTrain(chain.spread(rounded.cores, rounded.log_norm + log_norm))


def train_to_operator(train: TensorTrain) -> list[Array]:
    """(left, row, column, right) cores of the operator, each Hermitian slice by slice."""
    return [local_operators(core.swapaxes(1, 2)).transpose(0, 2, 3, 1) for core in train.cores]


def eigenvector_cores(cores: Sequence[Array]) -> list[Array]:
    """Algorithm 4 of Cai et al., from and to the (left, row, column, right) cores of a Hermitian operator.

    With right-orthogonal cores after it, one core has the left singular vectors of the whole unfolding M_k.
    """
    import scipy.linalg

    d, result, carry = cores[0].shape[1], [], np.ones((1, 1))
    orthogonal, log_norm = chain.right_orthogonalize([core.reshape(len(core), d * d, -1) for core in cores])
    for core in orthogonal[:-1]:
        unfolding = np.tensordot(carry, core, 1).reshape(-1, core.shape[2])
        vectors, values, _ = chain.svd(unfolding)
        v = (vectors * values).reshape(-1, d, d, len(values))  # scaled, so that the pivots take the largest first
        v_hat = v.conj().swapaxes(1, 2)
        parts = np.concatenate([(v + v_hat) / 2, (v - v_hat) / 2j], axis=3)
        # Gram-Schmidt in the real coordinates Re H + Im H of Hermitian slices H, which rounding error cannot leave.
        q = scipy.linalg.qr((parts.real + parts.imag).reshape(len(unfolding), -1), mode="economic", pivoting=True)[0]
        q = q[:, : len(values)].reshape(v.shape)
        result.append(((1 + 1j) * q + (1 - 1j) * q.swapaxes(1, 2)) / 2)
        carry = dagger(result[-1].reshape(vectors.shape)) @ unfolding
    return chain.spread([*result, np.tensordot(carry, orthogonal[-1], 1).reshape(-1, d, d, 1)], log_norm)
