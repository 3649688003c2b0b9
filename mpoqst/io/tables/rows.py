"""The rows below a header, cleaned for any reader, and the columns that the reader has no use for."""

import array
import functools
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows, groups_of
from mpoqst._support.errors import InputError
from mpoqst.io import left_out
from mpoqst.io.decoding import text
from mpoqst.io.notation import roles
from mpoqst.io.notation.points import NoRowsError, Point, choosing, matches, point_of
from mpoqst.io.options import Options
from mpoqst.io.tables.header import Header, is_units, listed, naming
from mpoqst.measurements.homogeneity import FALSE_ALARM

Rows = Iterator[tuple[int, Sequence[str]]]
"""Line numbers and cells."""

_TOTAL = re.compile(r"(.*\s)?(sub)?(totals?|sum|summe|gesamt|totale|suma|somme|all|\u03c3)([\s:(].*)?", re.IGNORECASE)
_SHOWS_DECIMALS = re.compile(r"(0|[0-9]{4,15})[.,][0-9]{3}|[0-9]{1,15}[.,]([0-9]{1,2}|[0-9]{4,20})")
_LABELS = ("basis", "pauli", "projector", "outcome")
_WRITTEN_ONCE = ("basis", "input", "shots", "projector")
# A column with more values than this, and a new one in most rows, is taken for a clock or a serial number.
_MOST_VALUES = 100_000
_IGNORED = "left out, as asked"


class NumberCell(str):
    """A cell that its file stored as a number."""


class Further:
    """A column that the reader has no use for, with the number of each row's value."""

    def __init__(self) -> None:
        self.numbers: dict[Point, int] = {}
        self.spellings: list[str] = []
        self.codes = array.array("i")

    def add(self, cell: str) -> None:
        """One more row."""
        self.codes.append(code := self.numbers.setdefault(point_of(cell), len(self.numbers)))
        if code == len(self.spellings):
            self.spellings.append(cell)

    @property
    def groups(self) -> Array:
        """The number of each row's value, (rows,), once all rows are added."""
        return np.frombuffer(self.codes, np.intc)

    @property
    def values(self) -> Array | None:
        """The distinct values in their order of appearance, if all are numbers."""
        return None if any(isinstance(point, str) for point in self.numbers) else np.array(list(self.numbers), float)

    @property
    def ranks(self) -> Array:
        """Each row's value by its rank: by size if all are numbers, and else by first appearance."""
        return self.groups if self.values is None else np.argsort(np.argsort(self.values, kind="stable"))[self.groups]

    @property
    def is_remark(self) -> bool:
        """Whether the column is blank but for a few rows with a value of their own."""
        sizes = np.bincount(self.codes)
        return "" in self.numbers and sizes[self.numbers[""]] > 0.8 * sizes.sum() and np.sort(sizes)[-2] <= 2


