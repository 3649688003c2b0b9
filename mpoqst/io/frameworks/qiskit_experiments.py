"""The circuits, counts and measurement basis of a tomography of qiskit-experiments, of a state or of a process."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.foreign import is_a
from mpoqst.io.frameworks.axes import chosen_place
from mpoqst.io.frameworks.runs import MAX_BITS, Run, run_of_counts
from mpoqst.measurements import POVM, ShotData
from mpoqst.measurements.process import INPUT_LETTERS, QISKIT_INPUTS, pauli_inputs
from mpoqst.measurements.readout import Readout
from mpoqst.operators.basis import local_coefficients, parse_letters

# Where X, Y and Z stand in the PauliMeasurementBasis.
_PAULI_PLACES = [1, 2, 0]
_PAULI_6_INPUTS = "01+-rl"
_OWN_BASIS = "For a basis of your own, pass the experiment that was run to from_qiskit_experiments, as experiment="


class Tomography(NamedTuple):
    """All M rows of the C circuits of one tomography. Site k is the k-th of the experiment's `measurement_indices`."""

    data: ShotData
    circuit_of: Array
    """The circuit of each row, (M,)."""
    inputs: Array | None
    """For a process, the states that each circuit prepares, (C, n)."""
    states: Array
    """The coefficients of those states, (n, P, 4), where n may be 1."""
    settings: Array
    """The settings of the data's POVM in each circuit, (C, n)."""
    conditions: Array | None
    """The conditional bits of each row as a number, (M,), if there are any."""
    assumed: str
    """What had to be assumed for want of the experiment."""
    notes: list[str]


class _Circuit(NamedTuple):
    """A circuit of a plain experiment. `path` leads to that experiment through the composite ones around it."""

    path: tuple[int, ...]
    is_mitigated: bool
    metadata: Mapping[str, Any]
    run: Run

    def bits(self, name: str) -> Array:
        """The classical bits that the metadata lists under this name."""
        return _columns(self.run, self.metadata[name])


def read_tomography(experiment_data: Any, experiment: Any, component: Any, mitigate: bool) -> Tomography:
    """From an `ExperimentData` or its `.data()`. `component` picks one of several tomographies."""
    experiment = experiment or getattr(experiment_data, "experiment", None)
    entries = experiment_data.data() if hasattr(experiment_data, "data") else experiment_data
    everything = [
        circuit
        for entry in entries
        for circuit in _plain(_Circuit((), False, entry["metadata"], run_of_counts(entry["counts"])))
    ]
    path = _chosen_path(everything, component)
    circuits = [circuit for circuit in everything if circuit.path == path]
    description = experiment._metadata() if experiment else getattr(experiment_data, "metadata", None)
    for index in path:
        experiment = experiment and experiment.component_experiment(index)
        description = description and description["component_metadata"][index]

    indices = checks.index_array("m_idx", [circuit.metadata["m_idx"] for circuit in circuits], 2**15, 2).astype(int)
    povm, setting_of = _measurement(experiment) if experiment else (POVM.pauli(), np.argsort(_PAULI_PLACES))
    if indices.max() >= len(setting_of):
        raise InputError(f"m_idx reaches {indices.max()}, but the basis has {len(setting_of)} settings. {_OWN_BASIS}")
    settings = setting_of[indices]
    circuit_of = np.arange(len(circuits)).repeat([len(circuit.run.counts) for circuit in circuits])
    bits = np.concatenate([circuit.bits("clbits") for circuit in circuits])
    counts = np.concatenate([circuit.run.counts for circuit in circuits])
    data = ShotData.from_settings(povm, settings[circuit_of], bits, counts)

    assumed, notes = "" if experiment else "The data does not name its bases, which were taken to be Pauli's.", []
    if mitigate and circuits[0].is_mitigated:
        calibrations = [each for each in everything if each.path[:-1] == path[:-1] and "state_label" in each.metadata]
        data = data.with_readout(_readout(calibrations, description, data.n_sites))
        notes.append("The readout errors that the experiment calibrated are part of the data; give no other readout.")
        if not description:
            assumed += " All its qubits were taken to be measured in their own order."
    inputs, states = _preparation(experiment, [each.metadata.get("p_idx") or [] for each in circuits], data.n_sites)
    return Tomography(data, circuit_of, inputs, states, settings, _conditions(circuits), assumed, notes)


def _plain(circuit: _Circuit) -> Iterator[_Circuit]:
    """A batch experiment wraps the metadata of one circuit, and a parallel one that of several, with their bits."""
    metadata, run = circuit.metadata, circuit.run
    if "composite_metadata" not in metadata:
        yield circuit
        return
    is_mitigated = str(metadata.get("experiment_type")).startswith("Mitigated")
    for k, (index, inner) in enumerate(zip(metadata["composite_index"], metadata["composite_metadata"], strict=True)):
        if "composite_clbits" in metadata:
            if not (clbits := metadata["composite_clbits"][k]):
                continue
            run = Run(_columns(circuit.run, clbits), run.counts, (("", len(clbits)),))
        yield from _plain(_Circuit((*circuit.path, checks.integer("a component", index, 0)), is_mitigated, inner, run))


def _columns(run: Run, clbits: Any) -> Array:
    return run.columns(checks.site_list(clbits, sum(size for _, size in run.registers) or MAX_BITS, "clbits"))


