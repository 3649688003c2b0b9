"""How much coherence the shots show between two branches of a state, where only a few of them can show it.

A model can give up the coherence of a GHZ state at the price of those few shots, and gain more on all the others: a
fully dephased chain describes correlated bit flips well. No average over short strings then disagrees with it.

The branches are those of a reference, a pure core under noise that cannot dephase them. Turning their relative phase
by t changes its probability of a shot, and any state's overlap with its core, as

    mean * (1 + visibility * cos(t - phase))
"""

from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.diagnostics.effort import ENTRIES
from mpoqst.diagnostics.evidence import CLEAR, LIKELY, NEGLIGIBLE, nats_needed
from mpoqst.diagnostics.fisher import simulated, weak_phase
from mpoqst.estimate import FitWarning
from mpoqst.measurements import ShotData
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Model
from mpoqst.models.overlaps import trace_product

_QUARTER_TURNS = np.array([1, 1j, -1, -1j])
_VISIBILITIES, _PHASES = np.linspace(0, 1, 51), np.exp(2j * np.pi * np.arange(64) / 64)
# A visibility that could be higher by this much is not identified, and a reference with less has no branches.
_OPEN = 0.3
# A shot tells of the phase if that changes its probability by this share.
_TELLING = 0.5


class Coherence(NamedTuple):
    """The visibility of one hidden phase, by the shots that tell of it."""

    turned: list[Model]
    """The reference, turned by each quarter."""
    nats: Array
    """By how much each of `_VISIBILITIES` is less likely than the best."""
    has_one_phase: bool
    """Whether the shots rule out every phase that is far from the reference's. One setting can leave two."""

    @classmethod
    def of(cls, outcomes: Outcomes, reference: Model) -> "Coherence | None":
        """None if the reference has no phase that is much harder to see than the others."""
        if (direction := weak_phase(outcomes.shots, reference)) is None:
            return None
        turned = [direction.turned(angle) for angle in np.angle(_QUARTER_TURNS)]
        if (own := _visibility(reference, turned)) < _OPEN:
            return None
        swings = _shot_swings(outcomes, turned) / own
        # The reference is not quite right, so the many shots that it changes slightly would mislead.
        rows = np.flatnonzero(np.abs(swings) > _TELLING)[: ENTRIES // len(_PHASES)]
        rows = _in_telling_settings(outcomes.shots, rows, [model.noiseless for model in turned])
        cosines, counts = np.outer(_PHASES, swings[rows]).real.astype(np.float32), outcomes.counts[rows]
        table = [np.log((1 + visibility * cosines).clip(min=1e-2)) @ counts for visibility in _VISIBILITIES.tolist()]
        logs = outcomes.summed(np.array(table))
        by_phase, is_far = logs[np.abs(_VISIBILITIES - own).argmin()], _PHASES.real < 1 - 2 * _OPEN
        has_one_phase = by_phase[~is_far].max() - by_phase[is_far].max() > nats_needed(CLEAR)
        return cls(turned, logs.max() - logs.max(axis=1), bool(has_one_phase))

    def allows(self, model: Model) -> bool:
        """Whether the shots leave room for this model's visibility."""
        # A fidelity moves by half as much as the visibility.
        is_near = np.abs(_VISIBILITIES - min(_visibility(model, self.turned), 1)) <= 2 * NEGLIGIBLE
        return bool(self.nats[is_near].min() < nats_needed(CLEAR))

    def check(self, model: Model) -> FitWarning | None:
        """Whether the model has another coherence than the shots show, or has given up one that they hardly see."""
        visibility, most = _visibility(model, self.turned), _VISIBILITIES[self.nats < nats_needed(LIKELY)].max()
        if not self.allows(model):
            code, shown = "underfit", f"show a visibility of {_VISIBILITIES[self.nats.argmin()]:.2f}"
        elif most > visibility + _OPEN:
            code, shown = "unidentified", f"leave room for a visibility of {most:.2f}"
        else:
            return None
        return FitWarning(
            code,
            f"the state has branches, as in GHZ, and the few shots that see their coherence {shown}, where the model "
            f"has {visibility:.2f}. Fidelity and purity cannot be trusted. Use direct_fidelity, or measure settings "
            "from plan_settings(target, ...).",
        )


def _in_telling_settings(shots: ShotData, rows: Array, cores: list[Model]) -> Array:
    """Those of the rows whose setting shows the phase in any outcome. In others, an unlikely one only seems to."""
    rng = np.random.default_rng(0)
    for _ in range(2):
        if len(rows):
            drawn = simulated(cores[0], shots.povm, shots.labels[rows], rng)
            rows = rows[np.abs(_shot_swings(drawn, cores)) > _TELLING]
    return rows


def _shot_swings(outcomes: Outcomes, turned: list[Model]) -> Array:
    logs = np.array([model.log_probabilities(outcomes) for model in turned])
    return _swing(np.exp(logs - logs.max(axis=0)))


def _visibility(state: Model, turned: list[Model]) -> float:
    return float(abs(_swing(np.array([trace_product(state, model.noiseless) for model in turned]))))


def _swing(values: Array) -> Array:
    """visibility * exp(i phase), from the values at the quarter turns along the first axis."""
    return 2 * (_QUARTER_TURNS @ values) / (values.sum(axis=0) + 1e-300)
