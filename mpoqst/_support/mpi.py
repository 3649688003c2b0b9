"""The only code that speaks MPI."""

import contextlib
import platform
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mpoqst._support import interrupts
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.threads import thread_count

Value = TypeVar("Value")


@dataclass(frozen=True)
class Communicator:
    """The processes that share a fit: an mpi4py communicator, or this process alone."""

    handle: Any = None

    def __post_init__(self) -> None:
        if self.handle is not None and not hasattr(self.handle, "Allreduce"):
            raise InputError(f"comm must be an mpi4py communicator, got {type(self.handle).__name__}")

    @property
    def size(self) -> int:
        return 1 if self.handle is None else self.handle.Get_size()

    @property
    def rank(self) -> int:
        return 0 if self.handle is None else self.handle.Get_rank()

    def own_threads(self) -> int:
        """This rank's part of the threads that it shares with the other ranks of its machine."""
        return max(1, thread_count() // self.gather(platform.node()).count(platform.node()))

    def sum(self, local: Array) -> Array:
        """The sum over ranks of an array of any shape."""
        if self.size == 1:
            return local
        total = np.empty(local.shape, local.dtype)
        self.handle.Allreduce(np.ascontiguousarray(local), total)
        return total

    def total(self, local: float | Array) -> float:
        """The sum over ranks of one number."""
        return float(local if self.size == 1 else self.sum(np.array([local], dtype=float))[0])

    def gather(self, local: Value) -> list[Value]:
        """Every rank's value, on every rank."""
        values = [local] if self.size == 1 else self.handle.allgather(local)
        if any(value is SharedInterrupt for value in values):
            raise SharedInterrupt
        return values

    def from_first(self, value: Value) -> Value:
        """Rank 0's value, on every rank."""
        return value if self.size == 1 else self.handle.bcast(value)

    def to_first(self, local: Value) -> list[Value]:
        """Every rank's value on rank 0, and nothing on the others."""
        return [local] if self.size == 1 else self.handle.gather(local) or []

    def deal(self, values: list[Value]) -> Value:
        """This rank's entry of rank 0's list."""
        return values[0] if self.size == 1 else self.handle.scatter(values)

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise one rank's InputError on all. For stretches that do not communicate."""
        if self.size == 1:
            yield
            return
        message = None
        try:
            yield
        except InputError as error:
            message = f"rank {self.rank}: {error}"
        if messages := [text for text in self.gather(message) if text]:
            raise SharedInputError(messages[0])

    @contextlib.contextmanager
    def aborting_on_error(self) -> Iterator[None]:
        """End every rank when one fails, since the others would wait for it for ever.

        Ctrl-C reaches each rank at another point, so it is held until they can act on it together.
        """
        if self.size == 1:
            yield
            return
        with interrupts.held(is_firm=True):
            try:
                yield
            except (SharedInputError, SharedInterrupt):
                raise
            except KeyboardInterrupt:
                # Ranks that sum together stop together, and those that work apart meet next in a `gather`.
                self.gather(SharedInterrupt)
            except Exception as error:
                print(f"error on rank {self.rank}: {error}", file=sys.stderr, flush=True)
                self.handle.Abort(2 if isinstance(error, InputError) else 1)
                raise

    def stop_if_interrupted(self) -> None:
        """Raise KeyboardInterrupt on all ranks if Ctrl-C is waiting on any."""
        self.gather(SharedInterrupt if interrupts.take() else None)


class SharedInputError(InputError):
    """Bad input that every rank knows about, so none is left waiting."""


class SharedInterrupt(KeyboardInterrupt):
    """Ctrl-C that every rank knows about."""


SERIAL = Communicator()
