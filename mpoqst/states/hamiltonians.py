"""Hamiltonians of open chains, as quimb MPOs. X, Y and Z are Pauli matrices, not spin-1/2 operators."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst.operators import bridge, gell_mann
from mpoqst.operators.basis import site_count


def ising_hamiltonian(n: int, g: float = 1.0) -> Any:
    """The transverse-field Ising Hamiltonian of an open chain, with Pauli matrices.

        H = -sum_k Z_k Z_(k+1) + g sum_k X_k

    Args:
        n: The number of qubits.
        g: The field. The chain is ordered for |g| < 1, and critical at |g| = 1.

    Returns:
        A quimb MPO of rank 3.

    Example:
        >>> plus = mq.Estimate.from_state(mq.states.hadamard(10))
        >>> round(plus.energy(mq.states.ising_hamiltonian(10, g=0.5)), 6)
        5.0
    """
    _, x, _, z = gell_mann(2).real
    return _chain_sum(n, [(-z, z), (checks.number("g", g) * x,)])


def xxz_hamiltonian(n: int, delta: float = 1.0) -> Any:
    """The XXZ Hamiltonian of an open chain, with Pauli matrices.

        H = sum_k (X_k X_(k+1) + Y_k Y_(k+1) + delta Z_k Z_(k+1))

    Args:
        n: The number of qubits.
        delta: The anisotropy. The value 1 gives the Heisenberg antiferromagnet.

    Returns:
        A quimb MPO of rank 5.

    Example:
        >>> np.linalg.eigvalsh(mq.states.xxz_hamiltonian(2).to_dense()).round(6).tolist()  # singlet and triplet
        [-3.0, 1.0, 1.0, 1.0]
    """
    raising, z = np.eye(2, k=1), gell_mann(2)[3].real
    couplings = [(2 * raising, raising.T), (2 * raising.T, raising), (checks.number("delta", delta) * z, z)]
    return _chain_sum(n, couplings)


def j1j2_hamiltonian(n: int, j2: float = 0.5) -> Any:
    """The Heisenberg Hamiltonian of an open chain with next-nearest neighbours, in Pauli matrices s = (X, Y, Z).

        H = sum_k (s_k . s_(k+1) + j2 s_k . s_(k+2))

    Args:
        n: The number of qubits.
        j2: The ratio J2 / J1. Above about 0.241 the chain dimerizes. At the Majumdar-Ghosh point, 0.5, the ground
            state of an even chain is a product of singlets, with the energy -3 n / 2.

    Returns:
        A quimb MPO.

    Example:
        >>> round(float(np.linalg.eigvalsh(mq.states.j1j2_hamiltonian(6, 0.5).to_dense())[0]), 6)
        -9.0
    """
    raising, z, j2 = np.eye(2, k=1), gell_mann(2)[3].real, checks.number("j2", j2)
    exchange = [(2 * raising, raising.T), (2 * raising.T, raising), (z, z)]
    return _chain_sum(n, exchange + [(j2 * a, np.eye(2), b) for a, b in exchange])


def spin1_heisenberg_hamiltonian(n: int) -> Any:
    """The Heisenberg antiferromagnet on an open chain of spins 1, which is Haldane's chain.

        H = sum_k S_k . S_(k+1)

    Args:
        n: The number of sites. Each has the three levels m = +1, 0, -1, in that order.

    Returns:
        A quimb MPO of rank 5. Its four lowest states differ in their edge spins, and meet as the chain grows.

    Example:
        >>> np.linalg.eigvalsh(mq.states.spin1_heisenberg_hamiltonian(2).to_dense())[:4].round(6).tolist()
        [-2.0, -1.0, -1.0, -1.0]
    """
    return _chain_sum(n, _spin1_exchange())


def aklt_hamiltonian(n: int) -> Any:
    """The Hamiltonian of Affleck, Kennedy, Lieb and Tasaki on an open chain of spins 1.

        H = sum_k (S_k . S_(k+1) + (S_k . S_(k+1))^2 / 3)

    Args:
        n: The number of sites. Each has the three levels m = +1, 0, -1, in that order.

    Returns:
        A quimb MPO, whose ground energy is -2 (n - 1) / 3.

    Example:
        >>> round(float(np.linalg.eigvalsh(mq.states.aklt_hamiltonian(4).to_dense())[0]), 6)
        -2.0
    """
    exchange = _spin1_exchange()
    squared = [(a @ c / 3, b @ d) for (a, b), (c, d) in itertools.product(exchange, repeat=2)]
    return _chain_sum(n, exchange + squared)


def _spin1_exchange() -> list[tuple[Array, Array]]:
    raising, z = np.eye(3, k=1), np.diag([1.0, 0.0, -1.0])
    return [(raising, raising.T), (raising.T, raising), (z, z)]


def _chain_sum(n: int, terms: Sequence[Sequence[Array]]) -> Any:
    """The sum of each term, a product of matrices on consecutive sites, over all its places along the chain."""
    # The bond says whether a term has yet to begin (first), is partly placed, or is complete (last).
    rank, d, inner = 2 + sum(len(term) - 1 for term in terms), len(terms[0][0]), itertools.count(1)
    core = np.zeros((rank, d, d, rank))
    core[0, ..., 0] = core[-1, ..., -1] = np.eye(d)
    for term in terms:
        path = [0, *itertools.islice(inner, len(term) - 1), -1]
        for left, matrix, right in zip(path, term, path[1:]):
            core[left, ..., right] += matrix
    cores = [core] * site_count(n)
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., -1:]
    return bridge.make_mpo(cores)
