import dataclasses

import networkx as nx
import numpy as np
import oracle
import pytest
import scipy.linalg

import mpoqst as mq
from mpoqst.estimate.sandwiches import sandwiches
from mpoqst.models import DenseFactor, TrainState, WhiteNoise, as_state

X, Z = oracle.PAULI["X"], oracle.PAULI["Z"]


def mapped(state, target):
    estimate = mq.Estimate.from_state(state)
    parts = estimate.error_map(target)
    assert parts.shape == (estimate.n_sites,)
    assert parts.min() >= 0
    assert parts.sum() == pytest.approx(1 - estimate.fidelity(target), abs=1e-12)
    return parts


def rotated(state, unitaries):
    kraus = [[unitaries.get(site, np.eye(2))] for site in range(state.L)]
    return mq.states.apply_channel(state, kraus)


@pytest.mark.parametrize("form", ["dense", "train", "ket", "white"])
def test_sandwiches_agree_with_the_oracle(form):
    n, rng = 8 if form == "ket" else 4, np.random.default_rng(0)
    psi, other = oracle.random_vector(2**n, 1), oracle.random_vector(2**n, 2)
    rho = oracle.matrix_of(other) if form == "ket" else oracle.random_state(2**n, 3, 3)
    state = as_state(other if form == "ket" else rho)
    if form == "train":
        state = TrainState(state.train)
    if form == "white":
        state, rho = WhiteNoise(state, [0.3]), 0.7 * rho + 0.3 * np.eye(2**n) / 2**n
    windows = [(2,), (1, 2), (3, 0), (0, 2)]
    for window, (matrix, log) in zip(windows, sandwiches(state, as_state(psi).ket, windows)):
        sides = oracle.gaussian(rng, 2, len(window), 2, 2)
        a, b = (oracle.kron([dict(zip(window, side)).get(k, np.eye(2)) for k in range(n)]) @ psi for side in sides)
        first, second = (oracle.kron([factor.ravel() for factor in side]) for side in sides)
        assert first.conj() @ matrix @ second * np.exp(log) == pytest.approx(a.conj() @ rho @ b)


@pytest.mark.parametrize("d", [2, 3])
def test_independent_errors_on_a_product_state_are_shared_by_their_logarithms(d):
    vectors = [oracle.random_vector(d, seed) for seed in range(3)]
    locals_ = [0.8 * oracle.matrix_of(v) + 0.2 * oracle.random_state(d, 1, k) for k, v in enumerate(vectors, 5)]
    logs = np.log([(v.conj() @ rho @ v).real for v, rho in zip(vectors, locals_)])
    parts = mq.Estimate.from_state(oracle.kron(locals_), d).error_map(oracle.kron(vectors))
    np.testing.assert_allclose(parts, -np.expm1(logs.sum()) * logs / logs.sum(), atol=1e-10)


def test_weak_noise_on_an_entangled_state_gives_each_site_the_infidelity_that_it_alone_would_cause():
    psi, strengths = oracle.matrix_of(target := mq.states.random_mps(6, 3, seed=0)), np.array([1, 6, 2, 3, 9, 1]) * 1e-4
    alone = [1 - np.vdot(psi, oracle.depolarized(psi, strengths * row)).real for row in np.eye(6)]
    np.testing.assert_allclose(mapped(oracle.depolarized(psi, strengths), target), alone, rtol=0.02)


def test_the_map_does_not_depend_on_the_form_of_the_state_or_the_target():
    state, target = mq.states.noisy_circuit(6, 3, gate_error=0.05, rotation_error=0.1, seed=0)
    expected, order = mapped(state, target), (3, 0, 5, 1, 4, 2)
    for form in (as_state(state), DenseFactor.of(as_state(state))):
        reordered = dataclasses.replace(mq.Estimate.from_state(form.permuted(order)), order=order)
        np.testing.assert_allclose(mapped(form, target), expected, atol=1e-5)
        np.testing.assert_allclose(reordered.error_map(target), expected, atol=1e-5)
    for same in (oracle.matrix_of(target), mq.to_coefficients(target), mq.Estimate.from_state(target)):
        np.testing.assert_allclose(mapped(state, same), expected, atol=1e-8)


