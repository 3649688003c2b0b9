"""From the cores of a purification A to the real coefficient cores of A A^dagger, and the chain rule back.

The doubled bond carries a Hermitian matrix X. Storing it as the real matrix Re X + Im X, which has the same norm,
makes the coefficient train real at rank bond^2.
"""

import functools

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst.operators.basis import analysis_matrix


def doubled_cores(cores: Array) -> Array:
    """Real coefficient cores, (n, left^2, d^2, right^2), of (n, left, d, kraus, right) purification cores.

    The first b^2 places of a doubled bond belong to the first b places of the bond, so zero padding stays at the end.
    """
    n, left, d, kraus, right = cores.shape
    rows = cores.swapaxes(3, 4).reshape(n, -1, kraus)
    pairs = (rows @ dagger(rows)).reshape(n, left, d, right, left, d, right).transpose(0, 1, 4, 2, 5, 3, 6)
    mixed = analysis_matrix(d) @ pairs.reshape(n, left, left, d * d, right * right)
    real = (mixed.real + mixed.imag.swapaxes(1, 2)).reshape(n, left * left, d * d, right * right)
    return real.take(_shell_order(left), 1).take(_shell_order(right), 3)


def pull_back_doubled(cores: Array, gradient: Array) -> Array:
    """The chain rule through `doubled_cores`: d/dRe + i d/dIm, shaped like `cores`."""
    n, left, d, kraus, right = cores.shape
    real = gradient.take(np.argsort(_shell_order(left)), 1).take(np.argsort(_shell_order(right)), 3)
    real = real.reshape(n, left, left, d * d, right * right)
    pairs = analysis_matrix(d).conj().T @ (real + 1j * real.swapaxes(1, 2))
    pairs = pairs.reshape(n, left, left, d, d, right, right).transpose(0, 1, 3, 5, 2, 4, 6)
    pairs = pairs.reshape(n, left * d * right, -1)
    pulled = (pairs + dagger(pairs)) @ cores.swapaxes(3, 4).reshape(n, -1, kraus)
    return pulled.reshape(n, left, d, right, kraus).swapaxes(3, 4)


@functools.cache
def _shell_order(bond: int) -> Array:
    return np.argsort(np.maximum.outer(np.arange(bond), np.arange(bond)).ravel(), kind="stable")
