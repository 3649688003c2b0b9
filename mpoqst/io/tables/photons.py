"""Tables of photon counts: one projector a row."""

import re
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows, groups_of
from mpoqst._support.errors import InputError
from mpoqst.io.notation import labels
from mpoqst.io.options import Options, Reading, hint
from mpoqst.io.tables.header import naming
from mpoqst.io.tables.photon_columns import PhotonColumns, projector_letters
from mpoqst.io.tables.rows import Table
from mpoqst.measurements import PhotonData
from mpoqst.measurements.analyzers import CIRCULAR, LETTERS
from mpoqst.measurements.homogeneity import rates_p_value

_MEANINGS = {
    "projector": "projectors",
    "outcome": "ports, of which 0 is the projector's",
    "count": "counts",
    "time": "counting times",
    "singles": "singles",
    "window": "coincidence windows",
    "accidentals": "accidentals",
    "efficiency": "relative efficiencies",
    "intensity": "relative intensities",
    "group": "groups with a rate of their own",
}
_LABELS = ("projector", "outcome", "group")
_FACTORS = ("time", "efficiency", "intensity")
# Times that rise through this many rows are no accident, but the readings of a clock.
_CLOCK_ROWS = 9
_LEAST_SPREAD = 1.1


def read_photons(table: Table, options: Options) -> Reading:
    """Counts with their projectors, and whatever else the model of `PhotonData` has a place for."""
    options.only("a table of projectors", "decimal", "count_column", "circular", "window_ns")
    columns = PhotonColumns(table.header, options.count_column)
    places = {role: columns.places[role] for role in _MEANINGS if role in columns.places}
    if "singles" in places and ("accidentals" in places or ("window" not in places and options.window_ns is None)):
        remedy = "" if "accidentals" in places else f"; for accidentals give {hint('window_ns')}"
        table.notes.append(f"the singles are not used{remedy}")
    for role, own in places.items():
        # These may also tell the points of a sweep apart, and must stay among the columns that are tested.
        if role not in ("group", "intensity") and not (role == "time" and columns.is_time_unsure):
            for place in own:
                table.use(place, _MEANINGS[role])

    strings, amounts, line_numbers = _parsed(table, columns, places)
    projectors = np.unique(strings["projector"], return_inverse=True)[1]
    for role in ("time", "intensity"):
        if role in places and _describes_something_else(role, table, columns, amounts[role][:, 0], projectors):
            del amounts[role]
    for role in {*amounts, *strings} & {"time", "intensity", "group"}:
        table.use(places[role][0], _MEANINGS[role])
    for role, values in amounts.items():
        is_bad = (values <= 0 if role in _FACTORS else values < 0).any(axis=1)
        if is_bad.any() and not (role == "count" and columns.is_net and "accidentals" in amounts):
            rule = "positive" if role in _FACTORS else "zero or more"
            advice = "; give raw counts, with any accidentals in a column of their own" * (role == "count")
            row = int(is_bad.argmax())
            raise table.fault(line_numbers[row], f"the {role} must be {rule}, got {values[row].min():g}{advice}")

    if "time" not in amounts and not options.pool:
        _require_no_times(table, strings["projector"], projectors)
    counts, model = _model(amounts, columns, table, options)
    groups = strings.get("group") or _own_rates(table, strings, projectors)
    data = PhotonData(strings["projector"], counts, groups=groups, circular=options.circular or "+i", **model)

    def p_value(groups: Array) -> float | None:
        is_repeated = groups_of(projectors, groups).max() > projectors.max() + groups.max()
        return rates_p_value(projectors, data.counts, data.exposures, groups) if is_repeated else None

    table.require_one_state(p_value)
    table.warn_if_inputs_are_blank(projectors[:, None])
    return Reading(data, "table of photon counts", notes=(_convention(options),))


def _convention(options: Options) -> str:
    """What the letters were taken to mean, and how to say otherwise."""
    circular = options.circular or "+i"
    other = next(sign for sign in CIRCULAR if sign != circular)
    return f"H is 0, D is +, and {CIRCULAR[circular]}; for the other sign give {hint('circular', other)}"


