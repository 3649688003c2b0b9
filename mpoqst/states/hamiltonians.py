"""Hamiltonians of open chains, as quimb MPOs. X, Y and Z are Pauli matrices, not spin-1/2 operators."""

import itertools
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst.operators import bridge, gell_mann
from mpoqst.operators.basis import site_count


def ising_hamiltonian(n: int, g: float = 1.0) -> Any:
    """H = -sum Z Z + g sum X, critical at g = 1."""
    _, x, _, z = gell_mann(2).real
    return _nearest_neighbour(n, [(-z, z)], checks.number("g", g) * x)


def xxz_hamiltonian(n: int, delta: float = 1.0) -> Any:
    """H = sum (X X + Y Y + delta Z Z)."""
    raising, z = np.eye(2, k=1), gell_mann(2)[3].real
    couplings = [(2 * raising, raising.T), (2 * raising.T, raising), (checks.number("delta", delta) * z, z)]
    return _nearest_neighbour(n, couplings, np.zeros((2, 2)))


def aklt_hamiltonian(n: int) -> Any:
    """H = sum (S.S + (S.S)^2 / 3) for spin 1, with ground energy -2 (n - 1) / 3."""
    raising, z = np.eye(3, k=1), np.diag([1.0, 0.0, -1.0])
    exchange = [(raising, raising.T), (raising.T, raising), (z, z)]
    squared = [(a @ c / 3, b @ d) for (a, b), (c, d) in itertools.product(exchange, repeat=2)]
    return _nearest_neighbour(n, exchange + squared, np.zeros((3, 3)))


def _nearest_neighbour(n: int, couplings: list[tuple[Array, Array]], field: Array) -> Any:
    # The bond says whether a term has yet to begin (first), is half placed, or is complete (last).
    core = np.zeros((len(couplings) + 2, *field.shape, len(couplings) + 2))
    core[0, ..., 0] = core[-1, ..., -1] = np.eye(len(field))
    core[0, ..., -1] = field
    for place, (first, second) in enumerate(couplings, start=1):
        core[0, ..., place], core[place, ..., -1] = first, second
    cores = [core] * site_count(n)
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., -1:]
    return bridge.make_mpo(cores)
