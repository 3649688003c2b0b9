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

# The gain in nats, on all the shots, that keeps one parameter of noise in a model: a one-sided test at 5%. It is
# lenient because missed noise flatters a state, which is the worse error.
SIGN_OF_NOISE = 1.35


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


def _beyond_chance(n_parameters: int) -> float:
    """The gain in nats that this many needless parameters reach about once in a hundred times."""
    return n_parameters / 2 + 2 * math.sqrt(n_parameters)


@dataclass
class Contest:
    """Keeps the best model so far.

    A larger model must predict the held-out shots better: by two standard errors, or at all if it also passes Akaike's
    test on the `n_fitted` other shots. Noise takes too few parameters to overfit, so there the fitted shots, which are
    the larger sample, decide, unless the held-out ones disagree by three standard errors.

    `counts`, (M,), are those of the held-out rows, and `units`, (M,), groups rows that are not independent.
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

    @property
    def best(self) -> Entry[Any]:
        """The champion, once there is one."""
        assert self.champion is not None
        return self.champion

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
        self.run.models.append(ModelScore(name, fit.state.n_parameters, entry.score, False))
        if self.champion is None or self.beats(entry, self.champion):
            self.crown(entry)
        return entry

    def crown(self, latest: Entry[Any]) -> None:
        """Make the model that was entered last the champion."""
        self.champion, models = latest, self.run.models
        models[:] = [model._replace(chosen=model is models[-1]) for model in models]
        self.run.bookmark["stopped_early"] = latest.fit.stopped_early

    def beats(self, entry: Entry[Any], rival: Entry[Any]) -> bool:
        """Whether the entry should replace the rival."""
        extra = entry.state.n_parameters - rival.state.n_parameters
        if extra < 0:
            return not self.beats(rival, entry)
        gain, error = self.margin(entry, rival)
        fitted_gain = (rival.fit.loss - entry.fit.loss) * self.n_fitted
        # Two early stops differ by far more than weak noise gains, so noise is judged where the descents ended.
        final_gain = fitted_gain + (entry.fit.forgone - rival.fit.forgone) * self.n_fitted
        if 0 < extra <= entry.state.n_sites:
            return gain > (-3 if final_gain > _beyond_chance(extra) else 3) * error
        return gain > 0 and (extra == 0 or gain > 2 * error or fitted_gain > extra + 4)

    def margin(self, entry: Entry[Model], rival: Entry[Any]) -> Margin:
        """By how much the entry predicts the held-out data better."""
        gain = (rival.score - entry.score) * self._n_shots
        deviations = entry.logs - rival.logs - gain / self._n_shots
        squares = self.counts @ deviations**2
        if self.units is not None:
            squares = np.square(np.bincount(self.units, self.counts * deviations)).sum()
        return Margin(gain, math.sqrt(self.run.team.total(squares)))
