"""The bases of files that hold none: one line for each setting, as `mpoqst plan` writes them."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from mpoqst._support.errors import InputError
from mpoqst._support.files import readable_file
from mpoqst.io import labels, roles, text
from mpoqst.io.options import Options, hint


def all_bases(options: Options) -> list[str]:
    """Every basis that the user gave, in order."""
    if not options.plan.bases:
        given = options.bases
        if isinstance(given, str | bytes | os.PathLike):
            words = text.words(readable_file(given), options.encoding)
            lines = [(f"line {number} of {os.fsdecode(given)}", "".join(parts)) for number, parts in words]
            lines = lines[1:] if lines and "basis" in roles.roles_of(lines[0][1]) else lines
        else:
            lines = [(f"entry {place} of bases", str(basis)) for place, basis in enumerate(given or ())]
        for where, line in lines:
            if not re.fullmatch("[XYZ]+", labels.letters_of(line)):
                raise InputError(f"{where} is {line[:40]!r}, but a basis is a string of X, Y and Z")
        options.plan.bases += [labels.letters_of(line) for _, line in lines]
    return options.plan.bases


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
