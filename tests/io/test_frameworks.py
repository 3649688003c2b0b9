"""Each framework runs a complex state that differs on every qubit, and the state must come back."""

import itertools
import json

import numpy as np
import oracle
import pytest
from helpers import counts_of
from prepared import (
    ANGLES,
    BASES,
    aer,
    assert_recovered,
    expected_state,
    qiskit_circuit,
    run_experiment,
    sampled,
    swept_circuits,
)

import mpoqst as mq


def test_qiskit_with_extra_registers_and_a_non_adjacent_subset(tmp_path):
    from qiskit import ClassicalRegister

    circuit = qiskit_circuit((4, 0, 2), 5)
    circuit.x(1)
    circuits = mq.io.to_qiskit_circuits(BASES, circuit, qubits=[4, 0, 2])
    for measured in circuits:
        measured.add_register(flags := ClassicalRegister(2, "flags"))
        measured.measure([1, 3], flags)
    result = aer(circuits)
    assert_recovered(data := mq.io.from_qiskit(result))

    (tmp_path / "result.json").write_text(json.dumps(result.to_dict(), default=str))
    spaced, hexadecimal = [dict(counts) for counts in result.get_counts()], [r.data.counts for r in result.results]
    for same in (
        mq.read(tmp_path / "result.json"),
        mq.io.from_qiskit(result.get_counts(), BASES),
        mq.io.from_qiskit(spaced, BASES, register=0),
        mq.io.from_qiskit(spaced, BASES),
        mq.io.from_qiskit(hexadecimal, BASES, clbits=[0, 1, 2]),
        mq.io.from_qiskit(
            [{int(key, 16): count for key, count in counts.items()} for counts in hexadecimal], BASES, clbits=[0, 1, 2]
        ),
    ):
        assert counts_of(same) == counts_of(data)
    with pytest.raises(mq.InputError, match=r"does not fit.*clbits="):
        mq.io.from_qiskit(hexadecimal, BASES)
    with pytest.raises(mq.InputError, match="leave out bases="):
        mq.io.from_qiskit(result, BASES[::-1])
    assert_recovered(mq.io.from_qiskit(sampled(circuits)))


def test_the_bases_pick_a_register_only_if_no_other_could_be_the_qubits():
    assert counts_of(mq.io.from_qiskit([{"01 00": 3}], ["XZ"])) == {"XZ": {"10": 3}}
    for key, register in (("01 11", 1), ("1 1 01", 0), ("01 1 1", 2)):
        with pytest.raises(mq.InputError, match="register= or clbits="):
            mq.io.from_qiskit([{key: 3}], ["XZ"])
        assert counts_of(mq.io.from_qiskit([{key: 3}], ["XZ"], register=register)) == {"XZ": {"10": 3}}
    assert counts_of(mq.io.from_qiskit([{"0 1": 3}], ["XZ"])) == {"XZ": {"10": 3}}


def test_qiskit_paulis_as_bases_have_qubit_0_last():
    quantum_info = pytest.importorskip("qiskit.quantum_info")
    for bases in ([quantum_info.Pauli("XYZ")], quantum_info.PauliList(["XYZ"])):
        assert counts_of(mq.io.from_qiskit([{"001": 5}], bases)) == {"ZYX": {"100": 5}}


def test_qiskit_results_without_shots_are_refused():
    from qiskit.primitives import StatevectorEstimator

    with pytest.raises(mq.InputError, match="ExpectationData"):
        mq.io.from_qiskit(StatevectorEstimator().run([(qiskit_circuit(), "ZZZ")]).result(), ["ZZZ"])
    with pytest.raises(mq.InputError, match="multiply"):
        mq.io.from_qiskit([{0: 0.25, 5: 0.75}], ["ZZZ"])
    assert mq.io.from_qiskit([{0: 0.25 * 8, 5: 0.75 * 8}], ["ZZZ"]).n_shots == 8


