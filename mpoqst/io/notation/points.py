"""Choosing the rows of one point of a sweep."""

import functools
import re

from mpoqst._support.errors import InputError
from mpoqst.io.decoding import text

Point = int | float | str


class NoRowsError(InputError):
    """A file has no rows at the point asked for. Another file may."""


class Survey:
    """Stands in `where` for whichever value comes first, and collects all that it is compared with."""

    def __init__(self) -> None:
        self.points: dict[Point, None] = {}


@functools.lru_cache(maxsize=4096)
def point_of(cell: str) -> Point:
    """A cell as it is compared: 5, 5.0 and 5,0 are one number, and other text is itself."""
    if re.fullmatch("[+-]?[0-9]{1,40}", cell):
        return int(cell)
    try:
        return float(f"{text.number('value', cell, may_be_large=False):.15g}")
    except InputError:
        return cell


def matches(wanted: object, cell: str, is_text: bool = False) -> bool:
    """Whether a cell has the value that `where` asks for. If it `is_text`, 00 and +0 are not one number."""
    point = cell if is_text else point_of(cell)
    if isinstance(wanted, Survey):
        wanted.points[point] = None
        return point == next(iter(wanted.points))
    return point == (str(wanted).strip() if is_text else point_of(str(wanted).strip()))


def choosing(column: str, value: str) -> str:
    """How to choose these rows, in Python and on the command line."""
    point = point_of(value)
    shown = point if str(point) == value else value
    return f"where={ {column: shown} } (--where {text.for_shell(f'{column}={value}')})"
