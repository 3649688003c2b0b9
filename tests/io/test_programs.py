"""The circuits and programs that are written for a plan, run by the frameworks themselves."""

import contextlib
import itertools
import json
import warnings

import numpy as np
import pytest
from helpers import counts_of
from hypothesis import given
from hypothesis import strategies as st
from prepared import ANGLES, BASES, aer, qiskit_circuit

import mpoqst as mq

qiskit = pytest.importorskip("qiskit")
from qiskit import qasm3  # noqa: E402
from qiskit.quantum_info import Operator, Statevector  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error::UserWarning:.*test_programs")

PAIRS = ["".join(letters) for letters in itertools.product("XYZ", repeat=2)]
# All six inputs on each qubit, in twelve combinations with three bases each.
INPUTS = ["".join(pair) for pair in zip("01+-rl" * 2, "+r0l1-" + "l-r1+0")]
PLAN = [(prepared, basis) for k, prepared in enumerate(INPUTS) for basis in PAIRS[k % 3 :: 3]]
KINDS = {"state": ([3, 0, 2], BASES, None), "channel": ([2, 0], [b for _, b in PLAN], [i for i, _ in PLAN])}
LABELS = {"X": "+-", "Y": "rl", "Z": "01"}
HEAD = 'OPENQASM 3.0;\ninclude "stdgates.inc";\n'


def assert_fits(data, exact):
    assert mq.reconstruct(data, diagnostics=False, seed=0).fidelity(exact) > 0.98


def load(program):
    return qasm3.loads(program) if "OPENQASM 3" in program else qiskit.QuantumCircuit.from_qasm_str(program)


def written(way, bases, circuit, **options):
    if way == "circuits":
        return mq.io.to_qiskit_circuits(bases, circuit, **options)
    return [load(program) for program in mq.io.to_qasm(bases, getattr(qiskit, way).dumps(circuit), **options)]


def chances(circuit):
    """Qiskit's exact probabilities of the register "tomography"."""
    (register,) = (each for each in circuit.cregs if each.name == "tomography")
    read = {step.clbits[0]: circuit.find_bit(step.qubits[0]).index for step in circuit.data if step.name == "measure"}
    bare = qiskit.QuantumCircuit(circuit.qubits, circuit.clbits)
    for step in circuit.data:
        if step.name not in ("measure", "delay"):
            bare.append(step)
    return qiskit.quantum_info.DensityMatrix(bare).probabilities([read[bit] for bit in register])


def expected(gate, prepared, basis):
    """The same from the gate alone, whose qubit k is site k."""
    state = Statevector.from_label(prepared[::-1]).evolve(gate)
    labels = itertools.product(*(LABELS[letter] for letter in basis[::-1]))
    return [abs(Statevector.from_label("".join(label)).inner(state)) ** 2 for label in labels]


WAYS = pytest.mark.parametrize("way", ["circuits", "qasm2", "qasm3"])


