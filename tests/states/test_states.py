import networkx as nx
import numpy as np
import oracle
import pytest
import quimb.tensor as qtn
import scipy.linalg

import mpoqst as mq
from mpoqst import states


def chain_sum(n, letters):
    return sum(oracle.pauli(("I" * k + letters).ljust(n, "I")) for k in range(n - len(letters) + 1))


def assert_state(state, vector):
    np.testing.assert_allclose(oracle.matrix_of(state), oracle.matrix_of(vector / np.linalg.norm(vector)), atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 5])
def test_closed_forms(n):
    units = np.eye(2**n)
    assert_state(states.ghz(n, 0.7), units[0] + np.exp(0.7j) * units[-1])
    assert_state(states.ghz_minus(n), units[0] - units[-1])
    assert_state(states.w(n), units[2 ** np.arange(n)].sum(axis=0))
    assert_state(states.hadamard(n), np.ones(2**n))
    assert_state(states.cluster(n), np.array([(-1) ** (x & x >> 1).bit_count() for x in range(2**n)]))


def test_a_graph_state_is_stabilized():
    graph = nx.Graph([(3, 0), (0, 2), (2, 4), (1, 4), (3, 4)])
    rho = oracle.matrix_of(states.graph_state(graph))
    for node in graph:
        string = ["X" if k == node else "Z" if k in graph[node] else "I" for k in range(5)]
        assert np.trace(oracle.pauli(string) @ rho) == pytest.approx(1)


@pytest.mark.parametrize(("n", "g"), [(1, 1.0), (2, 1.0), (7, 1.0), (8, 0.4), (7, -1.5)])
def test_ising_ground_states(n, g):
    hamiltonian = -chain_sum(n, "ZZ") + g * chain_sum(n, "X")
    np.testing.assert_allclose(states.ising_hamiltonian(n, g).to_dense(), hamiltonian, atol=1e-12)
    assert abs(np.vdot(np.linalg.eigh(hamiltonian)[1][:, 0], states.ising_ground_state(n, g).to_dense())) > 1 - 1e-8


def test_xxz_and_a_complex_hamiltonian():
    hamiltonian = chain_sum(6, "XX") + chain_sum(6, "YY") + 0.5 * chain_sum(6, "ZZ")
    assert abs(np.vdot(np.linalg.eigh(hamiltonian)[1][:, 0], states.xxz_ground_state(6, 0.5).to_dense())) > 1 - 1e-8
    twisted = hamiltonian + 0.7 * chain_sum(6, "XY") + 1.3 * chain_sum(6, "Y") + 0.4 * chain_sum(6, "Z")
    found = states.ground_state(qtn.MatrixProductOperator.from_dense(twisted, cutoff=1e-20))
    assert abs(np.vdot(np.linalg.eigh(twisted)[1][:, 0], found.to_dense())) > 1 - 1e-8


@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_the_j1j2_hamiltonian(n):
    expected = sum(chain_sum(n, 2 * letter) - 0.3 * chain_sum(n, f"{letter}I{letter}") for letter in "XYZ")
    np.testing.assert_allclose(states.j1j2_hamiltonian(n, -0.3).to_dense(), expected, atol=1e-12)


def test_the_majumdar_ghosh_state_is_a_product_of_singlets():
    singlet = np.array([0, 1, -1, 0]) / np.sqrt(2)
    found = states.ground_state(states.j1j2_hamiltonian(6, 0.5)).to_dense()
    assert abs(np.vdot(np.kron(np.kron(singlet, singlet), singlet), found)) > 1 - 1e-8


def test_the_spin_1_heisenberg_hamiltonian():
    x, y = np.array([[[0, 1, 0], [1, 0, 1], [0, 1, 0]], [[0, -1j, 0], [1j, 0, -1j], [0, 1j, 0]]]) / np.sqrt(2)
    bond = sum(np.kron(spin, spin) for spin in (x, y, np.diag([1, 0, -1])))
    expected = sum(np.kron(np.kron(np.eye(3**k), bond), np.eye(3 ** (2 - k))) for k in range(3))
    np.testing.assert_allclose(states.spin1_heisenberg_hamiltonian(4).to_dense(), expected, atol=1e-12)


