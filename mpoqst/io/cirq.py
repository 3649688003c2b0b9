"""Cirq's results."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.errors import InputError
from mpoqst.measurements import POVM, ShotData
from mpoqst.measurements.povm import PAULI_SETTINGS
from mpoqst.operators.basis import parse_letters


def from_cirq(results: Any, bases: Any, key: str | Sequence[str] | None = None) -> ShotData:
    """One `cirq.Result` for each Pauli basis, whose letters follow the qubits in the order that they were measured.

    `key` names the measurement, or several in order, if a result has more than one.
    """
    settings = parse_letters("bases", bases, PAULI_SETTINGS)
    listed = [results] if hasattr(results, "measurements") else list(results)
    listed = [result[0] if isinstance(result, Sequence) and len(result) == 1 else result for result in listed]
    if len(listed) != len(settings):
        raise InputError(f"there are {len(listed)} results for {len(settings)} bases")
    blocks = []
    for place, result in enumerate(listed):
        if not hasattr(result, "measurements"):
            raise InputError(f"result {place} is a {type(result).__name__}, not a cirq.Result")
        known = list(result.measurements)
        keys = known if key is None else [key] if isinstance(key, str) else list(key)
        if (key is None and len(known) != 1) or not set(keys) <= set(known):
            raise InputError(f"result {place} has the measurement keys {known}; name those of the qubits with key=")
        blocks.append(np.hstack([result.measurements[name] for name in keys]))
        if len(blocks[-1]) and blocks[-1].shape[1] != settings.shape[1]:
            raise InputError(f"result {place} has {blocks[-1].shape[1]} qubits, but its basis has {settings.shape[1]}")
    rows = np.concatenate([block.reshape(-1, settings.shape[1]) for block in blocks])
    bits = checks.index_array("the measurements", rows, 2, 2)
    return ShotData.from_settings(POVM.pauli(), settings.repeat(list(map(len, blocks)), axis=0), bits)
