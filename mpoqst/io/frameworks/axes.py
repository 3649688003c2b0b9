"""Choosing or pooling the points of a job: the places along its parameter axes, and repeats of its circuits."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, groups_of
from mpoqst._support.errors import InputError
from mpoqst.io.notation.inputs import by_input
from mpoqst.io.notation.points import NoRowsError, matches
from mpoqst.measurements import ProcessData, ShotData
from mpoqst.measurements.homogeneity import FALSE_ALARM, repeat_numbers, shots_p_value

REPEAT = "repeat"

_MEANINGS = {REPEAT: "the repeats of a basis", "condition": "the values of the conditional bits"}


def checked_where(where: Any) -> dict[str, Any]:
    """A copy of what the user asked for along each named axis."""
    if where is not None and not isinstance(where, Mapping):
        raise InputError(f"where must map names to places, as in {{'axis0': 2}}; got {where!r:.40}")
    return dict(where or {})


def chosen_place(name: str, wanted: Any, places: list[int]) -> int:
    """The one of these rising places that `where` asks for."""
    if not (found := [place for place in places if matches(wanted, str(place))]):
        raise NoRowsError(
            f"no shot has {name} = {wanted!r:.40}; its places are numbered from {places[0]} to {places[-1]}"
        )
    return found[0]


def rows_of_one_state(data: ShotData, axes: Mapping[str, Array], where: Any, pool: bool) -> tuple[Array, list[str]]:
    """The rows that `where` picks, if they are of one state or `pool` allows otherwise, and notes on what was pooled.

    `axes` holds each row's place, (M,), along each axis.
    """
    rows = np.arange(len(data.counts))
    for name, wanted in checked_where(where).items():
        if name not in axes:
            raise InputError(f"these results have no axis {name!r:.40}; they have {', '.join(axes)}")
        kept = axes[name] == chosen_place(name, wanted, np.unique(axes[name]).tolist())
        rows, data, axes = rows[kept], data.rows(kept), {other: places[kept] for other, places in axes.items()}
    varying = [name for name, places in axes.items() if places.min() < places.max()]
    tested = [] if checks.switch("pool", pool) else varying
    differing = [name for name in tested if shots_p_value(data, axes[name]) < FALSE_ALARM]
    if not differing and len(tested) > 1:  # as when only the difference of two angles matters
        points = groups_of(*(axes[name] for name in tested))
        differing = tested if shots_p_value(data, points) < FALSE_ALARM else []
    if differing:
        raise InputError(_refusal(differing, axes))
    return rows, [f"Pooled {_meaning(name)}, {'as asked' if pool else 'which agree'}." for name in varying]


def of_one_experiment(
    data: ShotData, circuit_of: Array, settings: Array, inputs: Any, states: Array, axes: Any, where: Any, pool: bool
) -> tuple[ShotData | ProcessData, list[str]]:
    """The data of `rows_of_one_state`, as that of a channel if there are inputs. Equal circuits make one more axis.

    Each row has its circuit, (M,). Each circuit has its settings, (C, n), and perhaps inputs among the `states`.
    """
    axes = axes | {REPEAT: repeat_numbers(settings if inputs is None else np.hstack([settings, inputs]))[circuit_of]}
    rows, notes = rows_of_one_state(data if inputs is None else by_input(data, inputs[circuit_of]), axes, where, pool)
    data = data.rows(rows)
    return data if inputs is None else ProcessData.from_vectors(
        states, inputs[circuit_of[rows]], data, data.counts
    ), notes


def _meaning(name: str) -> str:
    return _MEANINGS.get(name, f"the points along the parameter axis {name!r}")


def _refusal(names: list[str], axes: Mapping[str, Array]) -> str:
    ranges = " and ".join(f"{_meaning(name)} ({axes[name].min()} to {axes[name].max()})" for name in names)
    example = {name: int(axes[name].min()) for name in names}
    flags = " ".join(f"--where {name}={place}" for name, place in example.items())
    return (
        f"{ranges} differ beyond chance, so they are not of one state. Pick one with where={example} ({flags}), "
        "or fit their average with pool=True (--pool)"
    )
