"""Getting a finished estimate to the user, whatever fails after the fit."""

import contextlib
import secrets
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from mpoqst._support import interrupts
from mpoqst._support.errors import InputError

Result = TypeVar("Result")

_FAILED, _INTERRUPTED = 2, 130


class Delivery:
    """The steps after a fit. If one fails and the estimate is in no file yet, it is saved wherever there is room."""

    def __init__(self, estimate: Any, comm: Any = None, saved_in: Path | None = None) -> None:
        self._estimate, self._comm, self._saved_in = estimate, comm, saved_in
        self._is_first = comm is None or comm.rank == 0
        self._exit_code = 0
        reasons = [check["detail"] for check in estimate.info.get("checks", ()) if check["outcome"] == "skipped"]
        self._was_stopped = saved_in is None and any(reason.endswith("interrupted") for reason in reasons)

    def save(self, path: Path) -> None:
        """Save the estimate, on rank 0. Ctrl-C waits for that."""
        try:
            if self._is_first:
                self._estimate.save(path)
                self._saved_in = path
        except InputError as error:
            self._fail(f"error: {error}", _FAILED)

    def attempt(self, what: str, step: Callable[[], Result], *, is_long: bool = False) -> Result | None:
        """The result of a step that may fail or be interrupted.

        A step that `is_long` is left out if Ctrl-C has already ended the fit.
        """
        try:
            if is_long and self._was_stopped:
                raise KeyboardInterrupt
            with interrupts.allowed():
                return step()
        except (KeyboardInterrupt, SystemError) as error:
            if not interrupts.is_interrupt(error):
                raise
            self._fail(f"Interrupted: going on without {what}.", _INTERRUPTED)
        except (InputError, MemoryError) as error:
            self._fail(f"error: cannot make {what}: {str(error) or 'out of memory'}", _FAILED)
        return None

    @property
    def exit_code(self) -> int:
        """That of rank 0, which every rank must ask for."""
        return self._exit_code if self._comm is None else self._comm.from_first(self._exit_code)

    def _fail(self, message: str, exit_code: int) -> None:
        self._exit_code = self._exit_code or exit_code
        if self._is_first:
            print(message, file=sys.stderr)
            if self._saved_in is None:
                self._rescue()

    def _rescue(self) -> None:
        name = f"mpoqst-estimate-{secrets.token_hex(4)}.h5"
        for folder in (tempfile.gettempdir, Path.home, Path.cwd):
            with contextlib.suppress(InputError, OSError, RuntimeError):
                self._estimate.save(path := Path(folder()) / name)
                self._saved_in = path
                print(f"The estimate is saved in {path}", file=sys.stderr)
                return
        print(f"The estimate is in no file. The seed {self._estimate.info['seed']} gives it again.", file=sys.stderr)
