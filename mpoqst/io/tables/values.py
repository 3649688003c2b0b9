"""Tables of expectation values, with their standard errors or their shots."""

import array
import math
import re

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.io.notation import labels, roles
from mpoqst.io.notation.points import point_of
from mpoqst.io.options import Options, Reading, hint
from mpoqst.io.tables.header import Header, listed, naming
from mpoqst.io.tables.rows import Table
from mpoqst.measurements import ExpectationData
from mpoqst.measurements.expectations import checked_values
from mpoqst.measurements.homogeneity import values_p_value
from mpoqst.operators.basis import site_count

_PAULI_INDICES = bytes.maketrans(b"IXYZ", b"\0\1\2\3")
_PLUS_MINUS = re.compile(r"\xb1|\+/-")
# Repeats with neither errors nor shots are compared as if each value had this many shots.
_ASSUMED_SHOTS = 1000


def is_values(header: Header) -> bool:
    """A column of Pauli strings and one of their values."""
    return header.has("value") and (header.has("pauli") or header.has("basis")) and len(header.outcome_columns()) < 2


def is_wide(header: Header) -> bool:
    """A column for each Pauli string, and a row for each repeat or point of a sweep."""
    places = header.basis_columns()
    is_counts = header.has("count") or header.has("outcome")
    n_fitting = sum(header.holds(place, lambda cell: bool(re.match(r"[+\-\u2212]?[0-2.]", cell))) for place in places)
    return len(places) > 2 and n_fitting > len(places) / 2 and not is_counts


class _Strings:
    """Pauli strings in full or as sparse labels, whose qubits are known only at the end."""

    def __init__(self, local_dim: int) -> None:
        self._local_dim, self._width, self._n_rows = local_dim, 0, 0
        self._letters, self._rows, self._qubits = bytearray(), array.array("q"), array.array("q")
        self._identities: list[int] = []
        self._input: set[str] | None = None
        self.qubits: list[int] = []

    def add(self, cell: str) -> float:
        """Take one more string, and return the coefficient that is written before it."""
        coefficient = 1.0
        if self._local_dim > 2:
            self._add_full(self._qudit_indices(cell))
        elif len(cell) > 1 and not cell.strip("IXYZ"):
            self._add_full(cell.encode().translate(_PAULI_INDICES))
        else:
            prepared, coefficient, label = labels.split_setting(cell)
            self._require_one_input(prepared)
            if label.upper() in ("I", "I()", "ID", "IDENTITY"):
                self._identities.append(self._n_rows)
            elif factors := labels.sparse_factors(label):
                self._rows.extend([self._n_rows] * len(factors))
                self._qubits.extend(factors)
                self._letters += "".join(factors.values()).encode().translate(_PAULI_INDICES)
            else:
                self._add_full(_pauli_indices(label))
        if self._width and self._rows:
            raise InputError(f"the string {cell[:40]!r} is not like earlier ones; number the qubits in all or in none")
        self._n_rows += 1
        return coefficient

    def indices(self) -> Array:
        """(m, n), with numbered qubits in rising order."""
        letters = np.frombuffer(self._letters, np.uint8)
        qubits, columns = np.unique(self._qubits, return_inverse=True)
        self.qubits = qubits.tolist()
        width = self._width or site_count(len(qubits) or 1)
        require_memory(4 * self._n_rows * width, "These strings", "Split the table.")
        indices = np.zeros((self._n_rows, width), np.uint8)
        if self._rows:
            indices[np.array(self._rows), columns] = letters
        elif self._width:
            indices[np.delete(np.arange(self._n_rows), self._identities)] = letters.reshape(-1, width)
        return indices

    def _add_full(self, string: bytes) -> None:
        self._width = self._width or site_count(len(string))
        if len(string) != self._width:
            raise InputError(f"the string has {len(string)} sites, but earlier ones have {self._width}")
        self._letters += string

    def _qudit_indices(self, cell: str) -> bytes:
        size = self._local_dim**2
        if not all(re.fullmatch("[0-9]{1,3}", part) and int(part) < size for part in cell.split()):
            raise InputError(f"the string {cell[:40]!r} must be basis indices below {size}, between spaces")
        return bytes(map(int, cell.split()))

    def _require_one_input(self, prepared: str) -> None:
        # pyQuil may leave out the qubits that start in Z0, the state 0.
        factors = {factor for factor in re.findall(r"\w+", prepared.upper()) if not factor.startswith("Z0_")}
        if self._input not in (None, factors):
            raise InputError(
                f"the input state {prepared[:40]!r} differs from earlier ones, so this is process data, not one state"
            )
        self._input = factors


