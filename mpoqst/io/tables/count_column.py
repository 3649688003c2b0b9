"""Which column of a table of outcomes holds the counts, if its rows are not single shots."""

import re
from collections import Counter

from mpoqst._support.errors import InputError
from mpoqst.io import left_out
from mpoqst.io.notation import roles
from mpoqst.io.options import Options, hint
from mpoqst.io.tables.header import Header, naming
from mpoqst.io.tables.rows import Table

_NEVER_COUNTS = re.compile(
    r"id|notes?|comments?|date|(date)?time(stamp)?|t|(job|task|run|batch|circuit|experiment|setting|rep|repeat|"
    r"repetition|trial)(id|idx|index|no|nr|number)?|(time|t|delay|wait)(s|ms|us|ns)|angle|theta|phi|phase|delay"
)
# If single shots should repeat an outcome this many times, and no row does, the rows are counts.
_SURE_COLLISIONS = 10


def count_place(table: Table, options: Options) -> tuple[int | None, bool]:
    """The column of counts, if rows are not single shots, and whether it is called one of frequencies."""
    header = table.header
    if options.count_column is not None:
        is_none = options.count_column.lower() == "none" and "none" not in header.names
        place = None if is_none else header.find(options.count_column)
    else:
        # Under some names, a column that never changes is the number of qubits or the shots of each setting.
        found = (header.place(role) for role in ("count", "frequency", "value", "shots"))
        place = next((each for each in found if each is not None and _holds_counts(header, each)), None)
        unknown = [
            header.cells[each]
            for each in table.unused
            if not _NEVER_COUNTS.fullmatch(header.names[each])
            and not left_out.names_flips(header.cells[each])
            and "input" not in roles.roles_of(header.cells[each])
            and any(re.fullmatch(r"[0-9.,' ]+([eE][+-]?[0-9]+)?", cell) for cell in header.column(each))
        ]
        if place is None and len(unknown) == 1 and _lists_each_outcome_once(header):
            place = header.cells.index(unknown[0])
        elif place is None and unknown:
            raise InputError(
                f"there is no column named count, and {unknown[0]!r} may be one. Name it with "
                f"{naming({'count': unknown[0]})}, or give {hint('count_column', 'none')} if each row is one shot"
            )
    if place is None:
        return None, False
    are_frequencies = place in header.places("frequency")
    return table.use(place, "the frequency" if are_frequencies else "the count"), are_frequencies


def _lists_each_outcome_once(header: Header) -> bool:
    """Whether each setting has so many outcomes, none of them twice, that the rows cannot be single shots."""
    strings = header.all_places("basis") or header.places("pauli")
    rows = [(tuple(row[p] for p in strings), *(row[p] for p in header.spread("outcome"))) for row in header.sample]
    sizes = Counter(row[0] for row in rows).values()
    n_collisions = sum(size * (size - 1) / 2 for size in sizes) / 2 ** min(header.n_sites or 64, 64)
    return len(set(rows)) == len(rows) and n_collisions > _SURE_COLLISIONS


def _holds_counts(header: Header, place: int) -> bool:
    if {"count", "frequency"} & set(header.named):
        return place in header.places("count") + header.places("frequency")
    ranks = roles.roles_of(header.cells[place])
    is_frequency = ranks.get("frequency", roles.POSSIBLE) < roles.POSSIBLE
    is_fraction = header.holds(place, lambda cell: bool(re.match(r"-?[01]?([.,]|$)|.*[eE]-|.*%", cell)))
    if ranks.get("count", roles.POSSIBLE) < roles.POSSIBLE or (is_frequency and is_fraction):
        return True
    # Rows that are alike in everything are single shots, at some point of a sweep over n or over a frequency.
    if 4 * len(set(map(tuple, header.sample))) < 3 * len(header.sample):
        return False
    if is_frequency:
        return True
    strings = header.all_places("basis") or header.places("pauli")
    settings = ["".join(row[each] for each in strings) for row in header.sample]
    n_pairs = len(set(zip(settings, (row[place] for row in header.sample))))
    return n_pairs > len(set(settings)) and not roles.is_counter(header.cells[place])


def shots_place(table: Table, options: Options, counts: int | None) -> int | None:
    """The column with the shots of each setting, which turns frequencies into counts."""
    places = table.header.places("shots")
    if counts is None or options.shots or len(places) != 1 or places[0] == counts:
        return None
    return table.use(places[0], "the shots of the setting")
