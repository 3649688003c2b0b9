"""A tomography of qiskit-experiments, of a state or of a process, as an object or as saved JSON."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.foreign import is_a
from mpoqst.io.frameworks.axes import checked_where, chosen_place, of_one_experiment
from mpoqst.io.frameworks.jobs import first_object, require_own_layout
from mpoqst.io.frameworks.runs import MAX_BITS, Run, run_of_counts, taking_apart
from mpoqst.io.options import Options, Reading
from mpoqst.measurements import POVM, ShotData
from mpoqst.measurements.process import INPUT_LETTERS, QISKIT_INPUTS, pauli_inputs
from mpoqst.measurements.readout import Readout
from mpoqst.operators.basis import local_coefficients, parse_letters

_NAME = "Qiskit result"
# Where X, Y and Z stand in the PauliMeasurementBasis.
_PAULI_PLACES = [1, 2, 0]
_PAULI_6_INPUTS = "01+-rl"
_OWN_BASIS = "For a basis of your own, pass the experiment that was run to from_qiskit_experiments, as experiment="


class _Circuit(NamedTuple):
    """A circuit of a plain experiment. `path` leads to that experiment through the composite ones around it."""

    path: tuple[int, ...]
    is_mitigated: bool
    metadata: Mapping[str, Any]
    run: Run

    def bits(self, name: str) -> Array:
        """The classical bits that the metadata lists under this name."""
        return _columns(self.run, self.metadata[name])


def from_qiskit_experiments(
    experiment_data: Any,
    *,
    experiment: Any = None,
    mitigate: bool = True,
    where: Mapping[str, int] | None = None,
    pool: bool = False,
) -> Any:
    """Read a `StateTomography` or a `ProcessTomography` of qiskit-experiments, mitigated or not.

    Args:
        experiment_data: An `ExperimentData`, or its `.data()`.
        experiment: The experiment that was run, if the data has lost it. Only it knows its bases; without it, the
            Pauli bases are assumed, with a warning.
        mitigate: Whether the readout errors that a mitigated experiment calibrated become part of the data's POVM.
        where: The "component" of a batch or parallel experiment, counted among its tomographies; the "condition",
            a number with the first conditional bit lowest; or the "repeat" of a basis.
        pool: Whether to average over conditions and repeats even if they differ beyond chance.

    Returns:
        `ShotData` of a state, or `ProcessData` of a channel. Site k is the k-th of the experiment's
        `measurement_indices`, and of its `preparation_indices`.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> from qiskit_experiments.library import StateTomography
        >>> run = StateTomography(QuantumCircuit(1)).run(AerSimulator(), analysis=None, shots=100).block_for_results()
        >>> mq.io.from_qiskit_experiments(run)
        ShotData(n_sites=1, local_dim=2, n_shots=300)
    """
    with taking_apart(_NAME):
        data, assumed, _ = _shots(experiment_data, experiment, mitigate, where, pool)
    if assumed:
        warnings.warn(f"{assumed} Pass experiment= to have that checked.", stacklevel=2)
    return data


def is_qiskit_experiment(content: Any) -> bool:
    """From the parsed file."""
    metadata = first_object(content).get("metadata")
    is_marked = isinstance(metadata, dict) and any(key in metadata for key in ("m_idx", "p_idx", "composite_metadata"))
    return isinstance(content, list) and is_marked


def read_qiskit_experiment(content: Any, options: Options) -> Reading:
    """What `ExperimentData.data()` gave."""
    require_own_layout(options, "file of qiskit-experiments", "qiskit")
    with taking_apart(_NAME):
        data, assumed, notes = _shots(content, None, True, options.where, options.pool)
    return Reading(data, "qiskit-experiments data (JSON)", notes=(assumed, *notes), has_columns=True)


def _shots(experiment_data: Any, experiment: Any, mitigate: bool, where: Any, pool: bool) -> tuple[Any, str, list[str]]:
    """The shots of one tomography, what had to be assumed for want of the experiment, and other notes."""
    where = checked_where(where)
    experiment = experiment or getattr(experiment_data, "experiment", None)
    entries = experiment_data.data() if hasattr(experiment_data, "data") else experiment_data
    everything = [
        circuit
        for entry in entries
        for circuit in _plain(_Circuit((), False, entry["metadata"], run_of_counts(entry["counts"])))
    ]
    path = _chosen_path(everything, where.pop("component", None))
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
    axes = {}
    if any(circuit.metadata.get("cond_clbits") for circuit in circuits):
        if inputs is not None and ("condition" in where or not pool):
            raise InputError("only all the outcomes of the conditional bits together make a channel; give pool=True")
        bits = np.concatenate([circuit.bits("cond_clbits") for circuit in circuits])
        axes["condition"] = bits @ 2 ** np.arange(
            checks.integer("the number of conditional bits", bits.shape[1], 1, 62)
        )
    chosen, pooled = of_one_experiment(data, circuit_of, settings, inputs, states, axes, where, pool)
    return chosen, assumed, notes + pooled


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
