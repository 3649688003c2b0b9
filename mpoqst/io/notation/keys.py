"""Outcomes written as text: bit strings, Qiskit's keys, and what spreadsheets make of them."""

import contextlib
import re

from mpoqst._support.errors import InputError
from mpoqst.io.options import Options, hint

# A spreadsheet keeps this many digits of a number.
SPREADSHEET_DIGITS = 15

_SCIENTIFIC = re.compile(r"[0-9]+([.,][0-9]+)?[eE][+-]?[0-9]+")
_WITH_DECIMALS = re.compile(r"([0-9]+)[.,]0*")
_ORDER = hint("bit_order", "left", "qiskit", "right")
_CLBITS = f"give the bit of each qubit with {hint('clbits')}"


def is_bits(text: str) -> bool:
    """Whether the text has only zeros and ones, and at least one."""
    return text != "" and not text.strip("01")


def outcome_bits(text: str, width: int, options: Options) -> str:
    """The bits that a key spells, in the order written. They may be fewer than `width` if zeros were lost."""
    if isinstance(options.register, str):
        raise InputError(f"the outcomes do not name their registers; give the number of {options.register!r}, from 0")
    if options.clbits is not None:
        return _chosen_bits(text, width, options)
    if _is_number(text, options):
        _require_order(text, "is a number", options)
        if options.register is not None:
            raise InputError(
                f"the outcome {text[:40]!r} is a number, which does not show where its registers end; {_CLBITS}"
            )
        if len(bits := _number_bits(text).zfill(width)) > width:
            raise InputError(f"the outcome {text[:40]!r} does not fit in {width} bits; if it has others too, {_CLBITS}")
        return bits
    if " " in text or options.register is not None:
        registers = registers_of(text, options)
        if options.register is not None and options.register >= len(registers):
            raise InputError(f"the outcome {text[:40]!r} has no register {options.register}")
        bits = "".join(text.split()) if options.register is None else registers[options.register]
        if len(bits) != width:
            raise InputError(
                f"the outcome {text[:40]!r} gives {len(bits)} bits for {width} qubits; pick one with {hint('register')}"
            )
        text = bits
    if _SCIENTIFIC.fullmatch(text):
        raise InputError(
            f"the outcome {text[:40]!r} is in scientific notation: a spreadsheet made it a number and its digits are "
            "lost. Export the data again with the outcome column formatted as text"
        )
    if whole := _WITH_DECIMALS.fullmatch(text):
        text = whole[1]
    if not is_bits(text):
        advice = f"; for decimal numbers give {hint('outcomes', 'integers')}" if text.isdecimal() else ""
        raise InputError(
            f"the outcome {text[:40]!r} is not a string of 0 and 1{advice}" if text else "the outcome is missing"
        )
    if len(text) > width:
        raise InputError(
            f"the outcome {text[:40]!r} has {len(text)} bits, but the basis has {width} letters; {_CLBITS}"
        )
    return text


def registers_of(text: str, options: Options) -> list[str]:
    """The registers of a spaced key, from the side of qubit 0."""
    _require_order(text, "has registers", options)
    return text.split()[:: 1 if options.bit_order == "left" else -1]


def _is_number(text: str, options: Options) -> bool:
    return options.outcomes == "integers" or text[:2].lower() in ("0x", "0b")


def _require_order(text: str, feature: str, options: Options) -> None:
    if options.bit_order is None:
        raise InputError(
            f"the outcome {text[:40]!r} {feature}, as in Qiskit, where qubit 0 is rightmost; give {_ORDER}"
        )


def _chosen_bits(text: str, width: int, options: Options) -> str:
    """The bits that `clbits` names, counted from the side of qubit 0 and written from that side again."""
    _require_order(text, "has further bits", options)
    places, step = list(options.clbits or ()), 1 if options.bit_order == "left" else -1
    if len(places) != width or options.register is not None:
        raise InputError(f"clbits must name one bit for each of {width} qubits, among all bits and with no register")
    if is_number := _is_number(text, options):
        if step == 1:
            raise InputError(f"the outcome {text[:40]!r} is a number, which has no left end to count bits from")
        bits = _number_bits(text).zfill(max(places) + 1)
    if not is_number and (not is_bits(bits := "".join(text.split())) or len(bits) <= max(places)):
        raise InputError(f"the outcome {text[:40]!r} is not a string of {max(places) + 1} bits or more")
    return "".join(bits[::step][place] for place in places)[::step]


def _number_bits(text: str) -> str:
    """The bits of a decimal, 0x or 0b number, with the most significant first."""
    with contextlib.suppress(ValueError):
        if (value := int(text, 0 if text[:2].lower() in ("0x", "0b") else 10)) >= 0:
            return format(value, "b")
    raise InputError(f"the outcome {text[:40]!r} is not a number of zero or more")
