"""The one exception for bad input, and the log that warnings go to."""

import contextlib
import logging
from collections.abc import Callable, Iterator

log = logging.getLogger("mpoqst")


class InputError(ValueError):
    """Data, a state, a file or a setting that cannot be used. The message names the cause."""


@contextlib.contextmanager
def blaming_input(fault: str, *kinds: type[Exception], show: Callable[[object], str] = str) -> Iterator[None]:
    """Turn these exceptions, which a library raises on bad input, into an InputError that begins with `fault`."""
    try:
        yield
    except InputError:
        raise
    except kinds as error:
        raise InputError(f"{fault}: {show(error)}") from error
