"""Whatever stands in the place of one argument, a public call gives a result or an InputError."""

import inspect

import networkx as nx
import numpy as np
import pytest

import mpoqst as mq
from mpoqst.inference.registry import SOLVERS

BAD = [
    None,
    "x",
    -1,
    0,
    2.5,
    1j,
    10**400,
    float("nan"),
    object(),
    [],
    [None],
    [[0, 1], [0]],
    {"a": 1},
    np.array(1),
    np.array([0.5, 2.0]),
    np.zeros((2, 3)),
]

KET = np.array([1, 0, 0, 1j]) / np.sqrt(2)
KNOWN, TRAIN = mq.Estimate.from_state(KET), mq.to_coefficients(KET)
SHOTS = mq.simulate_shots(KET, 90, bases="all", seed=0)
VALUES = mq.simulate_expectations(KET, 10, shots=100, seed=0)
POVM, GLOBAL = mq.POVM.pauli(), mq.GlobalPOVM.sic(1)
READOUT = mq.Readout.from_error_rates([0.1, 0.1])
ISING, RNG, BITS = mq.states.ising_hamiltonian(2), np.random.default_rng(0), [[0, 1]]
SHADOWS, EYES = mq.Shadows(SHOTS), np.tile(np.eye(2), (1, 2, 1, 1))
GATE, X = mq.simulate_process(np.eye(2), None, 5, seed=0), np.eye(2)[::-1]
CHANNEL = mq.ProcessEstimate.from_channel(X)

