"""Comparing models on held-out shots."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.estimate import ModelScore
from mpoqst.estimate.result import describe
from mpoqst.solvers.base import Result, Run, Stage, relabelled
from mpoqst.solvers.maximize import Fit, Model


@dataclass(frozen=True)
class Entry(Generic[Model]):
    """A fitted model, with the log-probability of each held-out row."""

    fit: Fit[Model]
    logs: Array
    score: float
    order: tuple[int, ...] | None

    @property
    def state(self) -> Model:
        return self.fit.state


class Margin(NamedTuple):
    """A difference of held-out log-likelihood, in nats, and its standard error."""

    gain: float
    error: float


@dataclass
class Contest:
    """Keeps the best model so far.

    A larger model must predict the held-out shots better: by two standard errors, or at all if it also passes Akaike's
    test on the `n_fitted` other shots. `counts`, (M,), are those of the held-out rows, and `units`, (M,), groups rows
    that are not independent.
    """

    run: Run
    n_fitted: float
    counts: Array
    units: Array | None = None
    order: tuple[int, ...] | None = None
    champion: Entry[Any] | None = None
    _n_shots: float = field(init=False)

    def __post_init__(self) -> None:
        self._n_shots = self.run.team.total(self.counts.sum())

    def score(self, logs: Array) -> float:
        """The held-out loss per shot, from each row's log-probability."""
        return -self.run.team.total(self.counts @ logs) / self._n_shots

    def enter(self, stage: Stage[Fit[Model]], log_probabilities: Callable[[Model], Array]) -> Stage[Entry[Model]]:
        """Run a fit and judge it."""
        fit = yield from self.aside(stage)
        return self.judge(fit, log_probabilities(fit.state))

    def aside(self, stage: Stage[Result]) -> Stage[Result]:
        """Run a stage, during which the best estimate so far is still the champion."""
        champion = self.champion
        # Any fit in progress is better than the first champion, which has no parameters.
        if champion is None or not champion.state.n_parameters:
            return relabelled(stage, lambda step: step._replace(order=self.order))
        return relabelled(stage, lambda step: step._replace(state=lambda: champion.state, order=champion.order))

    def judge(self, fit: Fit[Model], logs: Array) -> Entry[Model]:
        """Enter a finished fit."""
        entry = Entry(fit, logs, self.score(logs), self.order)
        name = (
            describe(fit.state)
            + (", reordered" if self.order else "")
            + (", stopped early" if fit.stopped_early else "")
        )
        wins = self.champion is None or self.beats(entry, self.champion)
        if wins:
            self.champion = entry
            self.run.models[:] = [model._replace(chosen=False) for model in self.run.models]
            self.run.bookmark["stopped_early"] = fit.stopped_early
        self.run.models.append(ModelScore(name, fit.state.n_parameters, entry.score, wins))
        return entry

    def beats(self, entry: Entry[Any], rival: Entry[Any]) -> bool:
        """Whether the entry should replace the rival."""
        extra = entry.state.n_parameters - rival.state.n_parameters
        if extra < 0:
            return not self.beats(rival, entry)
        gain, error = self.margin(entry, rival)
        fitted_gain = (rival.fit.loss - entry.fit.loss) * self.n_fitted
        passes_akaike = fitted_gain > extra + 4
        # Noise takes so few parameters that it cannot overfit, and the fitted shots are the larger sample. Luck in
        # the held-out ones must not make a noisy state pure.
        if 0 < extra <= entry.state.n_sites and passes_akaike:
            return gain > -3 * error
        return gain > 0 and (extra == 0 or gain > 2 * error or passes_akaike)

    def margin(self, entry: Entry[Model], rival: Entry[Any]) -> Margin:
        """By how much the entry predicts the held-out data better."""
        gain = (rival.score - entry.score) * self._n_shots
        deviations = entry.logs - rival.logs - gain / self._n_shots
        squares = self.counts @ deviations**2
        if self.units is not None:
            squares = np.square(np.bincount(self.units, self.counts * deviations)).sum()
        return Margin(gain, math.sqrt(self.run.team.total(squares)))
