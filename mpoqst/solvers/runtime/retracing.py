"""How a search that was stopped is taken up again.

A seed fixes a search's whole path, and nearly all its time goes into descents. So it starts again from the seed, and
each descent that it had finished returns its result at once. It then ends exactly where it would have without the stop.
A result is filed under all that went into it, so a path that differs, even by rounding, is just computed anew.
"""

import contextlib
import contextvars
import hashlib
from collections.abc import Generator, Iterator, Mapping
from typing import Any

from mpoqst._support.arrays import Array
from mpoqst.measurements.distributed import Distributed

_current: contextvars.ContextVar["Descents | None"] = contextvars.ContextVar("descents", default=None)


class Descents:
    """The results of one fit's finished descents."""

    def __init__(self, earlier: Mapping[str, Array] | None = None) -> None:
        self.results = dict(earlier or {})
        self.ahead = set(self.results)
        """Those from before the stop that the search has not come back to yet."""

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Within this, `remembered` looks here."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


def remembered(
    descent: Generator[Any, None, Array], data: Distributed, start: Array, *inputs: object
) -> Generator[Any, None, Array]:
    """Run a descent that draws no random numbers, unless it has been run from this start with these inputs."""
    if (descents := _current.get()) is None:
        return (yield from descent)
    key = hashlib.sha256(start.tobytes() + repr(inputs).encode()).hexdigest()[:32]
    if descents.ahead and not data.total(key not in descents.results):
        descents.ahead.discard(key)
        return descents.results[key]
    while descents.ahead:  # the path has left the earlier one
        del descents.results[descents.ahead.pop()]
    result = descents.results[key] = yield from descent
    return result
