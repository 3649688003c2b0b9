"""How kernels are compiled: on first use, cached on disk, without the GIL, and announced the first time.

numba itself is imported only when a kernel runs, since a small dense fit needs none.
"""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

from mpoqst._support import interrupts

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, but NaN and infinity keep their meaning: they report divergence.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}

_lock = threading.RLock()
_announcements: list[Callable[[], None]] = []


class _Deferred:
    """Stands in for a kernel until it is needed."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = functools.cache(make)
        self._has_run = False

    def resolve(self) -> Any:
        with _lock:
            return self._make()

    def __call__(self, *arguments: Any) -> Any:
        if self._has_run:
            return self._make()(*arguments)
        with interrupts.held():  # numba goes on importing its parts during a first call
            result = self.resolve()(*arguments)
        self._has_run = True
        return result


def kernel(function: Function) -> Function:
    """Compile on first use. The cache lives beside the source, or else in the user's cache folder."""
    return cast(Function, _Deferred(functools.partial(_dispatcher, function, _OPTIONS)))


def kernel_in_place(function: Function) -> Function:
    """A kernel that makes no arrays. Without reference counts it compiles sooner, and threads share no counter."""
    return cast(Function, _Deferred(functools.partial(_dispatcher, function, _OPTIONS | {"_nrt": False})))


def subroutine(function: Function) -> Function:
    """A kernel in place that only other kernels call, and that so needs no entry from Python."""
    options = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True}
    return cast(Function, _Deferred(functools.partial(_dispatcher, function, options)))


@contextlib.contextmanager
def announcing_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if a kernel is not in the cache."""
    _announcements.append(announce)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            _announcements.remove(announce)


def _dispatcher(function: Any, options: dict[str, Any]) -> Any:
    import numba

    _listen_for_compilation()
    # numba looks up what a kernel calls among its globals, and must find the real things there.
    for name in function.__code__.co_names:
        if isinstance(used := function.__globals__.get(name), _Deferred):
            function.__globals__[name] = used.resolve()
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no place for the cache is writable
        return numba.njit(**options)(function)
    if cache := getattr(dispatcher, "_cache", None):
        cache.save_overload = functools.partial(_save_if_possible, cache.save_overload)
    return dispatcher


def _save_if_possible(save: Callable[..., None], *arguments: Any) -> None:
    """A full disk should cost the cache, and not the fit."""
    with contextlib.suppress(OSError):
        save(*arguments)


@functools.cache
def _listen_for_compilation() -> None:
    from numba.core import event

    class Listener(event.Listener):
        """It also pauses the garbage collector, whose passes over numba's many objects would take a tenth longer."""

        paused_for: Any = None

        def on_start(self, started: Any) -> None:
            if (dispatcher := started.data["dispatcher"]).__module__.startswith("mpoqst"):
                while _announcements:
                    _announcements.pop()()
                if gc.isenabled():
                    self.paused_for = dispatcher
                    gc.disable()

        def on_end(self, ended: Any) -> None:
            if ended.data["dispatcher"] is self.paused_for:
                self.paused_for = None
                gc.enable()

    event.register("numba:compile", Listener())
