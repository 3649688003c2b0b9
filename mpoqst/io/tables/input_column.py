"""The column of input states that makes a table of counts the data of a channel."""

import array

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.io.notation.inputs import input_letters
from mpoqst.io.notation.points import choosing
from mpoqst.io.options import Options, Reading
from mpoqst.io.tables.header import listed
from mpoqst.io.tables.rows import Table
from mpoqst.measurements import ProcessData, ShotData
from mpoqst.measurements.process import INPUT_LETTERS
from mpoqst.operators.basis import parse_letters


def as_states_if_one_input(readings: list[Reading]) -> list[Reading]:
    """Tables that each name their input are of one state if it is the same in all."""
    tables = (each for each in readings if each.has_columns and not each.format.lower().startswith("qiskit"))
    parts = [each.data for each in tables if isinstance(each.data, ProcessData)]
    if len(parts) < len(readings) or len({each for data in parts for each in data.inputs}) != 1:
        return readings
    states = (ShotData.from_pauli(data.bases, data.outcomes, data.counts) for data in parts)
    return [reading._replace(data=data) for reading, data in zip(readings, states)]


class InputColumn:
    """Numbers the inputs of the rows by their text, since "+0", "-0" and "00" are one number and three states."""

    def __init__(self, table: Table, options: Options) -> None:
        header, self._table, self._is_alone = table.header, table, options.plan.n_files == 1
        places = header.all_places("input")
        is_free = set(places) <= set(table.unused) and (len(places) == 1 or header.per_qubit("input"))
        self.places = [table.use(place, "the input") for place in places] if is_free else []
        self._first_rows: dict[tuple[str, ...], tuple[int, int]] = {}
        self._numbers = array.array("i")

    def add(self, number: int, cells: list[str]) -> int | None:
        """The number of this row's input, if the table has inputs."""
        if not self.places:
            return None
        key = tuple(cells[place] for place in self.places)
        self._numbers.append(self._first_rows.setdefault(key, (len(self._first_rows), number))[0])
        return self._numbers[-1]

    def of_rows(self, rows: Array, n_sites: int) -> Array | None:
        """(M, n) places in `INPUT_LETTERS` for these rows, or None if the table is of one state.

        So it is with just one input, unless other files may bring the others.
        """
        if len(self._first_rows) < 2:
            only = input_letters(" ".join(next(iter(self._first_rows), ()))) or ""
            if self._is_alone or len(only) != n_sites:
                return None
        letters = [self._letters(key, number, n_sites) for key, (_, number) in self._first_rows.items()]
        return parse_letters("the inputs", letters, INPUT_LETTERS)[np.array(self._numbers)[rows]]

    def _letters(self, key: tuple[str, ...], number: int, n_sites: int) -> str:
        parts = [input_letters(cell) or "" for cell in key]
        if {len(part) * len(parts) for part in parts} == {n_sites}:
            return "".join(parts)
        name, cell = self._table.header.cells[self.places[0]], " ".join(key)
        values = listed([" ".join(each) for each in self._first_rows], 4)
        raise self._table.fault(
            number,
            f"the column {name!r} holds input states ({values}), so this is process data, but {cell[:40]!r} is not one "
            f"of 0 1 + - r l for each of {n_sites} qubits. A spreadsheet takes +0 or 01 for a number: export that "
            f"column as text, or write |+0>. For the output state of one input, give {choosing(name, key[0])}",
        )
