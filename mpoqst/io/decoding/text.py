"""Text as people save it: encodings, stray spaces and the spellings of numbers."""

import codecs
import contextlib
import math
import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from mpoqst._support.errors import InputError, blaming_input
from mpoqst.io.options import hint

MAX_LINE = 1_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_INVISIBLE = " \t\r\n\x0c\x1a\xa0\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!")
_DECIMAL = re.compile(r"[+-]?([0-9]++\.?+[0-9]*+|\.[0-9]++)([eE][+-]?[0-9]++)?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,' \xa0\u2009\u202f\u2019])[0-9]{3}(\1[0-9]{3})*([.,][0-9]*)?")


def detect_encoding(path: Path) -> str:
    """From a byte-order mark, the pattern of zero bytes, or the bytes themselves."""
    with path.open("rb") as file:
        head = file.read(65_536)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    # In a wide encoding, ASCII leaves these bytes of every four zero.
    zeros = "".join("0" if head[place::4].count(0) > 0.2 * len(head) else "x" for place in range(4))
    if wide := {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}.get(zeros):
        return wide
    with contextlib.suppress(UnicodeDecodeError):
        codecs.getincrementaldecoder("utf-8")().decode(head)
        return "utf-8"
    from charset_normalizer import from_bytes

    # Only titles and comments depend on the code page, so any that keeps ASCII will do.
    guess = from_bytes(head, cp_isolation=["cp1252", "cp1250", "cp1251", "mac_roman", "cp932", "gb18030"]).best()
    return "latin-1" if guess is None else guess.encoding


def read_text(path: Path, encoding: str | None, length: int = -1) -> str:
    """The whole file, or its first characters."""
    with _opening(path, encoding) as file:
        return file.read(length).lstrip("\ufeff")


def lines(path: Path, encoding: str | None) -> Iterator[str]:
    """The lines of a file, with any line ending, without ever holding more than one."""
    with _opening(path, encoding) as file:
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE), ""), start=1):
            if len(line) == MAX_LINE:
                raise InputError(f"line {number} is longer than the limit of {MAX_LINE:,} characters")
            yield line


def words(path: Path, encoding: str | None) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that is neither empty nor a comment."""
    for number, line in enumerate(lines(path, encoding), start=1):
        if (found := clean(line).split()) and not is_comment(found[0]):
            yield number, found


@contextlib.contextmanager
def _opening(path: Path, encoding: str | None) -> Iterator[TextIO]:
    decoding = blaming_input(f"the file is not in the encoding {encoding}", UnicodeError)
    with decoding, path.open(encoding=encoding or detect_encoding(path), errors="replace") as file:
        yield file


def clean(cell: str) -> str:
    """A cell without its spaces, and without the quotes that keep a spreadsheet from taking it for a number."""
    cell = cell.strip(_INVISIBLE)
    if not cell.isascii():
        cell = cell.translate(_FULL_WIDTH)
    if cell[:1] in "='\"" and cell:
        cell = cell.removeprefix("=") if cell.startswith('="') else cell
        cell = cell.strip("'\"" + _INVISIBLE)
    return cell


def is_comment(start: str) -> bool:
    """Whether a line that begins like this is a comment, or the fence around a block of Markdown."""
    return start.startswith(("#", "//", "```")) and not start.upper().startswith(_SPREADSHEET_ERRORS)


def for_shell(argument: str) -> str:
    """An argument as it can be pasted into a command line."""
    return shlex.quote(argument[:200])


def number(name: str, text: str, decimal: str | None = None, *, may_be_large: bool = True) -> float:
    """A finite number with a decimal point or comma, and perhaps with its thousands grouped."""
    plain = text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    if may_be_large and (grouped := _GROUPED.fullmatch(plain)) and grouped[1] != decimal:
        if grouped[1] in ".," and decimal is None and not grouped[2] and not grouped[3]:
            raise InputError(
                f"the {name} {text!r} is ambiguous: {grouped[1]!r} may mark thousands or decimals. "
                f"Name the decimal mark with {hint('decimal', '.', ',')}"
            )
        if (grouped[3] or "")[:1] != grouped[1]:
            plain = plain.replace(grouped[1], "")
    plain = plain.replace(",", ".")
    if not _DECIMAL.fullmatch(plain) or not math.isfinite(value := float(plain)):
        raise InputError(f"the {name} {text[:40]!r} is not a number" if text else f"the {name} is missing")
    return value