@pytest.mark.parametrize("layout", [[2, 0, 1], [4, 0, 2]])
def test_a_transpiled_circuit_is_measured_where_its_qubits_end_up(layout):
    from qiskit import transpile

    line = [[k, k + 1] for k in range(max(layout))]
    options = {"basis_gates": ["rz", "sx", "cx"], "optimization_level": 1, "seed_transpiler": 0}
    circuit = transpile(
        qiskit_circuit(), coupling_map=line + [pair[::-1] for pair in line], initial_layout=layout, **options
    )
    assert (ends := circuit.layout.final_index_layout()) != layout
    circuits = mq.io.to_qiskit_circuits(BASES, circuit)
    assert_recovered(mq.io.from_qiskit(aer(circuits)))
    assert mq.io.to_qiskit_circuits(BASES[:1], circuit, qubits=ends)[0] == circuits[0]
    with pytest.warns(UserWarning, match="physical=True or physical=False"):
        unsaid = mq.io.to_qiskit_circuits(BASES[:1], circuit, qubits=[0, 1, 2])
    assert unsaid == mq.io.to_qiskit_circuits(BASES[:1], circuit, qubits=[0, 1, 2], physical=True) != circuits[:1]
    assert mq.io.to_qiskit_circuits(BASES[:1], circuit, qubits=[0, 1, 2], physical=False) == circuits[:1]


def test_a_parameter_axis_is_pooled_only_if_its_points_agree():
    circuits = swept_circuits()
    same = mq.io.from_qiskit(sampled([(circuit, [[0.0]] * 2) for circuit in circuits], 200))
    assert same.n_shots == 27 * 400
    assert_recovered(same)
    swept = sampled([(circuit, [[0.5], [0.0]]) for circuit in circuits])
    for bases, axis in ((None, "axis0"), (BASES, "axis0"), (np.repeat(BASES, 2), "repeat")):
        with pytest.raises(mq.InputError, match=f"differ beyond chance.*where={{'{axis}': 0}}.*pool=True"):
            mq.io.from_qiskit(swept, bases)
        assert_recovered(mq.io.from_qiskit(swept, bases, where={axis: 1}))
        assert mq.io.from_qiskit(swept, bases, pool=True).n_shots == 27 * 800
    for wrong, cause in (({"axis0": 2}, "from 0 to 1"), ({"time": 0}, "axis0, repeat"), ({"axis0": 0.5}, "number")):
        with pytest.raises(mq.InputError, match=cause):
            mq.io.from_qiskit(swept, where=wrong)


def test_one_parameter_axis_may_turn_the_measurement_while_another_sweeps():
    from qiskit.primitives import BitArray

    states = [oracle.random_state(4, 1, seed) for seed in range(9)]
    counts = [oracle.pauli_counts(rho, 100, seed=0) for rho in states]
    reversed_keys = [{key[::-1]: count for key, count in seen.items()} for each in counts for seen in each.values()]
    grid, bases = BitArray.from_counts(reversed_keys, num_bits=2).reshape(9, 9), list(counts[0])
    with pytest.raises(mq.InputError, match="axis0 or axis1"):
        mq.io.from_qiskit(grid, bases)
    with pytest.raises(mq.InputError, match="'axis0'"):
        mq.io.from_qiskit(grid[:3], bases)
    assert counts_of(mq.io.from_qiskit(grid, bases, where={"axis0": 4})) == counts[4]
    assert counts_of(mq.io.from_qiskit(grid, bases * 9, where={"repeat": 4})) == counts[4]
    assert counts_of(mq.io.from_qiskit(grid.transpose(), bases, where={"axis1": 4})) == counts[4]


def test_axes_that_differ_only_together_are_refused():
    from qiskit.primitives import BitArray

    grid = BitArray.from_counts([{"0": 50}, {"1": 50}, {"1": 50}, {"0": 50}]).reshape(2, 2)
    with pytest.raises(mq.InputError, match=r"'axis0'.*'axis1'"):
        mq.io.from_qiskit(grid, "Z")
    assert counts_of(mq.io.from_qiskit(grid, "Z", where={"axis0": 0, "axis1": 1})) == {"Z": {"1": 50}}
    assert mq.io.from_qiskit(grid, "Z", pool=True).n_shots == 200


def test_qiskit_with_seventy_bit_keys():
    from qiskit.primitives import BitArray

    qubits, circuits = [69, 3, 65], []
    for basis in BASES:
        circuit = qiskit_circuit()
        circuit.add_register(register := pytest.importorskip("qiskit").ClassicalRegister(70))
        for qubit, letter in enumerate(basis):
            if letter == "Y":
                circuit.sdg(qubit)
            if letter != "Z":
                circuit.h(qubit)
        circuit.measure(range(3), [register[bit] for bit in qubits])
        circuits.append(circuit)
    result = aer(circuits)
    assert_recovered(data := mq.io.from_qiskit(result, BASES, clbits=qubits))
    stacked = BitArray.from_counts(result.get_counts(), num_bits=70)
    assert counts_of(mq.io.from_qiskit(stacked, BASES, clbits=qubits)) == counts_of(data)


