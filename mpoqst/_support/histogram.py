"""Weighted counts of many small integers. `np.bincount` holds the GIL for half its time, so threads gain little."""

import sys

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.jit import kernel_in_place

# Fewer keys are not worth loading a kernel for.
_MANY_KEYS = 200_000


def histogram(keys: Array, weights: Array, size: int) -> Array:
    """The (size,) sums of (M,) weights by their keys. These must be below `size`, which the kernel does not check."""
    if len(keys) < _MANY_KEYS or "numba" not in sys.modules:  # a dense fit is spared its 100 MB
        return np.bincount(keys, weights, size)
    # One array type for every call, or each would compile its own kernel.
    weights, counts = np.ascontiguousarray(weights, float).view(), np.zeros(size)
    weights.flags.writeable = False
    _add(np.require(keys, np.uint32, ["C", "W"]), weights, counts)
    return counts


@kernel_in_place
def _add(keys: Array, weights: Array, counts: Array) -> None:
    for m in range(len(keys)):
        counts[keys[m]] += weights[m]
