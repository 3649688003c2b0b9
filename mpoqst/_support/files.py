"""Writing files so that a failure leaves the old one whole."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_FILE_BYTES, format_bytes

PathLike: TypeAlias = str | os.PathLike[str]

_SMALLEST_OUTPUT = 4096


def readable_file(path: PathLike) -> Path:
    """An existing, non-empty, regular file within the size limit."""
    file = as_path(path)
    try:
        if not file.is_file():
            raise InputError(f"{file} {'is not a regular file' if file.exists() else 'does not exist'}")
        size = file.stat().st_size
        file.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from error
    if size == 0:
        raise InputError(f"{file} is empty")
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{file} has {format_bytes(size)}, over the limit of {format_bytes(MAX_FILE_BYTES)}; "
            "split it, and merge the parts after reading"
        )
    return file


def require_writable(path: PathLike) -> None:
    """Find out now, and not after a long fit, whether `path` can be written. A full disk still takes an empty file."""
    with _trial_beside(as_path(path).resolve()) as temporary:
        temporary.write_bytes(secrets.token_bytes(_SMALLEST_OUTPUT))
        _sync(temporary)


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a temporary file that replaces `path` only once it is complete and on disk."""
    target = as_path(path).resolve()
    with _trial_beside(target) as temporary:
        yield temporary
        _sync(temporary)
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)


def as_path(path: PathLike) -> Path:
    """A path that the user gave."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"expected a file path, got {path!r:.80}")
    return Path(path).expanduser()


@contextlib.contextmanager
def _trial_beside(target: Path) -> Iterator[Path]:
    """An empty file in the target's folder, which is gone afterwards."""
    temporary = target.parent / f".{target.name[:100]}.{secrets.token_hex(4)}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {target}: it is a folder or a device, not a file")
        temporary.touch(exist_ok=False)
        try:
            yield temporary
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}") from error


def _sync(file: Path) -> None:
    with file.open("rb+") as written:
        os.fsync(written.fileno())
