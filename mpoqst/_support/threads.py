"""One pool of threads for the kernels.

The kernels release the GIL. Work is split by position alone, and its parts are added up in their own order whichever
thread took them, so a result depends on the number of threads and never on their timing.
"""

import collections
import contextlib
import contextvars
import functools
import itertools
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from mpoqst._support.errors import InputError
from mpoqst._support.memory import keeping_workspace

Item = TypeVar("Item")
Result = TypeVar("Result")

# Waking a thread costs about as much as this many multiplications.
_WORTH_A_THREAD = 2e6
_SHARE_BYTES = 32_000_000

_requested: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)


def thread_count() -> int:
    """The count set by `using_threads`, else by the environment, else one for each usable core."""
    if (requested := _requested.get()) is not None:
        return requested
    if setting := os.environ.get("MPOQST_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"MPOQST_THREADS must be a positive integer, got {setting!r}")
        return int(setting)
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (setting := os.environ.get(variable, "")).isdecimal() and int(setting) > 0:
            return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def using_threads(count: int | None, *, is_tiny: bool = False) -> Iterator[None]:
    """Run the kernels on `count` threads, and BLAS on one: its idle threads spin on the cores we need.

    The kernels call SciPy's own BLAS, which can be limited only once it is loaded. Tiny work is spared that import.
    """
    if not is_tiny:
        import scipy.linalg  # noqa: F401
    token = _requested.set(count or thread_count())
    try:
        with _blas("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"), keeping_workspace():
            yield
    finally:
        _requested.reset(token)


def threaded_blas(operations: float) -> contextlib.AbstractContextManager[object]:
    """Hand the threads to BLAS for dense algebra of this many multiplications, if it is large."""
    if operations < 100 * _WORTH_A_THREAD:
        return contextlib.nullcontext()
    return _blas("scipy.linalg" in sys.modules).limit(limits=thread_count(), user_api="blas")


def spans(length: int, work_per_item: float) -> list[slice]:
    """Split range(length) evenly over as many threads as the work is worth."""
    parts = int(max(1, min(thread_count(), length, length * work_per_item // _WORTH_A_THREAD)))
    return [slice(length * i // parts, length * (i + 1) // parts) for i in range(parts)]


def shares_of(n_blocks: int, n_threads: int, result_bytes: int) -> list[range]:
    """Runs of blocks, in rounds of one for each thread.

    Cores differ in speed, so a round takes only half of what is left, while the results take little memory.
    """
    n_spare_rounds = _SHARE_BYTES // max(result_bytes * n_threads, 1) if n_threads > 1 else 0
    bounds = [0]
    while left := n_blocks - (start := bounds[-1]):
        taken = min(n_threads * max(left // (2 * n_threads), 1), left) if n_spare_rounds > 0 else left
        count, n_spare_rounds = min(n_threads, taken), n_spare_rounds - 1
        bounds += (start + taken * k // count for k in range(1, count + 1))
    return [range(*ends) for ends in itertools.pairwise(bounds)] or [range(0)]


def in_parallel(task: Callable[[Item], Result], items: Sequence[Item], n_threads: int | None = None) -> list[Result]:
    """Run `task` on every item. Each thread, the calling one too, takes the next item as soon as it is free."""
    if (count := min(n_threads or thread_count(), len(items))) <= 1:
        return [task(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = collections.deque(enumerate(items))

    def work() -> None:
        while True:
            try:
                k, item = waiting.popleft()
            except IndexError:
                return
            try:
                results[k] = task(item)
            except BaseException:
                waiting.clear()
                raise

    futures = [_worker(os.getpid(), k).submit(work) for k in range(1, count)]
    try:
        work()
    finally:
        waiting.clear()
        for future in futures:
            if not future.cancel():
                future.result()
    return results


def side_by_side(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Run whole tasks, such as fits, on one thread each. The Python of one then overlaps the kernels of another."""

    def alone(item: Item) -> Result:
        token = _requested.set(1)
        try:
            with keeping_workspace():
                return task(item)
        finally:
            _requested.reset(token)

    return in_parallel(alone, items)


@functools.cache
def _worker(process: int, number: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool without its threads.
    return ThreadPoolExecutor(max_workers=1, thread_name_prefix=f"mpoqst-{process}-{number}")


@functools.cache
def _blas(has_scipy: bool) -> ThreadpoolController:
    # A controller knows only the libraries that were loaded when it was made.
    return ThreadpoolController()