def _pauli_indices(label: str) -> bytes:
    letters = labels.letters_of(label)
    if not letters:
        raise InputError("the Pauli string is missing")
    if unknown := letters.strip("IXYZ")[:1]:
        advice = f"; for qudits give {hint('local_dim')}" if unknown.isdigit() else ""
        raise InputError(f"the string {label[:40]!r} has the unknown letter {unknown!r}; use I, X, Y and Z{advice}")
    if re.search(r"(^|\w)_+(\w\w|$)|__", label):
        raise InputError(f"the string {label[:40]!r} has underscores; write I for a qubit that is not measured")
    return letters.encode().translate(_PAULI_INDICES)


def _value_and_error(cell: str) -> list[str]:
    """The value, and its error if that is written as in 0.25 +/- 0.03 or 0.25(3)."""
    if match := re.fullmatch(r"(.{0,3}[.,]([0-9]{1,20})) ?\(([0-9]{1,20})\)", cell):
        return [match[1], f"{match[3]}e-{len(match[2])}"]
    return [part.strip() for part in _PLUS_MINUS.split(cell, maxsplit=1)]


class _Values:
    """Rows of a string, its value, and what is known of its noise."""

    def __init__(self, table: Table, options: Options, noise: dict[str, int]) -> None:
        self._table, self._options, self._noise = table, options, noise
        self._strings, self._numbers = _Strings(options.local_dim), array.array("q")
        self._values, self._errors, self._shots = array.array("d"), array.array("d"), array.array("d")

    def add(self, number: int, string: str, cell: str, cells: list[str]) -> None:
        """`cell` holds the value, and `cells` is its whole row."""
        try:
            coefficient = self._strings.add(string)
            value, *errors = _value_and_error(cell)
            self._values.append(self._number("value", re.sub(r"^\(?(.*)\+0j\)$", r"\1", value)) / coefficient)
            error = self._size("standard error", errors[0]) if errors else math.nan
            if "error" in self._noise:
                error = self._size("standard error", cells[self._noise["error"]])
            elif "variance" in self._noise:
                error = math.sqrt(self._size("variance", cells[self._noise["variance"]]))
            self._errors.append(error / abs(coefficient))
            if "shots" in self._noise:
                self._shots.append(self._table.amount("number of shots", cells[self._noise["shots"]]))
                if self._shots[-1] < 0:
                    raise InputError(f"the number of shots {self._shots[-1]:g} is negative")
            self._numbers.append(number)
        except InputError as error:
            raise self._table.fault(number, error) from None

    def reading(self, owners: Array | None = None) -> Reading:
        """The values, unless they are a sweep. `owners` is the row of the table behind each."""
        table, options = self._table, self._options
        # A string with no shots was not measured, whatever value stands beside it.
        kept = np.flatnonzero(np.array(self._shots) if self._shots else np.ones(len(self._values)))
        if not len(kept):
            raise InputError("the data is empty: it has no rows with any shots")
        if len(kept) < len(self._values):
            table.notes.append(f"{len(self._values) - len(kept):,} rows with no shots are left out")
        indices, values = self._strings.indices()[kept], np.array(self._values)[kept]
        if qubits := self._strings.qubits:
            if options.bit_order == "right":
                raise InputError("the strings number their qubits, which fixes the order; leave out bit_order")
            table.notes.append(
                f"the sites, from 0, are the qubits {listed(list(map(str, qubits)), 20)}".replace("'", "")
            )
        for row in np.flatnonzero(np.abs(values) > 2):
            try:
                checked_values("the value", values[row : row + 1], indices[row : row + 1], options.local_dim)
            except InputError as error:
                raise table.fault(self._numbers[kept[row]], error) from None
        shots = np.array(self._shots)[kept] if self._shots else options.shots
        errors = self._standard_errors(kept, indices, values, shots)
        data = ExpectationData(indices, values, options.local_dim, shots if errors is None else None, errors=errors)
        if data.shots is None:
            table.notes.append(
                f"the values are taken as exact; for their errors give {naming({'error': 'NAME'})} or {hint('shots')}"
            )
        self._require_one_state(data, kept if owners is None else owners[kept])
        table.warn_if_inputs_are_blank(indices)
        if table.unused and (np.abs(values) == 1).all() and (data.shots is None or data.shots.max() == 1):
            first, strings = distinct_rows(indices)
            if len(first) < len(indices):  # eigenvalues of single shots
                table.warn_of_further_columns(strings if owners is None and len(kept) == len(self._values) else None)
        return Reading(data, "expectation table", qubits=tuple(qubits))

    def _number(self, name: str, cell: str) -> float:
        return self._table.amount(name, cell, may_be_large=False)

    def _size(self, name: str, cell: str) -> float:
        if cell.lower() in ("", "nan", "none"):
            return math.nan
        if (size := self._number(name, cell.lstrip("\xb1 "))) < 0:
            absent = naming({"variance" if name == "variance" else "error": "none"})
            raise InputError(f"the {name} {size:g} is negative; if the column holds something else, give {absent}")
        return size

    def _standard_errors(self, kept: Array, indices: Array, values: Array, shots: Array | int | None) -> Array | None:
        """The errors as weights can use them: none is missing and none is zero."""
        errors, notes = np.array(self._errors)[kept].clip(max=1e6), self._table.notes
        is_measured = indices.any(axis=1)
        if not (errors[is_measured] > 0).any():
            return None
        if (missing := np.flatnonzero(np.isnan(errors) & is_measured)).size:
            raise self._table.fault(self._numbers[kept[missing[0]]], "the standard error is missing")
        spreads = np.sqrt((1 - values[is_measured] ** 2).clip(min=0))
        if np.abs(errors[is_measured] - spreads).max() < 0.05 and errors[is_measured].max() > 0.3:
            notes.append("the errors are left out: they are the spread of single shots, sqrt(1 - value^2)")
            return None
        if shots is not None:
            notes.append("the standard errors are the weights, and not the shots")
        # When all shots agree their spread is zero, but the value is no surer than one shot in all of them.
        floor = errors[errors > 0].min() if shots is None else 1 / np.asarray(shots)
        if n_zeros := np.count_nonzero(errors[is_measured] == 0):
            notes.append(
                f"{n_zeros:,} errors of zero are raised to {'the smallest other' if shots is None else '1 / shots'}"
            )
        return np.where(errors > 0, errors, floor).clip(1e-12, 1e6)

    def _require_one_state(self, data: ExpectationData, rows: Array) -> None:
        if not self._table.further:
            return
        first, string = distinct_rows(data.indices)
        if len(first) == len(data):
            if any(len(column.spellings) > 1 for column in self._table.further.values()):
                self._table.notes.append("no string comes twice, so the rows cannot be checked for a sweep")
            return
        variances, caveat = data.variances, ""
        if data.shots is None:
            variances = np.full(len(data), 1 / _ASSUMED_SHOTS)
            caveat = f". With no errors given, {_ASSUMED_SHOTS} shots were assumed; if fewer, give {hint('shots')}"
        elif data.errors is not None:
            # An error that was estimated from the shots is too small where they happened to agree.
            typical = np.bincount(string, variances) / np.bincount(string)
            variances = np.maximum(variances, np.minimum(typical[string], 4 * variances))
        self._table.require_one_state(lambda groups: values_p_value(data, variances, groups[rows]), caveat)


