"""The way out: planned settings as circuits, and an estimate as Qiskit's density matrix."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from mpoqst._support import checks
from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_SITES
from mpoqst.estimate import Estimate
from mpoqst.io.frameworks.qasm import MAX_QUBITS, Program
from mpoqst.io.frameworks.qiskit import BASIS_KEY, FIRST_BIT_KEY, INPUT_KEY
from mpoqst.io.frameworks.runs import REGISTER
from mpoqst.io.frameworks.steps import Step, kind_of, leading_resets, require_unmeasured, warn_of_swaps
from mpoqst.io.notation.inputs import parse_inputs
from mpoqst.measurements.povm import PAULI_SETTINGS
from mpoqst.measurements.process import INPUT_LETTERS
from mpoqst.operators.basis import parse_letters, spell

# The gates that turn each basis into the computational one.
_ROTATIONS = {"X": ("h",), "Y": ("sdg", "h"), "Z": ()}
# The gates that turn |0> into each input of a channel.
_PREPARATIONS = {"0": (), "1": ("x",), "+": ("h",), "-": ("x", "h"), "r": ("h", "s"), "l": ("h", "sdg")}
# The same gates, up to a phase, in the one gate that OpenQASM itself defines.
_AS_U = {"x": "U(pi, 0, pi)", "h": "U(pi/2, 0, pi)", "s": "U(0, 0, pi/2)", "sdg": "U(0, 0, -pi/2)"}
_HEADERS = {2: 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[{}];', 3: "OPENQASM 3.0;\nqubit[{}] q;"}
_NAME_TAKEN = f"the circuit already uses the name {REGISTER!r}, which the measurements need; give it without them"
_MAY_BE_ROUTED = (
    "The inputs go on the qubits that are measured, which is wrong if the circuit was routed. "
    "Say where each site begins with input_qubits=."
)


class _Setting(NamedTuple):
    """One experiment: the name and qubits of each gate before the circuit under test, and after it.

    Barriers keep a compiler from merging these gates with that circuit, or cancelling it against them.
    """

    basis: str
    input: str
    before: list[tuple[str, list[int]]]
    after: list[tuple[str, list[int]]]


def to_qiskit_circuits(
    bases: Any,
    circuit: Any = None,
    qubits: Sequence[int] | None = None,
    *,
    physical: bool | None = None,
    inputs: Any = None,
    input_qubits: Sequence[int] | None = None,
) -> list[Any]:
    """Make a Qiskit circuit for each planned setting. `from_qiskit` reads their results with no further arguments.

    Args:
        bases: Pauli strings with site 0 leftmost, as from `plan_settings` or `plan_process`.
        circuit: The `QuantumCircuit` that prepares the state, or the gate to test. By default an empty one.
        qubits: The qubit of each site. By default site k is qubit k, and a transpiled circuit is measured where qubit
            k of the original ends up.
        physical: Whether the `qubits` of a transpiled circuit are its physical ones, or those of the original. By
            default they are physical, with a warning where that is in doubt.
        inputs: For a channel, the input that goes with each basis. It is prepared after any leading resets.
        input_qubits: Where each site begins, if the circuit moves it and has no `layout` that says so.

    Returns:
        One circuit for each basis. It measures site k into bit k of the register "tomography", and has its basis and
        any input in its metadata.

    Raises:
        InputError: If the circuit already ends by measuring those qubits.
        ImportError: If Qiskit is not installed.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> [circuit.name for circuit in mq.io.to_qiskit_circuits(["XX", "ZY"], bell)]
        ['tomography_XX', 'tomography_ZY']
    """
    qiskit, names = _import_qiskit(), _spelled_bases(bases)
    if circuit is None:
        circuit = qiskit.QuantumCircuit(_width(names, qubits, input_qubits))
    if not isinstance(circuit, qiskit.QuantumCircuit):
        raise InputError(f"circuit must be a QuantumCircuit, got a {type(circuit).__name__}; put it in one")
    if any(register.name == REGISTER for register in (*circuit.qregs, *circuit.cregs)):
        raise InputError(_NAME_TAKEN)
    # A circuit that was read from OpenQASM with $0 has no register, and a layout that knows nothing of its routing.
    has_layout = circuit.layout is not None and bool(circuit.qregs)
    if has_layout:
        qubits = _physical_qubits(circuit, qubits, len(names[0]), physical)
    starts = ends = _sites("qubits", qubits, names, circuit.num_qubits)
    if input_qubits is not None:
        starts = _sites("input_qubits", input_qubits, names, circuit.num_qubits)
    elif has_layout:
        starts = list(map(circuit.layout.routing_permutation().index, ends))
    elif circuit.layout is not None and inputs is not None:
        warnings.warn(_MAY_BE_ROUTED, stacklevel=2)
    leading, settings = _settings(names, inputs, _qiskit_steps(circuit, range(circuit.num_qubits)), starts, ends)

    body, resets = circuit.copy(), qiskit.QuantumCircuit(circuit.qubits, circuit.clbits)
    for place in reversed(leading):
        resets.append(body.data.pop(place))
    body.add_register(register := qiskit.ClassicalRegister(len(ends), REGISTER))
    circuits = []
    for setting in settings:
        result, head = body.copy(name=f"{REGISTER}_{setting.basis}"), resets.copy()
        result.metadata = {**result.metadata, BASIS_KEY: setting.basis, FIRST_BIT_KEY: circuit.num_clbits}
        for part, gates in ((head, setting.before), (result, setting.after)):
            for gate, on in gates:
                getattr(part, gate)(on)
        if setting.input:
            result.compose(head, front=True, inplace=True)
            result.name, result.metadata[INPUT_KEY] = f"{result.name}_{setting.input}", setting.input
        result.measure(ends, register)
        circuits.append(result)
    return circuits


def to_qasm(
    bases: Any,
    program: str | None = None,
    qubits: Sequence[int] | None = None,
    *,
    version: int = 2,
    inputs: Any = None,
    input_qubits: Sequence[int] | None = None,
    barriers: bool | None = None,
) -> list[str]:
    """Write an OpenQASM program for each planned setting, as `to_qiskit_circuits` would. It needs no framework.

    Args:
        bases: Pauli strings with site 0 leftmost, as from `plan_settings` or `plan_process`.
        program: OpenQASM 2 or 3 that prepares the state, or applies the gate to test. The gates that are added are
            in its dialect: those of its standard library, those built into Braket, or else `U`.
        qubits: The qubit on which each site ends, counted through the registers in turn, or k for $k. By default site
            k is qubit k. For a transpiled circuit, give its `layout.final_index_layout()`.
        version: The language, 2 or 3, if there is no `program`. Braket takes 3.
        inputs: For a channel, the input that goes with each basis. It is prepared after any leading resets.
        input_qubits: The qubit on which each site begins: for a transpiled circuit, its
            `layout.initial_index_layout(filter_ancillas=True)`. By default they are `qubits`, with a warning if those
            were given, since a program does not show whether it was routed.
        barriers: Whether barriers keep a compiler from merging the added gates with the program. Cirq cannot read
            them, so by default a program that Cirq wrote gets none, with a warning.

    Returns:
        One program for each basis. It measures site k into bit k of the register "tomography".

    Raises:
        InputError: If the program already ends by measuring those qubits, or cannot be parsed.

    Example:
        >>> print(mq.io.to_qasm(["Y"], "OPENQASM 3; qubit[2] q; h q[1];", qubits=[1])[0], end="")
        OPENQASM 3; qubit[2] q; h q[1];
        // basis Y
        bit[1] tomography;
        barrier q[1];
        rz(-pi/2) q[1];
        h q[1];
        tomography[0] = measure q[1];
    """
    names = _spelled_bases(bases)
    header = _HEADERS[checks.integer("version", version, 2, 3)] if program is None else ""
    parsed = Program(header.format(_width(names, qubits, input_qubits)) if program is None else program)
    if REGISTER in parsed.words:
        raise InputError(_NAME_TAKEN)
    # A chip has more physical qubits than a program happens to use.
    n_qubits = MAX_QUBITS if parsed.physical and qubits is not None else parsed.n_qubits
    ends = _sites("qubits", qubits, names, n_qubits)
    starts = ends if input_qubits is None else _sites("input_qubits", input_qubits, names, n_qubits)
    leading, settings = _settings(names, inputs, parsed.steps, starts, ends)
    if parsed.physical and qubits is None:
        warnings.warn("Site k was taken to be $k. Say where the layout leaves each site with qubits=.", stacklevel=2)
    elif inputs is not None and program is not None and qubits is not None and input_qubits is None:
        warnings.warn(_MAY_BE_ROUTED, stacklevel=2)
    if barriers is None and "// Generated from Cirq" in parsed.text:
        warnings.warn(
            "Cirq cannot read barriers, so none were written, and a compiler may cancel the gates under test. "
            "Say whether they are wanted with barriers=True or barriers=False.",
            stacklevel=2,
        )
    elif barriers is None:
        barriers = program is not None or inputs is not None
    spelling = _dialect(parsed)

    def lines(gates: list[tuple[str, list[int]]]) -> list[str]:
        kept = [(gate, on) for gate, on in gates if barriers or gate != "barrier"]
        return [f"{spelling.get(gate, gate)} {', '.join(map(parsed.operand, on))};" for gate, on in kept]

    declaration = f"bit[{len(ends)}] {REGISTER};" if parsed.version == 3 else f"creg {REGISTER}[{len(ends)}];"
    measure = "{bit} = measure {qubit};" if parsed.version == 3 else "measure {qubit} -> {bit};"
    reads = [measure.format(qubit=parsed.operand(qubit), bit=f"{REGISTER}[{k}]") for k, qubit in enumerate(ends)]
    head, body = (parsed.text.strip(), "") if inputs is None else parsed.split(set(leading))
    programs = []
    for basis, letters, before, after in settings:
        first = [head, f"// input {letters}", *lines(before), body] if letters else [head]
        programs.append("\n".join([*first, f"// basis {basis}", declaration, *lines(after), *reads, ""]))
    return programs


def to_qiskit_density_matrix(estimate: Estimate) -> Any:
    """Hand the estimate of a small system to Qiskit.

    Args:
        estimate: The estimate of a state.

    Returns:
        A `qiskit.quantum_info.DensityMatrix` whose qubit k is site k, so that site 0 is the least significant.

    Raises:
        ImportError: If Qiskit is not installed.

    Example:
        >>> estimate = mq.Estimate.from_state(np.array([0, 0, 1, 0]))  # site 0 is 1, and site 1 is 0
        >>> mq.io.to_qiskit_density_matrix(estimate).probabilities([0]).round(6)
        array([0., 1.])
    """
    quantum_info = _import_qiskit().quantum_info
    matrix = estimate.reduced_state(range(estimate.n_sites)[::-1])
    return quantum_info.DensityMatrix(matrix, dims=(estimate.local_dim,) * estimate.n_sites)


def _spelled_bases(bases: Any) -> list[str]:
    return spell(parse_letters("bases", bases, PAULI_SETTINGS), PAULI_SETTINGS)


def _settings(
    bases: list[str], inputs: Any, instructions: list[list[Step]], starts: list[int], ends: list[int]
) -> tuple[list[int], list[_Setting]]:
    """The places of the instructions that go before the inputs, and the settings of sites that start and end so."""
    require_unmeasured(instructions, ends)
    spelled, leading = [""] * len(bases), []
    if inputs is not None:
        spelled = spell(parse_inputs(inputs, (len(bases), len(ends))), INPUT_LETTERS)
        leading = leading_resets(instructions, starts)
        warn_of_swaps(instructions)
    settings = []
    for basis, letters in zip(bases, spelled):
        before = [(gate, [qubit]) for letter, qubit in zip(letters, starts) for gate in _PREPARATIONS[letter]]
        after = [(gate, [qubit]) for letter, qubit in zip(basis, ends) for gate in _ROTATIONS[letter]]
        settings.append(_Setting(basis, letters, [*before, ("barrier", starts)], [("barrier", ends), *after]))
    return leading, settings


def _dialect(program: Program) -> dict[str, str]:
    """How to write those of the added gates that the program's reader does not know by their usual names."""
    if any(word.strip("\"'").endswith(("qelib1.inc", "stdgates.inc", "hqslib1.inc")) for word in program.words):
        return {}
    has_gates = any(step.kind in ("gate", "swap") for steps in program.steps for step in steps)
    if program.version == 3 and has_gates and program.words.isdisjoint({"U", "gate", "include"}):
        return {"sdg": "rz(-pi/2)"}  # Its gates are built in. Braket, whose chips do not take U, has no sdg.
    return _AS_U


