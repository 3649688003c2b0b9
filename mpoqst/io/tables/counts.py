"""Tables of Pauli counts: a row for each outcome or shot, or a pivot table with a column for each outcome or basis."""

import array
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.io.notation import labels, roles
from mpoqst.io.notation.bases import all_bases, planned_bases, require_no_inputs
from mpoqst.io.notation.inputs import by_input, process_data
from mpoqst.io.notation.points import Point, point_of
from mpoqst.io.options import Options, Reading
from mpoqst.io.tables.count_column import count_place, shots_place
from mpoqst.io.tables.counts_builder import CountsBuilder
from mpoqst.io.tables.header import Header
from mpoqst.io.tables.input_column import InputColumn
from mpoqst.io.tables.repeats import passes_p_value, repeats_p_value
from mpoqst.io.tables.rows import NumberCell, Table
from mpoqst.measurements import ProcessData, ShotData

_OPTIONS = ("outcomes", "register", "clbits", "shots", "decimal")
_SETTING_NUMBER = re.compile(r"(setting|basis|circuit|experiment|pub|program)(id|idx|index|no|nr|number)?")

Cells = list[str]


def is_counts(header: Header) -> bool:
    """A column of bases and one of outcomes."""
    has_bits = all(header.holds(place, labels.is_outcome) for place in header.places("outcome"))
    return header.has("outcome") and (header.has("basis") or (header.has("pauli") and has_bits))


def lacks_bases(header: Header) -> bool:
    """Outcomes with their counts or with the number of their setting, whose bases must come from elsewhere."""
    is_numbered = any(map(_SETTING_NUMBER.fullmatch, header.names))
    has_strings = any(header.holds(place, labels.is_pauli) for place in range(header.width))
    has_amounts = header.has("count") or header.has("frequency")
    return header.has("outcome") and (is_numbered or has_amounts) and not has_strings and bool(header.sample)


def is_pivot(header: Header) -> bool:
    """A row for each basis and a column for each outcome, or the other way round."""
    if header.has("outcome"):
        return len(header.basis_columns()) > 1
    return len(header.outcome_columns()) > 1 and (header.has("basis") or header.has("pauli"))


def read_counts(table: Table, options: Options) -> Reading:
    """One outcome a row, with its count or as a single shot."""
    basis_places = _basis_places(table)
    options.only("a counts table", *_OPTIONS, "count_column", *([] if basis_places else ["bases"]))
    outcome_of = _outcome_reader(table, options)
    numbering = None if basis_places else _setting_place(table)
    inputs = InputColumn(table, options)
    place, are_frequencies = count_place(table, options)
    shots = shots_place(table, options, place)
    may_lose_zeros = not table.keys and not _is_of_one_qubit(table.header)
    may_partition = (options.pool or not table.unused) and shots is None and not inputs.places
    builder = CountsBuilder(options, may_lose_zeros=may_lose_zeros, may_partition=may_partition)
    rows = _with_bases(table, basis_places) if basis_places else _with_planned_bases(table, numbering, options)
    may_be_large = place is not None and not are_frequencies and _may_have_thousands(table, [place], options)
    for number, basis, cells in rows:
        try:
            count = 1.0 if place is None else _count(table, cells[place], may_be_large)
            outcome = outcome_of(cells)
            total = None if shots is None else _shots(table, shots, cells[shots])
            where = table.title(number)
            is_number, prepared = isinstance(outcome, NumberCell), inputs.add(number, cells)
            builder.add(where, basis, outcome, count, is_number=is_number, shots=total, prepared=prepared)
        except InputError as error:
            raise table.fault(number, error) from None
    data = _pooled(table, builder, are_frequencies, None, shots, inputs)
    return Reading(data, "counts table" if place is not None else "table of single shots", builder.is_share)


