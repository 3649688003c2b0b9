"""QuCumber's two row-aligned files, one of bits and one of basis letters."""

import itertools
import re
from pathlib import Path

from mpoqst._support.errors import InputError
from mpoqst._support.files import readable_file
from mpoqst.io import text
from mpoqst.io.counts_builder import CountsBuilder
from mpoqst.io.keys import is_bits
from mpoqst.io.options import Options, Reading, hint


def is_samples(head: list[str]) -> bool:
    """From the first lines that are not empty."""
    return bool(head) and bool(re.fullmatch(r"[01][01.e+\s]*", head[0], re.IGNORECASE))


def read_qucumber(path: Path, options: Options) -> Reading:
    """`path` holds the bits. The letters are in `options.bases`, or beside it under the usual name."""
    options.only("QuCumber files", "bases")
    bases = readable_file(options.bases or _sibling(path))
    builder = CountsBuilder(options, may_lose_zeros=False)
    for sample, basis in itertools.zip_longest(*(text.words(file, options.encoding) for file in (path, bases))):
        if sample is None or basis is None:
            longer, shorter = (bases, path) if sample is None else (path, bases)
            number = (sample or basis)[0]
            raise InputError(f"line {number} of {longer.name} has no partner: {shorter.name} has fewer rows")
        try:
            builder.add(sample[0], "".join(basis[1]), "".join(map(_bits, sample[1])), 1.0)
        except InputError as error:
            raise InputError(f"line {sample[0]} (line {basis[0]} of {bases.name}): {error}") from None
    return Reading(builder.data(), f"QuCumber samples, with the bases of {bases.name}")


def _sibling(path: Path) -> Path:
    renamed = (path.name.replace("samples", word) for word in ("sample_bases", "bases"))
    for name in (f"{path.stem}_bases{path.suffix}", *renamed):
        if name != path.name and path.with_name(name).is_file():
            return path.with_name(name)
    raise InputError(
        f"the file holds only bits, as QuCumber's samples do; give the file of basis letters with {hint('bases')}"
    )


def _bits(word: str) -> str:
    if is_bits(word):
        return word
    if (value := text.number("bit", word, may_be_large=False)) not in (0, 1):
        raise InputError(f"the bit {word[:20]!r} is neither 0 nor 1")
    return str(int(value))
