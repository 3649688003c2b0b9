"""Sets of unit vectors that make good measurements: SICs, mutually unbiased bases and stabilizer states."""

import functools
import math

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, all_words, frozen
from mpoqst._support.contraction import contract
from mpoqst._support.errors import InputError

MAX_SIC_DIM = 16


@functools.cache
def sic_vectors(dim: int) -> Array:
    """d^2 equiangular unit vectors, (d^2, d). For a qubit they are those of Qin et al., eq. 28."""
    if checks.integer("the dimension of a SIC-POVM", dim, 2, MAX_SIC_DIM) == 2:
        turns = np.exp(2j * np.pi * np.arange(3) / 3)
        return frozen(np.array([[1, 0], *([math.sqrt(1 / 3), math.sqrt(2 / 3) * turn] for turn in turns)]))
    # In dimension 3 the solutions form a continuum, on which a numerical search converges slowly.
    return frozen(_displaced(np.array([0, 1, -1]) / math.sqrt(2) if dim == 3 else _search_fiducial(dim)))


def _displaced(vectors: Array) -> Array:
    """The Weyl-Heisenberg orbit of (..., d) vectors, (..., d^2, d)."""
    levels = np.arange(vectors.shape[-1])
    shifted = vectors[..., (levels - levels[:, None]) % len(levels)]
    phases = np.exp(2j * np.pi * np.outer(levels, levels) / len(levels))
    return (shifted[..., None, :] * phases).reshape(*vectors.shape[:-1], -1, len(levels))


def _search_fiducial(dim: int) -> Array:
    from scipy.optimize import least_squares

    wanted = np.r_[1.0, np.full(dim * dim - 1, 1 / (dim + 1))]
    operators = _displaced(np.eye(dim)).transpose(1, 2, 0)

    def residuals(x: Array) -> Array:
        vector = x[:dim] + 1j * x[dim:]
        return np.abs(_displaced(vector) @ vector.conj()) ** 2 - wanted

    def jacobian(x: Array) -> Array:
        vector = x[:dim] + 1j * x[dim:]
        orbit = _displaced(vector)
        overlaps = (orbit @ vector.conj())[:, None]
        slope = 2 * (overlaps.conj() * orbit + overlaps * (vector.conj() @ operators).conj())
        return np.hstack([slope.real, slope.imag])

    rng = np.random.default_rng(dim)  # fixed, so that everyone gets the same POVM
    for _ in range(20_000):
        start = rng.standard_normal(2 * dim) / math.sqrt(2 * dim)
        fit = least_squares(residuals, start, jacobian, method="lm", xtol=1e-15, gtol=1e-15, max_nfev=200)
        if np.abs(fit.fun).max() < 1e-14:
            return fit.x[:dim] + 1j * fit.x[dim:]
    raise InputError(f"no SIC-POVM was found in dimension {dim}; use mutually unbiased bases")


@functools.cache
def unbiased_bases(dim: int) -> Array:
    """d + 1 mutually unbiased bases, (d + 1, d, d), with the vectors as rows; d must be a prime power.

    Each basis but the last has the phases of a quadratic form. Two are unbiased if their forms differ by an
    invertible matrix, as the Hankel matrices of an irreducible recurrence do.
    """
    primes = _prime_factors(checks.integer("the dimension", dim, 2, 256))
    if len(set(primes)) > 1:
        raise InputError(f"a full set of mutually unbiased bases needs a prime power as dimension, got {dim}")
    p, k = primes[0], len(primes)
    points = all_words(p, k)
    for recurrence in points:
        sequences = points
        for _ in range(k - 1):
            sequences = np.column_stack([sequences, sequences[:, -k:] @ recurrence % p])
        forms = sequences[:, np.add.outer(range(k), range(k))]
        if (np.rint(np.linalg.det(forms[1:])) % p).all():
            break
    quadratic = contract("xi,aij,xj->ax", points, forms, points) / (4 if p == 2 else p)
    bases = np.exp(2j * np.pi * (quadratic[:, None] + points @ points.T / p)) / math.sqrt(dim)
    return frozen(np.concatenate([bases, np.eye(dim)[None]]))


def pauli_bases(dim: int) -> Array:
    """The Pauli eigenbases of a qudit, (S, d, d): products of the unbiased bases of its prime factors."""
    return functools.reduce(np.kron, map(unbiased_bases, _prime_factors(dim)))


@functools.cache
def stabilizer_vectors(n_qubits: int) -> Array:
    """All stabilizer states, (K, 2^n): the orbit of |0...0> under the Clifford group."""
    n = checks.integer("the number of qubits for all stabilizer states", n_qubits, 1, 4)
    bits = all_words(2, n)
    hadamard = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
    gates = [np.kron(np.kron(np.eye(2**k), hadamard), np.eye(2 ** (n - k - 1))) for k in range(n)]
    gates += [np.diag(1j ** bits[:, k]) for k in range(n)]
    gates += [np.diag((-1.0) ** (bits[:, k] * bits[:, k + 1])) for k in range(n - 1)]
    found: dict[bytes, Array] = {}
    frontier = np.eye(1, 2**n, dtype=complex)
    while len(frontier):
        images = np.concatenate([frontier @ gate.T for gate in gates])
        leading = images[np.arange(len(images)), (np.abs(images) > 0.1).argmax(axis=1)]
        keys = np.rint((images / leading[:, None]).view(float)).astype(np.int8)
        new = {key.tobytes(): image for key, image in zip(keys, images) if key.tobytes() not in found}
        found |= new
        frontier = np.array(list(new.values()))
    return frozen(np.array(list(found.values())))


def _prime_factors(number: int) -> list[int]:
    if number == 1:
        return []
    smallest = next(p for p in range(2, number + 1) if number % p == 0)
    return [smallest, *_prime_factors(number // smallest)]
