"""Results of Qiskit, read by their attributes so that it need not be installed."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mpoqst._support.errors import InputError
from mpoqst.io.frameworks.qiskit_executor import executor_runs
from mpoqst.io.frameworks.runs import REGISTER, UNPLACED, Run, run_of_bit_arrays, run_of_counts, taking_apart
from mpoqst.io.frameworks.settings import pauli_shots

# What `to_qiskit_circuits` calls its entries in the metadata.
BASIS_KEY = "mpoqst_basis"
INPUT_KEY = "mpoqst_input"
FIRST_BIT_KEY = "mpoqst_first_bit"


def from_qiskit(
    results: Any,
    bases: Any = None,
    *,
    inputs: Any = None,
    register: str | int | None = None,
    clbits: Sequence[int] | None = None,
    where: Mapping[str, int] | None = None,
    pool: bool = False,
) -> Any:
    """Read the results of Qiskit, whose bit strings have qubit 0 last.

    Args:
        results: One set of counts for each circuit: a `Result`, the result of a sampler or of Runtime's `Executor`,
            a `BitArray` over settings, or a list of any of these or of dictionaries of counts.
        bases: The Pauli basis of each circuit, or of each point along a parameter axis that turns the measurement.
            Text has qubit 0 leftmost, unlike Qiskit's own labels. Circuits from `to_qiskit_circuits` carry theirs.
        inputs: For a channel, the input that goes with each basis, over 0 1 + - r l. They too may be carried.
        register: The name or number of the classical register that holds the qubits, if several could.
        clbits: The classical bit of each qubit, within that register or else among all bits.
        where: One point of a sweep, such as {"axis0": 2}. Circuits with the same basis lie along the axis "repeat".
        pool: Whether to average over points even if they differ beyond chance.

    Returns:
        `ShotData`, or `ProcessData` if there are inputs. Site k is bit k of the register.

    Raises:
        InputError: If the bases are unknown, or points differ beyond chance and neither `where` nor `pool` settles it.

    Example:
        >>> data = mq.io.from_qiskit([{"01": 100}], bases=["XZ"])  # qubit 0 was measured in X, and gave 1
        >>> data.bases, data.outcomes.tolist()
        (['XZ'], [[1, 0]])
    """
    with taking_apart("Qiskit result"):
        return pauli_shots(list(qiskit_runs(results)), bases, where, pool, register, clbits, inputs)[0]


def qiskit_runs(results: Any) -> Iterator[Run]:
    """One run for each circuit."""
    if hasattr(results, "to_dict") and hasattr(results, "results"):
        results = results.to_dict()
    if isinstance(results, Mapping) and "results" in results:
        for place, entry in enumerate(results["results"]):
            header = entry.get("header") or {}
            if "counts" not in entry["data"]:
                raise InputError(f"circuit {place} has no counts: it failed, measured nothing, or returned IQ points")
            yield labelled(_counted(entry["data"]["counts"], header), header.get("metadata"))
    elif hasattr(results, "passthrough_data"):
        yield from (labelled(*each) for each in executor_runs(results, results.passthrough_data))
    elif isinstance(results, Mapping) and any(np.ndim(value) > 1 for value in itertools.islice(results.values(), 1)):
        yield from (run for run, _ in executor_runs([results], None))
    elif isinstance(results, Mapping):
        yield _counted(results, getattr(results, "__dict__", {}))
    elif hasattr(results, "num_bits"):
        yield _sampled({"": results})
    elif hasattr(results, "child_data"):
        raise InputError("this is an ExperimentData; read it with from_qiskit_experiments")
    elif hasattr(results, "data") and hasattr(results, "metadata"):
        yield labelled(_sampled(results.data), results.metadata.get("circuit_metadata"))
    elif hasattr(results, "items"):
        yield _sampled(results)
    elif isinstance(results, str | bytes):
        raise InputError("expected Qiskit results, got text; read a file with mq.read")
    else:
        for result in results:
            yield from qiskit_runs(result)


def labelled(run: Run, metadata: Any) -> Run:
    """With the basis and any input that `to_qiskit_circuits` wrote into its circuit's metadata."""
    metadata = metadata or {}
    if metadata.get("p_idx"):
        raise InputError("this is process tomography; give its ExperimentData to from_qiskit_experiments")
    return run._replace(basis=metadata.get(BASIS_KEY), prepared=metadata.get(INPUT_KEY))


def no_shots_error(field: str) -> InputError:
    """For a field of a primitive's result that is no `BitArray`."""
    return InputError(
        f"the field {field!r:.40} of this result holds no bits, as a sampler's would. "
        "An estimator's values go into ExpectationData"
    )


def _counted(counts: Mapping[Any, Any], header: Mapping[str, Any]) -> Run:
    """A header gives the sizes of the registers, which tell their places only if they add up to all the bits."""
    registers, total = header.get("creg_sizes") or (), header.get("memory_slots")
    if registers and total and total != sum(size for _, size in registers):
        # Qiskit's own bit strings are then cut short.
        counts, first = header.get("hex_raw") or counts, (header.get("metadata") or {}).get(FIRST_BIT_KEY)
        if first is not None and (size := dict(registers).get(REGISTER)):
            registers = (("", first), (REGISTER, size), ("", total - first - size))
        else:
            registers = ((UNPLACED, total),)
    return run_of_counts(counts, registers)


def _sampled(fields: Any) -> Run:
    for name, field in fields.items():
        if not hasattr(field, "num_bits"):
            raise no_shots_error(name)
    return run_of_bit_arrays({name: (field.array, field.num_bits) for name, field in fields.items()})
