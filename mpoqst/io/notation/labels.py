"""Bases, Pauli strings and outcomes as people spell them: XZ, ('X', 'Z'), X0 Z3, |01>, +-."""

import re

from mpoqst._support.errors import InputError

_PUNCTUATION = re.compile(r"""[\s()\[\]{}<>|'",;_*@\-\u2297\u27e8\u27e9]+""")
_BRACKETED = re.compile(r"[(\[|][01+\-\s,;'\"]+[)\]>\u27e9]")
_EIGENVALUES = re.compile(r"(?=.*[+-])[+-]?1(?:[\s,;]*+[+-]1|[\s,;]++1)++")
_FACTOR = re.compile(r"(?:PAULI)?([IXYZ])(?:_?Q?([0-9]{1,9})|[(\[](?:WIRES=)?\[?Q?\(?([0-9]{1,9})\)?\]?(?:[)\]]|$))")
_BETWEEN_FACTORS = re.compile(r"[\s*@,\u2297]*")
# An arrow that went through another code page is known by the coefficient after it.
_ARROW = re.compile(r"\u2192|->|(?<=[0-9])(?:\?|[^\x00-\x7f]{1,3})(?=\(-?[0-9])")
_SIGNS = str.maketrans("+-\N{MINUS SIGN}", "011")

EIGENVALUE_BITS = {"1": "0", "+1": "0", "-1": "1", "\N{MINUS SIGN}1": "1", "1.0": "0", "-1.0": "1"}


def letters_of(cell: str) -> str:
    """The letters in capitals, without what stands between and around them."""
    return _PUNCTUATION.sub("", cell).upper()


def bits_of(cell: str) -> str:
    """An outcome without its brackets, and with + and - as 0 and 1. Anything else is left as it is."""
    if _BRACKETED.fullmatch(cell) or _EIGENVALUES.fullmatch(cell):
        if "-1" in cell or "+1" in cell:
            return "".join(EIGENVALUE_BITS.get(word, "?") for word in re.findall(r"[+-]?[01]", cell))
        cell = re.sub(r"[^01+-]", "", cell)
    signs = "".join(cell.split())
    return signs.translate(_SIGNS) if signs and not signs.strip("+-\N{MINUS SIGN}") else cell


def sparse_factors(label: str) -> dict[int, str] | None:
    """The letter on each numbered qubit of a label such as X0 Y3, X0Y3 or X(0) @ Y(3); None for any other text."""
    label = label.strip("<>[]\u27e8\u27e9 ").upper()
    factors: dict[int, str] = {}
    position = 0
    while match := _FACTOR.match(label, position):
        qubit = int(match[2] or match[3])
        if qubit in factors:
            raise InputError(f"the string {label[:40]!r} names qubit {qubit} twice")
        factors[qubit] = match[1]
        position = _BETWEEN_FACTORS.match(label, match.end()).end()  # type: ignore[union-attr]
    return factors if factors and position == len(label) else None


def split_setting(cell: str) -> tuple[str, float, str]:
    """The input state, coefficient and string of pyQuil's `Z0_0 * Z0_1→(1+0j)*X0Y1`, or of `-XY` or `XY`."""
    *inputs, label = _ARROW.split(cell, maxsplit=1)
    label = label.strip().replace("\N{MINUS SIGN}", "-")
    first, star, rest = label.partition("*")
    if star and not re.search("[IXYZixyz]", first):
        try:
            coefficient = complex(first.replace(" ", ""))
        except ValueError:
            raise InputError(f"the coefficient {first[:40]!r} is not a number") from None
        if coefficient.imag or not 1e-9 < abs(coefficient.real) < 1e9:
            raise InputError(f"the coefficient {first[:40]!r} must be real and not zero")
        return "".join(inputs), coefficient.real, rest.strip()
    return "".join(inputs), -1.0 if label[:1] == "-" else 1.0, label[1:] if label[:1] in "+-" else label


def is_pauli(cell: str) -> bool:
    """Whether this is a basis or a Pauli string, in any spelling."""
    if not cell.strip("IXYZ"):
        return bool(cell)
    try:
        label = split_setting(cell)[2]
        return bool(re.fullmatch("[IXYZ]+", letters_of(label)) or sparse_factors(label))
    except InputError:
        return False


def has_loss(cell: str) -> bool:
    """Whether this is a string of bits with L or 2 for some qubit that was lost or had leaked."""
    return not cell.strip("012Ll ,;'\"()[]|>\u27e9") and bool(re.search("[2Ll]", cell))


def is_outcome(cell: str) -> bool:
    """Whether this is a string of bits, perhaps in registers, or a hexadecimal number."""
    if not cell.strip("01"):
        return bool(cell)
    if has_loss(cell):  # and neither a count such as 120, nor the label of a photon
        return bool(re.fullmatch("[012]{5,}", cell) or ("L" in cell and re.search("[01]", cell)))
    return bool(re.fullmatch(r"[01][01 ]*|0[xX][0-9a-fA-F]+|0[bB][01]+", bits_of(cell)))
