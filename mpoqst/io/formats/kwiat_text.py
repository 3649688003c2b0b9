"""The assignments in the text files of Kwiat's Quantum-Tomography. They look like Python, and are only parsed."""

import re
from pathlib import Path

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.io.decoding import text

_ASSIGNMENT = re.compile(
    r"""(?:^|(?<=;))[ \t]{0,99}(?:conf ?\[ ?['"](\w{1,99})['"] ?\]|conf\.(\w{1,99})|(\w{1,99}))[ \t]{0,99}=""",
    re.MULTILINE | re.IGNORECASE,
)
_CONFIGURATION = re.compile(r"conf ?[\[.].*=|do_(accidental|drift)_correction\s*=", re.IGNORECASE)
_WRAPPING = re.compile(r"\b(?:np\.|numpy\.)?(?:array|(?:float|complex|int)[0-9]+)\(|,? ?dtype ?= ?[\w.]+|[()]")
_REAL = r"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:e[+-]?[0-9]++)?+"
_COMPLEX = re.compile(rf"[+-]?{_REAL}(?:j|[+-]{_REAL}j)?")
_SWITCHES = dict.fromkeys(("yes", "y", "true", "t", "1"), True) | dict.fromkeys(("no", "n", "false", "f", "0"), False)


def has_data(head: list[str]) -> bool:
    """Whether these first lines assign the table of counts."""
    return any(re.search(r"(^|;) *tomo_input\s*=", line, re.IGNORECASE) for line in head)


def has_settings(head: list[str]) -> bool:
    """Whether these first lines assign any setting, in the text form or in TOML."""
    return any(map(_CONFIGURATION.match, head))


def assignments(path: Path, encoding: str | None) -> dict[str, str]:
    """The text of each value, by its name in lower case and without underscores."""
    require_memory(100 * path.stat().st_size, "Parsing this file", "Build PhotonData from arrays.")
    source = "\n".join(text.clean(line.partition("#")[0]) for line in text.read_text(path, encoding).split("\n"))
    found = list(_ASSIGNMENT.finditer(source))
    values: dict[str, str] = {}
    for match, end in zip(found, [*(match.start() for match in found[1:]), len(source)]):
        name = (match[1] or match[2] or match[3]).lower().replace("_", "")
        value = " ".join(source[match.end() : end].split()).strip("; ")
        if values.setdefault(name, value) != value:
            raise InputError(f"{match[0][:-1].strip()} is assigned twice; keep one tomogram in each file")
    return values


def complex_number(name: str, cell: str) -> complex:
    """A number such as 3, -0.5j or 0.7 + 0.7i."""
    plain = cell.strip("() ").lower().replace("i", "j").replace("\N{MINUS SIGN}", "-")
    plain = re.sub(r" ?([+-]) ?", r"\1", plain).replace("+-", "-")
    if not _COMPLEX.fullmatch(plain) or not np.isfinite(value := complex(plain)):
        raise InputError(f"{name} holds {cell.strip()[:40]!r}, which is not a plain number; nothing is evaluated")
    return value


def numbers(name: str, value: str) -> Array:
    """A number, a list or a list of lists, perhaps inside np.array(), as a complex (rows, columns) array."""
    plain = _WRAPPING.sub(" ", value).strip()
    if plain.count("[") != plain.count("]"):
        raise InputError(f"the brackets of {name} do not match; the file may be cut short")
    rows = [row.strip(", ") for row in re.split(r"[][;]", plain)]
    cells = [row.split("," if "," in row or "[" not in plain else None) for row in rows if row]
    if not cells:
        raise InputError(f"{name} is empty")
    table = [[complex_number(f"row {k} of {name}", cell) for cell in row] for k, row in enumerate(cells, start=1)]
    if odd := next((k for k, row in enumerate(table) if len(row) != len(table[0])), 0):
        raise InputError(f"row {odd + 1} of {name} has {len(table[odd])} entries, but row 1 has {len(table[0])}")
    return np.array(table)


def switch(name: str, value: str) -> bool:
    """Yes or no, in any of its spellings."""
    if (word := value.strip("'\" ").lower()) not in _SWITCHES:
        raise InputError(f"{name} must be 'yes' or 'no', got {value[:40]!r}")
    return _SWITCHES[word]