# Each function with valid values for its required arguments.
CALLS = [
    (mq.reconstruct, SHOTS, "linearinversion"),
    (mq.bootstrap, mq.reconstruct(SHOTS, "linearinversion", diagnostics=False), SHOTS, 3),
    (mq.chain_order, [(0, 1)]),
    (mq.correct_counts, SHOTS, np.eye(4)),
    (mq.direct_fidelity, SHOTS, KET),
    (mq.from_coefficients, TRAIN),
    (mq.hermitian_decomposition, np.eye(4)),
    (mq.parity_settings, 2),
    (mq.plan_settings, KET, 3),
    (mq.plan_strings, KET, 3),
    (mq.simulate_expectations, KET, 3),
    (mq.simulate_shots, KET, 10),
    (mq.simulate_source, KET, 10),
    (mq.to_coefficients, KET),
    (mq.to_expectations, SHOTS),
    (mq.gell_mann, 2),
    (mq.plan_process, 2, 5),
    (mq.simulate_process, X, 5, 5),
    (mq.ProcessData.from_pauli, ["0+"], ["XY"], BITS),
    (mq.ProcessData.from_counts, {"0": {"X": {"1": 3}}}),
    (mq.ProcessData.from_states, np.eye(2), BITS, POVM, BITS, BITS),
    (GATE.select, [0]),
    (GATE.with_calibration, GATE),
    (mq.ProcessEstimate.from_channel, X),
    (CHANNEL.apply, np.eye(2)[0]),
    (CHANNEL.marginal, [0]),
    *((method,) for method in (CHANNEL.kraus, CHANNEL.to_qiskit, CHANNEL.pauli_error_rates)),
    *((method, X) for method in (CHANNEL.fidelity, CHANNEL.distance, CHANNEL.error_channel, CHANNEL.coherent_share)),
    (mq.states.noisy_circuit_channel, 2, 1),
    (mq.write, SHOTS, "shots.csv"),
    *((function, "shots.csv") for function in (mq.load, mq.read, mq.read_state)),
    (KNOWN.save, "known.h5"),
    (mq.Estimate.from_state, KET),
    *((getattr(KNOWN, name),) for name in ("correlations", "dominant_state", "purity", "renyi2_entropy", "to_mpo")),
    *((getattr(KNOWN, name), KET) for name in ("distance", "error_map", "fidelity", "normalized_overlap")),
    *((method, KET) for method in (KNOWN.trace_distance, KNOWN.entanglement_witness, mq.biseparable_bound)),
    *((method, [0]) for method in (KNOWN.negativity, KNOWN.von_neumann_entropy, KNOWN.entanglement_spectrum)),
    (KNOWN.concurrence, 0, 1),
    *((method, ISING) for method in (KNOWN.energy, KNOWN.energy_variance)),
    (KNOWN.to_tenpy,),
    (KNOWN.expectation, "XY"),
    (KNOWN.expectations, ["XY"]),
    (KNOWN.mutual_information, [0], [1]),
    (KNOWN.reduced_state, [0]),
    (mq.ExpectationData, ["XY"], [0.5]),
    (mq.GlobalData, GLOBAL, [1, 2, 3, 4]),
    (mq.GlobalData(GLOBAL, [1, 2, 3, 4]).split, 0.5, RNG),
    (mq.PhotonData, list("HVDR"), [5, 5, 9, 4]),
    (mq.GlobalPOVM, np.eye(2)),
    (mq.GlobalPOVM.haar, 1, 4),
    *((getattr(mq.GlobalPOVM, name), 1) for name in ("sic", "stabilizer", "unbiased_bases")),
    (GLOBAL.design_error, 2),
    (GLOBAL.design_order,),
    *((method, [1, 0]) for method in (GLOBAL.probabilities, GLOBAL.uniformity, mq.POVM.sic().uniformity)),
    (mq.POVM, mq.POVM.sic().effects),
    (mq.POVM.from_unitaries, EYES),
    (mq.POVM.pauli,),
    (mq.POVM.sic,),
    (mq.Readout, np.eye(2)),
    (mq.Readout.from_calibration, [[0], [1]], [[0], [1]]),
    (mq.Readout.from_error_rates, [0.1, 0.1]),
    (mq.Shadows, SHOTS),
    (SHADOWS.expectation, "XY"),
    (SHADOWS.fidelity, KET),
    (SHADOWS.purity,),
    (mq.ShotData, POVM, BITS),
    (mq.ShotData.from_counts, {"X": {"0": 3}}),
    (mq.ShotData.from_pauli, ["XY"], BITS),
    (mq.ShotData.from_povm, mq.POVM.sic(), BITS),
    (mq.ShotData.from_settings, POVM, BITS, BITS),
    (mq.ShotData.from_unitaries, EYES, [BITS]),
    (SHOTS.sample, 3),
    (SHOTS.with_readout, READOUT),
    *(
        call
        for data in (SHOTS, VALUES)
        for call in [
            (data.rows, [0]),
            (data.select, [1, 0]),
            (data.share, 0, 2),
            (data.split, 0.5, RNG),
            (data.resample, RNG),
        ]
    ),
    (mq.Source, KNOWN.expectations, 2),
    (mq.Source(KNOWN.expectations, 2).ask, ["XY"]),
    (mq.TensorTrain, TRAIN.cores),
    (mq.TensorTrain.from_dense, np.ones((2, 2))),
    (mq.TensorTrain.random, 2, 2, 2),
    (TRAIN.apply, np.eye(4)),
    (TRAIN.distance, TRAIN),
    (TRAIN.inner, TRAIN),
    (TRAIN.entries, BITS),
    (TRAIN.orthogonalize, 0),
    (TRAIN.round,),
    *((getattr(mq.tt, name), TRAIN) for name in ("condition_number", "incoherence", "spikiness")),
    *((getattr(mq.states, name), KET, 0.1) for name in ("add_white_noise", "amplitude_damp", "dephase", "depolarize")),
    *(
        (getattr(mq.states, name), 2)
        for name in (
            *("aklt", "aklt_hamiltonian", "cluster", "dephased_ghz", "ghz", "ghz_minus", "hadamard", "noisy_ghz", "w"),
            *(
                "ising_ground_state",
                "ising_hamiltonian",
                "j1j2_hamiltonian",
                "spin1_heisenberg_hamiltonian",
                "xxz_ground_state",
                "xxz_hamiltonian",
                "random_mpdo",
                "random_mps",
            ),
        )
    ),
    (mq.states.apply_channel, KET, [np.eye(2)]),
    (mq.states.graph_state, nx.path_graph(2)),
    (mq.states.noisy_graph_state, nx.path_graph(2)),
    (mq.states.ground_state, ISING),
    (mq.states.thermal_state, ISING, 0.1),
    (mq.states.noisy_circuit, 2, 1),
    (mq.states.random_circuit, 2, 1),
    (mq.states.product, [[1, 0]]),
    *((solver,) for solver in (*SOLVERS.values(), mq.solvers.Spectral)),
    (mq.solvers.ORGD().live, 2),
]


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call[0].__qualname__)
def test_a_bad_argument_is_an_input_error(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function, *valid = call
    parameters = [p for p in inspect.signature(function).parameters.values() if p.kind is not p.VAR_KEYWORD]
    given, escaped = {p.name: value for p, value in zip(parameters, valid)}, []
    for parameter in parameters:
        for value in BAD:
            try:
                function(**given | {parameter.name: value})
            except (mq.InputError, TimeoutError):  # a time limit of 0 is valid
                pass
            except Exception as error:
                escaped.append(f"{parameter.name}={value!r:.20}: {error!r:.100}")
    assert not escaped, "\n".join(escaped)
