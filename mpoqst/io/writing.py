"""Saving measurement data."""

import csv
import itertools
import json
import numbers
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from mpoqst._support.errors import InputError
from mpoqst._support.files import PathLike, as_path, atomic_write
from mpoqst.io.formats.native import write_native
from mpoqst.io.notation.inputs import are_inputs
from mpoqst.io.options import FileData
from mpoqst.measurements import ExpectationData, ProcessData, ShotData
from mpoqst.measurements.base import Table
from mpoqst.operators.basis import PAULI_LETTERS, spell

_ONLY_PAULI = "this format holds only whole counts in the Pauli bases of qubits; write .h5 to keep everything"
_CHUNK = 50_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write(data: FileData, path: PathLike) -> None:
    """Save measurement data, so that `read` gets it back. A file is replaced only once the new one is complete.

    Args:
        data: ShotData, ExpectationData, GlobalData, PhotonData or ProcessData.
        path: Its suffix picks the format. .h5 holds any data. .csv, .tsv and .json hold whole counts in ideal Pauli
            bases, and .csv and .tsv also expectation values. They list the rows as they were taken.

    Raises:
        InputError: If the format cannot hold this data.

    Example:
        >>> mq.write(mq.ShotData.from_counts({"XZ": {"01": 12, "11": 3}}), "counts.csv")
        >>> with open("counts.csv") as file:
        ...     print(file.read(), end="")
        basis,outcome,count
        XZ,01,12
        XZ,11,3
    """
    if not isinstance(data, FileData):
        raise InputError(f"only stored measurement data can be written, got {type(data).__name__}")
    suffix = as_path(path).suffix.lower()
    if suffix in (".h5", ".hdf5"):
        return write_native(path, data)
    if isinstance(data, ShotData) and data._loss:
        raise InputError("this format would forget the shots that lost a qubit; write .h5 to keep their tally")
    data = data._in_taken_order() if isinstance(data, Table) else data
    if suffix in (".csv", ".tsv"):
        write_table(path, _value_rows(data) if isinstance(data, ExpectationData) else _count_rows(data))
    elif suffix == ".json":
        counts = _nested_counts(data)
        with atomic_write(path) as temporary:
            temporary.write_text(json.dumps(counts) + "\n")
    else:
        raise InputError(f"cannot tell a format from the suffix {suffix!r}; use .h5, .csv, .tsv or .json")


def write_table(path: PathLike, rows: Iterable[Sequence[object]]) -> None:
    """Save rows as CSV or TSV, atomically. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    with atomic_write(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter="\t" if Path(path).suffix.lower() == ".tsv" else ",", lineterminator="\n")
        writer.writerows([defused(cell) for cell in row] for row in rows)


def defused(cell: object) -> object:
    """A cell that a spreadsheet would not run as a formula."""
    is_risky = not isinstance(cell, numbers.Real) and str(cell).lstrip(" \n").startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_risky else cell


def _count_rows(data: FileData) -> Iterator[tuple[Any, ...]]:
    if isinstance(data, ProcessData):
        yield from _process_rows(data)
        return
    if not isinstance(data, ShotData) or not data.povm.is_ideal_pauli or (data.counts % 1).any():
        raise InputError(_ONLY_PAULI)
    yield "basis", "outcome", "count"
    for start in range(0, len(data.labels), _CHUNK):
        part = data.rows(slice(start, start + _CHUNK))
        yield from zip(part.bases, spell(part.outcomes, "01"), part.counts.astype(int).tolist())


def _process_rows(data: ProcessData) -> Iterator[tuple[Any, ...]]:
    try:
        inputs, bases = data.inputs, data.bases
    except InputError:
        raise InputError(_ONLY_PAULI) from None
    if (data.counts % 1).any():
        raise InputError(_ONLY_PAULI)
    if len(set(inputs)) == 1:
        raise InputError("with only one input, this format would be read as a state; write .h5 to keep everything")
    yield "input", "basis", "outcome", "count"
    yield from zip(inputs, bases, spell(data.outcomes, "01"), data.counts.astype(int).tolist())


def _nested_counts(data: FileData) -> dict[str, Any]:
    """Counts by any input, then by basis and by outcome."""
    counts: dict[str, Any] = {}
    for *keys, outcome, count in itertools.islice(_count_rows(data), 1, None):
        seen = counts
        for key in keys:
            seen = seen.setdefault(key, {})
        seen[outcome] = seen.get(outcome, 0) + count
    # Inputs that are all numbers need a name, or they would pass for the points of a sweep.
    return {"inputs": counts} if isinstance(data, ProcessData) and not are_inputs(counts) else counts


def _value_rows(data: ExpectationData) -> Iterator[tuple[object, ...]]:
    qudit_strings = (" ".join(map(str, row)) for row in data.indices)
    strings = spell(data.indices, PAULI_LETTERS) if data.local_dim == 2 else qudit_strings
    if data.shots is None:
        yield "pauli", "value"
        yield from zip(strings, data.values.tolist())
    elif data.errors is not None:
        yield "pauli", "value", "error"
        yield from zip(strings, data.values.tolist(), data.errors.tolist())
    else:
        yield "pauli", "value", "shots"
        shots = (f"{count:.15g}" if count % 1 == 0 else f"{count:.15e}" for count in data.shots)
        yield from zip(strings, data.values.tolist(), shots)
