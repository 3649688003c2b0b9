"""Which columns of a table of photon counts hold what, and in which units."""

import re
from collections.abc import Callable

from mpoqst._support.errors import InputError
from mpoqst.io.notation import labels, roles
from mpoqst.io.tables.header import Header, listed, naming

# Tried in this order on a column's words, joined by spaces.
_NAMES = {
    "accidentals": r"\b(acc|accs|accid\w*|background|backgrounds|bg|bkg|dark|darks|randoms)\b|^noise( counts?)?$",
    "window": r"\b(window|gate width)\b",
    "singles": r"\bsingles?\b|^s ?([0-9]+|[a-d]|signal|idler)$",
    "efficiency": r"\b(eff|efficiency|efficiencies|eta)\b",
    "intensity": r"\b(rel\w*|pump|source) intensity\b|^intensity$|\bmonitor\b",
    "time": r"^(s|secs?|seconds?|dt|tint)$|\b(duration|exposure|dwell|integration|acquisition|dauer|messzeit)\b"
    r"|\b(count\w*|meas\w*|int|acq|live|collection) ?(time|t)\b|^t (int|acq|meas)\b",
}
_MAYBE_TIME = re.compile(
    r"(?!.*\b(start|end|stop|stamp|elapsed|clock|delay|dead|storage)\b)"
    r"(.*\b(times?|zeit|seconds|secs|period|interval)\b.*|t( in)?( (s|sec|ms|us|min))?)"
)
_COUNTED = r"(n|r|c|counts?|clicks|rate|d|det|detector|ch|channel|apd) ?"
_ONE_DETECTOR = re.compile(rf"({_COUNTED})?[a-d]|{_COUNTED}[0-9]")
_COINCIDENCES = re.compile(
    rf"\b(coinc\w*|coins?|cc|koinz\w*|(two|three|four) ?folds?)\b|^(({_COUNTED})?abc?d?|{_COUNTED}123?4?)$"
)
_DERIVED = re.compile(r"\b(err\w*|std\w*|sigma|unc\w*|expected|predicted|fit|theory|norm\w*)\b")
_NET = re.compile(r"\b(net|corr|corrected|subtracted)\b")
_PER_SECOND = re.compile(r"(?<![a-z])(rate|cps|hz|per.?s(ec(ond)?)?)(?![a-z])|/ ?s(ec)?\b", re.IGNORECASE)
_SECONDS = {"ps": 1e-12, "ns": 1e-9, "us": 1e-6, "\u03bcs": 1e-6, "ms": 1e-3, "min": 60.0, "minutes": 60.0}
_SECONDS |= dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0)
_AMOUNT = re.compile(r"([-+\u2212]?[0-9.,](?:[0-9.,'\u2019\s]|[eE][-+]?(?=[0-9]))*+)((?:[^\W\d_]|[%/]){0,9})")
# In a longer table, the first photon's analyzer may stand still through all the rows of the sample.
_SHORT_TABLE = 50
_SPELLED_OUT = re.compile(r"(H)ORIZONTAL|(V)ERTICAL|(A)NTI-?DIAGONAL|(D)IAGONAL|(R)(?:IGHT|CP)|(L)(?:EFT|CP)")
_DECORATION = re.compile(r"[\s,;:_/|<>()\[\]'\"\u2297\u27e8\u27e9]|(?<=[A-Z])-(?=[A-Z])")


def projector_letters(cell: str) -> str:
    """A label such as hv, |H,V> or H-V as letters of H V D A R L, or "" if it is none. P and + are D; M and - are A."""
    letters = _DECORATION.sub("", _SPELLED_OUT.sub(lambda word: word[word.lastindex or 0], cell[:200].upper()))
    return letters.translate(str.maketrans("PM+-", "DADA")) if re.fullmatch("[HVDARLPM+-]+", letters) else ""


def projector_places(header: Header) -> list[int]:
    """The one column of projectors, or one for each photon. It is empty for any other kind of table."""
    if "projector" in header.named:
        return header.spread("projector")
    inputs = header.all_places("input")
    found = [place for place in range(header.width) if place not in inputs and header.holds(place, projector_letters)]
    letters = {place: set(map(projector_letters, header.column(place))) - {""} for place in found}
    sure = [place for place in found if set("HV") & set("".join(letters[place]))]
    stems = {name.stem for place in sure if (name := roles.numbered(header.cells[place]))}

    def is_analyzer(place: int) -> bool:
        """A column that only ever says A or L, or H in the whole table, is more likely to name something else."""
        if (name := roles.numbered(header.cells[place])) and name.stem in stems:
            return True
        may_vary = len(letters[place]) > 1 or len(sure) == 1 or len(header.sample) > _SHORT_TABLE
        return len(letters[place]) > 2 or (place in sure and may_vary)

    if not sure or not (found := list(filter(is_analyzer, found))):
        return []
    # Names, and not units, in the next row mean that this one is a title.
    is_title = any(roles.roles_of(cell) or roles.numbered(cell) for cell in (header.units[place] for place in found))
    if is_title or _has_pauli_counts(header):
        return []
    richest = max(found, key=lambda place: (place in header.places("projector"), len(letters[place])))
    if max(map(len, letters[richest])) > 1:
        return [richest]
    found = [place for place in found if max(map(len, letters[place])) == 1]
    names = [roles.numbered(header.cells[place]) for place in found]
    order = [name.qubit for name in names if name]
    return [place for _, place in sorted(zip(order, found))] if len(set(order)) == len(found) else found


