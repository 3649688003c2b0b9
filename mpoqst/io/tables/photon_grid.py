"""Photon counts with a column for each projector, or as a grid of the first photons' against the last ones'."""

from mpoqst._support.errors import InputError
from mpoqst.io.options import Options, Reading
from mpoqst.io.tables.header import SAMPLE_ROWS, Header
from mpoqst.io.tables.photon_columns import projector_letters
from mpoqst.io.tables.photons import read_photons
from mpoqst.io.tables.rows import Table

_FEWEST_PROJECTORS = 4


def are_projectors(names: list[str]) -> bool:
    """Whether enough of these names are projectors to be no accident."""
    letters = set(map(projector_letters, names)) - {""}
    return len(letters) >= _FEWEST_PROJECTORS and len(set(map(len, letters))) == 1 and "H" in "".join(letters)


def is_grid(header: Header) -> bool:
    """Columns of numbers that are named after projectors."""
    return are_projectors([header.cells[place] for place in _count_places(header)])


def read_grid(table: Table, options: Options) -> Reading:
    """A count in each cell that is not blank. The letters of its row come before those of its column."""
    header = table.header
    if table.unit == "record" and not all(all(row[place] for place in _count_places(header)) for row in header.sample):
        raise InputError("the records name different projectors; give each count a record with its projector")
    counts = [table.use(place, "the counts of one projector each") for place in _count_places(header)]
    free = (place for place in range(header.width) if not table.is_used(place))
    first = [place for place in free if header.holds(place, projector_letters)]
    for place in first:
        table.use(place, "the projectors of the first photons")
    others = table.unused
    rows = []
    for number, cells in table:
        letters, rest = " ".join(cells[k] for k in first), [cells[k] for k in others]
        rows += [(number, [f"{letters} {header.cells[k]}", cells[k], *rest]) for k in counts if cells[k].strip("-")]
    named = {"projector": "each projector", "count": "its count"}
    names = [*named.values(), *(header.cells[place] for place in others)]
    unfolded = Header(names, [cells for _, cells in rows[:SAMPLE_ROWS]], {**(options.columns or {}), **named})
    listing = Table(unfolded, iter(rows), options.without("where"), table.unit)
    reading = read_photons(listing, options)
    for place, meaning in listing.meanings.items():
        if place >= len(named):
            table.use(others[place - len(named)], meaning)
    table.notes += listing.notes
    table.warnings += listing.warnings
    return reading


def _count_places(header: Header) -> list[int]:
    named = (place for place in range(header.width) if projector_letters(header.cells[place]))
    return [place for place in named if header.holds(place, lambda cell: cell[0].isdigit())]