def read_pivot(table: Table, options: Options) -> Reading:
    """A count in each cell, where a blank is a zero."""
    options.only("a pivot table", *_OPTIONS)
    header, by_outcome = table.header, not table.header.has("outcome")
    keys = header.outcome_columns() if by_outcome else header.basis_columns()
    for place in keys:
        table.use(place, f"the counts of one {'outcome' if by_outcome else 'basis'} each")
    if by_outcome and len(set(keys.values())) < len(keys):
        raise InputError("two columns are named after the same outcome; keep one of them")
    places = _basis_places(table) if by_outcome else []
    if by_outcome and not places:
        raise InputError("the bases are not strings of X, Y and Z")
    outcome_of = None if by_outcome else _outcome_reader(table, options)
    shots = shots_place(table, options, -1) if by_outcome else None
    inputs = InputColumn(table, options)
    _require_no_stray_column(table, keys, by_outcome)
    builder, owners = CountsBuilder(options, may_lose_zeros=True), array.array("i")
    may_be_large = _may_have_thousands(table, keys, options)
    for row, (number, basis, cells) in enumerate(_with_bases(table, places)):
        try:
            total = None if shots is None else _shots(table, shots, cells[shots])
            prepared = inputs.add(number, cells)
            for place, key in keys.items():
                count = _count(table, cells[place], may_be_large) if cells[place].strip("-") else 0.0
                pair = (basis, key) if outcome_of is None else (key, outcome_of(cells))
                builder.add(table.title(number), *pair, count, shots=total, prepared=prepared)
                owners.append(row)
        except InputError as error:
            raise table.fault(number, error) from None
    return Reading(_pooled(table, builder, False, np.array(owners), shots, inputs), "pivot table of counts")


def _require_no_stray_column(table: Table, keys: dict[int, str], by_outcome: bool) -> None:
    """A column of counts whose name is damaged must not be left out as if it held remarks."""
    header, n_sites = table.header, max(map(len, keys.values()))
    n_levels = 2 if by_outcome and not any(map(labels.has_loss, keys.values())) else 3
    if len(keys) >= n_levels**n_sites:
        return
    for place in range(max(min(keys) - 1, 0), header.width):
        is_word = header.names[place].isalpha() and header.names[place] not in ("na", "nan", "inf", "infinity")
        is_named = is_word and not header.cells[place].startswith("#") and not min(keys) < place < max(keys)
        if place and not is_named and not table.is_used(place) and header.holds(place, lambda cell: cell[0].isdigit()):
            what = "an outcome" if by_outcome else "a basis"
            raise InputError(
                f"column {place + 1}, {header.cells[place][:40]!r}, stands among the counts but is not named after "
                f"{what}; correct its name, or remove it"
            )


def _pooled(
    table: Table,
    builder: CountsBuilder,
    are_frequencies: bool,
    owners: Array | None,
    shots: int | None,
    inputs: InputColumn,
) -> ShotData | ProcessData:
    """The data, unless its rows are a sweep. `owners` is the row of the table behind each that was added."""
    data = builder.data(are_frequencies=are_frequencies)
    if shots is not None and not builder.is_scaled:
        table.use(shots, "left out")
    table.notes += builder.notes
    table.warnings += builder.warnings
    is_of_shots = data.counts.max() == 1
    if builder.is_share:  # a share is read only where nothing is to be tested
        table.require_one_state(lambda groups: None)
        if is_of_shots:
            table.warn_of_further_columns(None)
        return data
    rows = np.flatnonzero(builder.is_seen) if owners is None else owners[builder.is_seen]
    prepared = inputs.of_rows(rows, data.n_sites)
    compared = data if prepared is None else by_input(data, prepared)
    if table.further:
        _drop_derived(table, compared, rows)
        table.require_one_state(lambda groups: repeats_p_value(compared, groups[rows]))
    table.require_one_pass(lambda: passes_p_value(compared))
    if is_of_shots and table.unused:
        table.warn_of_further_columns(compared.setting_groups[1] if builder.is_seen.all() and owners is None else None)
    if prepared is None:
        table.warn_if_inputs_are_blank(data.labels)
    return data if prepared is None else process_data(prepared, data)


def _drop_derived(table: Table, data: ShotData, rows: Array) -> None:
    """A column of frequencies or errors follows the counts beside it; one of drive frequencies does not."""
    shares = data.counts / data.setting_shots[data.setting_groups[1]]
    for place, column in list(table.further.items()):
        suggested = set(roles.roles_of(table.header.cells[place]))
        if not suggested & {"count", "frequency", "error", "variance"} or (values := column.values) is None:
            continue
        if "freq" in table.header.names[place] and values.max() > 1 and len(values) < data.n_settings:
            continue
        ranks = column.ranks[rows]
        if any(np.cov(ranks, each, ddof=0)[0, 1] > 0.5 * ranks.std() * each.std() for each in (shares, data.counts)):
            del table.further[place]


def _basis_places(table: Table) -> list[int]:
    """The columns that spell the basis; none if the table only numbers its settings."""
    header = table.header
    places = header.spread("basis") or header.spread("pauli")
    if len(places) == 1 and header.holds(places[0], lambda cell: not isinstance(point_of(cell), str)):
        places = header.spread("pauli") if header.has("basis") else []
    return [table.use(place, "the basis" if len(places) == 1 else "the basis of one qubit each") for place in places]


