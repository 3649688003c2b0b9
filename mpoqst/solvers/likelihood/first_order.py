"""The noise around a fixed pure core, at about the cost of the core alone.

The exact likelihood of a noisy chain costs bond^4. Here a shot has at most one burst of errors in each block of
sites, so that its probability is that in the core times

    product over blocks of  1 + sum over the block's bursts of rate * (ratio - 1)

with the ratios of `error_ratios`. Most errors go unseen in any one setting, so two in a block seldom matter.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.diagnostics.evidence import CLEAR, nats_needed
from mpoqst.measurements.maps.error_ratios import error_ratios
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Bursts, Depolarizing, Model, UniformDepolarizing, WhiteNoise
from mpoqst.solvers.likelihood.lbfgs import Point, descend

KINDS = UniformDepolarizing, Depolarizing, Bursts
"""The noise that can be fitted this way, from the smallest. White noise is always fitted beside it."""

_LONGEST = 3
_ERRORS_PER_BLOCK = 0.3
_FIRST_ERRORS = 0.2


class Rates(NamedTuple):
    """The (n,) chances that a burst starts, its persistence, and the share of white noise."""

    kind: Any
    starts: Array
    persistence: float
    white: float


class FirstOrderLikelihood:
    """The likelihood of `Rates` around one core. Readout errors count as depolarizing, and are taken out again."""

    def __init__(self, outcomes: Outcomes, core: Model, kinds: Sequence[Any]) -> None:
        (self._outcomes, self._contrast), self._core, self._kinds = outcomes.sharpened, core, kinds
        self._excess = error_ratios(self._outcomes.shots, core.ket or [], _LONGEST if Bursts in kinds else 1)
        self._excess -= 1
        self._logs = core.log_probabilities(self._outcomes)

    def best_rates(self) -> Rates:
        """Of the smallest kind that no larger one clearly improves on."""
        n = self._core.n_sites
        rates = Rates(UniformDepolarizing, 1 - self._contrast * (1 - _FIRST_ERRORS / max(n, 2)), 0.3, 1e-3)
        rates = self._fitted(rates, rates.kind)[0]  # only to size the blocks, which must be the same for all kinds
        fits, sizes = [self._fitted(rates, kind) for kind in self._kinds], dict(zip(KINDS, (1, n, n + 1)))
        best, least = fits[0]
        for fit, loss in fits[1:]:
            if (least - loss) * self._outcomes.n_shots > nats_needed(CLEAR, max(sizes[fit.kind] - sizes[best.kind], 1)):
                best, least = fit, loss
        return best

    def model(self, rates: Rates) -> Model:
        """The core under exactly this noise."""
        starts = (1 - (1 - rates.starts) / self._contrast).clip(0, 1)
        strengths = {
            UniformDepolarizing: [starts.mean()],
            Depolarizing: starts,
            Bursts: [*starts, rates.persistence, 0],
        }
        return WhiteNoise(rates.kind(self._core, strengths[rates.kind]), [rates.white])

    def log_probabilities(self, rates: Rates) -> Array:
        """(M,)."""
        return self._terms(rates, _blocks(rates.starts))[0]

    def _fitted(self, guess: Rates, kind: Any) -> tuple[Rates, float]:
        """The rates, and their loss per shot. The parameters are angles, as for `Noisy`."""
        n, blocks, frequencies = len(guess.starts), _blocks(guess.starts), self._outcomes.frequencies
        is_shared, longest = kind is UniformDepolarizing, self._excess.shape[2]
        stretch = np.r_[0.5, 1, [math.sqrt(n)] if is_shared else np.ones(n)]

        def rates_at(x: Array) -> Rates:
            persistence, white, *starts = np.sin(x / stretch) ** 2
            return Rates(kind, np.resize(starts, n), persistence * (kind is Bursts), min(white, 1 - 1e-12))

        def evaluate(x: Array) -> Point:
            rates = rates_at(x)
            logs, factors, not_white = self._terms(rates, blocks)
            weights = (frequencies * not_white / factors).astype(np.float32)
            by_table = np.concatenate([(w @ self._part(b)).reshape(-1, longest) for w, b in zip(weights, blocks)])
            by_starts = by_table @ _lengths(rates.persistence)[:longest]
            slopes = np.array([-1, 1 - 2 * rates.persistence, 2 * rates.persistence])[:longest] * (kind is Bursts)
            by_white = frequencies @ (np.exp(self._outcomes.log_mixed - logs) - not_white / (1 - rates.white))
            by_rates = np.r_[rates.starts @ by_table @ slopes, by_white, by_starts.sum() if is_shared else by_starts]
            summed = -self._outcomes.summed(np.r_[by_rates * np.sin(2 * x / stretch) / stretch, frequencies @ logs])
            return Point(x, float(summed[-1]), summed[:-1], lambda vector: vector)

        first = np.r_[0.3, guess.white, guess.starts.mean() if is_shared else guess.starts].clip(1e-3, 0.9)
        losses: list[float] = []
        for point in descend(evaluate, np.arcsin(np.sqrt(first)) * stretch):
            losses.append(point.loss)
            if len(losses) > 200 or (len(losses) > 4 and (losses[-5] - point.loss) * self._outcomes.n_shots < 0.05):
                break
        return rates_at(point.x), point.loss

    def _terms(self, rates: Rates, blocks: list[slice]) -> tuple[Array, Array, Array]:
        """The (M,) log-probabilities, the (blocks, M) factors, and the (M,) chances that a shot is not white noise."""
        table = np.outer(rates.starts, _lengths(rates.persistence)[: self._excess.shape[2]]).astype(np.float32)
        factors = (1 + np.array([self._part(block) @ table[block].ravel() for block in blocks], float)).clip(min=1e-6)
        ours = self._logs + np.log(factors).sum(axis=0) + math.log1p(-rates.white)
        logs = np.logaddexp(ours, self._outcomes.log_mixed + math.log(rates.white + 1e-300))
        return logs, factors, np.exp(ours - logs)

    def _part(self, block: slice) -> Array:
        return self._excess[:, block].reshape(len(self._excess), -1)


def _lengths(persistence: float) -> Array:
    """The chances that a burst covers one site, two, or more."""
    return np.array([1 - persistence, persistence * (1 - persistence), persistence**2])


def _blocks(starts: Array) -> list[slice]:
    """Stretches of the chain, each of which expects about the same small number of errors."""
    count = math.ceil(starts.sum() / _ERRORS_PER_BLOCK)
    edges = np.searchsorted(np.cumsum(starts), np.arange(1, count) * starts.sum() / count)
    edges = np.unique(np.r_[0, edges, len(starts)])
    return [slice(begin, end) for begin, end in zip(edges, edges[1:])]
