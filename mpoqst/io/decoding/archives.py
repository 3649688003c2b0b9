"""NumPy files and zip archives, opened only after checking the sizes that they declare."""

import contextlib
import math
import sys
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError, blaming_input
from mpoqst._support.limits import MAX_FILE_BYTES, format_bytes, require_memory

ZIP_SIGNATURE = b"PK\x03\x04"
NPY_SIGNATURE = b"\x93NUMPY"

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError, RuntimeError)
_BAD_HEADER = (SyntaxError, TypeError, OverflowError, TokenError, MemoryError)


@contextlib.contextmanager
def opening_zip(path: Path) -> Iterator[zipfile.ZipFile]:
    """An archive whose contents are within the limit on file size."""
    with blaming_input("the archive is damaged", *_DAMAGE), zipfile.ZipFile(path) as archive:
        if (size := sum(member.file_size for member in archive.infolist())) > MAX_FILE_BYTES:
            limit = format_bytes(MAX_FILE_BYTES)
            raise InputError(f"the archive unpacks to {format_bytes(size)}, over the limit of {limit}")
        yield archive


def array_names(archive: zipfile.ZipFile) -> list[str]:
    """The arrays of an .npz file."""
    return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


def npz_array(archive: zipfile.ZipFile, name: str) -> Array:
    """One array of an .npz file."""
    with archive.open(f"{name}.npy") as stream:
        return _read_array(stream, archive.getinfo(f"{name}.npy").file_size)


def npy_array(path: Path) -> Array:
    """The array of an .npy file."""
    with path.open("rb") as stream:
        return _read_array(stream, path.stat().st_size)


def array_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape that an .npy file declares, whether it is in Fortran's order, and its type."""
    return (npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0)(stream)


def _read_array(stream: IO[bytes], size: int) -> Array:
    with blaming_input("the NumPy array is damaged", *_DAMAGE, *_BAD_HEADER):
        shape, _, dtype = array_header(stream)
        if dtype.hasobject:
            raise InputError("the array holds pickled Python objects, which are never loaded; save plain numbers")
        if (declared := math.prod(shape) * max(dtype.itemsize, 1)) > size:
            raise InputError(f"the array declares {format_bytes(declared)}, more than the file holds")
        require_memory(4 * declared, "This array", "Split the data.")
        stream.seek(0)
        array = npy.read_array(stream, allow_pickle=False)
    if dtype.kind == "U" and array.nbytes and array.ravel().view(f"{dtype.str[0]}u4").max() > sys.maxunicode:
        raise InputError("the NumPy array is damaged: its text is not Unicode")
    return array