def _parsed(
    table: Table, columns: PhotonColumns, places: dict[str, list[int]]
) -> tuple[dict[str, list[str]], dict[str, Array], list[int]]:
    """The labels of each role, the numbers of each as (rows, columns), and the line of each row."""
    strings: dict[str, list[str]] = {role: [] for role in places if role in _LABELS}
    amounts: dict[str, list[list[float]]] = {role: [] for role in places if role not in _LABELS}
    line_numbers, ports = [], []
    for number, cells in table:
        try:
            for role, rows in amounts.items():
                rows.append([_amount(table, columns, role, place, cells[place]) for place in places[role]])
            letters = _projector([cells[place] for place in places["projector"]])
            if strings["projector"] and len(letters) != len(strings["projector"][0]):
                raise InputError(
                    f"the projector has {len(letters)} photons, and the first {len(strings['projector'][0])}"
                )
            if "outcome" in places:
                ports.append(_ports("".join(cells[place] for place in places["outcome"]), len(letters)))
        except InputError as error:
            raise table.fault(number, error) from None
        strings["projector"].append(letters)
        if "group" in places:
            strings["group"].append(cells[places["group"][0]])
        line_numbers.append(number)
    if not line_numbers:
        raise InputError("the data is empty: the table has no rows")
    if ports:
        strings["outcome"] = _analyzers(strings["projector"], max(map(len, ports)))
        strings["projector"] = list(map(_behind_ports, strings["outcome"], ports))
    return strings, {role: np.array(rows) for role, rows in amounts.items()}, line_numbers


def _amount(table: Table, columns: PhotonColumns, role: str, place: int, cell: str) -> float:
    """The number in a cell, in seconds if it is a time or a window."""
    number, scale = columns.duration(role, cell) if role in ("time", "window") else (cell, 1.0)
    # 1.500 is taken as it stands only where thousands are not to be expected: in a factor, or in seconds.
    is_small = role in (*_FACTORS, "window") and scale in (1.0, 1e-9, 60.0) and "." in number and "," not in number
    return table.amount(role, number, may_be_large=not is_small, place=place) * scale


def _projector(cells: list[str]) -> str:
    for cell in cells:
        if not projector_letters(cell) or (len(cells) > 1 and len(projector_letters(cell)) > 1):
            raise InputError(f"the projector {cell[:40]!r} must have one of H, V, D, A, R and L for each photon")
    return "".join(map(projector_letters, cells))


def _ports(outcome: str, n_photons: int) -> str:
    bits = labels.bits_of(outcome)
    if len(bits) > n_photons or not bits or bits.strip("01"):
        raise InputError(f"the outcome {outcome[:40]!r} must have a 0 or a 1 for each of the {n_photons} photons")
    return bits


def _analyzers(settings: list[str], n_bits: int) -> list[str]:
    """The letter of each photon's port 0. A setting may name both ports of each, as in HV DA."""
    if len(settings[0]) == 2 * n_bits and all(re.fullmatch("(HV|VH|DA|AD|RL|LR)+", each) for each in settings):
        return [each[::2] for each in settings]
    if len(settings[0]) > n_bits:
        raise InputError(f"the projectors are of {len(settings[0])} photons, but no outcome has over {n_bits} bits")
    return settings


def _behind_ports(letters: str, bits: str) -> str:
    return "".join(LETTERS[LETTERS.index(letter) ^ int(bit)] for letter, bit in zip(letters, bits.zfill(len(letters))))


def _describes_something_else(
    role: str, table: Table, columns: PhotonColumns, values: Array, projectors: Array
) -> bool:
    """Whether a column called time or intensity is a clock, or the variable of a sweep."""
    if role in table.header.named or (role == "time" and not columns.is_time_unsure):
        return False
    is_clock = role == "time" and len(set(values)) >= _CLOCK_ROWS and (np.diff(values) >= 0).all()
    is_selected = columns.places[role][0] not in table.further
    is_swept = _are_repeats(np.unique(values, return_inverse=True)[1], projectors)
    return bool(is_clock or is_selected or is_swept or values[0] == 0)


