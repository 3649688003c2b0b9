"""Tables of counts or of expectation values, from delimited text or from any other source of rows."""

import array
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from mpoqst._support.errors import InputError
from mpoqst.io import text
from mpoqst.io.counts_builder import CountsBuilder
from mpoqst.io.options import Options, Reading, hint
from mpoqst.measurements import ExpectationData
from mpoqst.measurements.expectations import checked_values
from mpoqst.operators.basis import site_count

MOST_LINES_BEFORE_HEADER = 200

Rows = Iterator[tuple[int, Sequence[str]]]
"""Line numbers and cells."""


class NumberCell(str):
    """A cell that its file stored as a number."""


_ROLES = {
    "basis": ("basis", "bases", "setting", "settings", "measurementbasis", "paulibasis"),
    "outcome": ("outcome", "outcomes", "bits", "bitstring", "bitstrings"),
    "count": ("count", "counts"),
    "frequency": ("frequency", "frequencies", "probability", "probabilities"),
    "pauli": ("pauli", "paulis", "paulistring", "observable"),
    "value": ("value", "values", "expectation", "expectationvalue"),
    "shots": ("shots", "nshots", "numshots"),
}
_ROLE_OF = {name: role for role, names in _ROLES.items() for name in names}
_NEVER_COUNTS = ("", "shot", "index", "id", "row", "time", "timestamp", "date", "unnamed0", "note", "notes", "comment")
_PAULI_INDICES = bytes.maketrans(b"IXYZ", b"\0\1\2\3")


def _name(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.lower())


def is_header(cells: Sequence[str]) -> bool:
    """Whether these cells name the columns of either kind of table."""
    roles = {_ROLE_OF.get(_name(cell)) for cell in cells}
    return {"basis", "outcome"} <= roles or {"pauli", "value"} <= roles


def find_delimiter(head: Iterable[str]) -> str | None:
    """The delimiter that splits one of these lines into a header."""
    for line in itertools.islice(head, MOST_LINES_BEFORE_HEADER):
        for delimiter in ",;\t| ":
            if is_header(line[:10_000].split(delimiter)):
                return delimiter
    return None


def read_delimited(path: Path, delimiter: str, options: Options) -> Reading:
    """A CSV or TSV file."""

    def rows() -> Rows:
        # No cell spans lines, so an open quote spoils only its own.
        for number, line in enumerate(text.lines(path, options.encoding), start=1):
            if '"' not in line:
                yield number, line.split(None if delimiter == " " else delimiter)
                continue
            try:
                yield (number, next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True), []))
            except csv.Error as error:
                raise InputError(f"line {number}: {error}") from error

    return read_rows(rows(), options, "line")


def read_rows(rows: Rows, options: Options, unit: str) -> Reading:
    """The table that begins at the first header. `unit` is what its rows are called in messages."""
    for number, cells in itertools.islice(rows, MOST_LINES_BEFORE_HEADER):
        if is_header(cells):
            header = [_name(cell) for cell in cells]
            break
        if len(cells) > 1 and re.fullmatch("[IXYZ]+", text.clean(cells[0])) and text.clean(cells[1])[-1:].isdecimal():
            raise InputError(f"{unit} {number} holds data, but comes before the header")
    else:
        raise InputError("no header names the columns basis, outcome and count, or pauli and value")
    columns: dict[str, int] = {}
    for place, name in enumerate(header):
        if name in _ROLE_OF and columns.setdefault(_ROLE_OF[name], place) != place:
            raise InputError(f"{unit} {number}: two columns are named {_ROLE_OF[name]}")
    body = _body(rows, header, unit)
    if {"basis", "outcome"} <= set(columns):
        return _read_counts(body, header, columns, options, unit)
    return _read_values(body, columns, options, unit)


def _body(rows: Rows, header: list[str], unit: str) -> Rows:
    """Cleaned rows of the header's width, without empty ones, comments and repeats of the header."""
    width = max(place for place, name in enumerate(header) if name) + 1
    for number, raw in rows:
        cells = [cell if isinstance(cell, NumberCell) else text.clean(cell) for cell in raw]
        if not any(cells) or cells[0][:1] == "#":
            continue
        cells += [""] * (width - len(cells))
        if cells[width - 1][:1].lower() == header[width - 1][0] and list(map(_name, cells[:width])) == header[:width]:
            continue
        if any(cells[width:]):
            raise InputError(
                f"{unit} {number} has {len(cells)} cells, but the header has {width}; "
                "a decimal comma needs quotes or semicolons between the columns"
            )
        yield number, cells


