"""How an online algorithm talks to an experiment: it yields a Query, and is sent the values."""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.estimate import Status
from mpoqst.measurements import ExpectationData, Source
from mpoqst.solvers.completion.cache import ValueCache
from mpoqst.solvers.runtime.base import Result, Step, Steps


class Query(NamedTuple):
    """(B, n) indices that have to be measured."""

    indices: Array


Coroutine: TypeAlias = Generator[Query | Step, Array | None, Result]


@dataclass
class Experiment:
    """What an online algorithm knows of its experiment, and all that it has learnt from it."""

    n_sites: int
    local_dim: int
    shots: int | None
    budget: int
    cache: ValueCache = field(init=False)
    _answers: list[tuple[Array, Array]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.cache = ValueCache(self.n_sites, self.shots is None)

    @property
    def variance(self) -> float:
        """The shot noise of a value near zero."""
        return 1 / self.shots if self.shots else 0.0

    @property
    def remaining(self) -> int:
        return self.budget - self.cache.used

    def measure(self, indices: Array) -> Coroutine[Array]:
        """The (B,) values of (B, n) indices, asking only for those that the cache lacks."""
        if len(missing := self.cache.missing(indices)):
            answer = yield Query(missing)
            assert answer is not None
            self.cache.add(missing, answer)
        self._answers.append((indices, self.cache.take(indices)))
        return self._answers[-1][1]

    def data(self) -> ExpectationData:
        """Every value used so far, as often as it was used."""
        indices, values = map(np.concatenate, zip(*self._answers))
        shots = None if self.shots is None else np.full(len(values), float(self.shots))
        return ExpectationData.unchecked(indices.astype(np.uint8), values, self.local_dim, shots)


def answered_by(source: Source, coroutine: Coroutine[Status]) -> Steps:
    """Run a coroutine against a source, passing its steps on."""
    answer = None
    while True:
        try:
            message = coroutine.send(answer)
        except StopIteration as end:
            return end.value
        answer = None
        if isinstance(message, Step):
            yield message
        elif len(message.indices) > source.budget - source.spent:  # earlier fits took their share
            return Status.BUDGET_SPENT
        else:
            answer = source.ask(message.indices)