def test_a_dense_state_of_14_qubits_needs_no_matrix():
    psi = oracle.random_vector(2**14, 0)
    flipped = np.flip(psi.reshape((2,) * 14), 9).ravel()
    assert mapped(DenseFactor(np.transpose([3 * psi, flipped])), psi)[9] == pytest.approx(0.1, abs=1e-3)


@pytest.mark.parametrize(
    ("make", "gate"),
    [
        (lambda bad: mq.states.noisy_graph_state(nx.path_graph(30), qubit_error=0.004, faulty_gates=bad), (11, 12)),
        (lambda bad: mq.states.noisy_graph_state(nx.cycle_graph(10), faulty_gates=bad), (0, 9)),
        (lambda bad: mq.states.noisy_graph_state(nx.grid_2d_graph(4, 2), faulty_gates=bad), (3, 5)),
        (lambda bad: mq.states.noisy_circuit(12, 3, faulty_gates=bad, seed=0), (7, 8)),
        (lambda bad: mq.states.noisy_ghz(16, faulty_gates=bad), (10, 11)),
    ],
    ids=["cluster", "ring", "grid", "brickwork", "GHZ tree"],
)
def test_the_map_peaks_on_a_bad_gate(make, gate):
    parts = mapped(*make({gate: 0.1}))
    assert parts.argmax() in gate
    assert parts.max() > 2 * np.median(parts)


def test_a_fit_finds_the_bad_gate_of_a_cluster():
    state, target = mq.states.noisy_graph_state(nx.path_graph(30), qubit_error=0.004, faulty_gates={(17, 18): 0.1})
    data = mq.simulate_shots(state, 30_000, seed=0, n_settings=1000)
    estimate = mq.reconstruct(data, mq.solvers.Likelihood(2, 1, depolarized=True), seed=0, diagnostics=False)
    assert estimate.error_map(target).argmax() in (16, 17, 18, 19)


def test_coherent_errors_are_found_even_at_no_fidelity():
    target = mq.states.random_mps(10, 4, seed=0)
    axes = np.linalg.eigh(mq.Estimate.from_state(target).reduced_state([6]))[1]
    for unitary in (scipy.linalg.expm(-0.1j * X), axes @ X @ axes.conj().T):
        parts = mapped(rotated(target, {6: unitary}), target)
        assert parts[6] > 0.95 * parts.sum()
    assert parts.sum() == pytest.approx(1)
    cluster = mq.states.cluster(12)
    assert mapped(rotated(cluster, {3: Z, 8: Z}), cluster)[[3, 8]].min() > 0.35


def test_a_missing_gate_and_an_error_that_only_a_pair_shows():
    cluster, graph = mq.states.cluster(12), nx.path_graph(12)
    graph.remove_edge(5, 6)
    np.testing.assert_allclose(mapped(mq.states.graph_state(graph), cluster)[5:7], 0.375, atol=1e-4)
    parts = mapped(cluster.gate_split(scipy.linalg.expm(-0.2j * np.kron(Z, Z)), (5, 6)), cluster)
    np.testing.assert_allclose(parts[4:8] / parts.sum(), np.array([1, 2, 2, 1]) / 6, atol=1e-3)


def test_even_noise_gives_a_flat_map_and_none_gives_zeros():
    target, ghz = mq.states.random_mps(12, 4, seed=1), mq.states.ghz(12)
    for parts in (mapped(mq.states.add_white_noise(target, 0.3), target), mapped(mq.states.dephased_ghz(12)[0], ghz)):
        np.testing.assert_allclose(parts, parts.mean(), rtol=0.02)
    parts = mapped(mq.states.depolarize(ghz, 0.02), ghz)
    np.testing.assert_allclose(parts, parts.mean(), rtol=1e-6)
    assert not mapped(target, target).any()


def test_a_long_chain_is_mapped_at_a_fidelity_of_1e_minus_30():
    target, strengths = mq.states.cluster(250), np.where(np.arange(250) == 100, 0.8, 0.33)
    state = mq.states.depolarize(target, strengths)
    assert mq.Estimate.from_state(state).fidelity(target) < 1e-28
    parts = mapped(state, target)
    assert parts[100] > 2 * np.median(parts)


def test_one_site_and_a_mixed_target():
    assert mapped(np.diag([0.9, 0.1]), np.array([1, 0])) == pytest.approx([0.1])
    with pytest.raises(mq.InputError, match="needs a pure target"):
        mq.Estimate.from_state(mq.states.ghz(3)).error_map(np.eye(8))
