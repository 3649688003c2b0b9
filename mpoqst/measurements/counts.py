"""Multiplicities of outcomes."""

from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError

MAX_COUNT = 1e15


def checked_counts(counts: Any, length: int) -> Array:
    """(length,) counts, ones by default. Fractions are allowed, since readout correction makes them."""
    if counts is None:
        return np.ones(length)
    array = checks.real_array("counts", counts, 1)
    if len(array) != length:
        raise InputError(f"counts has {len(array)} entries for {length} outcomes")
    if array.min() < 0:
        raise InputError(f"counts must not be negative, got {array.min():g} at index {array.argmin()}")
    if array.max() > MAX_COUNT:
        raise InputError(f"counts must be at most {MAX_COUNT:g}, got {array.max():g} at index {array.argmax()}")
    if not array.any():
        raise InputError("the data is empty: every count is zero")
    whole = np.rint(array)
    return np.where((whole > 0) & (np.abs(array - whole) < 1e-9), whole, array)


def require_shots_not_frequencies(counts: Array, n_settings: int) -> None:
    """Frequencies would pass for one shot a setting, and every judgement of noise would be wrong."""
    if counts.sum() < 1.01 * n_settings and (counts != np.rint(counts)).any():
        raise InputError("the counts look like frequencies; multiply them by the number of shots (shots= or --shots)")


def split_counts(counts: Array, fraction: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Set aside each shot with probability `fraction`: the counts kept and those set aside, neither empty."""
    fraction, rng = checks.number("fraction", fraction, 1e-9, 1 - 1e-9), checks.random_source(rng)
    if counts.sum() < 2:
        raise InputError("one shot cannot be split in two")
    whole = np.maximum(np.rint(counts), 1).astype(np.int64)
    while True:
        held = counts * (rng.binomial(whole, fraction) / whole)
        if held.any() and (held < counts).any():
            return counts - held, held
