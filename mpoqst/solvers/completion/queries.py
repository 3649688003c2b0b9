"""How an online fit obtains values from a Source, without measuring any twice."""

from collections import defaultdict
from collections.abc import Generator
from itertools import compress, repeat
from typing import TypeAlias

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.estimate import Status
from mpoqst.measurements import ExpectationData, Source
from mpoqst.solvers.runtime.base import Result, Step, Steps

Querying: TypeAlias = Generator[Array | Step, None, Result]
"""A stage of an online fit. Besides its steps, it yields the (B, n) strings that it is about to ask its Source for."""


class Experiment:
    """One fit's cache of a Source: the identity is 1, an exact value is measured once, and a noisy one is used once.

    Values that the Source already holds are used first, so a fit repeated or resumed with the same seed takes the
    same path without measuring anything again.
    """

    def __init__(self, source: Source, may_ask_ahead: bool = True) -> None:
        self.may_ask_ahead = may_ask_ahead
        self.n_sites, self.local_dim, self.shots = source.n_sites, source.local_dim, source.shots
        self.budget, self.used = source.budget, 0
        self.variance = 1 / source.shots if source.shots else 0.0  # the shot noise of a value near zero
        self._source, self._exact = source, {bytes(source.n_sites): 1.0}
        self._unused: dict[bytes, list[float]] = defaultdict(list)
        self._answers: list[tuple[Array, Array]] = []
        if (collected := source.collected) is not None:
            self._store(collected.indices, collected.values)

    @property
    def remaining(self) -> int:
        return self.budget - self.used

    @property
    def affordable(self) -> int:
        """The new values that can still be had. Earlier fits may have spent some of the budget on other strings."""
        return min(self.remaining, self._source.budget - self._source.spent)

    def measure(self, indices: Array) -> Querying[Array]:
        """The (B,) values of (B, n) indices, asking only for those that the cache lacks."""
        return (yield from self.measure_counting(indices))[0]

    def measure_counting(self, indices: Array) -> Querying[tuple[Array, Array]]:
        """The same, and what `used` is after each value, (B,)."""
        if self._unused:
            yield from self.fetch(indices)
            values, used = np.array([(self._take(key), self.used) for key in _keys(indices)]).reshape(-1, 2).T
        else:  # nothing waits in the cache, so no string needs a loop of its own
            values, is_new = yield from self._measure_afresh(indices)
            used, self.used = self.used + np.cumsum(is_new), self.used + int(is_new.sum())
        self._answers.append((indices, values))
        return values, used.astype(int)

    def _measure_afresh(self, indices: Array) -> Querying[tuple[Array, Array]]:
        """The (B,) values, and which of them the Source was asked for."""
        origins = np.arange(len(indices))  # the first row with the same exact value
        if self.shots is None:
            keys, first_rows = _keys(indices), dict[bytes, int]()
            values = np.fromiter(map(self._exact.get, keys, repeat(np.nan)), float, len(keys))
            origins = np.fromiter(map(first_rows.setdefault, keys, origins.tolist()), int, len(keys))
        else:
            values = np.where(indices.any(axis=1), np.nan, 1.0)
        if (is_new := np.isnan(values) & (origins == np.arange(len(indices)))).any():
            yield indices[is_new]
            values[is_new] = self._source.ask(indices[is_new])
            if self.shots is None:
                self._exact.update(zip(compress(keys, is_new.tolist()), values[is_new].tolist()))
        return values[origins], is_new

    def fetch(self, indices: Array) -> Querying[None]:
        """Bring the values of (B, n) indices into the cache."""
        keys, missing = _keys(indices), []
        wanted: dict[bytes, int] = defaultdict(int)
        for row, key in enumerate(keys):
            if key not in self._exact and (self.shots is not None or key not in wanted):
                wanted[key] += 1
                if wanted[key] > len(self._unused.get(key, ())):
                    missing.append(row)
        if missing:
            yield indices[missing]
            self._store(indices[missing], self._source.ask(indices[missing]))

    def take(self, indices: Array) -> Array:
        """Use up the (B,) values of (B, n) indices that were fetched."""
        self._answers.append((indices, np.array([self._take(key) for key in _keys(indices)])))
        return self._answers[-1][1]

    def data(self) -> ExpectationData:
        """Every value used so far, as often as it was used."""
        indices, values = map(np.concatenate, zip(*self._answers))
        shots = None if self.shots is None else np.full(len(values), float(self.shots))
        return ExpectationData.unchecked(indices.astype(np.uint8), values, self.local_dim, shots)

    def _store(self, indices: Array, values: Array) -> None:
        for key, value in zip(_keys(indices), values.tolist()):
            self._unused[key].append(value)

    def _take(self, key: bytes) -> float:
        if (value := self._exact.get(key)) is None:
            value = self._unused[key].pop(0)
            self.used += 1
            if not self._unused[key]:
                del self._unused[key]
            if self.shots is None:
                self._exact[key] = value
        return value


def _keys(indices: Array) -> list[bytes]:
    rows = np.ascontiguousarray(indices, np.uint8)
    return rows.view(f"V{rows.shape[1]}").ravel().tolist()


def within_budget(source: Source, fit: Querying[Status]) -> Steps:
    """The steps of an online fit, until it ends or needs more values than earlier fits have left it."""
    while True:
        try:
            message = next(fit)
        except StopIteration as end:
            return end.value
        if isinstance(message, Step):
            yield message
        elif len(message) > source.budget - source.spent:
            return Status.BUDGET_SPENT