def _require_no_times(table: Table, letters: list[str], projectors: Array) -> None:
    """Refuse to leave out a column that looks like counting times. With no count to spare, no check would notice."""
    for place, column in table.further.items():
        sizes, codes = column.values, column.groups
        if place not in table.unused or sizes is None or not 1 < len(sizes) <= len(letters) / 2 or sizes.min() <= 0:
            continue
        is_angle = any(len(set(zip(own, codes))) == len(set(own)) for own in zip(*letters))
        is_label = (np.diff(sizes[codes]) >= 0).all() or _are_repeats(codes, projectors)
        if max(sizes) > _LEAST_SPREAD * min(sizes) and not is_angle and not is_label:
            name = table.header.cells[place]
            raise InputError(
                f"the column {name!r} is not understood, and may hold counting times. If so, give "
                f"{naming({'time': name})}; to leave it out, give pool=True (--pool)"
            )


def _are_repeats(groups: Array, projectors: Array) -> bool:
    """Whether there are several groups, and each has every projector."""
    n_cells = groups_of(groups, projectors).max() + 1
    return bool(groups.max() and projectors.max() and n_cells == (groups.max() + 1) * (projectors.max() + 1))


def _own_rates(table: Table, strings: dict[str, list[str]], projectors: Array) -> Array | None:
    """Groups that need not be equally bright: repeats of all projectors, and settings with all their outcomes."""
    codes: dict[int, Array] = {place: column.groups for place, column in table.further.items()}
    parts = [each for each in codes.values() if _are_repeats(each, projectors)]
    settings = [codes[place] for place in table.header.all_places("basis") if place in codes]
    if "outcome" in strings:
        settings = [np.unique(strings["outcome"], return_inverse=True)[1]]
    if settings:
        setting = groups_of(*settings)
        first = distinct_rows(np.column_stack([setting, projectors]))[0]
        parts += [setting] * bool((np.bincount(setting[first]) == 2 ** len(strings["projector"][0])).all())
    if not parts:
        return None
    groups = groups_of(*parts)
    return groups if np.bincount(groups).min() > 1 else parts[0]


def _model(amounts: dict[str, Array], columns: PhotonColumns, table: Table, options: Options) -> tuple[Array, Any]:
    """The raw counts, and the keywords of `PhotonData` that the other numbers give."""
    model: dict[str, Any] = {}
    if "time" in amounts:
        model["times"] = amounts["time"][:, 0]
    for role in amounts.keys() & {"count", "singles", "accidentals"}:
        if columns.is_per_second(columns.places[role][0]):
            amounts[role] = amounts[role] * np.reshape(model.get("times", 1.0), (-1, 1))
            span = "their counting times" if "times" in model else "1 s, so errors hold only for that counting time"
            table.notes.append(f"the rates in {table.header.cells[columns.places[role][0]]!r} are multiplied by {span}")
    for role, keyword in (("efficiency", "efficiencies"), ("intensity", "intensities"), ("accidentals", "accidentals")):
        if role in amounts:
            model[keyword] = amounts[role].prod(axis=1)
    if options.window_ns is not None and amounts.keys() & {"window", "accidentals"}:
        raise InputError("the table has its own column of windows or accidentals; leave out window_ns")
    if options.window_ns is not None or ({"window", "singles"} <= amounts.keys() and "accidentals" not in amounts):
        if not {"singles", "time"} <= amounts.keys():
            missing = {"time": "NAME"} if "singles" in amounts else {"singles": "NAME"}
            raise InputError(
                f"accidentals need columns of singles and counting times; name them, as in {naming(missing)}"
            )
        model["singles"] = amounts["singles"]
        model["window_ns"] = amounts["window"][:, 0] * 1e9 if "window" in amounts else options.window_ns
        table.notes.append(f"bare windows are taken in {columns.unit('window')}, and times in {columns.unit('time')}")
    counts = amounts["count"][:, 0]
    if columns.is_net and "singles" in model:
        raise InputError("the counts are corrected already, and accidentals would count twice; give the raw counts")
    if columns.is_net and "accidentals" in model:
        table.notes.append("the accidentals are added back to the corrected counts, and then modelled")
        counts = (counts + model["accidentals"]).clip(min=0)
    return counts, model
