"""The bases of files that hold none: one line for each setting, as `mpoqst plan` writes them."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from mpoqst._support.errors import InputError
from mpoqst._support.files import readable_file
from mpoqst.io import left_out
from mpoqst.io.decoding import text
from mpoqst.io.notation import labels, roles
from mpoqst.io.notation.inputs import are_inputs, input_letters
from mpoqst.io.options import Options, hint


def all_bases(options: Options) -> list[str]:
    """Every basis that the user gave, in order."""
    if not options.plan.bases:
        given = options.bases
        if isinstance(given, str | bytes | os.PathLike):
            words = text.words(readable_file(given), options.encoding)
            lines = [(f"line {number} of {os.fsdecode(given)}", " ".join(parts)) for number, parts in words]
            # Above the first basis may stand a title and a header.
            n_above = max((k + 1 for k, (_, line) in enumerate(lines[:10]) if _is_header(line)), default=0)
            names, lines = lines[:n_above], [(where, line) for where, line in lines[n_above:] if line.strip(",; ")]
            for name in _cells(names[-1][1]) if names else ():
                if left_out.names_flips(name) and name not in options.ignore:
                    raise left_out.flips_error(name)
            options.plan.inputs += _inputs_in(names[-1][1] if names else "", lines)
            lines = [(where, _basis_in(line, bool(options.plan.inputs))) for where, line in lines]
        else:
            lines = [(f"entry {place} of bases", str(basis)) for place, basis in enumerate(given or ())]
        for where, line in lines:
            if not re.fullmatch("[XYZ]+", labels.letters_of(line)):
                raise InputError(f"{where} is {line[:40]!r}, but a basis is a string of X, Y and Z")
        options.plan.bases += [labels.letters_of(line) for _, line in lines]
    return options.plan.bases


def _cells(line: str) -> list[str]:
    return [text.clean(cell) for cell in re.split(" *[,;] *| ", line)]


def _inputs_in(header: str, lines: list[tuple[str, str]]) -> list[str]:
    """The inputs in the plan of a channel. Without a header, they are known by letters that no index has."""
    places = [place for place, cell in enumerate(_cells(header)) if "input" in roles.roles_of(cell)]
    rows = [_cells(line) for _, line in lines]
    if not places and (header or any(len(row) != 2 for row in rows) or not are_inputs(row[0] for row in rows)):
        return []
    cells = ["".join(row[places[0] if places else 0 :][:1]) for row in rows]
    for (where, _), cell in zip(lines, cells):
        if not input_letters(cell):
            raise InputError(f"{where} has the input {cell[:40]!r}, but an input is a string of 0 1 + - r l")
    return [input_letters(cell) or "" for cell in cells]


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
