"""What a fit says about itself."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpoqst._support.version import __version__


class Status(enum.StrEnum):
    """Why a fit ended. Each member equals its lower-case name."""

    CONVERGED = enum.auto()
    MAX_ITERATIONS = enum.auto()
    BUDGET_SPENT = enum.auto()
    TIME_LIMIT = enum.auto()
    INTERRUPTED = enum.auto()
    STOPPED = enum.auto()
    DIVERGED = enum.auto()
    STALLED = enum.auto()
    RUNNING = enum.auto()


class Record(NamedTuple):
    """One iteration. `loss` is the solver's own; `values` counts the measured values used so far by an online one."""

    iteration: int
    seconds: float
    loss: float
    stage: str
    values: int


class FitWarning(NamedTuple):
    """A reason not to trust the estimate: a stable code, and what was seen and what to do next."""

    code: str
    message: str

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


class ModelScore(NamedTuple):
    """One model that the automatic choice tried. `score` is its loss on held-out data; lower is better."""

    model: str
    n_parameters: int
    score: float
    chosen: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Account:
    """How an estimate came about."""

    method: str
    """The solver that made it; for "auto", the one it picked."""
    status: Status
    settings: Mapping[str, Any] = field(default_factory=dict)
    """That solver's settings."""
    history: tuple[Record, ...] = ()
    warnings: tuple[FitWarning, ...] = ()
    models: tuple[ModelScore, ...] = ()
    """The models that the automatic choice compared."""
    info: Mapping[str, Any] = field(default_factory=dict)
    """Further facts, such as the seed, the seconds taken and a certified gap."""
    order: tuple[int, ...] | None = None
    """The user's sites in the order of the fitted chain, if that is not their own."""
    version: str = __version__
