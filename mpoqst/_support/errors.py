"""The one exception for bad input, and the log that warnings go to."""

import contextlib
import logging
from collections.abc import Callable, Iterator

log = logging.getLogger("mpoqst")


class InputError(ValueError):
    """Data, a state, a file or a setting that cannot be used. It is a `ValueError`, and its message names the cause.

    Every public function raises it for a bad argument, so their docstrings list only the less obvious causes.

    Example:
        >>> try:
        ...     mq.Readout([[0.9, 0.1], [0.2, 0.8]])
        ... except mq.InputError as error:
        ...     print(error)
        each column of confusion[seen, true] must sum to 1; its rows do, so transpose it
    """


class TooLarge(InputError):
    """A request that would not fit in memory. A search skips such a candidate."""


@contextlib.contextmanager
def blaming_input(fault: str, *kinds: type[Exception], show: Callable[[object], str] = str) -> Iterator[None]:
    """Turn these exceptions, which a library raises on bad input, into an InputError that begins with `fault`."""
    try:
        yield
    except InputError:
        raise
    except kinds as error:
        raise InputError(f"{fault}: {show(error)}") from error
