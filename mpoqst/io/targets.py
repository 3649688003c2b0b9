"""Files that hold a state or a readout calibration."""

from typing import Any

from mpoqst._support import hdf5
from mpoqst._support.errors import InputError
from mpoqst._support.files import PathLike, readable_file
from mpoqst.estimate import load
from mpoqst.io import archives
from mpoqst.io.counts_json import load_json
from mpoqst.io.itensor import read_itensor
from mpoqst.io.reading import naming, signature
from mpoqst.measurements.readout import Readout
from mpoqst.operators import bridge


def read_state(path: PathLike, name: str | None = None) -> Any:
    """A target: a quimb MPS or MPO from ITensor's HDF5, an array from .npy or .npz, or a saved estimate.

    `name` picks the group or array where a file has several.
    """
    file = readable_file(path)
    if (start := signature(file)).startswith(hdf5.SIGNATURE):
        with hdf5.opening(file) as opened:
            if hdf5.our_kind(opened) is None:
                cores = read_itensor(opened, name)
                return bridge.make_mps(cores) if cores[0].ndim == 3 else bridge.make_mpo(cores)
        return load(file)
    with naming(file):
        if start.startswith(archives.NPY_SIGNATURE):
            return archives.npy_array(file)
        if not start.startswith(archives.ZIP_SIGNATURE):
            raise InputError(
                "a state must be ITensor HDF5, a NumPy .npy or .npz file, or a saved estimate; pickles are never loaded"
            )
        with archives.opening_zip(file) as archive:
            names = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
            if len(chosen := [member for member in names if name in (None, member)]) != 1:
                raise InputError(f"expected one array, found {names[:8]}; pick one with name=")
            return archives.npz_array(archive, chosen[0])


def read_readout(path: PathLike) -> Readout:
    """Readout errors from confusion matrices, as .npy or JSON lists, or from JSON calibration counts."""
    file = readable_file(path)
    with naming(file):
        is_npy = signature(file).startswith(archives.NPY_SIGNATURE)
        content = archives.npy_array(file) if is_npy else load_json(file, None)
        return Readout.from_calibration(content) if isinstance(content, dict) else Readout(content)