def test_qiskit_experiments(tmp_path):
    library = pytest.importorskip("qiskit_experiments.library")
    from qiskit import ClassicalRegister

    circuit = qiskit_circuit((3, 0, 2), 4)
    circuit.add_register(ClassicalRegister(2, "early"))
    circuit.x(1)
    circuit.measure(1, 0)
    experiment = library.StateTomography(circuit, measurement_indices=[3, 0, 2], analysis=None)
    finished = run_experiment(experiment)
    assert_recovered(data := mq.io.from_qiskit_experiments(finished))
    (tmp_path / "data.json").write_text(json.dumps(finished.data()))
    assert counts_of(mq.read(tmp_path / "data.json")) == counts_of(data)


def test_a_custom_basis_of_qiskit_experiments():
    library = pytest.importorskip("qiskit_experiments.library")
    from qiskit.circuit.library import HGate, IGate, SXGate, UGate

    for gates in ([HGate(), UGate(1.4, 0.2, 1.9), IGate()], [IGate(), HGate(), SXGate().inverse(), UGate(1, 2, 3)]):
        basis = library.tomography.basis.LocalMeasurementBasis("own", gates)
        finished = run_experiment(experiment := library.StateTomography(qiskit_circuit(), measurement_basis=basis))
        assert_recovered(data := mq.io.from_qiskit_experiments(finished))
        noticed = pytest.warns if len(gates) == 3 else pytest.raises
        with noticed(UserWarning if len(gates) == 3 else mq.InputError, match="experiment="):
            mq.io.from_qiskit_experiments(finished.data())
        again = mq.io.from_qiskit_experiments(finished.data(), experiment=experiment)
        assert np.array_equal(again.povm.vectors, data.povm.vectors)


ERRORS = [(0.02, 0.2), (0.15, 0.04), (0.3, 0.3), (0.08, 0.1)]


def readout_errors(data):
    return data.povm.pauli_readout[:, 0, [1, 0], [0, 1]]


def test_mitigated_tomography_gives_each_site_its_own_calibration():
    library = pytest.importorskip("qiskit_experiments.library")
    options = {"physical_qubits": [1, 2, 0, 3], "measurement_indices": [3, 0, 2]}
    experiment = library.MitigatedStateTomography(qiskit_circuit((3, 0, 2), 4), **options)
    finished = run_experiment(experiment, ERRORS, shots=4000)
    assert_recovered(data := mq.io.from_qiskit_experiments(finished))
    assert readout_errors(data) == pytest.approx(np.array(ERRORS)[[3, 1, 0]], abs=0.025)
    with pytest.raises(mq.InputError, match=r"experiment=, or mitigate=False"):
        mq.io.from_qiskit_experiments(finished.data())
    again = mq.io.from_qiskit_experiments(finished.data(), experiment=experiment)
    assert np.array_equal(readout_errors(again), readout_errors(data))
    with pytest.warns(UserWarning, match="Pauli"):
        assert mq.io.from_qiskit_experiments(finished.data(), mitigate=False).povm.is_ideal_pauli
    with pytest.raises(mq.InputError, match="calibration is missing; pass mitigate=False"):
        mq.io.from_qiskit_experiments(finished.data()[2:], experiment=experiment)
    assert mq.io.from_qiskit_experiments(finished.data()[2:], experiment=experiment, mitigate=False).n_sites == 3


def test_a_mitigator_given_to_the_analysis_is_used():
    library = pytest.importorskip("qiskit_experiments.library")
    from qiskit_experiments.data_processing import LocalReadoutMitigator

    matrices = [np.array([[1 - up, down], [up, 1 - down]]) for up, down in ERRORS]
    basis = library.tomography.basis.PauliMeasurementBasis(LocalReadoutMitigator(matrices))
    experiment = library.StateTomography(qiskit_circuit(), physical_qubits=[1, 3, 0], basis_indices=[[0, 1, 2]])
    experiment.analysis.set_options(measurement_basis=basis)
    data = mq.io.from_qiskit_experiments(run_experiment(experiment))
    assert set(data.bases) == {"ZXY"}
    assert readout_errors(data) == pytest.approx(np.array(ERRORS)[[1, 3, 0]])

    joint = {(1, 3, 0): {(0, 0, 0): [np.diag(row) for row in np.eye(8)]}}
    correlated = library.tomography.basis.LocalMeasurementBasis("joint", basis._instructions, qubit_povms=joint)
    experiment.analysis.set_options(measurement_basis=correlated)
    with pytest.raises(mq.InputError, match="each qubit on its own"):
        mq.io.from_qiskit_experiments(run_experiment(experiment))


