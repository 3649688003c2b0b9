"""What a user can tell the readers, and what the readers tell back."""

import dataclasses
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mpoqst._support import checks
from mpoqst._support.errors import InputError
from mpoqst._support.files import PathLike
from mpoqst._support.limits import MAX_SITES
from mpoqst.io.left_out import Warnings
from mpoqst.measurements import ProcessData, StoredData
from mpoqst.measurements.analyzers import CIRCULAR
from mpoqst.operators.basis import local_dimension

FileData: TypeAlias = StoredData | ProcessData

BIT_ORDERS = {
    "left": "qubit 0 is leftmost",
    "right": "qubit 0 is rightmost, in bases and outcomes",
    "qiskit": "qubit 0 is leftmost in bases and rightmost in outcomes",
}

ROLES = (
    *("basis", "outcome", "count", "frequency", "pauli", "value", "shots", "error", "variance", "input"),
    *("projector", "time", "singles", "window", "accidentals", "efficiency", "intensity", "group"),
)
"""What a column can hold. The second line is for tables of photon counts."""

# The options that `read` itself applies or checks, whatever the format.
_GENERAL = ("bit_order", "encoding", "sheet", "share", "where", "pool", "columns", "ignore", "plan")
_CHECKS: dict[str, Callable[[str, Any], object]] = {
    "bit_order": partial(checks.choice, options=BIT_ORDERS),
    "outcomes": partial(checks.choice, options=("bits", "integers", "inverted", "one-based")),
    "decimal": partial(checks.choice, options=(".", ",")),
    "circular": partial(checks.choice, options=CIRCULAR),
    "window_ns": partial(checks.number, low=0),
    "shots": checks.integer,
    "pool": checks.switch,
    **dict.fromkeys(("count_column", "sheet"), lambda name, value: checks.instance(name, value, str)),
}


@dataclass
class Plan:
    """The bases that the user gave, once they are loaded, and how many the files so far have taken in turn."""

    n_files: int = 1
    n_taken: int = 0
    bases: list[str] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)
    """One for each basis in the plan of a channel, and otherwise none."""
    sites: Any = None
    """Those that will be kept, if not all."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `read`. All but `share` settle something that a file can leave ambiguous."""

    bit_order: str | None = None
    outcomes: str | None = None
    register: int | str | None = None
    clbits: Sequence[int] | None = None
    shots: int | None = None
    decimal: str | None = None
    count_column: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    bases: PathLike | Sequence[str] | None = None
    local_dim: int = 2
    share: tuple[int, int] | None = None
    where: Mapping[str, Any] | None = None
    pool: bool = False
    columns: Mapping[str, str | Sequence[str]] | None = None
    circular: str | None = None
    window_ns: float | None = None
    conf: PathLike | None = None
    ignore: Collection[str] = ()
    plan: Plan = field(default_factory=Plan, repr=False)

    def __post_init__(self) -> None:
        for name, check in _CHECKS.items():
            if (value := getattr(self, name)) is not None:
                check(name, value)
        if self.register is not None and not isinstance(self.register, str):
            checks.integer("register", self.register, 0)
        if self.clbits is not None:
            object.__setattr__(self, "clbits", checks.site_list(self.clbits, 10 * MAX_SITES, "clbits"))
        if self.bases is not None and not isinstance(self.bases, str | bytes | os.PathLike):
            if not np.iterable(self.bases):
                raise InputError(f"bases must be a file or a list of strings, got {self.bases!r:.60}")
            object.__setattr__(self, "bases", self.bases if isinstance(self.bases, list) else list(self.bases))
        is_list = checks.is_collection(self.ignore) and not isinstance(self.ignore, str)
        ignored = tuple(self.ignore) if is_list else (self.ignore,) * bool(self.ignore)
        if not all(isinstance(name, str) for name in ignored):
            raise InputError(f"ignore must be a name or a list of names, got {self.ignore!r:.60}")
        object.__setattr__(self, "ignore", ignored)
        self._check_columns()
        local_dimension(self.local_dim)
        if self.share is not None:
            if not isinstance(self.share, tuple | list) or len(self.share) != 2:
                raise InputError(f"share must be (rank, number of ranks), got {self.share!r}")
            size = checks.integer("the size of share", self.share[1])
            checks.integer("the rank of share", self.share[0], 0, size - 1)
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise InputError(f"encoding {self.encoding!r} is unknown") from None

    def _check_columns(self) -> None:
        for name, example in (("where", "{'time': 5}"), ("columns", "{'count': 'hits'}")):
            given = getattr(self, name)
            if given is not None and not (isinstance(given, Mapping) and all(isinstance(key, str) for key in given)):
                raise InputError(f"{name} must be a mapping such as {example}, got {given!r:.60}")
        if self.columns is not None:
            named = {
                checks.choice("each role in columns", role, ROLES): (
                    [str(name) for name in names] if isinstance(names, list | tuple) else str(names)
                )
                for role, names in self.columns.items()
            }
            object.__setattr__(self, "columns", named)
            if len(set(self.named_columns)) < len(self.named_columns) or [] in named.values():
                raise InputError(f"columns must give each role a column of its own, got {named!r:.100}")
            for role in ("count", "frequency", "value", "shots", "error", "variance"):
                if isinstance(named.get(role), list):
                    raise InputError(f"the {role} stands in one column, got {named[role]!r:.60}")

    @property
    def named_columns(self) -> list[str]:
        """All the names in `columns`."""
        given = (self.columns or {}).values()
        return [name for names in given if names != "none" for name in ([names] if isinstance(names, str) else names)]

    def without(self, name: str) -> "Options":
        """The same, less an option that has been applied."""
        return dataclasses.replace(self, **{name: getattr(Options(), name)})

    def only(self, format_name: str, *names: str) -> None:
        """Refuse an option that this format would ignore, since the user counts on it."""
        for name, value in vars(self).items():
            if name not in (*names, *_GENERAL) and value != getattr(Options(), name):
                raise InputError(f"the option {name} does not apply to {format_name}")


class Reading(NamedTuple):
    """Data, with qubit 0 leftmost as in the file, and the name of its format."""

    data: FileData
    format: str
    is_share: bool = False
    """Whether the reader has already left out the rows of other ranks."""
    notes: tuple[str, ...] = ()
    """How the file was read, and what was assumed or left out."""
    has_columns: bool = False
    """Whether the reader has applied `where`, `pool` and `columns`."""
    qubits: tuple[int, ...] = ()
    """The number that the file gives to each site, if it numbers them."""
    warnings: Warnings = ()


def hint(option: str, *values: str) -> str:
    """How to give an option, in Python and on the command line."""
    flag = "--" + option.replace("_", "-")
    return f"{option}={' or '.join(map(repr, values))} ({flag})" if values else f"{option}= ({flag})"
