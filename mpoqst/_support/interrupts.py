"""Where Ctrl-C may strike.

Python raises KeyboardInterrupt between any two instructions. Within an import or numba's compiler, that leaves modules
half made for the rest of the session; after a fit, it drops the result; and on one MPI rank, it leaves the others
waiting. In such places the signal is only noted, and acted on at the next safe point.
"""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from types import FrameType

_FRAGILE = ("importlib.", "_frozen_importlib", "numba.", "llvmlite.")


@dataclass
class _Policy:
    is_held: bool = False
    is_firm: bool = False
    """Whether even `allowed` holds the signal."""
    forgets: bool = False
    n_outer_frames: int = 0
    """The fragile frames around the caller, whose own script may be being imported."""


_policies: list[_Policy] = []
_noted: list[int] = []


def held(*, is_firm: bool = False, forgets: bool = False) -> contextlib.AbstractContextManager[None]:
    """Ctrl-C waits for the end of this block, for `take`, or for an `allowed` block within it unless `is_firm`.

    A block that `forgets` does not raise at its end, where that would only throw its result away.
    """
    return _under(_Policy(True, is_firm or _is_firm(), forgets))


def allowed() -> contextlib.AbstractContextManager[None]:
    """Ctrl-C raises at once in this block, except within an import or a compilation."""
    return _under(_Policy(_is_firm(), _is_firm(), n_outer_frames=_count_fragile(sys._getframe())))


def take() -> bool:
    """Whether a Ctrl-C is waiting. Acting on it is then up to the caller."""
    is_waiting = bool(_noted) and threading.current_thread() is threading.main_thread()
    if is_waiting:
        _noted.clear()
    return is_waiting


def is_interrupt(error: BaseException | None) -> bool:
    """Ctrl-C during a compiled kernel can surface as a SystemError with the interrupt as its cause."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or is_interrupt(error.__cause__))


@contextlib.contextmanager
def _under(policy: _Policy) -> Iterator[None]:
    # Only the main thread gets signals, and a program that handles them itself is left alone.
    is_ours = signal.getsignal(signal.SIGINT) in (signal.default_int_handler, _on_signal)
    if not is_ours or threading.current_thread() is not threading.main_thread():
        yield
        return
    depth = len(_policies)
    try:
        _policies.append(policy)
        signal.signal(signal.SIGINT, _on_signal)
        _raise_if_due(sys._getframe())
        yield
        if policy.forgets and not (depth and _policies[depth - 1].is_held):
            _noted.clear()
    except BaseException:
        if not depth:
            _noted.clear()
        raise
    finally:
        del _policies[depth:]
        if not depth and signal.getsignal(signal.SIGINT) is _on_signal:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    _raise_if_due(sys._getframe())


def _on_signal(number: int, frame: FrameType | None) -> None:
    _noted.append(number)
    _raise_if_due(frame)


def _raise_if_due(frame: FrameType | None) -> None:
    if _noted and not (_policies and (_policies[-1].is_held or _count_fragile(frame) > _policies[-1].n_outer_frames)):
        _noted.clear()
        raise KeyboardInterrupt


def _is_firm() -> bool:
    return bool(_policies) and _policies[-1].is_firm


def _count_fragile(frame: FrameType | None) -> int:
    count = 0
    while frame is not None:
        count += str(frame.f_globals.get("__name__")).startswith(_FRAGILE)
        frame = frame.f_back
    return count
