"""Extreme eigenpairs of a Hermitian operator known only by its action."""

from collections.abc import Callable

import numpy as np

from mpoqst._support.arrays import Array, complex_normal

_DIRECT_DIM = 64


def leading_eigenpairs(
    apply: Callable[[Array], Array], dim: int, count: int, rng: np.random.Generator, which: str = "LA"
) -> tuple[Array, Array]:
    """(count,) eigenvalues and (dim, count) vectors, by Lanczos: the largest ("LA"), or largest in size ("LM")."""
    if dim <= max(_DIRECT_DIM, 8 * count):
        values, vectors = np.linalg.eigh(apply(np.eye(dim, dtype=complex)))
        order = np.argsort(-(values if which == "LA" else np.abs(values)))[:count]
        return values[order], vectors[:, order]

    from scipy.sparse.linalg import LinearOperator, eigsh

    first = complex_normal(rng, (dim,))
    if not apply(first[:, None]).any():
        return np.zeros(count), np.eye(dim, count, dtype=complex)
    operator = LinearOperator((dim, dim), lambda vector: apply(vector.reshape(dim, 1)), dtype=complex)
    return eigsh(operator, count, which=which, v0=first, tol=1e-2, ncv=max(2 * count + 2, 10))
