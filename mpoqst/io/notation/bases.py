"""The bases of files that hold none: one line for each setting, as `mpoqst plan` writes them."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpoqst._support.errors import InputError
from mpoqst._support.files import readable_file
from mpoqst.io import left_out
from mpoqst.io.decoding import text
from mpoqst.io.notation import labels, roles
from mpoqst.io.notation.inputs import are_inputs, input_letters
from mpoqst.io.options import Options, hint


def all_bases(options: Options) -> list[str]:
    """Every basis that the user gave, in order."""
    plan, given = options.plan, options.bases
    if plan.bases:
        return plan.bases
    if isinstance(given, str | bytes | os.PathLike):
        plan.inputs, plan.bases = read_plan(given, options)
    else:
        plan.bases = [_basis(f"entry {place} of bases", str(basis)) for place, basis in enumerate(given or ())]
    return plan.bases


def read_plan(path: Any, options: Options, is_channel: bool = False) -> tuple[list[str], list[str]]:
    """Any inputs, and the bases. Without a header or `is_channel`, inputs are known by letters that no index has."""
    source = list(text.lines(readable_file(path), options.encoding))
    rows = text.rows(source, max(",;\t", key="".join(source).count))
    joined = ((f"line {k} of {path}", " ".join(text.clean(",".join(cells)).split())) for k, cells in rows)
    lines = [(where, line) for where, line in joined if line.strip(",; ") and not text.is_comment(line)]
    # Above the first basis may stand a title and a header.
    n_above = max((k + 1 for k, (_, line) in enumerate(lines[:10]) if _is_header(line)), default=0)
    names, lines = _cells(lines[n_above - 1][1]) if n_above else [], lines[n_above:]
    if flips := [name for name in names if left_out.names_flips(name) and name not in options.ignore]:
        raise left_out.flips_error(flips[0])
    place = next((place for place, name in enumerate(names) if "input" in roles.roles_of(name)), None)
    body = [_cells(line) for _, line in lines]
    if not names and all(len(row) == 2 for row in body) and (is_channel or are_inputs(row[0] for row in body)):
        place = 0
    inputs = [] if place is None else [_input(where, row[place:]) for (where, _), row in zip(lines, body)]
    return inputs, [_basis(where, _basis_in(line, bool(inputs))) for where, line in lines]


def _cells(line: str) -> list[str]:
    return [text.clean(cell) for cell in re.split(" *[,;] *| ", line)]


def _basis(where: str, cell: str) -> str:
    if not re.fullmatch("[XYZ]+", letters := labels.letters_of(cell)):
        raise InputError(f"{where} is {cell[:40]!r}, but a basis is a string of X, Y and Z")
    return letters


def _input(where: str, cells: list[str]) -> str:
    if not (letters := input_letters(cell := "".join(cells[:1]))):
        raise InputError(f"{where} has the input {cell[:40]!r}, but an input is a string of 0 1 + - r l")
    return letters


def _basis_in(line: str, has_input: bool) -> str:
    """The line, or its only cell with a basis, as beside an index or a remark."""
    cells = [cell for cell in _cells(line) if re.fullmatch("[XYZxyz]+", cell)]
    return cells[0] if len(cells) == 1 and (has_input or len(cells[0]) > 1) else line


def _is_header(line: str) -> bool:
    return any("basis" in roles.roles_of(cell) for cell in (line, *_cells(line)))


def planned_bases(options: Options, n_settings: int, what: str) -> list[str]:
    """The bases of a file that can only be of a state."""
    require_no_inputs(options)
    return planned_settings(options, n_settings, what)[0]


def require_no_inputs(options: Options) -> None:
    """Refuse the plan of a channel, whose inputs would otherwise be averaged."""
    if all_bases(options) and len(set(options.plan.inputs)) > 1:
        raise InputError(
            "the plan of a channel goes with a framework's results, a JSON list of counts or NumPy arrays; "
            "a table needs its own columns input and basis"
        )


def planned_settings(options: Options, n_settings: int, what: str) -> tuple[list[str], list[str]]:
    """The bases of a file with this many settings, and any inputs: all that were given, or else the next ones."""
    if options.bases is None:
        raise InputError(
            f"{what} does not say in which bases it was measured; give a file with one line for each of its "
            f"{n_settings:,} setting{'s' * (n_settings != 1)}, such as XZY, with {hint('bases')}"
        )
    bases, plan = all_bases(options), options.plan
    if n_settings == len(bases) and not plan.n_taken:
        return bases, plan.inputs
    if plan.n_files == 1 or plan.n_taken + n_settings > len(bases):
        raise InputError(f"{len(bases):,} bases were given for {plan.n_taken + n_settings:,} settings")
    plan.n_taken += n_settings
    own = slice(plan.n_taken - n_settings, plan.n_taken)
    return bases[own], plan.inputs[own]


def require_matched(options: Options, paths: Sequence[Path]) -> None:
    """Files that took their bases in turn must have taken all, and must not be in the order 1, 10, 2 of a wildcard."""
    if not (n_taken := options.plan.n_taken):
        return
    if n_taken != len(options.plan.bases):
        raise InputError(f"{len(options.plan.bases):,} bases were given for {n_taken:,} settings")
    names = [str(path) for path in paths]
    if len({re.sub("[0-9]+", "0", name) for name in names}) == 1:
        numbers = [[int(digits) for digits in re.findall("[0-9]+", name)] for name in names]
        unmarked = [re.sub(r"[\W_]", "", name) for name in names]  # some locales sort without punctuation
        if numbers != sorted(numbers) and (names == sorted(names) or unmarked == sorted(unmarked)):
            place = next(place for place in range(len(names)) if numbers[place] > numbers[place + 1])
            raise InputError(
                f"{names[place]} comes before {names[place + 1]}, as a wildcard sorts them, but files take their bases "
                "in turn; list the files, and their bases, in the order of their numbers"
            )
