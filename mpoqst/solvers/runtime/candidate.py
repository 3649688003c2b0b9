"""What a solver submits to the held-out comparison of `inference`, which it is handed as `Run.prefers`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np

from mpoqst._support.arrays import Array

Fitted = TypeVar("Fitted")


class HeldOut(NamedTuple):
    """The M rows that candidates are compared on, and the kind of loss that they are compared by."""

    loss: Literal["likelihood", "akaike", "risk", "residual"]
    counts: Array = np.ones(1)
    groups: Array | None = None
    """(M,) numbers that rows share if they are not independent, as the shots of one setting are not."""
    total: Callable[[Any], float] = float
    """The sum over all shares of the data."""
    worth: float | None = None
    """The shots that the counts are worth, if not their number."""

    @property
    def n_shots(self) -> float:
        return self.worth or self.total(self.counts.sum())


@dataclass(eq=False)
class Candidate(Generic[Fitted]):
    """A fitted model with its loss on each held-out row, (M,). `score` is their sum for each shot."""

    fitted: Fitted
    description: str
    n_parameters: int
    held_out: HeldOut
    losses: Array
    fitted_nats: float = 0.0
    """Its negative log-likelihood on the shots that it was fitted to."""
    final_nats: float = 0.0
    """The same where the descent ended, which is lower after an early stop."""
    n_strengths: int = 0
    """How many of its parameters are strengths of noise."""

    def __post_init__(self) -> None:
        self.score = self.held_out.total(self.held_out.counts @ self.losses) / self.held_out.n_shots


def by_residual(fitted: Fitted, description: str, n_parameters: int, residual: float) -> Candidate[Fitted]:
    """A least-squares fit, known by its relative residual on all held-out values together."""
    return Candidate(fitted, description, n_parameters, HeldOut("residual"), np.array([residual]))
