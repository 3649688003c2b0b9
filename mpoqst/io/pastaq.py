"""PastaQ's HDF5 samples. Julia's (shots, n) arrays arrive as (n, shots)."""

import h5py
import numpy as np

from mpoqst._support import hdf5
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.measurements import POVM, ShotData

_PROCESS_KEYS = ("inputs", "data_in", "data_first")


def read_pastaq(file: h5py.File) -> ShotData:
    """From `bases` and `outcomes`, or from the older `data`."""
    names = set(file)
    if found := names.intersection(_PROCESS_KEYS):
        raise InputError(f"{found.pop()!r} marks process tomography, and mpoqst reconstructs states")
    if {"bases", "outcomes"} <= names:
        bases, outcomes = hdf5.arrays(file, ["bases", "outcomes"])
        return ShotData.from_settings(POVM.pauli(), _codes("bases", bases, ["X", "Y", "Z"]), outcomes.T)
    if "data" in names:
        return ShotData(POVM.pauli(), _codes("data", hdf5.array(file, "data"), ["X+", "X-", "Y+", "Y-", "Z+", "Z-"]))
    if "outcomes" in names:
        raise InputError("the file has outcomes but no bases; samples in the Z basis alone do not fix a state")
    raise InputError(f"expected PastaQ's 'bases' and 'outcomes', or 'data'; the file holds {sorted(names)[:8]}")


def _codes(name: str, strings: Array, words: list[str]) -> Array:
    if strings.ndim != 2 or strings.dtype.kind not in "OS":
        raise InputError(
            f"{name} must be a matrix of strings such as {words[0]!r}, got {strings.dtype} of shape {strings.shape}"
        )
    short, codes = strings.T.astype("S3"), np.full(strings.T.shape, 255, np.uint8)
    for code, word in enumerate(words):
        codes[short == word.encode()] = code
    if (codes == 255).any():
        shot, site = np.argwhere(codes == 255)[0]
        entry = hdf5.text(strings[site, shot])[:20]
        raise InputError(f"{name} has the unknown entry {entry!r} at shot {shot}, qubit {site}")
    return codes
