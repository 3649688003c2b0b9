"""The default fit of a channel, its named solvers, and its account of trust."""

import channel_oracle as dense
import numpy as np
import oracle
import pytest
from helpers import codes
from qiskit import QuantumCircuit

import mpoqst as mq
from mpoqst.solvers import Auto, ProcessLikelihood, ProcessMLE

KRAUS, UNITARY = dense.noisy_gate(2, seed=1)
GATE = mq.ProcessData.from_counts(dense.counts(KRAUS, 1000, seed=0))
DEVICE = mq.states.noisy_circuit_channel(8, 2, gate_error=0.02, faulty_gates={(3, 4): 0.1}, seed=3)
LAYER = mq.simulate_process(DEVICE.channel, 600, 40, seed=0)


def error(estimate, device=DEVICE):
    return estimate.fidelity(device.target) - mq.ProcessEstimate.from_channel(device.channel).fidelity(device.target)


def circuit(n, pairs):
    made = QuantumCircuit(n)
    for k, pair in enumerate(pairs):
        made.rx(0.4 * k, pair[0]), made.cx(*pair)
    return made


@pytest.fixture(scope="module")
def layer():
    return mq.reconstruct(LAYER, seed=0)


@pytest.mark.parametrize(("n", "shots"), [(1, 20_000), (2, 3000)])
def test_a_small_channel_is_exactly_physical_and_its_interval_holds(n, shots):
    kraus, unitary = dense.noisy_gate(n, seed=2, decay=0.1)
    estimate = mq.reconstruct(data := mq.ProcessData.from_counts(dense.counts(kraus, shots, seed=0)), seed=0)
    assert (dense.relative_error(estimate.transfer_matrix(), kraus) < 0.02, estimate.warnings) == (True, ())
    assert (estimate.status, estimate.trace_error < 1e-12) == ("converged", True)
    assert oracle.is_state(oracle.matrix_of(estimate.choi))
    interval = mq.bootstrap(estimate, data, 12, seed=0).interval(lambda channel: channel.fidelity(unitary))
    assert interval.high - 0.02 < interval.low < dense.process_fidelity(kraus, unitary) < interval.high


def test_the_kraus_rank_is_chosen():
    rng = np.random.default_rng(0)
    for rank in (1, 4, 16):
        kraus = oracle.random_unitary(4 * rank, rng)[:, :4].reshape(rank, 4, 4)
        estimate = mq.reconstruct(mq.simulate_process(kraus, None, 2000, seed=0), seed=0)
        assert (estimate.settings["kraus_rank"], estimate.distance(kraus) < 0.04) == (rank, True)


def test_a_noisy_layer_from_nothing(layer):
    assert (layer.distance(DEVICE.channel, relative=True) < 0.12, abs(error(layer)) < 0.03) == (True, True)
    assert (layer.status, layer.warnings, layer.trace_error < 2e-4) == ("converged", (), True)
    assert sum(model.chosen for model in layer.models) == 1 < len(layer.history)
    assert layer.pauli_error_rates(DEVICE.target).on_pairs.argmax() == layer.pauli_error_rates().on_pairs.argmax() == 3


def test_its_interval_holds_after_saving(layer, tmp_path):
    layer.save(tmp_path / "layer.h5")
    interval = mq.bootstrap(mq.load(tmp_path / "layer.h5"), LAYER, 6, seed=0).interval(
        lambda e: e.fidelity(DEVICE.target)
    )
    assert interval.high - 0.12 < interval.low < layer.fidelity(DEVICE.target) - error(layer) < interval.high


def test_a_fit_that_is_stopped_and_resumed_gives_the_same(layer, tmp_path):
    def stop(progress):
        return progress.iteration == 2 * len(layer.history) // 3

    stopped = mq.reconstruct(LAYER, seed=0, checkpoint=tmp_path / "c.h5", callback=stop)
    assert (type(stopped), "not_converged" in codes(stopped)) == (mq.ProcessEstimate, True)
    assert mq.reconstruct(LAYER, checkpoint=tmp_path / "c.h5").distance(layer) < 1e-5


