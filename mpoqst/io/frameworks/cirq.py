"""Cirq's results."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.errors import InputError
from mpoqst.io.frameworks.runs import REGISTER, Run, taking_apart
from mpoqst.io.frameworks.settings import pauli_shots
from mpoqst.measurements.povm import PAULI_SETTINGS
from mpoqst.operators.basis import parse_letters, spell


def from_cirq(
    results: Any,
    bases: Any,
    key: str | Sequence[str] | None = None,
    *,
    inputs: Any = None,
    where: Mapping[str, int] | None = None,
    pool: bool = False,
) -> Any:
    """Read the results of Cirq.

    Args:
        results: One `cirq.Result` for each basis. In its place may stand the list of a sweep, as from `run_batch`.
        bases: Pauli strings, whose letters follow the qubits in the order that they were measured.
        key: The key of the measurement, or several in order, if a result has more than one. Programs from `to_qasm`
            need none.
        inputs: For a channel, the input that goes with each basis, over 0 1 + - r l.
        where: One point of a sweep, such as {"axis0": 2}. Results with the same basis lie along the axis "repeat".
        pool: Whether to average over points even if they differ beyond chance.

    Returns:
        `ShotData`, or `ProcessData` if there are inputs. Site k is the k-th measured qubit.

    Raises:
        InputError: If points differ beyond chance, and neither `where` nor `pool` settles it.

    Example:
        >>> import cirq
        >>> qubits = cirq.LineQubit.range(2)
        >>> result = cirq.Simulator().run(cirq.Circuit(cirq.X(qubits[0]), cirq.measure(*qubits)), repetitions=10)
        >>> mq.io.from_cirq([result], ["ZZ"]).compressed().outcomes.tolist()
        [[1, 0]]
    """
    settings = parse_letters("bases", bases, PAULI_SETTINGS)
    with taking_apart("Cirq result"):
        listed = list(results) if isinstance(results, Iterable) else [results]
        runs = [_run(place, result, key, settings.shape[1]) for place, result in enumerate(listed)]
        return pauli_shots(runs, spell(settings, PAULI_SETTINGS), where, pool, inputs=inputs)[0]._measured_in(bases)


def _run(place: int, sweep: Any, key: Any, n_sites: int) -> Run:
    blocks = []
    for result in sweep if isinstance(sweep, Sequence) else [sweep]:
        if not hasattr(result, "records"):
            raise InputError(f"result {place} is a {type(result).__name__}, not a cirq.Result")
        known = list(result.records)
        # Cirq reads each bit of an OpenQASM register into a key of its own.
        usual = known if len(known) == 1 else [f"{REGISTER}_{site}" for site in range(n_sites)]
        keys = usual if key is None else [key] if isinstance(key, str) else list(key)
        if not set(keys) <= set(known) or (key is None and f"{REGISTER}_{n_sites}" in known):
            raise InputError(f"result {place} has the measurement keys {known}; name those of the qubits with key=")
        records = [result.records[name] for name in keys]  # (shots, uses of the key, qubits)
        if not len(records[0]):
            blocks.append(np.zeros((0, n_sites), np.uint8))
            continue
        if any(record.shape[1] != 1 for record in records):
            raise InputError(f"result {place} has measured a key more than once; give the last measurement its own key")
        rows = checks.index_array("the measurements", np.hstack([record[:, 0] for record in records]), 2, 2)
        if rows.shape[1] != n_sites:
            raise InputError(f"result {place} has {rows.shape[1]} qubits, but its basis has {n_sites}")
        blocks.append(rows.astype(np.uint8))
    points = np.arange(len(blocks)).repeat(list(map(len, blocks)))
    shape = (len(blocks),) if isinstance(sweep, Sequence) else ()
    return Run(np.concatenate(blocks), np.ones(len(points)), (("", n_sites),), None, shape, points)
