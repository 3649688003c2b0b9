"""Finding the header of a table, in delimited text or in any other source of rows, and the reader for it."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from mpoqst._support.errors import InputError
from mpoqst.io.decoding import text
from mpoqst.io.notation import labels, roles
from mpoqst.io.options import ROLES, Options, Reading, hint
from mpoqst.io.tables import counts, photon_grid, photons, values
from mpoqst.io.tables.header import SAMPLE_ROWS, Header, listed, naming
from mpoqst.io.tables.photon_columns import projector_places
from mpoqst.io.tables.rows import Rows, Table

MOST_LINES_BEFORE_HEADER = 200
HEAD_ROWS = MOST_LINES_BEFORE_HEADER + SAMPLE_ROWS

Head = Sequence[Sequence[str]]
Reader = Callable[[Table, Options], Reading]

LAYOUTS: tuple[tuple[Callable[[Header], object], Reader], ...] = (
    (photon_grid.is_grid, photon_grid.read_grid),
    (projector_places, photons.read_photons),
    (counts.is_counts, counts.read_counts),
    (values.is_values, values.read_values),
    (counts.is_pivot, counts.read_pivot),
    (values.is_wide, values.read_wide),
    (counts.lacks_bases, counts.read_counts),
)
"""Each kind of table: whether a header is of that kind, and its reader. The first that fits is taken."""

_DELIMITERS = ",;\t| "
_ORDER_NAMES = re.compile("(qu)?bits?order(ing)?|(little)?endian(ness)?|reversed?bits")
_MOST_COLUMNS = 20_001
# The search ends after rows that looked like headers, and were none, with this many cells in all.
_MOST_EXAMINED = 1500


def reader_for(header: Header) -> Reader | None:
    """The reader of the first layout that fits."""
    return next((read for recognizes, read in LAYOUTS if recognizes(header)), None)


# Whether cells may tell a column's role, and whether the header is in a comment. A title or a comment can pass for a
# header, so the plainest reading comes first.
Search = tuple[bool, bool]
_SEARCHES = ((False, False), (True, False), (True, True))


def find_header(head: Head, options: Options, searches: Iterable[Search] = _SEARCHES) -> tuple[int, Header] | None:
    """The place among the first rows of the one that heads a table. It is -1 if the user numbers the columns."""
    for may_guess, in_comments in searches:
        n_examined = 0
        for place, cells in enumerate(head[:MOST_LINES_BEFORE_HEADER]):
            below = head[place + 1 : place + 1 + SAMPLE_ROWS]
            if len(cells) < 2 or (first := text.clean(cells[0])).startswith("#") != in_comments:
                continue
            if first == "#" and below and len(below[0]) < len(cells):  # as numpy.savetxt writes it between spaces
                cells = cells[1:]
            elif below and len(below[0]) == len(cells) + 1 and labels.is_outcome(first):  # no name above the bases
                cells = ["", *cells]
            if n_examined < _MOST_EXAMINED and _may_be_header(cells, options):
                n_examined += len(cells)
                with contextlib.suppress(InputError):  # a column that the user named is not in this row
                    if reader_for(header := Header(cells, below, options.columns, may_guess)):
                        return place, header
        if in_comments and options.columns and (width := max(map(len, head), default=0)) <= _MOST_COLUMNS:
            numbers = [str(place + 1) for place in range(width)]
            is_numbered = all(name in numbers for name in options.named_columns)
            if is_numbered and reader_for(header := Header(numbers, head[:SAMPLE_ROWS], options.columns)):
                return -1, header
    return None


def _may_be_header(cells: Sequence[str], options: Options) -> bool:
    if len(cells) > _MOST_COLUMNS:
        return False
    names = {text.clean(cell) for cell in cells}
    n_strings, n_outcomes = (sum(map(fits, names)) for fits in (labels.is_pauli, labels.is_outcome))
    if n_strings and n_outcomes:
        return False
    stems = [name.stem for name in map(roles.numbered, names) if name]
    if photon_grid.are_projectors(list(names)) or sum(n > 1 for stem, n in Counter(stems).items() if stem) > 1:
        return True
    is_named = bool(options.columns) or any(map(roles.roles_of, itertools.chain(names, stems)))
    return is_named or max(n_strings, n_outcomes) > min(max(len(cells) - 2, 1), 2)


def find_delimiter(head: Sequence[str], options: Options) -> str | None:
    """The delimiter that splits one of these lines into a header."""
    split: dict[str, list[list[str]]] = {}
    for search, delimiter in itertools.product(_SEARCHES, _DELIMITERS):
        if delimiter not in split:
            with contextlib.suppress(InputError):  # the rows above an open quote still count
                rows = itertools.islice(text.rows(head, delimiter), HEAD_ROWS)
                split.setdefault(delimiter, []).extend(cells for _, cells in rows)
        if find_header(split[delimiter], options, [search]):
            return delimiter
    return None


def read_rows(rows: Rows, options: Options, unit: str) -> Reading:
    """The table that begins at the first header. `unit` is what its rows are called in messages."""
    numbered = list(itertools.islice(rows, HEAD_ROWS))
    head = [cells for _, cells in numbered]
    if not (found := find_header(head, options)):
        raise unrecognized(head, options)
    place, header = found
    for number, cells in numbered[: max(place, 0)]:
        if len(cells) > 1 and re.fullmatch("[IXYZ]+", text.clean(cells[0])) and text.clean(cells[1])[-1:].isdecimal():
            raise InputError(f"{unit} {number} holds data, but comes before the header")
    return read_table(Table(header, itertools.chain(numbered[place + 1 :], rows), options, unit), options)


def read_table(table: Table, options: Options) -> Reading:
    """The rows below a header that is known."""
    if (read := reader_for(table.header)) is None:
        raise unrecognized([table.header.cells], options)
    if options.bit_order is None:
        _require_no_stated_order(table.header)
    reading = read(table, options)
    return reading._replace(notes=(*table.account, *reading.notes), warnings=table.warnings, has_columns=True)


def _require_no_stated_order(header: Header) -> None:
    """A file that says that its qubit 0 is last leaves open whether that holds for its bases too."""
    for place, name in enumerate(header.names):
        said = next(iter(header.column(place)), "") if _ORDER_NAMES.fullmatch(name) else ""
        meant = name if said.lower() in ("true", "1", "yes") else said.lower()
        if re.search("qiskit|little|revers|right|lsb", meant) and not re.search("left|big", meant):
            raise InputError(
                f"the file says {header.cells[place]} = {said[:40]!r}. Give {hint('bit_order', 'qiskit')} if qubit 0 "
                "is last in the outcomes alone, 'right' if in the bases too, or 'left' if in neither"
            )


def unrecognized_text(head: Sequence[str], options: Options) -> InputError:
    """The complaint about lines that hold no known table, with the delimiter that splits them most."""
    delimiter = max(_DELIMITERS[:-1], key=lambda mark: sum(mark in line for line in head))
    delimiter = delimiter if any(delimiter in line for line in head) else " "
    rows = (cells for _, cells in text.rows(head, delimiter) if cells and not text.is_comment(text.clean(cells[0])))
    return unrecognized(rows, options)


def unrecognized(head: Iterable[Sequence[str]], options: Options) -> InputError:
    """The complaint about rows that hold no known table. It shows how to name their columns."""
    rows = [[text.clean(cell) for cell in cells] for cells in head]
    first = max(rows, key=lambda cells: sum(map(bool, cells)), default=[])
    needs = "A table needs a header with the columns basis, outcome and count; pauli and value; or projector and count"
    if len(first) < 2:
        return InputError(f"the format is not recognized; it begins {''.join(first)[:60]!r}. {needs}")
    is_data = any(map(labels.is_pauli, first)) and any(re.match("[+-]?[0-9.]", cell) for cell in first)
    names = [str(place + 1) for place in range(len(first))]
    if options.columns and not is_data:
        try:
            Header(first, named=options.columns)
        except InputError as error:
            return error
    body = [cells for cells in rows[rows.index(first) + (not is_data) :] if len(cells) == len(first)]
    example = _likely_roles(Header(names if is_data else first, body[:SAMPLE_ROWS]))
    return InputError(
        f"the columns {listed(first)} are not recognized. {needs}. Say which is which"
        f"{' by their numbers' * is_data}, as in {naming(example)}; the roles are {', '.join(ROLES)}"
    )


def _likely_roles(header: Header) -> dict[str, str]:
    """An example of named columns, which follows the cells where they tell."""
    free = [place for place in range(header.width) if header.cells[place]]

    def take(fits: Callable[[str], object]) -> str | None:
        place = next((place for place in free if header.holds(place, fits)), None)
        return None if place is None else header.cells[free.pop(free.index(place))]

    if projector := take(lambda cell: re.fullmatch("[HVDARL]+", cell.upper())):
        example = {"projector": projector, "count": take(str.isdigit)}
    elif (string := take(labels.is_pauli)) and (outcome := take(labels.is_outcome)):
        example = {"basis": string, "outcome": outcome, "count": take(lambda cell: cell[0].isdigit())}
    elif string:
        example = {"pauli": string, "value": take(lambda cell: re.match(r"-?[0-9]*[.,][0-9]", cell)) or "NAME"}
    else:
        example = dict.fromkeys(("basis", "outcome", "count"), "NAME")
    return {role: name for role, name in example.items() if name}