def _has_pauli_counts(header: Header) -> bool:
    """Whether Pauli letters and bits or values tell what was measured, so that a polarization is only a remark."""

    def holds(role: str, fits: Callable[[str], object]) -> bool:
        return any(header.holds(place, fits) for place in header.all_places(role))

    has_strings = holds("basis", labels.is_pauli) or holds("pauli", labels.is_pauli)
    has_letter_outcomes = holds("outcome", lambda cell: cell.isalpha() and projector_letters(cell))
    return has_strings and not has_letter_outcomes and not header.has("projector")


class PhotonColumns:
    """The `places` of each role. `is_time_unsure` if its column may as well be a clock or the variable of a sweep."""

    def __init__(self, header: Header, count_column: str | None) -> None:
        self._header, self._words = header, [" ".join(roles.words_of(cell)) for cell in header.cells]
        self._titles = [f"{name[:200]} {unit[:200]}".casefold() for name, unit in zip(header.cells, header.units)]
        self.places = {role: header.spread(role) for role in header.named} | {"projector": projector_places(header)}
        if count_column is not None:
            self.places["count"] = [header.find(count_column)]
        for role, pattern in _NAMES.items():
            self._assign(role, [k for k in self._free() if re.search(pattern, self._words[k])])
        self.is_time_unsure = "time" not in self.places
        self._assign("time", [k for k in self._free() if _MAYBE_TIME.fullmatch(self._words[k])])
        self._assign("outcome", [k for k in self._free() if k in header.all_places("outcome")])
        self._assign("singles", self._detector_places())
        self._assign("count", self._count_places())
        if self.places.get("outcome") == self.places["projector"]:
            del self.places["outcome"]
        for role, places in self.places.items():
            if len(places) > 1 and role not in ("projector", "singles", "outcome", "efficiency"):
                names = [header.cells[place] for place in places]
                raise InputError(f"{listed(names)} may all hold the {role}; pick one with {naming({role: names[0]})}")
        if "count" not in self.places:
            raise InputError(f"no column holds the counts; name it as in {naming({'count': header.cells[-1]})}")

    @property
    def is_net(self) -> bool:
        """Whether the name of the counts says that accidentals were taken off."""
        return bool(_NET.search(self._words[self.places["count"][0]]))

    def is_per_second(self, place: int) -> bool:
        """Whether a column's name says that it holds rates."""
        return bool(_PER_SECOND.search(self._titles[place]))

    def unit(self, role: str) -> str:
        """The unit in or under the name of the column of times or windows, or else the usual one."""
        words = [word for k in self.places.get(role, ()) for word in re.findall(r"[^\W\d_]+", self._titles[k])]
        return next((word for word in words[::-1] if word in _SECONDS), "s" if role == "time" else "ns")

    def duration(self, role: str, cell: str) -> tuple[str, float]:
        """The number in a cell of times or windows, and the seconds of its unit, which may stand beside it."""
        if (match := _AMOUNT.fullmatch(cell)) and match[2].casefold() in _SECONDS:
            return match[1].strip(), _SECONDS[match[2].casefold()]
        return cell, _SECONDS[self.unit(role)]

    def _assign(self, role: str, places: list[int]) -> None:
        if places and role not in self.places:
            self.places[role] = places

    def _free(self) -> list[int]:
        """The columns of measured numbers that have no role yet."""
        taken = {place for places in self.places.values() for place in places}
        free = (k for k in range(self._header.width) if k not in taken and not _DERIVED.search(self._words[k]))
        return [k for k in free if self._header.holds(k, _AMOUNT.fullmatch)]

    def _detector_places(self) -> list[int]:
        """Columns such as NA and NB, one for each photon, if another is named as the count: N, NC or NAB."""
        header, free = self._header, self._free()
        projectors = ("".join(row[k] for k in self.places["projector"]) for row in header.sample)
        n_photons = max(map(len, map(projector_letters, projectors)), default=0)
        own = sorted((k for k in free if _ONE_DETECTOR.fullmatch(self._words[k])), key=lambda k: self._words[k][-1])
        has_count = "count" in self.places or any(
            _COINCIDENCES.search(self._words[k])
            or (self._words[k][-1:] == "c" if k in own else "count" in roles.roles_of(header.cells[k]))
            for k in free
            if k not in own[:n_photons]
        )
        return own[:n_photons] if has_count and len(own) >= n_photons > 1 else []

    def _count_places(self) -> list[int]:
        header = self._header
        free = [place for place in self._free() if not roles.is_counter(header.cells[place])]
        named = [place for place in free if _COINCIDENCES.search(self._words[place])]
        detectors = [place for place in free if _ONE_DETECTOR.fullmatch(self._words[place])]
        counted = [place for place in free if place in header.places("count")]
        named = named or (detectors if set(detectors) >= set(counted) and "singles" in self.places else [])
        named = named or (free if set(detectors) & set(counted) and len(detectors) > 1 else counted)
        named = named or [place for place in free if self.is_per_second(place)] or free
        for is_worse in (lambda place: _NET.search(self._words[place]), self.is_per_second):
            named = [place for place in named if not is_worse(place)] or named
        return named
