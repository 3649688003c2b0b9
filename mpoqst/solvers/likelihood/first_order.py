"""The noise around a fixed pure core, at about the cost of the core alone.

The exact likelihood of a noisy chain costs bond^4. Here a shot has at most one burst of errors, so that with the
ratios of `error_ratios` its probability is that in the core times

    1 + sum over bursts of rate * (ratio - 1)

Most errors go unseen in any one setting. The rates come out too low only by about the chance of seeing one in a shot.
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
from mpoqst.policy import POLICY
from mpoqst.solvers.likelihood.lbfgs import Point, descend
from mpoqst.solvers.likelihood.starts import perturbed

KINDS = UniformDepolarizing, Depolarizing, Bursts
"""The noise that can be fitted this way, from the smallest. White noise is always fitted beside it."""

_LONGEST = 3
_PERTURBATION = 1e-3
NEGLIGIBLE_WHITE = 1e-3


class Rates(NamedTuple):
    """The (n,) chances that a burst starts, its persistence, and the share of white noise."""

    kind: Any
    starts: Array
    persistence: float
    white: float

    def times(self, factor: float) -> "Rates":
        return self._replace(starts=(factor * self.starts).clip(max=1))


class FirstOrderLikelihood:
    """The likelihood of `Rates` around one core. Readout errors count as depolarizing, and are taken out again."""

    def __init__(self, outcomes: Outcomes, core: Model, kinds: Sequence[Any]) -> None:
        (self._outcomes, self._contrast), self._core, self.kinds = outcomes.sharpened, core, kinds
        # The ratio of a shot that the core forbids would be 0 / 0.
        core = perturbed(core, _PERTURBATION, np.random.default_rng(0))
        self._excess = error_ratios(self._outcomes.shots, core.ket or [], _LONGEST if Bursts in kinds else 1)
        self._excess -= 1
        self._logs = core.log_probabilities(self._outcomes)

    def best_rates(self, kinds: Sequence[Any]) -> Rates:
        """Of the smallest kind that no larger one clearly improves on."""
        n = self._core.n_sites
        guess = Rates(UniformDepolarizing, 1 - self._contrast * (1 - POLICY.few_errors / max(n, 2)), 0.0, 0.0)
        fits, sizes = [self._fitted(guess, kind) for kind in kinds], dict(zip(KINDS, (1, n, n + 1)))
        best, least = fits[0]
        for fit, loss in fits[1:]:
            if least - loss > nats_needed(CLEAR, max(sizes[fit.kind] - sizes[best.kind], 1)):
                best, least = fit, loss
        return best

    def model(self, rates: Rates) -> Model:
        """The core under exactly this noise."""
        starts = (1 - (1 - rates.starts) / self._contrast).clip(0, 1)
        strengths = {
            UniformDepolarizing: [starts.mean()],
            Depolarizing: starts,
            Bursts: [*starts, rates.persistence, 0, 0],
        }
        noisy = rates.kind(self._core, strengths[rates.kind])
        return WhiteNoise(noisy, [rates.white]) if rates.white > NEGLIGIBLE_WHITE else noisy

    def log_probabilities(self, rates: Rates) -> Array:
        """(M,)."""
        return self._terms(rates)[0]

    def shortfall(self, rates: Rates) -> float:
        """Roughly by how many errors in a shot the rates are too low: their sum times the chance of seeing one."""
        seen = self._outcomes.frequencies @ (-self._excess[:, :, 0]).clip(min=0) @ rates.starts
        return float(rates.starts.sum() * self._outcomes.total(seen))

    def _fitted(self, guess: Rates, kind: Any) -> tuple[Rates, float]:
        """The parameters are angles, as for `Noisy`."""
        n, frequencies = len(guess.starts), self._outcomes.frequencies
        is_shared, longest = kind is UniformDepolarizing, self._excess.shape[2]
        stretch = np.r_[0.5, 1, [math.sqrt(n)] if is_shared else np.ones(n)]

        def rates_at(x: Array) -> Rates:
            persistence, white, *starts = np.sin(x / stretch) ** 2
            return Rates(kind, np.resize(starts, n), persistence * (kind is Bursts), min(white, 1 - 1e-12))

        def evaluate(x: Array) -> Point:
            rates = rates_at(x)
            logs, factors, not_white = self._terms(rates)
            weights = (frequencies * not_white / factors).astype(np.float32)
            by_table = np.tensordot(weights, self._excess, 1)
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
        return rates_at(point.x), point.loss * self._outcomes.n_shots

    def _terms(self, rates: Rates) -> tuple[Array, Array, Array]:
        """For each shot: its log-probability, the factor on the core's, and the chance that it is not white noise."""
        table = np.outer(rates.starts, _lengths(rates.persistence)[: self._excess.shape[2]]).astype(np.float32)
        factors = (1 + np.tensordot(self._excess, table, 2).astype(float)).clip(min=1e-6)
        ours = self._logs + np.log(factors) + math.log1p(-rates.white)
        logs = np.logaddexp(ours, self._outcomes.log_mixed + math.log(rates.white + 1e-300))
        return logs, factors, np.exp(ours - logs)


def _lengths(persistence: float) -> Array:
    """The chances that a burst covers one site, two, or more."""
    return np.array([1 - persistence, persistence * (1 - persistence), persistence**2])
