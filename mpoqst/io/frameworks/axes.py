"""Choosing or pooling the points of a job: the places along its parameter axes, and repeats of its circuits."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst._support.errors import InputError
from mpoqst.io.notation.points import NoRowsError, matches
from mpoqst.measurements import ShotData
from mpoqst.measurements.homogeneity import FALSE_ALARM, shots_p_value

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
    if pool not in (True, False, None):
        raise InputError(f"pool must be True or False, got {pool!r:.40}")
    for name, wanted in checked_where(where).items():
        if name not in axes:
            raise InputError(f"these results have no axis {name!r:.40}; they have {', '.join(axes)}")
        kept = axes[name] == chosen_place(name, wanted, np.unique(axes[name]).tolist())
        rows, data, axes = rows[kept], data.rows(kept), {other: places[kept] for other, places in axes.items()}
    varying = [name for name, places in axes.items() if places.min() < places.max()]
    tested = [] if pool else varying
    differing = [name for name in tested if shots_p_value(data, axes[name]) < FALSE_ALARM]
    if not differing and len(tested) > 1:  # as when only the difference of two angles matters
        points = distinct_rows(np.column_stack([axes[name] for name in tested]))[1]
        differing = tested if shots_p_value(data, points) < FALSE_ALARM else []
    if differing:
        raise InputError(_refusal(differing, axes))
    return rows, [f"Pooled {_meaning(name)}, {'as asked' if pool else 'which agree'}." for name in varying]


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