def test_a_right_target_wins_and_a_wrong_one_loses():
    gate = mq.states.noisy_circuit_channel(6, 2, rotation_error=0, gate_error=0.03, seed=0)
    data, other = (
        mq.simulate_process(gate.channel, 500, 20, seed=0),
        mq.states.noisy_circuit_channel(6, 2, seed=1).target,
    )
    right, wrong = (mq.reconstruct(data, target=target, seed=0) for target in (gate.target, other))
    assert (right.model.startswith("target"), wrong.model.startswith("unitary")) == (True, True)
    assert right.distance(gate.channel) < wrong.distance(gate.channel) < 0.15
    assert all(replica.model.startswith("target") for replica in mq.bootstrap(right, data, 3, seed=0).replicas)


def test_four_qubits_with_few_shots_get_a_chain_that_ends_exactly_trace_preserving():
    gate = mq.states.noisy_circuit_channel(4, 2, seed=0)
    estimate = mq.reconstruct(data := mq.simulate_process(gate.channel, 5000, 1, seed=0), seed=0)
    assert (estimate.method, estimate.trace_error < 1e-12) == ("processlikelihood", True)
    assert estimate.distance(gate.channel) < 0.13
    interval = mq.bootstrap(estimate, data, 4, seed=0).interval(lambda e: e.fidelity(gate.target))
    assert 0.85 < interval.low < mq.ProcessEstimate.from_channel(gate.channel).fidelity(gate.target) < interval.high


def test_noise_that_no_few_parameters_describe_gets_kraus_operators():
    gate = mq.states.noisy_circuit_channel(6, 1, damping=[0.3, 0, 0.1, 0, 0.5, 0.2], seed=0)
    estimate = mq.reconstruct(mq.simulate_process(gate.channel, 1000, 20, seed=0), Auto(max_bond_dim=2), seed=0)
    assert (estimate.model.startswith("purified"), estimate.trace_error < 2e-3) == (True, True)
    assert (estimate.distance(gate.channel, relative=True) < 0.2, abs(error(estimate, gate)) < 0.03) == (True, True)


def test_a_missing_gate_warns_and_the_advice_works():
    made = circuit(6, [(0, 5), (1, 4), (2, 3)])
    data = mq.simulate_process(made, 500, 20, seed=0)
    assert "underfit" in codes(mq.reconstruct(data, ProcessLikelihood(2, noise="depolarized"), seed=0))
    ordered = mq.reconstruct(data, Auto(max_bond_dim=2), order=[0, 5, 1, 4, 2, 3], seed=0)
    assert (ordered.warnings, ordered.fidelity(made) > 0.98) == ((), True)
    assert (
        mq.ProcessEstimate.from_channel(ordered.marginal([0, 5]).transfer_cores).fidelity(circuit(2, [(0, 1)])) > 0.99
    )


def test_single_shots_also_show_a_missing_gate():
    data = mq.simulate_process(circuit(6, [(0, 5)]), 20_000, 1, seed=0)
    assert "underfit" in codes(mq.reconstruct(data, ProcessLikelihood(1, noise="depolarized"), seed=0))


@pytest.mark.parametrize(
    ("keeps", "cause"),
    [
        (lambda letters, basis: letters[1] != "r", "inputs of site 1 span only 3"),
        (lambda letters, basis: basis[0] != "Y", "bases of site 0 span only 3"),
        (lambda letters, basis: (letters[0], basis[0]) != ("r", "X"), "span only 15 of 16"),
        (lambda letters, basis: letters[0] == letters[1], "entries of the transfer matrix"),
    ],
)
def test_settings_that_do_not_span_are_unidentified(keeps, cause):
    data = GATE.rows(np.array([keeps(*setting) for setting in zip(GATE.inputs, GATE.bases)]))
    assert any(code == "unidentified" and cause in text for code, text in mq.reconstruct(data, seed=0).warnings)


def test_a_channel_of_full_rank_needs_nearly_all_settings():
    kraus = oracle.random_unitary(512, np.random.default_rng(0))[:, :8].reshape(64, 8, 8)
    estimate = mq.reconstruct(mq.simulate_process(kraus, 200, 3000, seed=0), ProcessMLE(tolerance=0.02), seed=0)
    assert any("independent numbers" in warning.message for warning in estimate.warnings)


def test_too_few_shots_and_a_chain_that_is_no_channel_warn():
    assert codes(mq.reconstruct(mq.simulate_process(KRAUS, 4, 1, seed=0), seed=0)) == {"unidentified"}
    assert codes(mq.reconstruct(mq.simulate_process(dense.noisy_gate(1, 0)[0], None, 3, seed=0), seed=0)) == {
        "noise_floor"
    }
    early = mq.reconstruct(LAYER, ProcessLikelihood(2), seed=0, callback=lambda progress: progress.iteration == 2)
    assert (early.trace_error > 0.01, "not_trace_preserving" in codes(early)) == (True, True)


