"""How kernels are compiled: cached on disk, without the GIL, and announced the first time."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, but NaN and infinity keep their meaning: they report divergence.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile on first use. The cache lives beside the source, or else in the user's cache folder."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither place is writable
        return cast(Function, numba.njit(**_OPTIONS)(function))


def specialized_kernel(variant: object) -> Callable[[Function], Function]:
    """Like `kernel`, for a closure over constants.

    Each variant gets its own cache index; processes that share one can overwrite each other's entries.
    """

    def compile_variant(function: Function) -> Function:
        function.__qualname__ = f"{function.__name__}_{variant}"
        return kernel(function)

    return compile_variant


@contextlib.contextmanager
def announcing_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if a kernel is not in the cache."""

    class Listener(event.Listener):
        announced = False

        def on_start(self, started: Any) -> None:
            if not self.announced and started.data["dispatcher"].__module__.startswith("mpoqst"):
                self.announced = True
                announce()

        def on_end(self, ended: Any) -> None:
            """Only the start is news."""

    with event.install_listener("numba:compile", Listener()):
        yield
