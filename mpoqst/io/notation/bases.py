"""The bases of files that hold none: one line for each setting, as `mpoqst plan` writes them."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from mpoqst._support.errors import InputError
from mpoqst._support.files import readable_file
from mpoqst.io.decoding import text
from mpoqst.io.notation import labels, roles
from mpoqst.io.options import Options, hint


def all_bases(options: Options) -> list[str]:
    """Every basis that the user gave, in order."""
    if not options.plan.bases:
        given = options.bases
        if isinstance(given, str | bytes | os.PathLike):
            words = text.words(readable_file(given), options.encoding)
            lines = [(f"line {number} of {os.fsdecode(given)}", _basis_in(" ".join(parts))) for number, parts in words]
            # Above the first basis may stand a title and a header.
            n_above = max((k + 1 for k, (_, line) in enumerate(lines[:10]) if _is_header(line)), default=0)
            lines = [(where, line) for where, line in lines[n_above:] if line.strip(",; ")]
        else:
            lines = [(f"entry {place} of bases", str(basis)) for place, basis in enumerate(given or ())]
        for where, line in lines:
            if not re.fullmatch("[XYZ]+", labels.letters_of(line)):
                raise InputError(f"{where} is {line[:40]!r}, but a basis is a string of X, Y and Z")
        options.plan.bases += [labels.letters_of(line) for _, line in lines]
    return options.plan.bases


def _basis_in(line: str) -> str:
    """The line, or its only cell with a basis, as beside an index or a remark."""
    cells = [cell for cell in map(text.clean, re.split("[,; ]", line)) if re.fullmatch("[XYZxyz]+", cell)]
    return cells[0] if len(cells) == 1 and len(cells[0]) > 1 else line


def _is_header(line: str) -> bool:
    return any("basis" in roles.roles_of(cell) for cell in (line, *re.split("[,; ]", line)))


def planned_bases(options: Options, n_settings: int, what: str) -> list[str]:
    """The bases of a file with this many settings: all that were given, or else the next ones."""
    if options.bases is None:
        raise InputError(
            f"{what} does not say in which bases it was measured; give a file with one line for each of its "
            f"{n_settings:,} setting{'s' * (n_settings != 1)}, such as XZY, with {hint('bases')}"
        )
    bases, plan = all_bases(options), options.plan
    if n_settings == len(bases) and not plan.n_taken:
        return bases
    if plan.n_files == 1 or plan.n_taken + n_settings > len(bases):
        raise InputError(f"{len(bases):,} bases were given for {plan.n_taken + n_settings:,} settings")
    plan.n_taken += n_settings
    return bases[plan.n_taken - n_settings : plan.n_taken]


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