def _count_place(header: list[str], columns: dict[str, int], options: Options) -> int | None:
    if options.count_column is not None:
        if _name(options.count_column) not in (*header, "none"):
            raise InputError(f"no column is named {options.count_column!r}")
        return header.index(name) if (name := _name(options.count_column)) in header else None
    place = columns.get("count", columns.get("frequency"))
    unknown = [name for name in header if name not in _NEVER_COUNTS and _ROLE_OF.get(name) not in ("basis", "outcome")]
    if place is None and unknown:
        raise InputError(
            f"there is no column named count, and {unknown[0]!r} may be one. Name it with {hint('count_column')}, "
            "or give 'none' there if each row is one shot"
        )
    return place


def _read_counts(body: Rows, header: list[str], columns: dict[str, int], options: Options, unit: str) -> Reading:
    options.only("a counts table", "outcomes", "register", "shots", "decimal", "count_column")
    builder = CountsBuilder(options, may_lose_zeros=True, may_partition=True)
    place = _count_place(header, columns, options)
    for number, cells in body:
        try:
            count = 1.0 if place is None else _amount("count", cells[place], options)
            basis, outcome = cells[columns["basis"]], cells[columns["outcome"]]
            builder.add(f"{unit} {number}", basis, outcome, count, is_number=isinstance(outcome, NumberCell))
        except InputError as error:
            raise InputError(f"{unit} {number}: {error}") from None
    data = builder.data(are_frequencies=place is not None and place == columns.get("frequency"))
    return Reading(data, "counts table" if place is not None else "table of single shots", builder.is_share)


def _amount(name: str, cell: str, options: Options) -> float:
    if len(cell) < 16 and cell.isascii() and cell.isdigit():
        return float(cell)
    may_be_large = not isinstance(cell, NumberCell) and not (name == "count" and options.shots)
    return text.number(name, cell, options.decimal, may_be_large=may_be_large)


def _read_values(body: Rows, columns: dict[str, int], options: Options, unit: str) -> Reading:
    options.only("an expectation table", "shots", "decimal", "local_dim")
    if "shots" in columns and options.shots is not None:
        raise InputError("the table has its own column of shots; leave out the option shots")
    indices, values, shots, width = bytearray(), array.array("d"), array.array("d"), 0
    for number, cells in body:
        try:
            string = _string(cells[columns["pauli"]], options.local_dim)
            if len(string) != (width := width or site_count(len(string))):
                raise InputError(f"the string has {len(string)} sites, but earlier ones have {width}")
            values.append(text.number("value", cells[columns["value"]], may_be_large=False))
            if abs(values[-1]) > 2:
                checked_values("the value", values[-1:], np.frombuffer(string, np.uint8)[None], options.local_dim)
            if "shots" in columns:
                shots.append(_amount("number of shots", cells[columns["shots"]], options))
                if shots[-1] < 0:
                    raise InputError(f"the number of shots {shots[-1]:g} is negative")
            indices += string
        except InputError as error:
            raise InputError(f"{unit} {number}: {error}") from None
    # A string with no shots was not measured, whatever value stands beside it.
    kept = np.array(shots) > 0 if shots else np.ones(len(values), bool)
    if not kept.any():
        raise InputError("the data is empty: it has no rows with any shots")
    rows = np.frombuffer(indices, np.uint8).reshape(-1, width)[kept]
    kept_shots = np.array(shots)[kept] if shots else options.shots
    return Reading(ExpectationData(rows, np.array(values)[kept], options.local_dim, kept_shots), "expectation table")


def _string(cell: str, local_dim: int) -> bytes:
    """Pauli letters, or for qudits basis indices between spaces."""
    if local_dim > 2:
        if not all(re.fullmatch("[0-9]{1,3}", part) and int(part) < local_dim**2 for part in cell.split()):
            raise InputError(f"the string {cell[:40]!r} must be basis indices below {local_dim**2}, between spaces")
        return bytes(map(int, cell.split()))
    letters = "".join(cell.split()).upper()
    if not letters:
        raise InputError("the Pauli string is missing")
    if unknown := letters.strip("IXYZ")[:1]:
        advice = f"; for qudits give {hint('local_dim')}" if unknown.isdigit() else ""
        raise InputError(f"the string {cell[:40]!r} has the unknown letter {unknown!r}; use I, X, Y and Z{advice}")
    return letters.encode().translate(_PAULI_INDICES)
