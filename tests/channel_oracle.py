"""Small dense channels by their Kraus operators, the slow and obvious way. It imports nothing from the product."""

import itertools

import numpy as np
import oracle
import scipy.linalg

KETS = {"0": [1, 0], "1": [0, 1], "+": [1, 1], "-": [1, -1], "r": [1, 1j], "l": [1, -1j]}


def input_state(letters):
    ket = oracle.kron([np.array(KETS[letter]) / np.linalg.norm(KETS[letter]) for letter in letters])
    return np.outer(ket, ket.conj())


def applied(kraus, rho):
    return sum(k @ rho @ k.conj().T for k in kraus)


def strings(n):
    return ["".join(letters) for letters in itertools.product("IXYZ", repeat=n)]


def transfer_matrix(kraus):
    paulis = np.array([oracle.pauli(string) for string in strings(len(kraus[0]).bit_length() - 1)])
    return np.einsum("sij,tji->st", paulis, np.array([applied(kraus, p) for p in paulis])).real / len(kraus[0])


def choi_state(kraus):
    """All the inputs first, then all the outputs."""
    units = np.eye(len(kraus[0]))
    return sum(np.kron(np.outer(i, j), applied(kraus, np.outer(i, j))) for i in units for j in units) / len(units)


def process_fidelity(kraus, unitary):
    return sum(abs(np.trace(unitary.conj().T @ k)) ** 2 for k in kraus) / len(unitary) ** 2


def probability(kraus, letters, basis, bits):
    return np.trace(oracle.pauli_effect(basis, bits) @ applied(kraus, input_state(letters))).real


def noisy_gate(n, seed, decay=0.06, twist=0.1):
    """Kraus operators that are complex, not unital and different on every site, and the unitary that was meant."""
    rng, unitary = np.random.default_rng(seed), np.eye(2**n)
    for k in range(n - 1):
        unitary = oracle.kron([np.eye(2**k), oracle.random_unitary(4, rng), np.eye(2 ** (n - k - 2))]) @ unitary
    unitary, by_site = unitary @ oracle.kron([oracle.random_unitary(2, rng) for _ in range(n)]), []
    for p in decay * np.linspace(0.4, 1.6, n):
        axis, (x, y, z) = oracle.random_unitary(2, rng), twist * rng.standard_normal(3)
        turn = scipy.linalg.expm(-0.5j * (x * oracle.PAULI["X"] + y * oracle.PAULI["Y"] + z * oracle.PAULI["Z"]))
        by_site.append(
            [turn @ axis @ k @ axis.conj().T for k in (np.diag([1, np.sqrt(1 - p)]), np.sqrt(p) * np.eye(2, k=1))]
        )
    return [oracle.kron(errors) @ unitary for errors in itertools.product(*by_site)], unitary


def counts(kraus, shots, seed, inputs="01+r"):
    """{input: {basis: {outcome: count}}} for every input and Pauli basis."""
    n, rng = len(kraus[0]).bit_length() - 1, np.random.default_rng(seed)
    return {
        "".join(letters): oracle.pauli_counts(applied(kraus, input_state(letters)), shots, rng)
        for letters in itertools.product(inputs, repeat=n)
    }


def relative_error(found, kraus):
    return np.linalg.norm(found - transfer_matrix(kraus)) / np.linalg.norm(transfer_matrix(kraus))