def _setting_place(table: Table) -> int | None:
    header = table.header
    places = header.places("basis") or [p for p, name in enumerate(header.names) if _SETTING_NUMBER.fullmatch(name)]
    return table.use(places[0], "the number of the setting") if places else None


def _with_bases(table: Table, places: list[int]) -> Iterator[tuple[int, str, Cells]]:
    if len(places) == 1:
        return ((number, cells[places[0]], cells) for number, cells in table)
    return ((number, "".join([cells[place] or "?" for place in places]), cells) for number, cells in table)


def _with_planned_bases(table: Table, place: int | None, options: Options) -> Iterable[tuple[int, str, Cells]]:
    """Settings are numbered from 0 or from 1. A table with no such column holds one setting."""
    require_no_inputs(options)
    rows = list(table)
    if place is None:
        basis = planned_bases(options, 1, "the table")[0]
        return [(number, basis, cells) for number, cells in rows]
    for number, cells in rows:
        if isinstance(setting := point_of(cells[place]), str) or setting < 0 or setting % 1:
            raise table.fault(number, f"the setting {cells[place][:40]!r} is not a whole number")
    settings = sorted({int(point_of(cells[place])) for _, cells in rows})
    if not settings:
        return []
    if options.bases is not None and settings[0] == 0 and settings[-1] < len(all_bases(options)):
        by_number = dict(enumerate(all_bases(options)))
    elif settings[-1] - settings[0] >= len(settings) and options.bases is not None:
        raise InputError("some numbers of settings are missing, so the bases cannot be matched; number them from 0")
    else:
        by_number = dict(zip(settings, planned_bases(options, len(settings), "the table")))
    return [(number, by_number[int(point_of(cells[place]))], cells) for number, cells in rows]


def _outcome_reader(table: Table, options: Options) -> Callable[[Cells], str]:
    """From a row to its outcome. Columns for single qubits may hold eigenvalues, of which 1 is the bit 0."""
    header, places = table.header, table.header.spread("outcome")
    if len(places) > 1 and options.bit_order not in (None, "left"):
        raise InputError("each qubit has a column of its own, which fixes the order; leave out bit_order")
    sample = {cell for place in places for cell in header.column(place)}
    is_named = all("eigenvalue" in header.names[place] for place in places)
    are_eigenvalues = is_named or any(point_of(cell) == -1 or cell == "+1" for cell in sample)
    for place in places:
        what = "the outcome" if len(places) == 1 else "the outcome of one qubit each"
        table.use(place, what + ", as eigenvalues" * are_eigenvalues)
    if len(places) == 1 and not are_eigenvalues:
        return lambda cells: cells[places[0]]
    bits: dict[Point, str] = {"+": "0", "-": "1", "L": "L", "l": "L", 2: "2"}
    bits |= {1: "0", -1: "1"} if are_eigenvalues else {0: "0", 1: "1"}

    def joined(cells: Cells) -> str:
        try:
            return "".join([bits[point_of(cells[place])] for place in places])
        except KeyError as error:
            allowed = "1 nor -1" if are_eigenvalues else "0 nor 1"
            raise InputError(f"the outcome {error.args[0]!r:.40} of a qubit is neither {allowed}") from None

    return joined


def _is_of_one_qubit(header: Header) -> bool:
    """Whether each column of outcomes is one qubit's, so that too few bits mean a missing column."""
    places = header.spread("outcome")
    return len(places) > 1 or roles.numbered(header.cells[places[0]]) is not None


def _shots(table: Table, place: int, cell: str) -> float:
    """NaN for a cell that is no number, which matters only if the table holds frequencies."""
    try:
        return table.amount("number of shots", cell, place=place)
    except InputError:
        return float("nan")


def _may_have_thousands(table: Table, places: Iterable[int], options: Options) -> bool:
    """With `shots`, 1,500 is a frequency or an average, unless whole counts stand beside it."""
    cells = (cell for place in places for cell in table.header.column(place))
    return not options.shots or any(cell.isdigit() and cell.lstrip("0") not in ("", "1") for cell in cells)


def _count(table: Table, cell: str, may_be_large: bool) -> float:
    if cell.endswith("%"):
        return table.amount("frequency", cell[:-1].strip(), may_be_large=False) / 100
    return table.amount("count", cell, may_be_large=may_be_large)
