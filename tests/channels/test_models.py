"""Every model of a channel, under every noise, and all that is computed from one, against the dense oracle."""

import itertools

import channel_oracle as dense
import numpy as np
import oracle
import pytest

import mpoqst as mq
from mpoqst.measurements.maps.process import ProcessOutcomes
from mpoqst.models import LPDO, Bursts, Depolarizing, GateErrors, PauliErrors, Relaxation, RotatedTarget, WhiteNoise
from mpoqst.models.channels import ChannelChain, DenseChannel, RotatedTargetChannel, as_channel
from mpoqst.solvers.likelihood.loss import NegativeLogLikelihood
from mpoqst.solvers.process.projection import trace_preserving

N = 3
KRAUS, UNITARY = dense.noisy_gate(N, seed=0, decay=0.2)
RATES = np.array([0.05, 0.3, 0.12])


def lost(sites, p):
    """The transfer matrix of depolarizing these sites together."""
    return np.diag([1 - p * any(string[k] != "I" for k in sites) for string in dense.strings(N)])


def on_each_site(kraus_by_site):
    return dense.transfer_matrix([oracle.kron(each) for each in itertools.product(*kraus_by_site)])


def with_gate_errors(matrix):
    total, after, before = 0, [0.2, 0.1], [0.05, 0.15]
    for sides in itertools.product(("none", "after", "before"), repeat=2):
        term = matrix
        for k, side in enumerate(sides):
            term = {
                "none": (1 - after[k]) * (1 - before[k]) * term,
                "after": after[k] * lost([k, k + 1], 1) @ term,
                "before": (1 - after[k]) * before[k] * term @ lost([k, k + 1], 1),
            }[side]
        total = total + term
    for k in range(N):
        total = lost([k], RATES[k]) @ total @ lost([k], RATES[::-1][k])
    return total


def with_pauli_errors(matrix):
    for letter, chances in zip("XYZ", (RATES, RATES / 2, RATES[::-1])):
        matrix = (
            on_each_site([[np.sqrt(1 - p) * np.eye(2), np.sqrt(p) * oracle.PAULI[letter]] for p in chances]) @ matrix
        )
    return matrix


NOISES = {
    "local": (lambda m: Depolarizing(m, RATES), lambda r: lost([0], 0.05) @ lost([1], 0.3) @ lost([2], 0.12) @ r),
    "white": (lambda m: WhiteNoise(m, [0.2]), lambda r: lost(range(N), 0.2) @ r),
    "burst": (lambda m: Bursts(m, [0, 0.3, 0, 1, 0, 0]), lambda r: lost([1, 2], 0.3) @ r),
    "decay": (
        lambda m: Relaxation(m, [0, 0.1]),
        lambda r: on_each_site([[np.diag([1, np.sqrt(0.9)]), np.sqrt(0.1) * np.eye(2, k=1)]] * N) @ r,
    ),
    "gates": (lambda m: GateErrors(m, [*RATES, *RATES[::-1], 0.2, 0.1, 0.7, 0.05, 0.15, 0.6]), with_gate_errors),
    "pauli": (lambda m: PauliErrors(m, [*RATES, *RATES / 2, *RATES[::-1]]), with_pauli_errors),
}


def noiseless(form):
    unitary = as_channel(UNITARY)
    if form == "purified":
        errors = [np.array([np.diag([1, np.sqrt(1 - p)]), 1j * np.sqrt(p) * np.eye(2, k=1)]) for p in RATES]
        cores = [
            np.einsum("kpo,aoib->apikb", k, core.reshape(len(core), 2, 2, -1)) for k, core in zip(errors, unitary.ket)
        ]
        model = ChannelChain(LPDO([core.reshape(len(core), 4, 2, -1) for core in cores]))
        return model, on_each_site(errors) @ dense.transfer_matrix([UNITARY])
    if form == "dense":
        return DenseChannel.from_kraus(1.7 * np.array(KRAUS)), dense.transfer_matrix(KRAUS)
    model = unitary if form == "unitary" else RotatedTargetChannel(RotatedTarget(unitary.purification))
    return model, dense.transfer_matrix([UNITARY])


