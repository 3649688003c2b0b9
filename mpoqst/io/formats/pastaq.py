"""PastaQ's HDF5 samples. Julia's (shots, n) arrays arrive as (n, shots)."""

import h5py
import numpy as np

from mpoqst._support import hdf5
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.io.notation.inputs import process_data
from mpoqst.measurements import POVM, ProcessData, ShotData

_STATES = ["X+", "X-", "Y+", "Y-", "Z+", "Z-"]  # in the order of our labels, and of our inputs


def read_pastaq(file: h5py.File) -> ShotData | ProcessData:
    """From `bases` and `outcomes`, or from the older `data`. A channel has `inputs`, or `data_in` and `data_out`."""
    if not (found := set(file).intersection(("inputs", "data_in", "data_first"))):
        return _measured(file, "data")
    name = min(found)
    return process_data(_codes(name, hdf5.array(file, name), _STATES), _measured(file, "data_out"))


def _measured(file: h5py.File, older: str) -> ShotData:
    names = set(file)
    if {"bases", "outcomes"} <= names:
        bases, outcomes = hdf5.arrays(file, ["bases", "outcomes"])
        return ShotData.from_settings(POVM.pauli(), _codes("bases", bases, ["X", "Y", "Z"]), outcomes.T)
    if older in names:
        return ShotData(POVM.pauli(), _codes(older, hdf5.array(file, older), _STATES))
    if "outcomes" in names:
        raise InputError("the file has outcomes but no bases; samples in the Z basis alone do not fix a state")
    raise InputError(f"expected PastaQ's 'bases' and 'outcomes', or {older!r}; the file holds {sorted(names)[:8]}")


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
