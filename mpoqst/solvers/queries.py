"""How an online algorithm talks to an experiment: it yields a Query, and is sent the values."""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.estimate import Status
from mpoqst.measurements import ExpectationData, Source
from mpoqst.measurements.ledger import Ledger
from mpoqst.solvers.base import Result, Step, Steps


class Query(NamedTuple):
    """(B, n) indices that have to be measured."""

    indices: Array


Dialogue: TypeAlias = Generator[Query | Step, Array | None, Result]


@dataclass
class Experiment:
    """What an online algorithm knows of its experiment, and all that it has learnt from it."""

    n_sites: int
    local_dim: int
    shots: int | None
    budget: int
    ledger: Ledger = field(init=False)
    _answers: list[tuple[Array, Array]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.ledger = Ledger(self.n_sites, self.shots is None)

    @property
    def variance(self) -> float:
        """The shot noise of a value near zero."""
        return 1 / self.shots if self.shots else 0.0

    @property
    def remaining(self) -> int:
        return self.budget - self.ledger.used

    def measure(self, indices: Array) -> Dialogue[Array]:
        """The (B,) values of (B, n) indices, asking only for those that the ledger lacks."""
        if len(missing := self.ledger.missing(indices)):
            answer = yield Query(missing)
            assert answer is not None
            self.ledger.add(missing, answer)
        self._answers.append((indices, self.ledger.take(indices)))
        return self._answers[-1][1]

    def data(self) -> ExpectationData:
        """Every value used so far, as often as it was used."""
        indices, values = map(np.concatenate, zip(*self._answers))
        shots = None if self.shots is None else np.full(len(values), float(self.shots))
        return ExpectationData.unchecked(indices.astype(np.uint8), values, self.local_dim, shots)


def answered_by(source: Source, dialogue: Dialogue[Status]) -> Steps:
    """Run a dialogue against a source, passing its steps on."""
    answer = None
    while True:
        try:
            message = dialogue.send(answer)
        except StopIteration as end:
            return end.value
        answer = None
        if isinstance(message, Step):
            yield message
        elif len(message.indices) > source.budget - source.spent:  # earlier fits took their share
            return Status.BUDGET_SPENT
        else:
            answer = source.ask(message.indices)
