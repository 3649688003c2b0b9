"""Whether the user called a command, and not Python."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

IS_COMMAND = ContextVar("is_command", default=False)


@contextlib.contextmanager
def on_command_line() -> Iterator[None]:
    """Within this, advice names flags and commands."""
    token = IS_COMMAND.set(True)
    try:
        yield
    finally:
        IS_COMMAND.reset(token)