def test_any_inputs_and_any_measurement():
    rng, effects = np.random.default_rng(0), oracle.sic_effects()
    states = np.array([[oracle.random_state(2, 1 + k % 2, 10 * site + k) for k in range(7)] for site in range(2)])
    rows = [(inputs, outcomes) for inputs in np.ndindex(7, 7) for outcomes in np.ndindex(4, 4)]
    chances = [
        np.trace(oracle.kron(effects[list(outcomes)]) @ dense.applied(KRAUS, oracle.kron(states[[0, 1], inputs]))).real
        for inputs, outcomes in rows
    ]
    counts = rng.multinomial(200_000, np.reshape(chances, (49, 16))).ravel()
    inputs, outcomes = np.array(rows).swapaxes(0, 1)
    data = mq.ProcessData.from_states(states, inputs, effects, None, outcomes, counts)
    for each in (data, data.merge(GATE)):
        assert dense.relative_error(mq.reconstruct(each, seed=0).transfer_matrix(), KRAUS) < 0.03
    with pytest.raises(mq.InputError, match="no letters"):
        _ = data.inputs


def test_a_qutrit_gate():
    rng, povm = np.random.default_rng(0), mq.POVM.pauli(3)
    kraus, kets = oracle.random_unitary(6, rng)[:, :3].reshape(2, 3, 3), [oracle.random_vector(3, k) for k in range(14)]
    outputs = [dense.applied(kraus, np.outer(ket, ket.conj())) for ket in kets]
    chances = np.einsum("skij,pji->psk", povm.effects[0], outputs).real
    rows = np.indices(chances.shape).reshape(3, -1, 1)
    data = mq.ProcessData.from_states(kets, rows[0], povm, rows[1], rows[2], rng.multinomial(5000, chances).ravel())
    assert mq.reconstruct(data, seed=0).distance(kraus) < 0.03


def test_errors_of_readout_and_inputs_are_undone():
    readout, rng = mq.Readout.from_error_rates([0.03, 0.01], [0.06, 0.1]), np.random.default_rng(0)
    # Each input is made from a ground state that is 4% excited, and + is turned 0.2 rad too far.
    made = {letter: 0.92 * dense.input_state(letter) + 0.04 * np.eye(2) for letter in "01+r"}
    made["+"] = np.eye(2) / 2 + 0.46 * (np.cos(0.2) * oracle.PAULI["X"] - np.sin(0.2) * oracle.PAULI["Z"])

    def measured(kraus):
        counts = {}
        for letters in sorted(set(GATE.inputs)):
            counts[letters] = oracle.pauli_counts(
                dense.applied(kraus, oracle.kron([made[k] for k in letters])), 10**7, rng
            )
            for basis, seen in counts[letters].items():
                misread = oracle.kron(readout.confusion) @ [seen.get(bits, 0) for bits in ("00", "01", "10", "11")]
                counts[letters][basis] = dict(zip(("00", "01", "10", "11"), rng.multinomial(20_000, misread / 1e7)))
        return mq.ProcessData.from_counts(counts)

    data, calibration = measured(KRAUS), measured([np.eye(4)])
    errors = [
        dense.relative_error(mq.reconstruct(each, seed=0).transfer_matrix(), KRAUS)
        for each in (data, data.with_readout(readout), data.with_calibration(calibration, readout))
    ]
    assert errors[0] > errors[1] > 0.1 > 0.015 > errors[2]
    # Alone, a calibration blames the readout for the ground state's error. An identity still comes out as one.
    assert mq.reconstruct(calibration.with_calibration(calibration), seed=0).fidelity(np.eye(4)) > 0.99


