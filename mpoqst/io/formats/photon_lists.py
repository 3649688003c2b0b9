"""Photon counts with no header: lines such as `HV 324`."""

import re
from pathlib import Path

from mpoqst.io.decoding import text
from mpoqst.io.options import Options, Reading
from mpoqst.io.tables import layouts
from mpoqst.io.tables.header import Header
from mpoqst.io.tables.rows import Table

_LINE = re.compile(r"""["']?([HVDARL]+)["']?(?:\s*+[,;:=]|\s)\s*+["']?([0-9][0-9.,' eE+]*)["']?""", re.IGNORECASE)
_NAMES = ["projector", "count"]


def is_text(head: list[str]) -> bool:
    """Whether the first lines are each a projector and a number."""
    return len(head) > 1 and all(_LINE.fullmatch(line) and line.count(",") < 2 for line in head[:4])


def read_text(path: Path, options: Options) -> Reading:
    """A projector and its count on each line."""
    lines = enumerate(map(text.clean, text.lines(path, options.encoding)), start=1)
    rows = ((k, match.groups() if (match := _LINE.fullmatch(line)) else [line]) for k, line in lines)
    return layouts.read_table(Table(Header(_NAMES, named=dict(zip(_NAMES, _NAMES))), rows, options, "line"), options)