class Table:
    """Iterate once for the rows that hold data. `unit` is what a row is called in messages.

    Where the outcomes are the keys of JSON objects, `keys` describes each object, the one numbered 1 first.

    A reader first says which columns it reads, with `use`. All others may tell the points of a sweep apart, so it
    ends with `require_one_state`. `notes` collects what was assumed and what was left out.
    """

    def __init__(self, header: Header, rows: Rows, options: Options, unit: str, keys: Sequence[str] = ()) -> None:
        self.keys = keys
        self.header, self.unit, self.notes = header, unit, list[str]()
        self.further: dict[int, Further] = {}
        self._rows, self._options = rows, options
        self.warnings: left_out.Warnings = ()
        ignored = (place for place, cell in enumerate(header.cells) if cell in options.ignore)
        self.meanings = {place: _IGNORED for place in ignored if place not in header.all_places("input")}
        self._too_varied: list[int] = []
        self._decimals: dict[int, str | None] = {}
        self._where = {header.find(name): value for name, value in (options.where or {}).items()}
        self._label_places = [place for role in _LABELS for place in header.all_places(role)]

    def use(self, place: int, meaning: str) -> int:
        """Record that the reader takes this column, and return its place."""
        if self.meanings.get(place) == _IGNORED:
            raise InputError(f"the column {self.header.cells[place]!r} holds {meaning}, so it cannot be ignored")
        self.meanings[place] = meaning
        return place

    def is_used(self, place: int) -> bool:
        """Whether the reader takes this column, or `where` selects by it."""
        return place in self.meanings or place in self._where

    def fault(self, number: int, error: object) -> InputError:
        """An error that names its row."""
        return InputError(f"{self.title(number)}: {error}")

    def title(self, number: int) -> str:
        """What a message calls this row."""
        key = self.keys[number - 1] if self.keys else ""
        return f"{self.unit} {number}, {key}" if key else f"{self.unit} {number}"

    def amount(self, name: str, cell: str, *, may_be_large: bool = True, place: int | None = None) -> float:
        """The number in a cell, whose thousands may be grouped if it `may_be_large`.

        Give the `place` of a column that may be written in another style than the columns beside it.
        """
        if len(cell) < 16 and cell.isascii() and cell.isdigit():
            return float(cell)
        may_be_large = may_be_large and not isinstance(cell, NumberCell)
        decimal = self._decimal if place is None else self._own_decimal(place, cell)
        return text.number(name, cell, decimal, may_be_large=may_be_large)

    def _own_decimal(self, place: int, cell: str) -> str | None:
        """A 1,5 in another column shows that 5.020 has thousands, but not that 5,020 has none."""
        if place not in self._decimals:
            self._decimals[place] = self._decimal_shown([place]) or self._options.decimal
        return self._decimals[place] or (self._decimal if self._decimal and self._decimal not in cell else None)

    @functools.cached_property
    def _decimal(self) -> str | None:
        """The decimal mark as given, or as shown by counts in which it cannot mark thousands."""
        places = [place for place, meaning in self.meanings.items() if "count" in meaning]
        return self._options.decimal or self._decimal_shown(places)

    def _decimal_shown(self, places: list[int]) -> str | None:
        cells = (cell for place in places for cell in self.header.column(place) if not isinstance(cell, NumberCell))
        marks = {re.sub("[0-9]", "", cell) for cell in cells if _SHOWS_DECIMALS.fullmatch(cell)}
        return marks.pop() if len(marks) == 1 else None

    @property
    def unused(self) -> list[int]:
        """The columns that are neither read, nor fixed by `where`, nor an index of the rows."""
        return [place for place in range(self.header.width) if not self.is_used(place) and not self._is_index(place)]

    @property
    def account(self) -> tuple[str, ...]:
        """What each column was taken for, and then the notes."""
        by_meaning: dict[str, list[str]] = {}
        for place, cell in enumerate(self.header.cells[: self.header.width]):
            if cell or place in self.meanings:
                meaning = self.meanings.get(place, "selects the rows" if place in self._where else "left out")
                by_meaning.setdefault(meaning, []).append(cell)
        columns = (f"column{'s' * (len(cells) > 1)} {listed(cells)}: {what}" for what, cells in by_meaning.items())
        return (*columns, *self.notes)

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        self.further = {place: Further() for place in self.unused}
        for number, cells in self._chosen(self._filled(self._data_rows())):
            for place, column in list(self.further.items()):
                column.add(cells[place])
                if len(column.spellings) > _MOST_VALUES and 2 * len(column.spellings) > len(column.codes):
                    del self.further[place]
                    self._too_varied.append(place)
            yield number, cells
        for place, column in self.further.items():
            if len(column.spellings) > 1 and left_out.names_flips(self.header.cells[place]):
                raise left_out.flips_error(self.header.cells[place])
        for place in self.header.all_places("input"):
            if place in self.further and len(values := self.further[place].spellings) > 1:
                name = self.header.cells[place]
                raise InputError(
                    f"the column {name!r} holds several input states ({listed(values)}), so this is process data and "
                    f"not one state. For the output state of one input, give {choosing(name, values[0])}"
                )

    def warn_of_further_columns(self, settings: Array | None) -> None:
        """For a table of single shots, given the number of each row's setting, (rows,), if it is known.

        A column varies from shot to shot if some shot differs in it from both its neighbours. It says nothing new if
        it counts the rows, or has one value for each of some settings that recur.
        """
        places = list(self._too_varied)
        for place, column in self.further.items():
            changes = np.r_[True, np.diff(column.groups) != 0, True]
            if len(column.spellings) > 1 and (changes[1:] & changes[:-1]).any():
                n_cells = 0 if settings is None else groups_of(settings, column.groups).max() + 1
                places += [place] * (settings is None or not n_cells == settings.max() + 1 < 0.75 * len(settings))
        self.warnings += left_out.warning(self.header.cells[k] for k in places if not self.header.counts_rows(k))

    def warn_if_inputs_are_blank(self, labels: Array) -> None:
        """Rows of the same (M, n) `labels` may be of different inputs, if the column that should tell has lost them."""
        places = self.header.all_places("input")
        if places and not any(map(self.header.column, places)) and len(distinct_rows(labels)[0]) < len(labels):
            message = (
                f"the column {self.header.cells[places[0]]!r} is empty, so the rows were pooled as one state. For a "
                f"channel, fill in its inputs; for one state, give {naming({'input': 'none'})}."
            )
            self.warnings += (("no_inputs", message),)

    def require_one_state(self, p_value: Callable[[Array], float | None], caveat: str = "") -> None:
        """Refuse to pool rows that differ beyond chance between the values of some further column.

        `p_value` gets the number of each row's value, (rows,), and may return None if that makes no groups to compare.
        """
        varying = {place: column for place, column in self.further.items() if len(column.spellings) > 1}
        for place, column in sorted(varying.items(), key=lambda item: len(item[1].spellings)):
            name, values = self.header.cells[place], column.spellings
            if self._options.pool:
                self.notes.append(f"the {len(values):,} values of {name!r} are pooled untested, as asked")
            elif column.is_remark or (chance := p_value(column.ranks)) is None:
                continue
            elif chance >= FALSE_ALARM:
                self.notes.append(f"the {len(values):,} values of {name!r} agree (p = {chance:.2g}) and are pooled")
            else:
                raise InputError(
                    f"the rows differ beyond chance (p < {max(10 * chance, 1e-99):.0e}) between the {len(values):,} "
                    f"values of the column {name!r} ({listed(values, 4)}), so they are not of one state. Pick one "
                    f"with {choosing(name, values[0])}, fit each with mq.fit_sweep (mpoqst sweep --over "
                    f"{text.for_shell(name)}), or average them with pool=True (--pool){caveat}"
                )

    def require_one_pass(self, p_value: Callable[[], float | None]) -> None:
        """Refuse to pool passes through the same settings that differ, though no column tells them apart."""
        if not self._options.pool and (chance := p_value()) is not None and chance < FALSE_ALARM:
            raise InputError(
                "the same settings come again further down, with counts that differ beyond chance, so the rows are "
                "not of one state. Give each pass a file of its own, or average them with pool=True (--pool)"
            )

    def _is_index(self, place: int) -> bool:
        """Whether a column only numbers the rows or shots. A name such as index may also be that of what is swept."""
        header, cell = self.header, self.header.cells[place]
        if cell == "#" or not roles.is_counter(cell):
            return cell == "#" and header.counts_rows(place)
        cells = header.column(place)
        are_shots = not any(map(header.has, ("count", "frequency", "value")))
        if (are_shots and header.names[place].startswith("shot")) or len(set(cells)) >= 0.8 * len(cells):
            return True
        rows = [(point_of(row[place]), [row[each] for each in self._label_places]) for row in header.sample]
        n_steps = sum(
            isinstance(before, int) and after == before + 1 and (are_shots or label != next_label)
            for (before, label), (after, next_label) in zip(rows, rows[1:])
        )
        return n_steps > 0.45 * len(rows)

    def _data_rows(self) -> Iterator[tuple[int, list[str]]]:
        """Rows of the header's width, without empty ones, comments, units, totals and repeats of the header."""
        width, names, places = self.header.width, self.header.names, self._label_places
        is_first, last_initial, unlabelled = True, self.header.cells[width - 1][:1].lower(), None
        for number, raw in self._rows:
            cells = [cell if isinstance(cell, NumberCell) else text.clean(cell) for cell in raw]
            if not any(cells) or text.is_comment(cells[0]):
                continue
            cells += [""] * (width - len(cells))
            if (
                cells[width - 1][:1].lower() == last_initial
                and list(map(roles.name_of, cells[:width])) == names[:width]
            ):
                is_first = True
                continue
            if any(cells[width:]):
                raise InputError(
                    f"{self.unit} {number} has {len(cells)} cells, but the header has {width}; "
                    "a decimal comma needs quotes or semicolons between the columns"
                )
            was_first, is_first = is_first, False
            label = "".join([cells[place] for place in places])
            if was_first and self.unit != "record" and is_units(cells):
                self._leave_out(number, "units")
            elif (label.strip("IXYZ01") or not label) and self._is_total(cells, label):
                self._leave_out(number, "a total")
            else:
                if unlabelled:
                    yield unlabelled
                unlabelled = (
                    (number, cells) if places and not label and not was_first and self.unit != "record" else None
                )
                if not unlabelled:
                    yield number, cells
        if unlabelled:
            self._leave_out(unlabelled[0], "a last row with no label, taken for a total")

    def _is_total(self, cells: list[str], label: str) -> bool:
        suspects = [cells[place] for place in self._label_places] if label else [next(filter(None, cells))]
        return any(len(cell) < 100 and _TOTAL.fullmatch(cell) and cell != self._all_as_projector for cell in suspects)

    @functools.cached_property
    def _all_as_projector(self) -> str | None:
        """The word "all" in the case of the table's projectors, if they are of three photons: it is one of them."""
        cells = (cell for row in self.header.sample for cell in row if re.fullmatch("[HVDARL]{3}|[hvdarl]{3}", cell))
        return next(("ALL" if cell.isupper() else "all" for cell in cells if cell.upper() != "ALL"), None)

    def _leave_out(self, number: int, what: str) -> None:
        if sum(note.endswith(what) for note in self.notes) < 5:
            self.notes.append(f"{self.unit} {number} is left out: {what}")

    def _filled(self, rows: Iterator[tuple[int, list[str]]]) -> Iterator[tuple[int, list[str]]]:
        """Labels that are written once for their group of rows, as in merged cells, in every row."""
        header = self.header
        eligible = {place for role in _WRITTEN_ONCE for place in header.all_places(role)}
        eligible |= set(range(header.width)) - set(self.meanings)
        latest = {place: "" for place in sorted(eligible) if self.unit != "record" and self._is_merged(place)}
        if not latest:
            yield from rows
            return
        self.notes.append(f"blank cells of {listed([header.cells[place] for place in latest])} repeat the one above")
        amounts = header.places("count") or header.places("frequency")
        seen: set[tuple[str, ...]] = set()
        for number, cells in rows:
            if any(cells[place] for place in latest):
                seen.clear()
            for place in latest:
                latest[place] = cells[place] = cells[place] or latest[place]
            if amounts and header.has("outcome"):
                if (key := tuple(cell for place, cell in enumerate(cells) if place not in amounts)) in seen:
                    raise self.fault(number, "the outcome comes twice under one label; a label above may be missing")
                seen.add(key)
            yield number, cells

    def _is_merged(self, place: int) -> bool:
        cells = [row[place] for row in self.header.sample]
        repeats = any(before and before == after for before, after in zip(cells, cells[1:]))
        return bool(cells and cells[0]) and not repeats and 4 * cells.count("") >= len(cells)

    def _chosen(self, rows: Iterator[tuple[int, list[str]]]) -> Iterator[tuple[int, list[str]]]:
        if not self._where:
            yield from rows
            return
        n_rows = n_chosen = 0
        inputs = self.header.all_places("input")
        passed: dict[str, None] = {}
        for number, cells in rows:
            n_rows += 1
            if all(matches(wanted, cells[place], place in inputs) for place, wanted in self._where.items()):
                n_chosen += 1
                yield number, cells
            elif len(passed) < 9:
                passed[", ".join(cells[place] for place in self._where)] = None
        if not n_chosen:
            asked = " and ".join(f"{self.header.cells[place]} = {value}" for place, value in self._where.items())
            raise NoRowsError(f"no row has {asked}; the values are {listed(list(passed)) or 'none'}")
        self.notes.append(f"{n_chosen:,} of {n_rows:,} rows are selected")