def test_parallel_and_conditional_tomography():
    library = pytest.importorskip("qiskit_experiments.library")
    from qiskit import QuantumCircuit
    from qiskit_experiments.framework import ParallelExperiment

    heralded = QuantumCircuit(2, 1)  # qubit 1 ends in the -1 or the +1 state of Y
    heralded.h(0)
    heralded.cx(0, 1)
    heralded.sx(1)
    heralded.measure(0, 0)
    options = {"physical_qubits": [3, 4], "measurement_indices": [1], "conditional_circuit_clbits": True}
    both = [library.StateTomography(heralded, **options), library.StateTomography(qiskit_circuit())]
    finished = run_experiment(ParallelExperiment(both))
    with pytest.raises(mq.InputError, match="'component': 0"):
        mq.io.from_qiskit_experiments(finished)
    assert_recovered(mq.io.from_qiskit_experiments(finished, where={"component": 1}))
    with pytest.raises(mq.InputError, match="'condition': 0"):
        mq.io.from_qiskit_experiments(finished, where={"component": 0})
    for bit in (0, 1):
        data = mq.io.from_qiskit_experiments(finished, where={"component": 0, "condition": bit})
        assert set(counts_of(data)["Y"]) == {str(1 - bit)}
    with pytest.raises(mq.InputError, match="from_qiskit_experiments"):
        mq.io.from_qiskit(finished, BASES)


def test_openqasm_3():
    qasm3 = pytest.importorskip("qiskit").qasm3
    programs = mq.io.to_qasm(BASES, qasm3.dumps(qiskit_circuit((2, 3, 0), 4)), qubits=[2, 3, 0])
    assert_recovered(mq.io.from_qiskit(aer([qasm3.loads(program) for program in programs]), BASES))


def test_qiskit_states_go_in_and_out_in_qiskits_order():
    quantum_info = pytest.importorskip("qiskit.quantum_info")
    estimate, theirs = mq.Estimate.from_state(expected_state()), quantum_info.Statevector(qiskit_circuit())
    assert quantum_info.state_fidelity(mq.io.to_qiskit_density_matrix(estimate), theirs) == pytest.approx(1)
    for target in (theirs, quantum_info.DensityMatrix(theirs)):
        assert estimate.fidelity(target) == pytest.approx(1, abs=1e-14)
    assert estimate.energy(quantum_info.SparsePauliOp("IYZ")) == pytest.approx(estimate.expectation("ZYI"))


def test_a_circuit_that_already_measures_is_refused():
    circuit = qiskit_circuit()
    circuit.measure_all()
    with pytest.raises(mq.InputError, match="destroys the state"):
        mq.io.to_qiskit_circuits(BASES, circuit)


def test_pennylane(tmp_path):
    qml = pytest.importorskip("pennylane")

    @qml.set_shots(8000)
    @qml.qnode(qml.device("default.qubit", wires=3, seed=0))
    def shadow():
        for wire, (theta, phi) in enumerate(ANGLES):
            qml.RY(theta, wire)
            qml.RZ(phi, wire)
        qml.CNOT([0, 1])
        qml.CNOT([1, 2])
        return qml.classical_shadow(wires=range(3), seed=0)

    array = shadow()
    assert_recovered(data := mq.io.from_pennylane(array))
    np.save(tmp_path / "shadow.npy", np.asarray(array, np.uint8))
    for same in (mq.read(tmp_path / "shadow.npy"), mq.io.from_pennylane(qml.ClassicalShadow(*array))):
        assert counts_of(same) == counts_of(data)
    with pytest.raises(mq.InputError, match="come before the recipes"):
        mq.io.from_pennylane(array[::-1])

    shuffled = array[..., [2, 0, 1]]
    numbered, named = (qml.ClassicalShadow(*shuffled, wire_map=labels) for labels in ([7, 0, 3], ["c", "a", "b"]))
    assert numbered.expval(qml.Z(0)) == pytest.approx(np.cos(ANGLES[0][0]), abs=0.06)
    for same in (mq.io.from_pennylane(numbered), mq.io.from_pennylane(named, wires=["a", "b", "c"])):
        assert counts_of(same) == counts_of(data)
    assert counts_of(mq.io.from_pennylane(named)) == counts_of(mq.io.from_pennylane(shuffled))
    with pytest.raises(mq.InputError, match="wires must list"):
        mq.io.from_pennylane(named, wires=[0, 1, 2])


