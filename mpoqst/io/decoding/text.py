"""Text as people save it: encodings, stray spaces and the spellings of numbers."""

import contextlib
import csv
import math
import re
import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO

from charset_normalizer import from_bytes

from mpoqst._support.errors import InputError, blaming_input
from mpoqst.io.options import hint

MAX_LINE = 1_000_000

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_NOT_ASCII = bytes(range(128, 256))
# Byte-order marks, the end mark of DOS, and the zero beside each letter of unmarked UTF-16. A run of zeros is damage.
_MARKS = re.compile("\ufeff|\x1a|\0(?<!\0\0)(?!\0)")
_INVISIBLE = " \t\r\n\x0c\xa0\u2009\u200b\u200e\u200f\u202f\u3000"
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!")
_DECIMAL = re.compile(r"[+-]?([0-9]++\.?+[0-9]*+|\.[0-9]++)([eE][+-]?[0-9]++)?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,' \xa0\u2009\u202f\u2019])[0-9]{3}(\1[0-9]{3})*([.,][0-9]*)?")


def read_text(path: Path, encoding: str | None, length: int = -1) -> str:
    """The whole file, or its first characters."""
    with _opening(path, encoding) as file:
        return _MARKS.sub("", file.read(length))


def lines(path: Path, encoding: str | None) -> Iterator[str]:
    """The lines of a file, with any line ending, without ever holding more than one."""
    with _opening(path, encoding) as file:
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE), ""), start=1):
            if len(line) == MAX_LINE:
                raise InputError(f"line {number} is longer than the limit of {MAX_LINE:,} characters")
            yield _MARKS.sub("", line)


@contextlib.contextmanager
def _opening(path: Path, encoding: str | None) -> Iterator[TextIO]:
    with path.open("rb") as raw:
        head = raw.read(65_536).rstrip(_NOT_ASCII)  # so that it ends with a whole character
    # A table is no prose by which to rate encodings. With one byte to rate, the first that decodes it all is taken.
    encoding = encoding or from_bytes(head, steps=1, chunk_size=1, threshold=99, cp_isolation=_ENCODINGS)[0].encoding
    decoding = blaming_input(f"the file is not in the encoding {encoding}", UnicodeError)
    with decoding, path.open(encoding=encoding, errors="replace") as file:
        yield file


def rows(source: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row of delimited text, with the number of its first line. A space stands for any blanks."""
    taken: list[str] = []

    def feed() -> Iterator[str]:
        for line in source:
            if not taken and line.count('"') % 2 and is_comment(clean(line)):
                line = line.replace('"', "")
            taken.append(" ".join(line.split()) if delimiter == " " else line)
            yield taken[-1]

    number = 1
    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            if len(taken) > 1:  # a stray quote must not swallow the rows below it
                next(csv.reader(taken, delimiter=delimiter, skipinitialspace=True, strict=True))
                if any(cell.startswith("\n") and delimiter in cell for cell in cells):
                    raise csv.Error("its quote stands alone, as a ditto mark does")
            yield number, cells
            number += len(taken)
            taken.clear()
    except csv.Error as error:
        raise InputError(f"line {number}: a cell does not end ({error}); close its quote, or remove that") from None


def words(path: Path, encoding: str | None) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that is neither empty nor a comment."""
    for number, line in enumerate(lines(path, encoding), start=1):
        if (found := clean(line).split()) and not is_comment(found[0]):
            yield number, found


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
