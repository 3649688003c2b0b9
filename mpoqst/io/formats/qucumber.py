"""QuCumber's two row-aligned files, one of bits and one of basis letters."""

import dataclasses
import itertools
import re
from pathlib import Path

from mpoqst._support.errors import InputError
from mpoqst.io.decoding import text
from mpoqst.io.notation.bases import all_bases, planned_bases, require_no_inputs
from mpoqst.io.notation.keys import is_bits
from mpoqst.io.options import Options, Plan, Reading, hint
from mpoqst.io.tables.counts_builder import CountsBuilder


def is_samples(head: list[str]) -> bool:
    """From the first lines that are not empty."""
    return bool(head) and bool(re.fullmatch(r"[01][01.e+\s]*", head[0], re.IGNORECASE))


def read_qucumber(path: Path, options: Options) -> Reading:
    """`path` holds the bits. The letters are in `options.bases`, or beside it under the usual name.

    With `shots`, each basis stands for that many lines. Of several files, each may be the shots of one basis.
    """
    options.only("files of bits", "bases", "shots")
    if options.bases is None:
        options = dataclasses.replace(options, bases=_sibling(path), plan=Plan())
    require_no_inputs(options)
    n_lines, bases = sum(1 for _ in text.words(path, options.encoding)), all_bases(options)
    if options.plan.n_files == len(bases) > 1 and options.shots is None and n_lines != len(bases):
        bases, shots = planned_bases(options, 1, "the file"), n_lines
    elif n_lines != (n_expected := len(bases) * (shots := options.shots or 1)):
        cause = f"it has {n_lines:,} lines of bits for {len(bases):,} bases" + f" of {shots:,} shots" * (shots > 1)
        if n_lines > n_expected:
            number = next(itertools.islice(text.words(path, options.encoding), n_expected, None))[0]
            cause = f"line {number} has no basis, since the bases have fewer rows: {cause}"
        if bases and not n_lines % len(bases):
            cause += (
                f"; if each basis stands for {n_lines // len(bases):,} lines in a row, give that with {hint('shots')}"
            )
        raise InputError(cause)
    builder = CountsBuilder(dataclasses.replace(options, shots=None), may_lose_zeros=False)
    for place, (number, words) in enumerate(text.words(path, options.encoding)):
        try:
            builder.add(number, bases[place // shots], "".join(map(_bits, words)), 1.0)
        except InputError as error:
            raise InputError(f"line {number} (basis {place // shots + 1}): {error}") from None
    source = Path(options.bases).name if isinstance(options.bases, str | Path) else "the list"
    return Reading(builder.data(), f"QuCumber samples, with the bases of {source}")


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
