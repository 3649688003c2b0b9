"""What a reader has no use for. If it varies from shot to shot, it may change what the shots mean."""

import math
import re
from collections.abc import Iterable, Mapping

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError

Warnings = tuple[tuple[str, str], ...]
"""Codes and messages, which every fit of the data repeats."""

_FLIPS = re.compile(r"(?<![a-z])((bit)?flip(s|ped|masks?)?|xor|masks?)(?![a-z])")
_SETTING_OF_FLIPS = re.compile(r"(?<![a-z])(angle|prob[a-z]*|rate|error|time|n|num|number)(?![a-z])")


def names_flips(name: str) -> bool:
    """Whether this is a name such as flips, measurement_flips.c or flipMask, and not flip_angle."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200]).lower()
    return bool(_FLIPS.search(name)) and not _SETTING_OF_FLIPS.search(name)


def flips_error(name: str) -> InputError:
    """A file does not say whether its flips have been applied, and either guess can erase the state."""
    return InputError(
        f"{name[:60]!r} looks like bit flips or a mask for the outcomes, as readout twirling records them. Apply it "
        f"first, as in outcomes ^ flips. If that is done, or it is something else, {_remedy([name])}"
    )


def warning(names: Iterable[str]) -> Warnings:
    """The warning about these columns or arrays, if there are any."""
    if not (found := [name[:60] for name in dict.fromkeys(names)]):
        return ()
    message = (
        f"what the file holds in {', '.join(map(repr, found[:8]))} varies from shot to shot, and was left out. If it "
        f"flips outcomes or marks shots to discard, apply it first. If it does not matter, {_remedy(found[:8])}."
    )
    return (("left_out", message),)


def of_arrays(arrays: Mapping[str, Array], shots: tuple[int, ...], bits: Array | None = None) -> Warnings:
    """For unused arrays beside (M,) or (settings, shots) shots. Other bits in the shape of `bits` are refused."""
    found = []
    for name, array in arrays.items():
        if array.size < 2 or (array == array.flat[0]).all() or (bits is not None and np.array_equal(array, bits)):
            continue
        is_shaped = bits is not None and bits.ndim > 1 and array.shape == bits.shape and array.dtype.kind in "biuf"
        if names_flips(name) or (is_shaped and np.isin(array, (0, 1)).all()):
            raise flips_error(name)
        found += [name] * is_per_shot(array.shape, shots)
    return warning(found)


def is_per_shot(shape: tuple[int, ...], shots: tuple[int, ...]) -> bool:
    """Whether an array of this shape has entries for each shot, in any order of its axes, or for each setting."""
    return math.prod(shape) % max(math.prod(shots), 1) == 0 or (len(shape) > 1 and shape[0] == shots[0])


def _remedy(names: list[str]) -> str:
    return f"give ignore={names!r} (--ignore)"