CASES = [(form, noises) for form in ("unitary", "dense") for noises in ("", *NOISES, "gates decay white")]
CASES += [("purified", ""), ("purified", "local"), ("rotated", "gates")]


@pytest.fixture(params=CASES, ids=str)
def pair(request):
    model, matrix = noiseless(request.param[0])
    for name in request.param[1].split():
        model, matrix = NOISES[name][0](model), NOISES[name][1](matrix)
    return model, matrix


def coefficients(operator):
    return oracle.coefficients(operator, N).ravel()


@pytest.fixture(scope="module")
def rows():
    data = mq.simulate_process(KRAUS, 20, 3, seed=0)
    effects = [coefficients(oracle.pauli_effect(basis, bits)) for basis, bits in zip(data.bases, data.outcomes)]
    return data, np.array(effects), np.array([coefficients(dense.input_state(letters)) for letters in data.inputs])


def test_the_likelihood_is_the_dense_one_and_its_gradient_is_right(pair, rows):
    (model, matrix), (data, effects, inputs), rng = pair, rows, np.random.default_rng(0)
    logs = np.log(np.einsum("ms,st,mt->m", effects, matrix, inputs))
    np.testing.assert_allclose(model.log_probabilities(ProcessOutcomes(data)), logs, atol=1e-9)
    loss = NegativeLogLikelihood(ProcessOutcomes(data), model, regularization=1)
    is_used = (loss.first != 0) | (not model.is_free)
    x, direction = (
        loss.first + 0.05 * rng.standard_normal(is_used.shape) * is_used,
        rng.standard_normal(is_used.shape) * is_used,
    )
    point = loss(x)
    remainders = [abs(loss(x + h * direction).loss - point.loss - h * point.gradient @ direction) for h in (1e-4, 1e-5)]
    assert remainders[0] / remainders[1] == pytest.approx(100, rel=0.2)


def test_it_has_the_dense_transfer_matrix_in_any_order_and_is_stored_whole(pair, tmp_path):
    estimate = mq.ProcessEstimate.from_channel(pair[0].normalized())
    estimate.save(tmp_path / "channel.h5")
    loaded = mq.load(tmp_path / "channel.h5")
    assert (type(loaded), loaded.model, loaded.trace_error < 1e-12) == (mq.ProcessEstimate, estimate.model, True)
    np.testing.assert_allclose(loaded.transfer_matrix(), pair[1], atol=1e-12)
    tensor = pair[1].reshape((4,) * 6)
    np.testing.assert_allclose(oracle.contract(loaded.transfer_cores), tensor.transpose(0, 3, 1, 4, 2, 5), atol=1e-12)
    turned = mq.ProcessEstimate.from_channel(loaded._state.permuted([2, 0, 1])).transfer_matrix()
    np.testing.assert_allclose(turned, tensor.transpose(2, 0, 1, 5, 3, 4).reshape(64, 64), atol=1e-12)
    assert loaded.unitarity() == pytest.approx(np.square(pair[1][1:, 1:]).sum() / 63)
    assert loaded.fidelity(UNITARY) == pytest.approx(np.sum(pair[1] * dense.transfer_matrix([UNITARY])) / 64)


def test_a_chain_that_loses_trace_gives_conditional_probabilities_and_says_by_how_much(rows):
    rng, data = np.random.default_rng(1), rows[0]
    cores = [oracle.gaussian(rng, a, 4, 1, b) for a, b in ((1, 2), (2, 3), (3, 1))]
    operator = oracle.contract(cores).reshape((2,) * 6).transpose(0, 2, 4, 1, 3, 5).reshape(8, 8)
    operator, model = operator * np.sqrt(8) / np.linalg.norm(operator), ChannelChain(LPDO.of(cores))
    chances = [
        dense.probability([operator], *row) / np.trace(dense.applied([operator], dense.input_state(row[0]))).real
        for row in zip(data.inputs, data.bases, data.outcomes)
    ]
    np.testing.assert_allclose(model.log_probabilities(ProcessOutcomes(data)), np.log(chances), atol=1e-9)
    error = np.linalg.norm(dense.transfer_matrix([operator])[0] - np.eye(64)[0])
    assert mq.ProcessEstimate.from_channel(model.normalized()).trace_error == pytest.approx(error)
    assert model.violation[0] == pytest.approx(np.log1p(error**2))


