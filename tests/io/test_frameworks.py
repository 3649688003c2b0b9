"""Each framework runs a complex state that differs on every qubit, and the state must come back."""

import itertools
import json

import numpy as np
import oracle
import pytest
from helpers import counts_of

import mpoqst as mq

ANGLES = [(0.5, 0.9), (1.3, -0.6), (2.2, 1.9)]
BASES = ["".join(letters) for letters in itertools.product("XYZ", repeat=3)]


def expected_state():
    """RY and RZ on each qubit, then CNOT from 0 to 1 and from 1 to 2."""
    vector = oracle.kron([[np.cos(theta / 2), np.exp(1j * phi) * np.sin(theta / 2)] for theta, phi in ANGLES])
    cnot = np.eye(4)[[0, 1, 3, 2]]
    return np.kron(np.eye(2), cnot) @ np.kron(cnot, np.eye(2)) @ vector


def assert_recovered(data):
    assert mq.reconstruct(data, seed=0).fidelity(expected_state()) >= 0.97


def qiskit_circuit(qubits=(0, 1, 2), width=3):
    circuit = pytest.importorskip("qiskit").QuantumCircuit(width)
    for qubit, (theta, phi) in zip(qubits, ANGLES):
        circuit.ry(theta, qubit)
        circuit.rz(phi, qubit)
    for pair in itertools.pairwise(qubits):
        circuit.cx(*pair)
    return circuit


def aer(circuits, method="automatic"):
    simulator = pytest.importorskip("qiskit_aer").AerSimulator(method=method, seed_simulator=0)
    return simulator.run(circuits, shots=400).result()


def test_qiskit_with_extra_registers_and_a_non_adjacent_subset(tmp_path):
    from qiskit import ClassicalRegister
    from qiskit.primitives import StatevectorSampler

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
        mq.io.from_qiskit(hexadecimal, BASES, clbits=[0, 1, 2]),
        mq.io.from_qiskit(
            [{int(key, 16): count for key, count in counts.items()} for counts in hexadecimal], BASES, clbits=[0, 1, 2]
        ),
    ):
        assert counts_of(same) == counts_of(data)
    for counts, cause in ((spaced, "register= or clbits="), (hexadecimal, "does not fit")):
        with pytest.raises(mq.InputError, match=cause):
            mq.io.from_qiskit(counts, BASES)
    assert_recovered(
        mq.io.from_qiskit(StatevectorSampler(seed=np.random.default_rng(0)).run(circuits, shots=400).result())
    )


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
    from qiskit_aer import AerSimulator

    circuit = qiskit_circuit((3, 0, 2), 4)
    circuit.add_register(ClassicalRegister(2, "early"))
    circuit.x(1)
    circuit.measure(1, 0)
    experiment = library.StateTomography(circuit, measurement_indices=[3, 0, 2], analysis=None)
    finished = experiment.run(AerSimulator(seed_simulator=0), shots=400).block_for_results()
    assert_recovered(data := mq.io.from_qiskit_experiments(finished))
    (tmp_path / "data.json").write_text(json.dumps(finished.data()))
    assert counts_of(mq.read(tmp_path / "data.json")) == counts_of(data)


@pytest.mark.parametrize("version", [2, 3])
def test_openqasm(version):
    qiskit = pytest.importorskip("qiskit")
    from qiskit import qasm2, qasm3

    language = qasm2 if version == 2 else qasm3
    programs = mq.io.to_qasm(BASES, language.dumps(qiskit_circuit((2, 3, 0), 4)), qubits=[2, 3, 0])
    parse = qiskit.QuantumCircuit.from_qasm_str if version == 2 else qasm3.loads
    assert_recovered(mq.io.from_qiskit(aer([parse(program) for program in programs]), BASES))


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