def test_simulated_shots_have_the_dense_probabilities():
    kraus, readout = (
        dense.noisy_gate(3, seed=0, decay=0.3)[0],
        mq.Readout.from_error_rates([0.1, 0, 0.02], [0, 0.2, 0.1]),
    )
    data = mq.simulate_process(kraus, 30, 2000, seed=0, readout=readout)
    bits, statistic = list(np.ndindex(2, 2, 2)), 0
    for setting in set(zip(data.inputs, data.bases)):
        expected = 2000 * oracle.kron(readout.confusion) @ [dense.probability(kraus, *setting, row) for row in bits]
        is_its = np.array([row == setting for row in zip(data.inputs, data.bases)])
        statistic += np.sum(
            (np.bincount(data.outcomes[is_its] @ [4, 2, 1], data.counts[is_its], 8) - expected) ** 2 / expected
        )
    assert (data.n_settings, data.n_shots) == (30, 60_000)
    assert statistic == pytest.approx(30 * 7, abs=4 * np.sqrt(2 * 30 * 7))


def test_select_and_merge():
    turned = GATE.select([1, 0])
    assert (turned.inputs[5], turned.bases[5]) == (GATE.inputs[5][::-1], GATE.bases[5][::-1])
    other = mq.simulate_process(KRAUS, None, 10, seed=0)
    merged = GATE.merge(other)
    assert (merged.n_settings, merged.n_shots, merged.inputs) == (324, 147_240, GATE.inputs + other.inputs)


@pytest.mark.parametrize("solver", [ProcessMLE(), ProcessMLE(4), ProcessLikelihood(4, 2, noise=None), "processmle"])
def test_named_solvers_from_nothing_and_from_a_start(solver):
    for init in (None, UNITARY, KRAUS):
        assert dense.relative_error(mq.reconstruct(GATE, solver, init=init, seed=0).transfer_matrix(), KRAUS) < 0.05


def test_noise_that_is_too_dear_for_all_shots_is_fitted_on_some(monkeypatch):
    monkeypatch.setattr("mpoqst.solvers.process.solvers._MOST_WORK", 1)
    monkeypatch.setattr("mpoqst.solvers.process.solvers._FEWEST_ROWS", 4000)
    assert abs(error(mq.reconstruct(LAYER, ProcessLikelihood(3), init=DEVICE.target, seed=0))) < 0.05


SHOTS = mq.simulate_shots(mq.states.ghz(2), 100, seed=0)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mq.reconstruct(GATE, "densemle"), "this is a channel; use ProcessLikelihood or ProcessMLE"),
        (lambda: mq.reconstruct(SHOTS, ProcessMLE()), "this is a state"),
        (lambda: mq.reconstruct(GATE, target=mq.states.ghz(2)), "target is a state"),
        (lambda: mq.reconstruct(SHOTS, target=mq.ProcessEstimate.from_channel(KRAUS)), "target is a channel"),
        (lambda: mq.reconstruct(GATE, target=np.eye(8)), "target has 3 sites"),
        (lambda: mq.reconstruct(GATE, ProcessLikelihood(core="target")), "target="),
        (lambda: mq.reconstruct(mq.simulate_process(circuit(12, []), 5, 1), "processmle"), "Use ProcessLikelihood"),
        (lambda: mq.bootstrap(mq.reconstruct(SHOTS), GATE), "one is of a channel"),
        (lambda: mq.reconstruct(SHOTS, mq.solvers.Likelihood(2, 1, noise="gate errors")), "acts on channels"),
        (lambda: mq.Shadows(GATE), "ProcessData"),
        (lambda: mq.direct_fidelity(GATE, UNITARY), "ProcessData"),
        (lambda: GATE.merge(SHOTS), "differ in kind"),
        (lambda: mq.ProcessData.from_pauli(["0x"], ["XY"], [[0, 1]]), "unknown letter 'x'"),
        (lambda: mq.ProcessData.from_pauli(["0"], ["XY"], [[0, 1]]), "inputs have shape"),
        (lambda: mq.ProcessData.from_counts({"XY": {"01": 3}}), "inputs to bases"),
        (lambda: mq.ProcessData.from_states([np.eye(2)], [[0]], mq.POVM.sic(), None, [[0]]), "unit trace"),
        (lambda: GATE.with_readout(mq.Readout.from_error_rates(0.1)).with_calibration(GATE), "already folded"),
        (
            lambda: GATE.with_calibration(GATE.rows(np.array([set(s) <= set("+r") for s in GATE.inputs]))),
            "Add the inputs",
        ),
        (lambda: mq.ProcessEstimate.from_channel(KRAUS).error_channel(KRAUS), "must be unitary"),
    ],
)
def test_bad_requests_name_their_cause(call, cause):
    with pytest.raises(mq.InputError, match=cause):
        call()
