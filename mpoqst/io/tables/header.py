"""Which column of a table holds what, from its name, from its first cells, or as the user says."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence

from mpoqst._support.errors import InputError
from mpoqst.io.decoding import text
from mpoqst.io.notation import labels, roles
from mpoqst.io.notation.points import point_of

SAMPLE_ROWS = 60

_OUTCOME_COLUMN = re.compile(r"(?!q)([a-z_ ]*+)[(\[|]?(0x[0-9a-f]+|[01]+|[+-]+)(?:\.0+)?[)\]>\u27e9]?[a-z_ ]*+", re.I)
_LOSS_COLUMN = re.compile(r"(?:[A-Za-z]++[_ (\[]|[(\[|]|[a-zA-KM-Z]++)?([012L]+)[)\]>\u27e9]?")
_DATUM = re.compile(r"[+\-\u2212]?[0-9.,][^/]*|[(\[|][01, ]{2,}.|[|<]?[HVDARL][HVDARL\W]*|(?=.*[hv])[hvdarl]{2,}")
_NUMBER = re.compile(r"[(+\-\u2212\xb1 ]{0,2}[.,]?[0-9]")
_AMOUNTS = ("count", "frequency", "value", "error", "variance", "outcome")


def _is_bit(cell: str) -> bool:
    return cell in ("+", "-") or point_of(cell) in (0, 1, -1)


def _is_letter(cell: str) -> bool:
    return cell.upper() in ("I", "X", "Y", "Z")


_FITS: dict[str, Callable[[str], object]] = {
    "basis": labels.is_pauli,
    "pauli": labels.is_pauli,
    "outcome": lambda cell: labels.is_outcome(cell) or _is_bit(cell),
    **dict.fromkeys(("count", "frequency", "value", "shots", "error", "variance"), _NUMBER.match),
}


class Header:
    """A row taken as the names of columns. `sample` holds the first rows below it, cleaned.

    `named` is the user's own choice of columns, or "none" for a role that no column has.
    With `may_guess`, cells alone can mark a column of bases or outcomes.
    The `outer` columns describe the whole experiment, so whatever their names they hold no outcomes or counts.
    """

    def __init__(
        self,
        cells: Sequence[str],
        below: Sequence[Sequence[str]] = (),
        named: Mapping[str, str | Sequence[str]] | None = None,
        may_guess: bool = False,
        outer: Collection[str] = (),
    ) -> None:
        self.cells = [text.clean(cell) for cell in cells]
        self.names = [roles.name_of(cell) for cell in self.cells]
        self.width = max((place + 1 for place, cell in enumerate(self.cells) if cell), default=0)
        rows = ([text.clean(cell) for cell in row[: self.width]] + [""] * (self.width - len(row)) for row in below)
        self.sample = [row for row in rows if any(row) and not text.is_comment(row[0])]
        self.units = self.sample.pop(0) if self.sample and is_units(self.sample[0]) else [""] * self.width
        self._places: dict[str, list[int]] = {}
        self._split: dict[str, list[int]] = {}
        self.named = dict(named or {})
        for role, names in self.named.items():
            is_absent = names == "none" and "none" not in self.names
            places = [] if is_absent else [self.find(name) for name in ([names] if isinstance(names, str) else names)]
            (self._places if len(places) < 2 else self._split)[role] = places
        self._assign_numbered(may_guess)
        self._assign_by_name(outer)
        if may_guess:
            self._assign_by_cells()
        # No expectation value is written as 010 or 11.
        values = self.places("value") if "value" not in self.named and not self.has("outcome") else []
        if len(values) == 1 and self.holds(values[0], lambda cell: bool(re.fullmatch("[01]{2,}", cell))):
            self._places["outcome"] = self._places.pop("value")
        elif self.has("value") and self._is_open("shots") and self._are_round_shots(self.places("outcome")):
            self._places["shots"] = self._places.pop("outcome")

    def find(self, name: str) -> int:
        """The column that the user calls by this name."""
        for spell in (str.strip, str.casefold, lambda cell: re.sub(r"[\W_]", "", cell.lower()), roles.name_of):
            if spell(name) and spell(name) in (spelled := [spell(cell) for cell in self.cells]):
                return spelled.index(spell(name))
        raise InputError(f"no column is named {name[:40]!r}; there are {listed(self.cells[: self.width])}")

    def has(self, role: str) -> bool:
        """Whether this role has a column, or one for each qubit."""
        return bool(self.all_places(role))

    def places(self, role: str) -> list[int]:
        """All the columns with an equal claim to a role."""
        return self._places.get(role, [])

    def place(self, role: str) -> int | None:
        """The one column with this role, if there is any."""
        places = self.places(role)
        if len(places) > 1 and (role != "basis" or len({tuple(self.column(place)) for place in places}) > 1):
            first, second = (self.cells[place] for place in places[:2])
            raise InputError(
                f"two columns, {first!r} and {second!r}, may hold the {role}; pick one with {naming({role: first})}"
            )
        return places[0] if places else None

    def per_qubit(self, role: str) -> list[int]:
        """The columns that hold a role qubit by qubit, in the order of their numbers."""
        return self._split.get(role, [])

    def all_places(self, role: str) -> list[int]:
        """Every column that may hold a role, whole or qubit by qubit."""
        return self.per_qubit(role) or self.places(role)

    def spread(self, role: str) -> list[int]:
        """The columns whose cells, one after the other, spell the role: one, one for each qubit, or none."""
        return self.per_qubit(role) or ([] if (place := self.place(role)) is None else [place])

    def column(self, place: int) -> list[str]:
        """The cells of the sample that are not blank."""
        return [row[place] for row in self.sample if row[place]]

    def holds(self, place: int, fits: Callable[[str], object]) -> bool:
        """Whether most cells of the sample fit. The others are refused later, with their lines."""
        cells = self.column(place)
        return 2 * len(list(filter(fits, cells))) > len(cells)

    def counts_rows(self, place: int) -> bool:
        """Whether the sample mostly rises by one from row to row, as an index does."""
        numbers = [int(cell) for cell in self.column(place) if re.fullmatch("[0-9]{1,18}", cell)]
        return 2 * sum(after == before + 1 for before, after in zip(numbers, numbers[1:])) > max(len(numbers) - 1, 1)

    def outcome_columns(self) -> dict[int, str]:
        """The outcome that each column of a pivot table is named after, as in 01, n_01 or P(01)."""
        taken, n_sites = self._taken, self.n_sites
        cells = {place: labels.bits_of(cell[:200]) for place, cell in enumerate(self.cells) if place not in taken}
        keys = {p: labels.bits_of(match[2]) for p, cell in cells.items() if (match := _OUTCOME_COLUMN.fullmatch(cell))}
        # A name with too few bits numbers a qubit, unless it is among bare numbers that have lost their zeros.
        bare = {p: key for p, key in keys.items() if cells[p][0].isdigit() and (key[0] != "0" or key == "0")}
        is_stripped = len(keys) > 2 and any(len(key) == n_sites for key in bare.values())
        found = {
            place: key
            for place, key in keys.items()
            if len(key) == n_sites or key[:2].lower() == "0x" or (is_stripped and place in bare)
        }
        marked = {
            p: match[1] for p, cell in cells.items() if len(found) > 1 and (match := _LOSS_COLUMN.fullmatch(cell))
        }
        is_lossy = {p for p, key in marked.items() if labels.has_loss(key) and (len(key) == n_sites or is_stripped)}
        return found | {place: marked[place] for place in sorted(is_lossy)}

    @property
    def n_sites(self) -> int:
        """The usual length of the bases in the sample, or 0 if there are none."""
        places = self.per_qubit("basis") or self.places("basis")[:1] or self.places("pauli")[:1]
        strings = ("".join(row[place] for place in places) for row in self.sample)
        lengths = [len(re.findall("[IXYZixyz]", string)) for string in strings if labels.is_pauli(string)]
        return max(set(lengths), key=lengths.count, default=0)

    def basis_columns(self) -> dict[int, str]:
        """The basis or Pauli string that each column of a pivot table is named after."""
        free = (place for place in range(self.width) if place not in self._taken)
        return {place: self.cells[place] for place in free if labels.is_pauli(self.cells[place])}

    @property
    def _taken(self) -> set[int]:
        return {place for places in (*self._places.values(), *self._split.values()) for place in places}

    def _is_open(self, role: str) -> bool:
        return not self.has(role) and role not in self.named

    def _are_round_shots(self, places: list[int]) -> bool:
        """Whether a column such as samples only looks like bits, because it says 100 or 1000 throughout."""
        if len(places) != 1 or "outcome" in self.named or "shots" not in roles.roles_of(self.cells[places[0]]):
            return False
        return all(re.fullmatch("10+", cell) for cell in self.column(places[0]))

    def _assign_numbered(self, may_guess: bool) -> None:
        families: dict[str, list[tuple[int, int]]] = defaultdict(list)
        taken = self._taken
        for place, cell in enumerate(self.cells):
            if place not in taken and (name := roles.numbered(cell)):
                families[name.stem].append((name.qubit, place))
        guesses: dict[str, list[list[int]]] = defaultdict(list)
        for stem, members in families.items():
            places, suggested = [place for _, place in sorted(members)], roles.roles_of(stem)
            if len(dict(members)) < len(members):
                continue
            for role in sorted(suggested, key=suggested.__getitem__):
                fits = {"basis": _is_letter, "pauli": _is_letter, "outcome": _is_bit}.get(role)
                is_sure = role in ("input", "projector") and suggested[role] < roles.POSSIBLE
                if self._is_open(role) and (is_sure or (fits and all(self.holds(place, fits) for place in places))):
                    is_also_whole = any(roles.roles_of(cell).get(role) == roles.SURE for cell in self.cells)
                    if not is_also_whole:
                        self._split[role] = places
                    break
            else:
                for role, fits in (("basis", _is_letter), ("outcome", _is_bit)):
                    if may_guess and len(places) > 1 and all(self.holds(place, fits) for place in places):
                        guesses[role].append(places)
        for role, candidates in guesses.items():
            if len(candidates) == 1 and self._is_open(role):
                self._split[role] = candidates[0]

    def _assign_by_name(self, outer: Collection[str]) -> None:
        claims: dict[tuple[int, str], list[int]] = defaultdict(list)
        for place, cell in enumerate(self.cells):
            for role, rank in roles.roles_of(cell).items():
                if role == "outcome" and self.holds(place, labels.is_pauli):  # the corner of a pivot table
                    claims[roles.POSSIBLE, "basis"].append(place)
                elif cell not in outer or role not in _AMOUNTS:
                    claims[rank, role].append(place)
        for (rank, role), places in sorted(claims.items()):
            taken = self._taken
            free = [place for place in dict.fromkeys(places) if place not in taken]
            fitting = [place for place in free if self._suits(place, role, rank)]
            if self._is_open(role) and (chosen := fitting or (free if rank == roles.SURE else [])):
                self._places[role] = chosen

    def _suits(self, place: int, role: str, rank: int) -> bool:
        if role not in _FITS or not self.sample:
            return rank < roles.POSSIBLE
        if rank == roles.POSSIBLE and role in ("count", "shots") and self.counts_rows(place):
            return False
        return self.holds(place, _FITS[role])

    def _assign_by_cells(self) -> None:
        def only(fits: Callable[[str], bool], among: set[int]) -> list[int]:
            found = [place for place in sorted(among) if self.holds(place, fits)]
            found = found if len(found) == 1 else [place for place in found if len(set(self.column(place))) > 1]
            return found if len(found) == 1 else []

        free = set(range(self.width)) - self._taken
        if not self.has("basis") and not self.has("pauli") and (found := only(labels.is_pauli, free)):
            self._places["basis"] = found
        if (n_sites := self.n_sites) and not self.has("outcome") and not self.outcome_columns():

            def is_whole_outcome(cell: str) -> bool:
                return n_sites > 1 and labels.is_outcome(cell) and len(labels.bits_of(cell)) == n_sites

            if found := only(is_whole_outcome, free):
                self._places["outcome"] = found
        if self.has("pauli") and self._is_open("value") and not self.has("outcome") and not self.outcome_columns():
            signed = {place for place in free if any(cell[0] in "-\u2212" for cell in self.column(place))}
            if found := only(lambda cell: bool(re.match(r"[+\-\u2212]?[01][.,][0-9]", cell)), signed):
                self._places["value"] = found


def is_units(cells: Sequence[str]) -> bool:
    """Whether a row just below the header holds units: no number, and no label of a measurement in any spelling."""
    return not any(_DATUM.fullmatch(cell) or labels.is_pauli(cell) for cell in cells)


def naming(columns: Mapping[str, str]) -> str:
    """How to name these columns, in Python and on the command line."""
    flag = ",".join(f"{role}={name}" for role, name in columns.items())
    return f"columns={dict(columns)} (--columns {text.for_shell(flag)})"


def listed(names: Sequence[str], most: int = 8) -> str:
    """Some names or values for a message."""
    return ", ".join(repr(name[:40]) for name in names[:most]) + (", ..." if len(names) > most else "")
