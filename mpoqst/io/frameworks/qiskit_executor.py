"""The results of Qiskit Runtime's Executor, on which its sampler runs: bits as measured, and the flips of twirling."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.io.frameworks.runs import Run, run_of_bit_arrays

_FLIPS = "measurement_flips."
_SIGNS = "pauli_signs"


def executor_runs(items: Iterable[Mapping[str, Array]], passthrough: Any) -> Iterator[tuple[Run, Any]]:
    """The run and the circuit's metadata of each item. The sampler keeps its own notes in `passthrough`."""
    notes = (passthrough.get("post_processor") if isinstance(passthrough, Mapping) else None) or {}
    for place, item in enumerate(items):
        arrays = {}
        for name, bits in _corrected(item).items():
            if notes.get("twirling"):  # (randomizations, *axes, shots, bits), and the randomizations are more shots
                bits = np.moveaxis(bits, 0, -3).reshape(*bits.shape[1:-2], -1, bits.shape[-1])
            arrays[name] = np.packbits(bits, axis=-1, bitorder="little")[..., ::-1], bits.shape[-1]
        yield run_of_bit_arrays(arrays), notes["circuits_metadata"][place] if notes.get("circuits_metadata") else None


def _corrected(item: Mapping[str, Array]) -> dict[str, Array]:
    """The (*axes, shots, bits) of each register, with bit 0 first, as they would be without twirling."""
    arrays = {name: np.asarray(array) for name, array in item.items()}
    for name, array in arrays.items():
        if array.dtype != bool:
            raise InputError(f"the field {name!r:.40} holds {array.dtype}, not bits; run with meas_level 'classified'")
    if arrays.pop(_SIGNS, np.False_).any():
        raise InputError(
            f"the {_SIGNS} of error cancellation give some shots a negative weight, so they are not of a state; "
            "run without it, or put the mitigated values into ExpectationData"
        )
    for name in [name for name in arrays if name.startswith(_FLIPS)]:
        flips, register = arrays.pop(name), name.removeprefix(_FLIPS)
        if register not in arrays or flips.ndim != arrays[register].ndim:
            raise InputError(f"{name!r:.60}, of shape {flips.shape}, belongs to no register of this result")
        arrays[register] = arrays[register] ^ np.broadcast_to(flips, arrays[register].shape)
    return arrays
