"""What a user can tell the readers, and what the readers tell back."""

import codecs
from dataclasses import dataclass
from typing import NamedTuple

from mpoqst._support import checks
from mpoqst._support.errors import InputError
from mpoqst._support.files import PathLike
from mpoqst.measurements import StoredData
from mpoqst.operators.basis import local_dimension

BIT_ORDERS = {
    "left": "qubit 0 is leftmost",
    "right": "qubit 0 is rightmost, in bases and outcomes",
    "qiskit": "qubit 0 is leftmost in bases and rightmost in outcomes",
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `read`. All but `share` settle something that a file can leave ambiguous."""

    bit_order: str | None = None
    outcomes: str | None = None
    register: int | None = None
    shots: int | None = None
    decimal: str | None = None
    count_column: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    bases: PathLike | None = None
    local_dim: int = 2
    share: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        names = {"bit_order": BIT_ORDERS, "outcomes": ("bits", "integers", "inverted", "one-based"), "decimal": ".,"}
        for name, allowed in names.items():
            if getattr(self, name) is not None:
                checks.choice(name, getattr(self, name), tuple(allowed))
        if self.register is not None:
            checks.integer("register", self.register, 0)
        if self.shots is not None:
            checks.integer("shots", self.shots)
        local_dimension(self.local_dim)
        if self.share is not None:
            if not isinstance(self.share, tuple | list) or len(self.share) != 2:
                raise InputError(f"share must be (rank, number of ranks), got {self.share!r}")
            size = checks.integer("the size of share", self.share[1])
            checks.integer("the rank of share", self.share[0], 0, size - 1)
        try:
            "".encode(self.encoding or "utf-8")
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise InputError(f"encoding {self.encoding!r} is unknown") from None

    def only(self, format_name: str, *names: str) -> None:
        """Refuse an option that this format would ignore, since the user counts on it."""
        for name, value in vars(self).items():
            if name not in (*names, "bit_order", "encoding", "sheet", "share") and value != getattr(Options(), name):
                raise InputError(f"the option {name} does not apply to {format_name}")


class Reading(NamedTuple):
    """Data, with qubit 0 leftmost as in the file, and the name of its format."""

    data: StoredData
    format: str
    is_share: bool = False
    """Whether the reader has already left out the rows of other ranks."""


def hint(option: str, *values: str) -> str:
    """How to give an option, in Python and on the command line."""
    flag = "--" + option.replace("_", "-")
    return f"{option}={' or '.join(map(repr, values))} ({flag})" if values else f"{option}= ({flag})"
