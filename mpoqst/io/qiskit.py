"""Results of Qiskit and qiskit-experiments, read by their attributes so that neither has to be installed."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mpoqst._support.errors import InputError, blaming_input
from mpoqst.io.axes import REPEAT, checked_where, one_state, repeat_numbers
from mpoqst.io.qiskit_experiments import read_tomography
from mpoqst.io.runs import DAMAGE, Run, run_of_bit_arrays, run_of_counts
from mpoqst.io.settings import pauli_shots
from mpoqst.measurements import ShotData

# What `to_qiskit_circuits` calls its entry in the metadata.
BASIS_KEY = "mpoqst_basis"
UNEXPECTED = "these are not Qiskit results of the expected layout"

_PROCESS = "this is process tomography, and mpoqst reconstructs states"


def from_qiskit(
    results: Any,
    bases: Any = None,
    *,
    register: str | int | None = None,
    clbits: Sequence[int] | None = None,
    where: Mapping[str, int] | None = None,
    pool: bool = False,
) -> ShotData:
    """Shots from a `Result`, a sampler's result, a `BitArray` over settings, or a list of any of these or of counts.

    Args:
        results: One set of counts for each circuit.
        bases: The Pauli basis of each circuit, or of each point along a parameter axis that turns the measurement.
            Text has qubit 0 leftmost, unlike Qiskit's own labels. Circuits from `to_qiskit_circuits` carry theirs.
        register: The name or number of the classical register that holds the qubits, if several could.
        clbits: The classical bit of each qubit, within that register or else among all bits.
        where: One point of a sweep, such as {"axis0": 2}. Circuits with the same basis lie along the axis "repeat".
        pool: Whether to average over points even if they differ beyond chance.
    """
    with blaming_input(UNEXPECTED, *DAMAGE, show=repr):
        return pauli_shots(list(qiskit_runs(results)), bases, where, pool, register, clbits)[0]


def from_qiskit_experiments(
    experiment_data: Any,
    *,
    experiment: Any = None,
    mitigate: bool = True,
    where: Mapping[str, int] | None = None,
    pool: bool = False,
) -> ShotData:
    """Shots of a `StateTomography` or `MitigatedStateTomography`. Site k is the k-th of its `measurement_indices`.

    Args:
        experiment_data: An `ExperimentData`, or its `.data()`.
        experiment: The experiment that was run, if the data has lost it. Only it knows the measurement basis.
        mitigate: Whether the readout errors that a mitigated experiment calibrated become part of the data's POVM.
        where: The "component" of a batch or parallel experiment, counted among its tomographies; the "condition",
            a number with the first conditional bit lowest; or the "repeat" of a basis.
        pool: Whether to average over conditions and repeats even if they differ beyond chance.
    """
    data, assumed, _ = experiment_shots(experiment_data, experiment, mitigate, where, pool)
    if assumed:
        warnings.warn(f"{assumed} Pass experiment= to have that checked.", stacklevel=2)
    return data


def experiment_shots(
    experiment_data: Any, experiment: Any, mitigate: bool, where: Any, pool: bool
) -> tuple[ShotData, str, list[str]]:
    """The shots, what had to be assumed for want of the experiment, and other notes."""
    with blaming_input(UNEXPECTED, *DAMAGE, show=repr):
        chosen = checked_where(where)
        tomography = read_tomography(experiment_data, experiment, chosen.pop("component", None), mitigate)
        if any(metadata.get("p_idx") for metadata in tomography.metadata):
            raise InputError(_PROCESS)
        axes = {REPEAT: repeat_numbers(tomography.settings)[tomography.circuit_of]}
        if tomography.conditions is not None:
            axes["condition"] = tomography.conditions
        data, pooled = one_state(tomography.data, axes, chosen, pool)
    return data, tomography.assumed, tomography.notes + pooled


def qiskit_runs(results: Any) -> Iterator[Run]:
    """One run for each circuit."""
    if hasattr(results, "to_dict") and hasattr(results, "results"):
        results = results.to_dict()
    if isinstance(results, Mapping) and "results" in results:
        for place, entry in enumerate(results["results"]):
            header = entry.get("header") or {}
            if "counts" not in entry["data"]:
                raise InputError(f"circuit {place} has no counts: it failed, measured nothing, or returned IQ points")
            basis = carried_basis(header.get("metadata"))
            yield run_of_counts(entry["data"]["counts"], header.get("creg_sizes") or (), basis)
    elif isinstance(results, Mapping):
        yield run_of_counts(results, getattr(results, "creg_sizes", None) or ())
    elif hasattr(results, "num_bits"):
        yield _sampled({"": results}, None)
    elif hasattr(results, "child_data"):
        raise InputError("this is an ExperimentData; read it with from_qiskit_experiments")
    elif hasattr(results, "data") and hasattr(results, "metadata"):
        yield _sampled(results.data, carried_basis(results.metadata.get("circuit_metadata")))
    elif hasattr(results, "items"):
        yield _sampled(results, None)
    elif isinstance(results, str | bytes):
        raise InputError("expected Qiskit results, got text; read a file with mq.read")
    else:
        for result in results:
            yield from qiskit_runs(result)


def carried_basis(metadata: Any) -> str | None:
    """The basis that `to_qiskit_circuits` wrote into a circuit's metadata."""
    if metadata and metadata.get("p_idx"):
        raise InputError(_PROCESS)
    return (metadata or {}).get(BASIS_KEY)


def no_shots_error(field: str) -> InputError:
    """For a field of a primitive's result that is no `BitArray`."""
    return InputError(
        f"the field {field!r:.40} of this result holds no bits, as a sampler's would. "
        "An estimator's values go into ExpectationData"
    )


def _sampled(fields: Any, basis: str | None) -> Run:
    for name, field in fields.items():
        if not hasattr(field, "num_bits"):
            raise no_shots_error(name)
    return run_of_bit_arrays({name: (field.array, field.num_bits) for name, field in fields.items()}, basis)
