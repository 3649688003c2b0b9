"""Hermitian decomposition on the cores (Cai et al., Theorem 2 and Algorithm 4).

In the local basis a Hermitian operator has real coefficients, though its cores may be complex in any gauge. Written
as real cores of twice the rank, the real part is a train whose true ranks are no larger than the operator's, so
TT-SVD brings it back without loss. No eigenvector needs a phase fixed, so degenerate spectra are no special case.
"""

import math
from collections.abc import Sequence

import numpy as np

from mpoqst._support.arrays import Array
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