def _qiskit_steps(circuit: Any, qubits: Sequence[int]) -> list[list[Step]]:
    """The steps of each instruction of a circuit that acts on these qubits."""
    places = dict(zip(circuit.qubits, qubits))
    return [list(_operation_steps(each.operation, [places[bit] for bit in each.qubits])) for each in circuit.data]


def _operation_steps(operation: Any, qubits: list[int]) -> Iterator[Step]:
    blocks = getattr(operation, "blocks", ())
    if not blocks and not isinstance(operation, _import_qiskit().circuit.Gate):
        blocks = [] if getattr(operation, "definition", None) is None else [operation.definition]
    if (not blocks or operation.name in ("if_else", "while_loop", "switch_case")) and operation.name != "barrier":
        yield Step(kind_of(operation.name), qubits)
    for block in blocks:
        yield from (step for steps in _qiskit_steps(block, qubits) for step in steps)


def _physical_qubits(circuit: Any, qubits: Sequence[int] | None, n_sites: int, physical: bool | None) -> Any:
    ends = circuit.layout.final_index_layout(filter_ancillas=n_sites < circuit.num_qubits)
    if qubits is None:
        return None if physical else ends
    chosen = checks.site_list(qubits, len(ends) if physical is False else circuit.num_qubits, "qubits")
    moved = [ends[qubit] for qubit in chosen] if max(chosen) < len(ends) else chosen
    if physical is None and chosen not in (moved, ends):
        warnings.warn(
            f"The qubits {chosen} were taken as physical ones, but those of the original circuit end up on {moved}. "
            "Say which are meant with physical=True or physical=False.",
            stacklevel=3,
        )
    return moved if physical is False else chosen


def _width(bases: list[str], *named: Sequence[int] | None) -> int:
    """The qubits of an empty circuit that has those named."""
    listed = [range(len(bases[0])) if each is None else each for each in named]
    return 1 + max(max(checks.site_list(each, MAX_QUBITS, "qubits")) for each in listed)


def _sites(name: str, qubits: Sequence[int] | None, bases: list[str], n_qubits: int) -> list[int]:
    chosen = checks.site_list(range(min(n_qubits, MAX_SITES)) if qubits is None else qubits, n_qubits, name)
    if len(chosen) != len(bases[0]):
        raise InputError(
            f"the bases have {len(bases[0])} letters for {len(chosen)} qubits; name one for each letter with {name}="
        )
    return chosen


def _import_qiskit() -> Any:
    try:
        import qiskit.quantum_info
    except ImportError as error:
        raise ImportError("this needs Qiskit: pip install qiskit") from error
    return qiskit
