"""Getting a finished estimate to the user, whatever fails after the fit."""

import contextlib
import secrets
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from mpoqst._support import interrupts
from mpoqst._support.errors import InputError

Result = TypeVar("Result")

_FAILED, INTERRUPTED = 2, 130


class Delivery:
    """The steps after a fit. If one fails and the estimate is in no file yet, it is saved wherever there is room."""

    def __init__(self, estimate: Any, comm: Any = None, saved_in: Path | None = None) -> None:
        self.estimate, self._comm, self._saved_in = estimate, comm, saved_in
        self.is_first = comm is None or comm.rank == 0
        self._exit_code = 0
        self.was_stopped = saved_in is None and estimate._was_interrupted

    def save(self, path: Path) -> None:
        """Save the estimate, on rank 0. Ctrl-C waits for that."""
        try:
            if self.is_first:
                self.estimate.save(path)
                self._saved_in = path
        except InputError as error:
            self._fail(f"error: {error}", _FAILED)

    def attempt(self, what: str, step: Callable[[], Result], *, is_long: bool = False) -> Result | None:
        """The result of a step that may fail or be interrupted.

        A step that `is_long` is left out if Ctrl-C has already ended the fit.
        """
        try:
            if is_long and self.was_stopped:
                raise KeyboardInterrupt
            with interrupts.allowed():
                return step()
        except (KeyboardInterrupt, Exception) as error:
            if interrupts.is_interrupt(error):
                self._fail(f"Interrupted: going on without {what}.", INTERRUPTED)
            else:
                cause = str(error) or "out of memory" if isinstance(error, InputError | MemoryError) else repr(error)
                self._fail(f"error: cannot make {what}: {cause}", _FAILED)
        return None

    @contextlib.contextmanager
    def kept_safe(self) -> Iterator[None]:
        """Under MPI a failure on one rank ends them all at once, so an unsaved estimate waits in a file meanwhile."""
        is_at_risk = self.is_first and self._saved_in is None and self._comm is not None and self._comm.size > 1
        if is_at_risk:
            self._rescue("Until the error bars are made, the estimate is saved in")
        exit_code = self._exit_code
        yield
        if is_at_risk and self._saved_in is not None and self._exit_code == exit_code:
            self._saved_in.unlink(missing_ok=True)
            self._saved_in = None

    @property
    def exit_code(self) -> int:
        """That of rank 0, which every rank must ask for."""
        return self._exit_code if self._comm is None else self._comm.from_first(self._exit_code)

    def _fail(self, message: str, exit_code: int) -> None:
        self._exit_code = self._exit_code or exit_code
        if self.is_first:
            print(message, file=sys.stderr)
            if self._saved_in is None:
                self._rescue()

    def _rescue(self, words: str = "The estimate is saved in") -> None:
        name = f"mpoqst-estimate-{secrets.token_hex(4)}.h5"
        for folder in (tempfile.gettempdir, Path.home, Path.cwd):
            with contextlib.suppress(InputError, OSError, RuntimeError):
                self.estimate.save(path := Path(folder()) / name)
                self._saved_in = path
                print(f"{words} {path}", file=sys.stderr)
                return
        print(f"The estimate is in no file. The seed {self.estimate.info['seed']} gives it again.", file=sys.stderr)