def test_a_long_chain_is_moved_to_the_nearest_unitary():
    unitary = as_channel(mq.states.noisy_circuit_channel(20, 2, seed=0).target).gauged()
    x = unitary.parameters
    moved = unitary.with_parameters(x + 2e-3 * np.random.default_rng(0).standard_normal(x.shape) * (x != 0))
    before, after = (mq.ProcessEstimate.from_channel(m.normalized()) for m in (moved, trace_preserving(moved, 1e9)))
    assert after.trace_error < 1.1e-4 < 0.02 < before.trace_error
    assert 1 - after.fidelity(unitary) < 0.7 * (1 - before.fidelity(unitary))


@pytest.fixture(params=["dense", "cores"])
def estimate(request):
    given = mq.ProcessEstimate.from_channel(KRAUS)
    return given if request.param == "dense" else mq.ProcessEstimate.from_channel(given.transfer_cores)


def test_the_forms_of_a_channel(estimate):
    choi = (
        dense.choi_state(KRAUS)
        .reshape((2,) * 12)
        .transpose([k + 6 * half for half in (0, 1) for k in (0, 3, 1, 4, 2, 5)])
    )
    np.testing.assert_allclose(oracle.matrix_of(estimate.choi), choi.reshape(64, 64), atol=1e-12)
    assert len(estimate.kraus()) == 8
    np.testing.assert_allclose(dense.transfer_matrix(estimate.kraus()), dense.transfer_matrix(KRAUS), atol=1e-10)
    rho = oracle.random_state(8, 2, seed=1)
    np.testing.assert_allclose(oracle.matrix_of(estimate.apply(rho)), dense.applied(KRAUS, rho), atol=1e-12)
    reduced = dense.transfer_matrix(KRAUS).reshape((4,) * 6)[:, 0, :, :, 0, :].transpose(1, 0, 3, 2)
    np.testing.assert_allclose(estimate.marginal([2, 0]).transfer_matrix(), reduced.reshape(16, 16), atol=1e-12)


def test_comparisons(estimate):
    other = dense.noisy_gate(N, seed=0, decay=0.4, twist=0.3)[0]
    choi, other_choi = dense.choi_state(KRAUS), dense.choi_state(other)
    assert estimate.fidelity(other) == pytest.approx(oracle.fidelity(choi, other_choi), abs=1e-6)
    assert estimate.distance(other) == pytest.approx(np.linalg.norm(choi - other_choi))
    assert estimate.purity() == pytest.approx(oracle.purity(choi))
    kraus, unitary = dense.noisy_gate(1, seed=3, decay=0.5, twist=0.4)
    states = [dense.input_state(letter) for letter in dense.KETS]  # a 2-design
    mean = np.mean([np.trace(dense.applied(kraus, rho) @ dense.applied([unitary], rho)).real for rho in states])
    assert mq.ProcessEstimate.from_channel(kraus).average_gate_fidelity(unitary) == pytest.approx(mean)


def test_errors_beside_the_intended_gate(estimate):
    errors = [k @ UNITARY.conj().T for k in KRAUS]
    np.testing.assert_allclose(
        estimate.error_channel(UNITARY).transfer_matrix(), dense.transfer_matrix(errors), atol=1e-10
    )
    chances = np.reshape([dense.process_fidelity(errors, oracle.pauli(s)) for s in dense.strings(N)], (4, 4, 4))
    rates = estimate.pauli_error_rates(UNITARY)
    np.testing.assert_allclose(rates.pairs, [chances.sum(axis=2), chances.sum(axis=0)], atol=1e-12)
    np.testing.assert_allclose(rates.sites, [chances.sum(axis=axes) for axes in ((1, 2), (0, 2), (0, 1))], atol=1e-12)
    assert rates.on_sites[2] == pytest.approx(1 - chances[:, :, 0].sum())
    assert rates.on_pairs[0] == pytest.approx(chances[1:, 1:].sum())


