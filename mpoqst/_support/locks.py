"""Keeping a file to one writer. The lock is the operating system's, so it ends with its process, however that ends."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from mpoqst._support.errors import InputError, log

# A lock is its process's. A forked child therefore cannot keep it alive, but threads must be kept apart here.
_owners: dict[tuple[int, Path], object] = {}


@contextlib.contextmanager
def locked(path: Path, refusal: str) -> Iterator[None]:
    """Hold `path`, or refuse if someone else does. The lock is on a file beside it, since saving replaces `path`."""
    target = path.resolve()
    key, token = (os.getpid(), target), object()
    if _owners.setdefault(key, token) is not token:
        raise InputError(refusal)
    with contextlib.ExitStack() as stack:
        stack.callback(_owners.pop, key)
        try:
            stack.enter_context(_lock_file(target.with_name(f".{target.name[:200]}.lock")))
        except BlockingIOError:
            raise InputError(refusal) from None
        except OSError as error:  # some file systems of clusters have no locks
            log.warning(f"mpoqst warning: cannot lock {path} ({error.strerror}), so see that nothing else writes it.")
        yield


@contextlib.contextmanager
def _lock_file(path: Path) -> Iterator[None]:
    while True:
        with path.open("ab") as file:
            _take(file.fileno())
            try:
                if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                    continue
            except FileNotFoundError:  # its last holder removed it after it was opened here
                continue
            try:
                yield
            finally:
                with contextlib.suppress(OSError):  # Windows removes no open file, and one that stays does no harm
                    path.unlink()
            return


def _take(descriptor: int) -> None:
    """Raises BlockingIOError if another process has the lock."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            os.lockf(descriptor, os.F_TLOCK, 0)
    except OSError as error:
        raise (BlockingIOError if error.errno in (errno.EACCES, errno.EAGAIN) else error) from None