def test_aklt_is_a_ground_state():
    hamiltonian = np.asarray(states.aklt_hamiltonian(4).to_dense())
    assert np.linalg.eigvalsh(hamiltonian)[0] == pytest.approx(-2)
    assert np.trace(hamiltonian @ oracle.matrix_of(states.aklt(4))) == pytest.approx(-2)


@pytest.mark.parametrize("beta", [0, 0.3, 2])
def test_thermal_states(beta):
    hamiltonian = -chain_sum(5, "ZZ") + chain_sum(5, "X") + 0.6 * chain_sum(5, "YZ")
    expected = scipy.linalg.expm(-beta * hamiltonian)
    found = states.thermal_state(qtn.MatrixProductOperator.from_dense(hamiltonian, cutoff=1e-20), beta)
    np.testing.assert_allclose(found.to_dense(), expected / np.trace(expected), atol=1e-8)


def test_a_truncated_thermal_state_is_as_good_as_the_truncated_exact_one():
    hamiltonian = states.ising_hamiltonian(7, 0.8)
    weights = scipy.linalg.expm(-3 * np.asarray(hamiltonian.to_dense()))
    exact = mq.to_coefficients(weights / np.trace(weights))
    found = mq.to_coefficients(states.thermal_state(hamiltonian, 3, rank=10))
    assert found.rank == 10
    assert found.distance(exact) < 1.1 * exact.round(10).distance(exact)


def test_a_thermal_state_is_smooth_where_its_rank_cuts_a_multiplet():
    beta = 1 / 15**0.5  # where the number of squarings changes
    below, at, above = (
        np.asarray(states.thermal_state(states.xxz_hamiltonian(6, step), beta * step, rank=6).to_dense())
        for step in (1 - 1e-6, 1, 1 + 1e-6)
    )
    assert np.linalg.norm(above + below - 2 * at) < 1e-3 * np.linalg.norm(above - below)


def test_noise_channels():
    state, p = states.random_mps(3, seed=0), np.array([0.1, 0.25, 0.4])
    rho = oracle.matrix_of(state)
    dephasing = [[np.sqrt(1 - q / 2) * np.eye(2), np.sqrt(q / 2) * oracle.PAULI["Z"]] for q in p]
    damping = [[np.diag([1, np.sqrt(1 - q)]), np.sqrt(q) * np.eye(2, k=1)] for q in p]
    np.testing.assert_allclose(states.depolarize(state, p).to_dense(), oracle.depolarized(rho, p), atol=1e-13)
    np.testing.assert_allclose(states.dephase(state, p).to_dense(), oracle.channel(rho, dephasing), atol=1e-13)
    np.testing.assert_allclose(states.amplitude_damp(state, p).to_dense(), oracle.channel(rho, damping), atol=1e-13)


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: states.random_mps(4, 3, local_dim=3, seed=seed),
        lambda seed: states.random_mps(4, distribution="uniform", seed=seed),
        lambda seed: states.random_mpdo(4, seed=seed),
        lambda seed: states.random_circuit(5, 3, seed=seed),
    ],
)
def test_random_states_are_complex_states_fixed_by_their_seed(make):
    first, again, other = (oracle.matrix_of(make(seed)) for seed in (0, 0, 1))
    assert oracle.is_state(first)
    assert np.abs(first.imag).max() > 1e-3
    np.testing.assert_array_equal(first, again)
    assert np.abs(first - other).max() > 1e-3


@pytest.mark.parametrize(
    "call",
    [
        lambda: states.ghz(0),
        lambda: states.ghz(2.5),
        lambda: states.depolarize(states.ghz(3), 1.2),
        lambda: states.depolarize(states.ghz(3), [0.1, 0.1]),
        lambda: states.apply_channel(states.ghz(3), [2 * np.eye(2)]),
        lambda: states.ground_state(np.eye(4)),
        lambda: states.random_mps(4, distribution="flat"),
    ],
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(mq.InputError):
        call()
