"""The classical-shadow text of Huang, Kueng and Preskill: n, then one shot a line as `X 1 Z -1 ...`."""

import re
from pathlib import Path

from mpoqst._support.errors import InputError
from mpoqst.io.decoding import text
from mpoqst.io.notation.labels import EIGENVALUE_BITS
from mpoqst.io.options import Options, Reading
from mpoqst.io.tables.counts_builder import CountsBuilder


def is_shadow_text(head: list[str]) -> bool:
    """From the first lines that are not empty."""
    return len(head) > 1 and bool(re.fullmatch("[0-9]{1,9}", head[0])) and bool(re.match(r"[A-Za-z]\s", head[1]))


def read_shadow_text(path: Path, options: Options) -> Reading:
    """The file holds eigenvalues, so 1 is bit 0."""
    options.only("classical-shadow text")
    builder, n_sites = CountsBuilder(options, may_lose_zeros=False), None
    for number, words in text.words(path, options.encoding):
        if n_sites is None:
            n_sites = int(words[0])
            continue
        try:
            if len(words) != 2 * n_sites or any(len(letter) != 1 for letter in words[::2]):
                raise InputError(
                    f"expected a letter and an eigenvalue for each of {n_sites} qubits, got {len(words)} words"
                )
            if wrong := [word for word in words[1::2] if word not in EIGENVALUE_BITS]:
                raise InputError(f"the eigenvalue {wrong[0][:20]!r} is neither 1 nor -1")
            builder.add(number, "".join(words[::2]), "".join(map(EIGENVALUE_BITS.__getitem__, words[1::2])), 1.0)
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
    return Reading(builder.data(), "classical-shadow text")