def read_values(table: Table, options: Options) -> Reading:
    """One value a row."""
    header = table.header
    places = header.spread("pauli") or header.spread("basis")
    for place in places:
        table.use(place, "the Pauli string" if len(places) == 1 else "the Pauli operator of one qubit each")
    value = table.use(header.spread("value")[0], "the expectation value")
    values = _Values(table, options, _noise_places(table, options))
    for number, cells in table:
        string = cells[places[0]] if len(places) == 1 else "".join(cells[place] or "I" for place in places)
        values.add(number, string, cells[value], cells)
    return values.reading()


def read_wide(table: Table, options: Options) -> Reading:
    """A value in each cell that is not blank."""
    strings, owners = table.header.basis_columns(), []
    for place in strings:
        table.use(place, "the values of one Pauli string each")
    values = _Values(table, options, _noise_places(table, options))
    for row, (number, cells) in enumerate(table):
        for place, string in strings.items():
            if cells[place]:
                values.add(number, string, cells[place], cells)
                owners.append(row)
    return values.reading(np.array(owners))


def _holds_shots(header: Header, place: int) -> bool:
    """A small number under a name such as n counts qubits or gates."""
    ranks = roles.roles_of(header.cells[place])
    is_sure = min(ranks.get(role, roles.POSSIBLE) for role in ("shots", "count")) < roles.POSSIBLE
    is_small = header.holds(
        place, lambda cell: not isinstance(size := point_of(cell), str) and size <= max(header.n_sites, 9)
    )
    return is_sure or not is_small or "shots" in header.named


def _noise_places(table: Table, options: Options) -> dict[str, int]:
    """The columns of errors or variances, and of shots, which beside a value may also be called counts."""
    options.only("an expectation table", "shots", "decimal", "local_dim")
    header, places = table.header, dict[str, int]()
    for role in sorted(("error", "variance"), key=lambda role: role not in header.named):
        if not places and (place := header.place(role)) is not None:
            places[role] = table.use(place, "the standard error" if role == "error" else "the variance of the value")
    place = header.place("shots") if header.has("shots") else header.place("count")
    if place is not None and _holds_shots(header, place):
        if options.shots is None:
            places["shots"] = table.use(place, "the shots behind the value")
        elif roles.roles_of(header.cells[place]).get("shots") == roles.SURE:
            raise InputError("the table has its own column of shots; leave out the option shots")
    return places
