"""The fidelity from planned Pauli settings, by importance weights.

A shot's classical shadow of the target, times uniform(s) / q(s), is unbiased if its setting s was drawn from q. The
data does not record q, so it is fitted as a mixture (see `measurements.design.density`) and then tested against the
settings. The sum over shots is divided by what the target itself would give in the same settings, which cancels most
of the luck of the draw.
"""

import math

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.diagnostics.fidelity.limits import declined, judged, too_noisy
from mpoqst.diagnostics.sampling_error import error_on_target
from mpoqst.diagnostics.shadows import Measured
from mpoqst.measurements import ShotData
from mpoqst.measurements.design.density import PlanDensity, fitted_shares
from mpoqst.models import State
from mpoqst.tt import ProductVectors

# Stricter than for other settings: an error this large comes from a few heavy weights, and is itself uncertain.
_LARGEST_ERROR = 0.1
_FEWEST_SETTINGS = 50
_SCREENED_SETTINGS = 300
# Nats by which the mixture must beat uniform settings; chance gives that once in 20,000 times.
_EVIDENCE = 10.0
# Operations to spend on densities. Beyond that a random part of the settings is used, with its larger error.
_WORK = 3e10
# Shadows reach 3^n, which must fit in a float.
_MOST_QUBITS = 600

_OTHER_DENSITY = (
    "the settings favour the target's strings, but were not drawn as `plan_settings` draws them for this target, so "
    "their weights are unknown; measure all the settings of one plan, with its repeats, and equally often"
)


def planned_fidelity(data: ShotData, target: State, truncation: float) -> Measured | None:
    """The fidelity, or None unless the data has many Pauli settings that favour the target's heavy strings."""
    if data.povm.pauli_readout is None or data.n_settings < _FEWEST_SETTINGS or data.n_sites > _MOST_QUBITS:
        return None
    density = PlanDensity(target)
    affordable = max(int(_WORK / density.cost), 2 * _FEWEST_SETTINGS)
    screened = _some_settings(data, min(_SCREENED_SETTINGS, affordable // 2))
    weighted = _Weighted(screened, density)
    if weighted.evidence < _EVIDENCE:
        return None
    used = _some_settings(data, affordable)
    # A few settings suffice to refuse a target whose variance is far too large.
    if (floor := weighted.error_if_mixed(1) * math.sqrt(screened.n_settings / used.n_settings)) > 2 * _LARGEST_ERROR:
        return declined(too_noisy(floor))
    return _estimate(used, _Weighted(used, density), target, truncation)


class _Weighted:
    """The distinct settings of some data under the fitted density q. Arrays have one entry for each, (G,)."""

    def __init__(self, data: ShotData, density: PlanDensity) -> None:
        self._density, self._settings = density, data.setting_groups[0]
        self.shots = data.setting_shots
        self._log_ratios = density.log_ratios(self._settings)
        self._shares = fitted_shares(self._log_ratios, self.shots)[0]
        self.evidence = fitted_shares(self._log_ratios, np.ones(len(self.shots)))[1]
        log_density = np.logaddexp.reduce(self._log_ratios + np.log(np.maximum(self._shares, 1e-300)), axis=1)
        # A setting with several times the usual shots was drawn several times, if its chance makes that likely.
        multiples = self.shots / np.median(self.shots)
        expected = np.exp(log_density - data.n_sites * math.log(3)) * multiples.sum()
        self.draws = np.where(expected > 0.01, np.maximum(multiples, 1), 1)
        log_density += math.log(self.shots @ np.exp(self._log_ratios[:, 1] - log_density) / self.shots.sum() + 1e-100)
        self.weights = np.exp(-log_density)
        self.target_means = np.exp(self._log_ratios[:, 1] - log_density)
        effects = data.povm.for_sites(data.n_sites)
        self.duals = np.linalg.pinv(effects, 1e-6).swapaxes(2, 3) * [1, 3, 3, 3]
        moments = np.einsum("nso,nsoi->nsi", effects[..., 0] / math.sqrt(2), self.duals**2)
        self._squares = np.exp(np.minimum(density.log_weighted_squares(self._settings, moments) - 2 * log_density, 400))

    def is_explained(self) -> bool:
        """Whether q describes the settings. Unequal shots weight the draws, and leave fewer effective ones."""
        effective = self.shots * self.shots.sum() / (self.shots**2 / self.draws).sum()
        if not self._density.explains(self._settings, effective, self._log_ratios, self._shares):
            return False
        return self._density.shows_strings_fairly(self._settings, self.shots * self.target_means, self.draws)

    def error_if_mixed(self, fidelity: float) -> float:
        """The shot noise if mean squares were those of the maximally mixed state, which count even rare outcomes."""
        variances = np.maximum(self._squares - (fidelity * self.target_means) ** 2, 0)
        return math.sqrt(self.shots @ variances) / float(self.shots.sum())


def _estimate(data: ShotData, weighted: _Weighted, target: State, truncation: float) -> Measured:
    if (floor := weighted.error_if_mixed(1)) > _LARGEST_ERROR:
        return declined(too_noisy(floor))
    group, total, shots, draws = data.setting_groups[1], data.counts.sum(), weighted.shots, weighted.draws
    alphabets = weighted.duals.reshape(data.alphabets.shape)

    def values(labels: Array, settings: Array) -> Array:
        return ProductVectors(alphabets, labels).evaluate(target.stack) * weighted.weights[settings]

    floor = max(floor, error_on_target(data, target, values, target.train.rank))
    if floor > _LARGEST_ERROR:
        return declined(too_noisy(floor))
    if not weighted.is_explained():
        return declined(_OTHER_DENSITY)
    seen = values(data.labels, group)
    value = data.counts @ seen / total
    residuals = seen - value * weighted.target_means[group]
    sums = np.bincount(group, data.counts * residuals)
    within = np.bincount(group, data.counts * residuals**2) - sums**2 / shots
    # Each draw of a setting is one unit, however many shots it has.
    variance = (sums**2 / draws + (1 - 1 / draws) * within).sum() + np.abs(seen).max() ** 2
    floor = max(floor, weighted.error_if_mixed(min(abs(value), 1)))
    return judged(value, max(math.sqrt(variance) / total, floor), truncation, _LARGEST_ERROR)


def _some_settings(data: ShotData, count: int) -> ShotData:
    if data.n_settings <= count:
        return data
    return data.rows((np.random.default_rng(0).permutation(data.n_settings) < count)[data.setting_groups[1]])
