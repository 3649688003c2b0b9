"""The input states of a channel as people spell them: 0+r, |0>|+>|+i>, Z+ X+ Y+, ZpXpYp or +Z +X +Y."""

import functools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst._support.errors import InputError
from mpoqst.measurements import POVM, ProcessData, ShotData
from mpoqst.measurements.process import INPUT_LETTERS, pauli_inputs
from mpoqst.operators.basis import parse_letters

_PUNCTUATION = re.compile(r"""[\s()\[\]|>'",;_*\u2297\u27e9]+""")
_EIGENSTATES = dict(zip(("x+", "x-", "y+", "y-", "z+", "z-"), INPUT_LETTERS))
_SIGNS = str.maketrans("pm", "+-")


@functools.lru_cache(maxsize=4096)
def input_letters(cell: str) -> str | None:
    """One of 0 1 + - r l for each site, or None if the text is no input."""
    text = _PUNCTUATION.sub("", cell).lower().replace("\N{MINUS SIGN}", "-")
    if re.fullmatch("([xyz][-+pm])+|([-+][xyz])+", text):
        signed = text.translate(_SIGNS)
        axes, signs = (signed[::2], signed[1::2]) if signed[0] in "xyz" else (signed[1::2], signed[::2])
        return "".join(_EIGENSTATES[axis + sign] for axis, sign in zip(axes, signs))
    text = text.replace("+i", "r").replace("-i", "l")
    return text if text and not text.strip(INPUT_LETTERS) else None


def are_inputs(keys: Iterable[str]) -> bool:
    """Whether these keys are inputs, and could not be the numbers of the points of a sweep."""
    spelled = [input_letters(key) for key in keys]
    return all(spelled) and not all(re.fullmatch("[+-]?[01]+", letters or "") for letters in spelled)


def process_data(inputs: Array, measured: ShotData) -> ProcessData:
    """From the (M, n) places in `INPUT_LETTERS` that the rows of `measured` were prepared in."""
    return ProcessData.from_vectors(pauli_inputs(), inputs, measured, measured.counts)


def parse_inputs(inputs: Any, shape: tuple[int, ...]) -> Array:
    """(m, n) places in `INPUT_LETTERS`, for bases of this shape."""
    if (places := parse_letters("inputs", inputs, INPUT_LETTERS)).shape != shape:
        raise InputError(
            f"there are {len(places)} inputs of {places.shape[1]} sites for {shape[0]} bases of {shape[1]}"
        )
    return places


def by_input(measured: ShotData, inputs: Array) -> ShotData:
    """The same rows with settings of their own for each of the (M, k) inputs, for tests of whether groups agree.

    A channel carries one site's input to the others, so only shots with the same whole input may be compared.
    """
    numbers, povm = distinct_rows(inputs)[1], measured.povm
    blank = np.zeros((1, (numbers.max() + 1) * povm.n_settings, *povm.vectors.shape[2:]))
    labels = measured.labels + numbers[:, None] * povm.n_settings * povm.n_outcomes
    return ShotData(POVM.from_vectors(blank), labels, measured.counts)
