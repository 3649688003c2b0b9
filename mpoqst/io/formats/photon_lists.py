"""Photon counts with no header: lines such as `HV 324`, or a JSON object such as {"HV": 324}."""

import re
from pathlib import Path
from typing import Any

from mpoqst.io.decoding import text
from mpoqst.io.options import Options, Reading
from mpoqst.io.tables import layouts
from mpoqst.io.tables.header import Header
from mpoqst.io.tables.rows import NumberCell, Rows, Table

_LINE = re.compile(r"""["']?([HVDARL]+)["']?(?:\s*+[,;:=]|\s)\s*+["']?([0-9][0-9.,' eE+]*)["']?""", re.IGNORECASE)
_NAMES = ["projector", "count"]


def is_text(head: list[str]) -> bool:
    """Whether the first lines are each a projector and a number."""
    return len(head) > 1 and all(_LINE.fullmatch(line) and line.count(",") < 2 for line in head[:4])


def read_text(path: Path, options: Options) -> Reading:
    """A projector and its count on each line."""
    lines = enumerate(map(text.clean, text.lines(path, options.encoding)), start=1)
    return _read(
        ((k, match.groups() if (match := _LINE.fullmatch(line)) else [line]) for k, line in lines), options, "line"
    )


def is_json(content: Any) -> bool:
    """Whether an object maps projectors to numbers."""
    is_mapping = isinstance(content, dict) and bool(content)
    return is_mapping and all(
        re.fullmatch("[HVDARL]+", key.upper()) and type(value) in (int, float) for key, value in content.items()
    )


def read_json(content: Any, options: Options) -> Reading:
    """The count of each projector."""
    return _read(enumerate(([key, NumberCell(value)] for key, value in content.pairs), start=1), options, "record")


def _read(rows: Rows, options: Options, unit: str) -> Reading:
    return layouts.read_table(Table(Header(_NAMES, named=dict(zip(_NAMES, _NAMES))), rows, options, unit), options)