def _chosen_path(circuits: list[_Circuit], component: Any) -> tuple[int, ...]:
    paths = sorted({circuit.path for circuit in circuits if "m_idx" in circuit.metadata})
    if not paths:
        raise InputError("no circuit has m_idx in its metadata, so this is no tomography, or it has not finished")
    if component is None and len(paths) > 1:
        raise InputError(
            f"the experiment holds {len(paths)} tomographies; pick one with where={{'component': 0}} "
            "(--where component=0)"
        )
    return paths[0 if component is None else chosen_place("component", component, list(range(len(paths))))]


def _measurement(experiment: Any) -> tuple[POVM, Array]:
    """The POVM, and which of its settings each m_idx is."""
    qubits = experiment._meas_physical_qubits
    # The analysis may have been told of errors that the circuits do not show. Its default says nothing.
    told = getattr(getattr(experiment.analysis, "options", None), "measurement_basis", None)
    for basis in filter(None, (told, experiment._meas_circ_basis)):
        effects = _effects(basis, qubits)
        if effects.shape[1] != 3 or (reordered := POVM(effects[:, _PAULI_PLACES])).pauli_readout is None:
            return POVM(effects), np.arange(effects.shape[1])
        if not reordered.is_ideal_pauli:
            return reordered, np.argsort(_PAULI_PLACES)
    return POVM.pauli(), np.argsort(_PAULI_PLACES)


def _effects(basis: Any, qubits: tuple[int, ...]) -> Array:
    """(n, S, 2, 2, 2)."""
    is_local = is_a(basis, "Qiskit", "LocalMeasurementBasis") and all(len(key) == 1 for key in basis._qubit_povms)
    if not is_local or {*basis.outcome_shape(qubits), *basis.matrix_shape(qubits)} != {2}:
        raise InputError(
            f"the measurement basis {basis.name!r} does not measure each qubit on its own, with two outcomes"
        )
    settings = range(basis.index_shape(qubits)[0])
    return np.array([[[basis.matrix([s], bit, [qubit]) for bit in (0, 1)] for s in settings] for qubit in qubits])


def _preparation(experiment: Any, listed: list[Any], n_sites: int) -> tuple[Array | None, Array]:
    """The p_idx of each circuit, if there are any, and the states that they number."""
    if not any(listed):
        return None, pauli_inputs()
    indices = checks.index_array("p_idx", listed, 2**15, 2).astype(int)
    if indices.shape[1] != n_sites:
        raise InputError(f"a channel has as many qubits going in as coming out, got {indices.shape[1]} and {n_sites}")
    states = _pauli_states(QISKIT_INPUTS if indices.max() < len(QISKIT_INPUTS) else _PAULI_6_INPUTS)
    if experiment:
        told = getattr(getattr(experiment.analysis, "options", None), "preparation_basis", None)
        for basis in filter(None, (told, experiment._prep_circ_basis)):
            states = _states(basis, experiment._prep_physical_qubits)
            if states.shape[1] != len(QISKIT_INPUTS) or not np.allclose(states, _pauli_states(QISKIT_INPUTS)):
                break
    if indices.max() >= states.shape[1]:
        raise InputError(f"p_idx reaches {indices.max()}, but the basis has {states.shape[1]} states. {_OWN_BASIS}")
    return indices, states


def _pauli_states(letters: str) -> Array:
    return pauli_inputs()[:, [INPUT_LETTERS.index(letter) for letter in letters]]


def _states(basis: Any, qubits: tuple[int, ...]) -> Array:
    """(n, P, 4) coefficients."""
    is_local = is_a(basis, "Qiskit", "LocalPreparationBasis") and all(len(key) == 1 for key in basis._qubit_states)
    if not is_local or set(basis.matrix_shape(qubits)) != {2}:
        raise InputError(f"the preparation basis {basis.name!r} does not prepare each qubit on its own")
    numbers = range(basis.index_shape(qubits)[0])
    return local_coefficients(np.array([[basis.matrix([p], [qubit]) for p in numbers] for qubit in qubits]))


def _readout(calibrations: list[_Circuit], description: Any, n_sites: int) -> Readout:
    """The calibration covers all of the experiment's qubits, of which the tomography may measure some, in any order."""
    if not calibrations:
        raise InputError("the experiment's readout calibration is missing; pass mitigate=False to go without")
    labels = parse_letters("state_label", [each.metadata["state_label"] for each in calibrations], "01")[:, ::-1]
    places = list(range(labels.shape[1]))
    if description:
        places = [description["physical_qubits"].index(qubit) for qubit in description["m_qubits"]]
    if len(places) != n_sites:
        raise InputError(
            f"the data does not say which {n_sites} of its {len(places)} calibrated qubits were measured; "
            "pass from_qiskit_experiments the experiment that was run, as experiment=, or mitigate=False"
        )
    prepared = labels[:, places].repeat([len(each.run.counts) for each in calibrations], axis=0)
    seen = np.concatenate([_columns(each.run, places) for each in calibrations])
    return Readout.from_calibration(prepared, seen, np.concatenate([each.run.counts for each in calibrations]))


def _conditions(circuits: list[_Circuit]) -> Array | None:
    if not any(circuit.metadata.get("cond_clbits") for circuit in circuits):
        return None
    bits = np.concatenate([circuit.bits("cond_clbits") for circuit in circuits])
    return bits @ 2 ** np.arange(checks.integer("the number of conditional bits", bits.shape[1], 1, 62))