@pytest.mark.parametrize("way", ["circuits", "qasm2", pytest.param("qasm3", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_qiskit_runs_a_plan(way, kind):
    from qiskit_aer import AerSimulator

    qubits, bases, inputs = KINDS[kind]
    options = {"qubits": np.array(qubits), "input_qubits": np.array(qubits), "inputs": inputs}
    circuits = qiskit.transpile(written(way, bases, qiskit_circuit(qubits, 4), **options), AerSimulator())
    exact = (Operator if inputs else Statevector)(qiskit_circuit(range(len(qubits)), len(qubits)))
    assert_fits(mq.io.from_qiskit(aer(circuits), bases, inputs=inputs), exact)


def braket_program(qubits, operand="q[{}]", declaration="qubit[4] q;\n"):
    names = [operand.format(qubit) for qubit in qubits]
    gates = [f"ry({theta}) {name};\nrz({phi}) {name};\n" for name, (theta, phi) in zip(names, ANGLES)]
    return "".join(
        ["OPENQASM 3.0;\n", declaration, *gates, *(f"cnot {a}, {b};\n" for a, b in itertools.pairwise(names))]
    )


def braket(program, shots=400):
    simulator = pytest.importorskip("braket.default_simulator").StateVectorSimulator()
    from braket.ir.openqasm import Program, ProgramSet

    if isinstance(program, str):
        return simulator.run(Program(source=program), shots=shots)
    return simulator.run(ProgramSet(programs=[Program(source=each) for each in program]), shots=shots * len(program))


def read_braket(folder, result, **options):
    (path := folder / "results.json").write_text(result if isinstance(result, str) else result.json())
    return mq.read(path, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_braket_runs_a_plan_as_a_program_set(kind, tmp_path):
    qubits, bases, inputs = KINDS[kind]
    programs = mq.io.to_qasm(bases, braket_program(qubits), qubits, inputs=inputs, input_qubits=qubits)
    whole = braket_program(range(len(qubits))) + "#pragma braket result state_vector"
    starts = ["", "x q[1];", "x q[0];", "x q[0]; x q[1];"] if inputs else [""]
    columns = [braket(whole.replace("q;", f"q; {start}"), 0).resultTypes[0].value for start in starts]
    assert_fits(read_braket(tmp_path, braket(programs)), np.transpose(columns).squeeze())


def test_braket_tasks_carry_their_inputs_from_file_to_file(tmp_path):
    paths = [tmp_path / "b.json", tmp_path / "a.json"]
    for path, program in zip(paths, mq.io.to_qasm(["ZY", "XZ"], None, [2, 0], version=3, inputs=["1r", "+1"])):
        path.write_text(braket(program, 1).json())
    data = mq.read(paths)
    assert set(zip(data.inputs, data.bases, map(tuple, data.outcomes))) == {("1r", "ZY", (1, 0)), ("+1", "XZ", (0, 1))}


@pytest.mark.parametrize("kind", KINDS)
def test_cirq_runs_a_plan(kind):
    cirq = pytest.importorskip("cirq")
    from cirq.contrib.qasm_import import circuit_from_qasm

    qubits, bases, inputs = KINDS[kind]
    sites = [cirq.LineQubit(qubit) for qubit in qubits]
    circuit = cirq.Circuit((cirq.ry(theta)(site), cirq.rz(phi)(site)) for site, (theta, phi) in zip(sites, ANGLES))
    circuit.append(cirq.CNOT(*pair) for pair in itertools.pairwise(sites))
    program = circuit.to_qasm(qubit_order=cirq.LineQubit.range(4))
    with pytest.warns(UserWarning, match="barriers="):
        programs = mq.io.to_qasm(bases, program, qubits, inputs=inputs, input_qubits=qubits)
    assert programs == mq.io.to_qasm(bases, program, qubits, inputs=inputs, input_qubits=qubits, barriers=False)
    compiled = [
        cirq.optimize_for_target_gateset(circuit_from_qasm(each), gateset=cirq.CZTargetGateset()) for each in programs
    ]
    results = cirq.Simulator(seed=0).run_batch(compiled, repetitions=400)
    unitary = circuit.unitary(qubit_order=sites)
    assert_fits(mq.io.from_cirq(results, bases, inputs=inputs), unitary if inputs else unitary[:, 0])


@pytest.mark.parametrize("kind", KINDS)
def test_pennylane_runs_a_plan(kind):
    qml = pytest.importorskip("pennylane")
    qubits, bases, inputs = KINDS[kind]
    # Its importer takes no barrier, and no measurement of a qubit in a register.
    program = braket_program(qubits, "q{}", "qubit q0;\nqubit q1;\nqubit q2;\nqubit q3;\n").replace("cnot", "cx")
    wires, device = [f"q{qubit}" for qubit in qubits], qml.device("default.qubit", seed=0)
    bits = []
    for text in mq.io.to_qasm(bases, program, qubits, inputs=inputs, input_qubits=qubits, barriers=False):
        gates = qml.tape.make_qscript(qml.from_qasm3(text))().operations
        reads = [gate.wires[0] for gate in gates[-len(wires) :]]
        tape = qml.tape.QuantumScript(gates[: -len(wires)], [qml.sample(wires=reads)], shots=400)
        bits += qml.execute(qml.compile(tape)[0], device)
    unitary = qml.matrix(qml.tape.make_qscript(qml.from_qasm3(program))(), wire_order=wires)
    if inputs:
        assert_fits(mq.ProcessData.from_pauli(np.repeat(inputs, 400), np.repeat(bases, 400), np.vstack(bits)), unitary)
    else:
        recipes = np.repeat([list(map("XYZ".index, basis)) for basis in bases], 400, axis=0)
        assert_fits(mq.io.from_pennylane(np.vstack(bits), recipes), unitary[:, 0])


@WAYS
def test_the_default_transpile_keeps_the_gate_under_test(way):
    gate = qiskit.QuantumCircuit(1)
    gate.h(0)
    inputs, bases = zip(*itertools.product("01+-rl", "XYZ"))
    for circuit in qiskit.transpile(written(way, bases, gate, inputs=inputs), basis_gates=["h", "x", "s", "sdg"]):
        assert "barrier h barrier" in " ".join(step.name for step in circuit.data)
    (gate := qiskit.QuantumCircuit(2)).swap(0, 1)
    with pytest.warns(UserWarning, match="optimization_level"):
        circuits = written(way, ["XZ"], gate, inputs=["+0"])
    assert qiskit.transpile(circuits[0], basis_gates=["u", "cx"], optimization_level=1).count_ops()["cx"] == 3


@pytest.mark.parametrize("level", [1, 2])
@WAYS
def test_the_inputs_of_a_routed_circuit_go_where_its_qubits_begin(way, level):
    gate = qiskit_circuit()
    gate.swap(0, 1)
    gate.cx(2, 0)
    line = qiskit.transpiler.CouplingMap.from_line(5)
    options = {"basis_gates": ["u3", "cx"], "optimization_level": level, "seed_transpiler": 0}
    routed = qiskit.transpile(gate, coupling_map=line, initial_layout=[4, 0, 2], **options)
    starts, ends = routed.layout.initial_index_layout(filter_ancillas=True), routed.layout.final_index_layout()
    assert starts != ends
    named = {} if way == "circuits" else {"qubits": ends, "input_qubits": starts}
    (circuit,) = written(way, ["YXZ"], routed, inputs=["r1-"], **named)
    assert chances(circuit) == pytest.approx(expected(gate, "r1-", "YXZ"))
    if way != "circuits":
        with pytest.warns(UserWarning, match="input_qubits="):
            written(way, ["YXZ"], routed, inputs=["r1-"], qubits=ends)
    if way == "qasm3":
        loaded = qasm3.loads(qasm3.dumps(routed))
        (circuit,) = mq.io.to_qiskit_circuits(["YXZ"], loaded, inputs=["r1-"], **named)
        assert chances(circuit) == pytest.approx(expected(gate, "r1-", "YXZ"))
        with pytest.warns(UserWarning, match="input_qubits="):
            mq.io.to_qiskit_circuits(["YXZ"], loaded, ends, inputs=["r1-"])


def test_physical_qubits_may_be_idle_but_must_be_named():
    program = HEAD + "ry(0.7) $1;"
    (circuit,) = map(load, mq.io.to_qasm(["XZ"], program, [1, 3]))
    assert chances(circuit) == pytest.approx([(1 + np.sin(0.7)) / 2, (1 - np.sin(0.7)) / 2, 0, 0])
    with pytest.warns(UserWarning, match="qubits="):
        mq.io.to_qasm(["XZ"], program)


@WAYS
def test_inputs_follow_the_leading_resets(way):
    gate, started = qiskit_circuit((0, 1), 2), qiskit.QuantumCircuit(2)
    started.reset(0)
    started.barrier()
    started.reset(0)
    started.rx(0.3, 0)
    started.reset(1)
    started.rx(-0.3, 0)
    (circuit,) = written(way, ["YX"], started.compose(gate), inputs=["l+"])
    assert chances(circuit) == pytest.approx(expected(gate, "l+", "YX"))
    assert circuit.count_ops()["reset"] == 3


@WAYS
def test_other_resets_are_the_channel_under_test(way):
    circuit = qiskit.QuantumCircuit(1)
    circuit.reset(0)
    with pytest.warns(UserWarning, match="erases their inputs"):
        assert chances(written(way, ["Z"], circuit, inputs=["1"])[0]) == pytest.approx([1, 0])
    circuit.compose(qiskit_circuit([0], 1), front=True, inplace=True)
    assert chances(written(way, ["Z"], circuit, inputs=["1"])[0]) == pytest.approx([1, 0])


def test_resets_and_measurements_are_seen_inside_subcircuits():
    inner, circuit = qiskit.QuantumCircuit(2), qiskit.QuantumCircuit(2, 1)
    inner.reset([0, 1])
    circuit.append(inner, [1, 0])
    circuit.cx(0, 1)
    assert chances(mq.io.to_qiskit_circuits(["ZZ"], circuit, inputs=["10"])[0]) == pytest.approx([0, 0, 0, 1])
    (inner := qiskit.QuantumCircuit(2, 1)).measure(0, 0)
    circuit.append(inner, [1, 0], [0])
    circuit.delay(16, 1)
    assert len(mq.io.to_qiskit_circuits(["Z"], circuit, [0])) == 1
    with pytest.raises(mq.InputError, match="destroys the state"):
        mq.io.to_qiskit_circuits(["Z"], circuit, [1])
    (circuit := qiskit.QuantumCircuit(1)).initialize([0, 1])
    with pytest.warns(UserWarning, match="erases their inputs"):
        mq.io.to_qiskit_circuits(["Z"], circuit, inputs=["+"])


CNOTS = [
    "OPENQASM 2.0; qreg q[2]; CX q[0],q[1];",
    "OPENQASM 3; qubit[2] q; ctrl @ U(pi, 0, pi) q[0], q[1];",
    "OPENQASM 3; gate h a, b { ctrl @ U(pi, 0, pi) a, b; } qubit[2] q; h q[0], q[1];",
    '\ufeff// qreg r[9];\r\nOPENQASM 2.0;\r\nqreg q[2];\r\nreset q; CX q[0],q[1];\r\ninclude "qelib1.inc"; // end',
    'OPENQASM 2.0; include "qelib1.inc"; opaque delay(angle) a; qreg in[1]; z in; z in; qreg output[1]; creg c[1];'
    "reset output; delay(16) in[0]; cx in, output;",
    HEAD + "qubit a; /* qubit c; */ qubit[1] b; reset a; reset b; cx a, b[0];",
    HEAD + "qubit[2] q; let pair = q[{1, 0}]; reset pair; cx pair[1], pair[0];",
    HEAD + "reset $0; reset $1; cx $0, $1;",
]


@pytest.mark.parametrize("program", CNOTS)
def test_programs_as_people_write_them(program):
    plan = {"inputs": ["r-", "1l", "+0"], "input_qubits": [0, 1]}
    cnot = qiskit.circuit.library.CXGate()
    bases = ["YX", "ZY", "YY"]
    for text, prepared, basis in zip(mq.io.to_qasm(bases, program, [0, 1], **plan), plan["inputs"], bases):
        assert chances(load(text)) == pytest.approx(expected(cnot, prepared, basis))


@pytest.mark.parametrize(
    "program",
    [
        "OPENQASM 2.0; qreg q[3]; U(pi, 0, pi) q[2];",
        "OPENQASM 3; const int n = 3; qubit[n] q; for int k in [0:2] { reset q[k]; } for int k in {2} { x q[k]; }",
        "OPENQASM 3; qubit[3] q; int k = 1; if (k == 0) x q[0]; else { x q[2]; } reset q[1];",
        "OPENQASM 3; qubit[2] a; qubit[1] b; x b;",
        "OPENQASM 3.0;\nbit[1] b;\n#pragma braket verbatim\nbox{\nrx(3.141592653589793) $2;\n}\n",
    ],
)
def test_braket_reads_unsorted_qubits_as_they_were_planned(program, tmp_path):
    (text,) = mq.io.to_qasm(["ZY"], program, [2, 0], inputs=["0r"], input_qubits=[2, 0])
    assert counts_of(read_braket(tmp_path, braket(text, 20))) == {"ZY": {"10": 20}}


def test_braket_sites_follow_the_program_even_if_a_device_sorts_its_columns(tmp_path):
    task = json.loads(braket(mq.io.to_qasm(["ZZ"], "OPENQASM 3; qubit[3] q; x q[2];", [2, 0])[0], 5).json())
    for each in (task, task | {"measuredQubits": [0, 2], "measurements": [[0, 1]] * 5}):
        assert counts_of(read_braket(tmp_path, json.dumps(each), bases=["ZZ"])) == {"ZZ": {"10": 5}}
    with pytest.raises(mq.InputError, match="leave out bases="):
        read_braket(tmp_path, json.dumps(task), bases=["ZX"])
    foreign = json.dumps(task | {"additionalMetadata": None})
    with pytest.warns(UserWarning, match=r"clbits=\[1, 0\]"):
        assert counts_of(read_braket(tmp_path, foreign, bases=["XZ"])) == {"XZ": {"01": 5}}
    with warnings.catch_warnings(action="error"):
        assert counts_of(read_braket(tmp_path, foreign, bases=["ZX"], clbits=[1, 0])) == {"ZX": {"10": 5}}


def test_a_program_set_with_a_sweep_a_failure_or_only_the_names_of_its_files(tmp_path):
    from braket.default_simulator import StateVectorSimulator
    from braket.ir.openqasm import Program, ProgramSet

    (source,) = mq.io.to_qasm(["ZZ"], "OPENQASM 3; input float t; qubit[2] q; rx(t) q[1];", [1, 0])
    swept = ProgramSet(programs=[Program(source=source, inputs={"t": [0.0, np.pi]})])
    task = json.loads(StateVectorSimulator().run(swept, shots=100).json())
    with pytest.raises(mq.InputError, match="differ beyond chance"):
        read_braket(tmp_path, json.dumps(task))
    second = task["programResults"][0]["executableResults"][1]
    for change in ({}, {"measurements": None, "measurementProbabilities": {"10": 1.0}}):
        second |= change
        assert counts_of(read_braket(tmp_path, json.dumps(task), where={"repeat": 1})) == {"ZZ": {"10": 50}}
    second["failureMetadata"] = {"failureReason": "offline"}
    with pytest.raises(mq.InputError, match="offline"):
        read_braket(tmp_path, json.dumps(task))
    with pytest.raises(mq.InputError, match="executables/0"):
        read_braket(tmp_path, json.dumps(task | {"programResults": ["programs/0/results.json"], "taskMetadata": "m"}))


@pytest.mark.parametrize(
    "ending",
    [
        "measure q -> c;",
        "c[1] = measure q[1]; barrier q; delay[16dt] q[1]; h q[0];",
        "bit[2] d = measure q;",
        "measure q[1];",
        "c[0] = measure_2 q[1];",
        "for int k in [0:1] { c[k] = measure q[k]; }",
        "box { c[0] = measure q[0]; h q[1]; }",
        "let a = q[1]; c[0] = measure a;",
        "def read(qubit a) -> bit { h a; return measure a; } c[0] = read(q[0]);",
        "\n#pragma braket result sample x(q[0])",
    ],
)
def test_a_program_that_already_measures_is_refused(ending):
    with pytest.raises(mq.InputError, match="remove th"):
        mq.io.to_qasm(["XX"], f"{HEAD}qubit[2] q; bit[2] c; cx q[0], q[1]; {ending}")


def test_a_measurement_of_another_qubit_or_in_the_middle_is_kept():
    program = HEAD + "qubit[3] q; bit[2] c; x q; c[0] = measure q[2]; c[1] = measure q[0]; if (c[1]) { x q[0]; }"
    result = aer([load(text) for text in mq.io.to_qasm(["ZZ"], program, [1, 0])])
    assert counts_of(mq.io.from_qiskit(result, ["ZZ"])) == {"ZZ": {"10": 400}}


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        ("", "declare its qubits"),
        ("qubit[2] q; h $0;", "declare its qubits"),
        ("qubit[2] q;\nh q[0]", "line 2"),
        ("qubit[2] q;\ngate g a { h a;\nh q[0];", "line 2"),
        ("qubit[1 + 1] q;", "as a number"),
        ("qreg q[999999999999];", "number of qubits"),
        ("qreg q[3];", "qubits="),
        ("qreg q[2]; creg tomography[2];", "already uses the name"),
        (qiskit.QuantumCircuit(2), "OpenQASM text"),
    ],
)
def test_a_program_that_cannot_be_used_is_refused_for_its_cause(program, cause):
    with pytest.raises(mq.InputError, match=cause):
        mq.io.to_qasm(["XX"], program)


@pytest.mark.parametrize("version", [2, 3])
def test_with_no_circuit_the_inputs_are_measured(version):
    options = {"qubits": np.array([2, 0]), "inputs": ["l-"]}
    circuits = *mq.io.to_qiskit_circuits(["YX"], **options), load(*mq.io.to_qasm(["YX"], version=version, **options))
    for circuit in circuits:
        assert chances(circuit) == pytest.approx([0, 0, 0, 1])


@given(st.sampled_from(CNOTS), st.integers(0, 150), st.integers(0, 6), st.text('qa$0[]{}();/*"@#\n ', max_size=4))
def test_any_damage_gives_programs_or_an_input_error(program, place, length, piece):
    with contextlib.suppress(mq.InputError), warnings.catch_warnings(action="ignore"):
        (text,) = mq.io.to_qasm(["XY"], program[:place] + piece + program[place + length :], inputs=["+1"])
        assert text.count("tomography") == 3