def test_the_coherent_share_is_what_the_best_unitary_correction_removes():
    kraus, unitary = dense.noisy_gate(2, seed=1, decay=0.02, twist=0.08)
    vector = np.linalg.eigh(dense.choi_state(kraus))[1][:, -1]
    left, _, right = np.linalg.svd(vector.reshape(4, 4).T)
    before, after = (1 - dense.process_fidelity(kraus, u) for u in (unitary, left @ right))
    assert 0.2 < 1 - after / before < 0.8
    assert mq.ProcessEstimate.from_channel(kraus).coherent_share(unitary) == pytest.approx(1 - after / before, abs=0.02)
    assert mq.ProcessEstimate.from_channel(dense.noisy_gate(2, 1, 0, 0.1)[0]).coherent_share(unitary) == pytest.approx(
        1
    )


def test_the_noisy_circuit_is_the_same_as_a_channel_and_as_a_state():
    keywords = {"gate": "iswap", "gate_error": 0.1, "damping": [0.1, 0.2, 0.05], "rotation_error": 0.2, "seed": 4}
    gate, device = mq.states.noisy_circuit_channel(3, 3, **keywords), mq.states.noisy_circuit(3, 3, **keywords)
    for channel, state in zip(gate, device):
        output = mq.ProcessEstimate.from_channel(channel).apply(np.eye(8)[0])
        np.testing.assert_allclose(oracle.matrix_of(output), oracle.matrix_of(state), atol=1e-10)
    np.testing.assert_allclose(gate.target.to_dense() @ gate.target.to_dense().conj().T, np.eye(8), atol=1e-10)


def test_circuits_and_objects_of_frameworks_keep_their_order_of_qubits():
    import quimb.tensor as qtn
    from qiskit import QuantumCircuit, quantum_info

    ours, theirs = qtn.Circuit(3), QuantumCircuit(3)
    for circuit in (ours, theirs):
        circuit.rx(0.3, 0), circuit.ry(0.9, 2), circuit.cx(2, 0), circuit.t(0), circuit.ccx(0, 2, 1), circuit.s(1)
    theirs.barrier()
    matrix = quantum_info.Operator(theirs).reverse_qargs().data
    mpo = qtn.MatrixProductOperator.from_dense(matrix, cutoff=0)
    for value in (ours, theirs, mpo, quantum_info.Operator(theirs), quantum_info.Chi(theirs)):
        np.testing.assert_allclose(
            mq.ProcessEstimate.from_channel(value).transfer_matrix(), dense.transfer_matrix([matrix]), atol=1e-9
        )
    estimate, rho = mq.ProcessEstimate.from_channel(KRAUS), oracle.random_state(8, 2, seed=2)
    for form in ("choi", "ptm", "kraus", "superop", "chi"):
        output = quantum_info.DensityMatrix(rho).reverse_qargs().evolve(estimate.to_qiskit(form))
        np.testing.assert_allclose(output.reverse_qargs().data, dense.applied(KRAUS, rho), atol=1e-7)
        assert estimate.distance(estimate.to_qiskit(form)) < 1e-6


def test_a_long_circuit_becomes_an_mpo_without_a_dense_matrix():
    from qiskit import QuantumCircuit

    circuit, other = QuantumCircuit(60), QuantumCircuit(60)
    for k in range(0, 60, 2):
        circuit.cz(k, k + 1), other.cz(k + 1, k)
    other.rz(0.4, 31)
    assert mq.ProcessEstimate.from_channel(circuit).fidelity(other) == pytest.approx(np.cos(0.2) ** 2)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (np.diag([1, 0.5]), "not unitary"),
        (KRAUS[:1], "does not preserve the trace"),
        (np.eye(3), "no power of 2"),
        (np.ones(4) / 2, "square matrix"),
        ("cnot", "got str"),
        (lambda: mq.states.ghz(3), "is a state"),
        (lambda: mq.ProcessEstimate.from_channel(KRAUS).choi, "not unitary"),
        (lambda: [core.swapaxes(1, 2) for core in mq.ProcessEstimate.from_channel(KRAUS).transfer_cores], "out, in"),
    ],
)
def test_what_is_no_channel_is_refused(value, cause):
    with pytest.raises(mq.InputError, match=cause):
        mq.ProcessEstimate.from_channel(value() if callable(value) else value)
