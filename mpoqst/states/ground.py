"""Ground states by quimb's DMRG."""

from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Seed
from mpoqst._support.limits import MAX_RANK
from mpoqst.models.convert import operator_cores
from mpoqst.models.eigen import dmrg
from mpoqst.states.exact import normalized_mps
from mpoqst.states.hamiltonians import ising_hamiltonian, xxz_hamiltonian
from mpoqst.tt import cores as chain


def ground_state(hamiltonian: Any, bond_dim: int = 16, *, seed: Seed = 0) -> Any:
    """The ground state of a Hermitian MPO or sum of Pauli strings, as an MPS. Warns if DMRG does not converge."""
    cores = operator_cores(hamiltonian)
    rng, d = checks.generator(seed), cores[0].shape[1]
    ranks = chain.feasible_ranks(len(cores), d, min(_checked(bond_dim), 8))
    return normalized_mps(dmrg(cores, [rng.standard_normal((a, d, b)) for a, b in zip(ranks, ranks[1:])], bond_dim))


def ising_ground_state(n: int, g: float = 1.0, bond_dim: int = 16) -> Any:
    """The ground state of -sum Z Z + g sum X. In the ordered phase it is the one of definite parity, a cat state."""
    cores = operator_cores(ising_hamiltonian(n, g))
    along_field = np.array([1.0, -1.0 if g >= 0 else 1.0])
    ket = dmrg(cores, [along_field[None, :, None]] * n, _checked(bond_dim))
    if bond_dim == 1:
        return normalized_mps(ket)
    # Deep in the ordered phase the two parities are degenerate to rounding error, and DMRG may mix them.
    flipped = [along_field[1] * core[:, ::-1] for core in ket]
    return normalized_mps(chain.truncate(chain.add(ket, flipped), bond_dim, 1e-8).cores)


def xxz_ground_state(n: int, delta: float = 1.0, bond_dim: int = 16) -> Any:
    """The ground state of sum (X X + Y Y + delta Z Z)."""
    return ground_state(xxz_hamiltonian(n, delta), bond_dim)


def _checked(bond_dim: int) -> int:
    return checks.integer("bond_dim", bond_dim, 1, MAX_RANK)
