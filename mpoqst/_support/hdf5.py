"""Reading HDF5 files without trusting them, and stamping our own."""

import contextlib
import io
import math
from collections.abc import Iterator, Sequence
from typing import Any

import h5py
import numpy as np

from mpoqst._support import checks, interrupts
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.files import PathLike, atomic_write, readable_file
from mpoqst._support.limits import require_memory
from mpoqst._support.version import __version__

FORMAT_VERSION = 3
SIGNATURE = b"\x89HDF\r\n\x1a\n"

_USE_INSTEAD = {"estimate": "mq.load", "data": "mq.read"}
_DAMAGE = (OSError, KeyError, ValueError, TypeError, IndexError, AttributeError, RuntimeError, OverflowError)


@contextlib.contextmanager
def creating(path: PathLike, kind: str, version: int = 1, **attributes: str | float) -> Iterator[h5py.File]:
    """A new file of ours, which takes the place of `path` once it is complete.

    The HDF5 1.10 layout and strings of fixed length put all metadata under checksums, so that damage is an error.
    """
    stamp = {"format": f"mpoqst {kind}", "format_version": version, "written_by": __version__, **attributes}
    # The HDF5 library crashes the process when a write fails, so it writes to memory alone.
    image = io.BytesIO()
    with interrupts.held(), atomic_write(path) as temporary:
        with h5py.File(image, "w", libver=("v110", "v110")) as file:
            for name, value in stamp.items():
                file.attrs[name] = np.bytes_(value) if isinstance(value, str) else value
            yield file
        temporary.write_bytes(image.getbuffer())


@contextlib.contextmanager
def opening(path: PathLike) -> Iterator[h5py.File]:
    """An open file. Whatever goes wrong while it is read becomes an InputError that names it."""
    name = readable_file(path)
    try:
        with h5py.File(name, "r") as file:
            yield file
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except _DAMAGE as error:
        raise InputError(f"{name} is not an HDF5 file of the expected layout, or is damaged: {error}") from error


def our_kind(file: h5py.File) -> str | None:
    """What one of our files holds, or None for anyone else's."""
    owner, _, kind = text(file.attrs.get("format", "")).partition(" ")
    if owner != "mpoqst":
        return None
    if (version := checks.integer("format_version", file.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"this file has format version {version}, newer than the version {FORMAT_VERSION} that "
            f"mpoqst {__version__} reads; upgrade mpoqst"
        )
    return kind


def require_kind(file: h5py.File, kind: str) -> None:
    """Refuse a file that is not ours or holds something else."""
    if (found := our_kind(file)) != kind:
        hint = f"it holds {found}; use {_USE_INSTEAD[found]}" if found in _USE_INSTEAD else "mpoqst did not write it"
        raise InputError(f"this is no mpoqst {kind} file: {hint}")


def member(group: h5py.Group, name: str) -> Any:
    """A group or dataset that is really in this file: no link is followed."""
    for part in name.split("/"):
        link = group.get(part, getlink=True)
        if link is None:
            raise InputError(f"{name} is missing")
        if not isinstance(link, h5py.HardLink):
            raise InputError(f"{name} is an external or soft link, and links are not followed")
        group = group[part]
    return group


def arrays(group: h5py.Group, names: Sequence[str], rows: slice | None = None) -> list[Array]:
    """The contents of datasets, or some of their rows, after checking the size that they declare together."""
    datasets = [member(group, name) for name in names]
    for name, dataset in zip(names, datasets):
        if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
            raise InputError(f"{name} is not an array")
        if dataset.is_virtual or dataset.external:
            raise InputError(f"{name} is stored in external files, which are not followed")
    # A Python string takes about this much, whatever it says.
    item_bytes = [64 if d.dtype.hasobject else max(d.dtype.itemsize, 2) for d in datasets]
    shapes = [d.shape if rows is None else (len(range(len(d))[rows]), *d.shape[1:]) for d in datasets]
    declared = sum(math.prod(shape) * size for shape, size in zip(shapes, item_bytes))
    require_memory(4 * declared, f"The declared size of {names[0]}", "The file may be damaged.")
    for name, dataset in zip(names, datasets):
        if dataset.size and not dataset.id.get_storage_size():
            raise InputError(f"{name} declares the shape {dataset.shape} but was never written")
    return [np.asarray(dataset[() if rows is None else rows]) for dataset in datasets]


def array(group: h5py.Group, name: str) -> Array:
    """The contents of one dataset."""
    return arrays(group, [name])[0]


def text(value: Any) -> str:
    """A string attribute, however it was stored."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