def test_cirq():
    cirq = pytest.importorskip("cirq")
    qubits, simulator = cirq.LineQubit.range(3), cirq.Simulator(seed=0)
    prepare = [(cirq.ry(theta)(qubit), cirq.rz(phi)(qubit)) for qubit, (theta, phi) in zip(qubits, ANGLES)]
    prepare += [cirq.CNOT(*pair) for pair in itertools.pairwise(qubits)]
    rotations = {"X": [cirq.H], "Y": [cirq.S**-1, cirq.H], "Z": []}
    results = []
    for basis in BASES:
        turn = [gate(qubit) for qubit, letter in zip(qubits, basis) for gate in rotations[letter]]
        measure = cirq.measure(*qubits[:2], key="pair"), cirq.measure(qubits[2], key="last")
        results.append(simulator.run(cirq.Circuit(prepare, turn, measure), repetitions=400))
    assert_recovered(mq.io.from_cirq(results, BASES, key=["pair", "last"]))
    with pytest.raises(mq.InputError, match="key="):
        mq.io.from_cirq(results, BASES)


def test_cirq_sweeps_and_repeated_keys():
    cirq = pytest.importorskip("cirq")
    import sympy

    qubits, simulator = cirq.LineQubit.range(2), cirq.Simulator(seed=0)
    circuit = cirq.Circuit(cirq.X(qubits[0]) ** sympy.Symbol("t"), cirq.measure(*qubits, key="m"))
    sweep = simulator.run_sweep(circuit, cirq.Points("t", [0, 1]), 50)
    for results, bases, axis in (([sweep], ["ZZ"], "axis0"), (sweep, ["ZZ", "ZZ"], "repeat")):
        with pytest.raises(mq.InputError, match=axis):
            mq.io.from_cirq(results, bases)
        assert counts_of(mq.io.from_cirq(results, bases, where={axis: 1})) == {"ZZ": {"10": 50}}
        assert mq.io.from_cirq(results, bases, pool=True).n_shots == 100
    with pytest.raises(mq.InputError, match="its own key"):
        mq.io.from_cirq(simulator.run(circuit + circuit, {"t": 1}, 5), "ZZ")
    result = simulator.run(circuit + cirq.Circuit(cirq.measure(*qubits, key="last")), {"t": 1}, 5)
    assert counts_of(mq.io.from_cirq(result, "ZZ", "last")) == {"ZZ": {"10": 5}}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["plain", "sorted", "general spin"])
def test_tenpy(kind):
    pytest.importorskip("tenpy")
    from tenpy.networks import mps, site

    spin = {
        "plain": site.SpinHalfSite(None),
        "sorted": site.SpinHalfSite("Sz"),
        "general spin": site.SpinSite(0.5, None),
    }[kind]
    state = mps.MPS.from_product_state([spin] * 3, ["up", "down", "up"], dtype=complex, unit_cell_width=3)
    npc = pytest.importorskip("tenpy.linalg.np_conserved")
    for place, angle in ((0, 0.6), (1, 0.4)):
        hop = npc.outer(
            spin.Sp.replace_labels(["p", "p*"], ["p0", "p0*"]), spin.Sm.replace_labels(["p", "p*"], ["p1", "p1*"])
        )
        hop = (hop + hop.conj().itranspose(hop.get_leg_labels())).combine_legs(
            [["p0", "p1"], ["p0*", "p1*"]], qconj=[1, -1]
        )
        state.apply_local_op(place, npc.expm(1j * angle * hop).split_legs(), unitary=True)
    data = mq.simulate_shots(state, 10_000, seed=0)
    estimate = mq.reconstruct(data, seed=0)
    assert estimate.fidelity(state) >= 0.97
    for qubit, string in enumerate(("ZII", "IZI", "IIZ")):
        assert estimate.expectation(string) == pytest.approx(2 * state.expectation_value("Sz")[qubit], abs=0.05)
    hopping = state.expectation_value_term([("Sp", 0), ("Sm", 1)])
    assert abs(hopping.imag) > 0.2
    assert (estimate.expectation("YXI") - estimate.expectation("XYI")) / 4 == pytest.approx(hopping.imag, abs=0.03)
