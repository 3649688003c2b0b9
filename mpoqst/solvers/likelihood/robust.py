"""A pure core of large bond under noise, at about the cost of a pure fit.

Shots with errors would wreck a pure fit, so the core is fitted in the mixture (1 - w) |<o|psi>|^2 + w q(o), with q a
fixed noisy chain of small bond that takes those shots. The noise is then fitted around the core, to first order.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.measurements import ShotData
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import MPS, Depolarizing, Model, WhiteNoise
from mpoqst.solvers.likelihood.first_order import FirstOrderLikelihood
from mpoqst.solvers.likelihood.maximize import Fit, Rules, maximize
from mpoqst.solvers.runtime.base import Stage, relabelled
from mpoqst.tt import cores as chain

MOST_BACKGROUND = 0.5
"""The largest w. A background that fits well would otherwise take all the shots, and leave the core no gradient."""


def against(outcomes: Outcomes, noisy: Model) -> Outcomes:
    """The outcomes with amplitudes, and with q as their background: `noisy`, with about one more error in each shot."""
    background = Depolarizing(noisy, np.full(noisy.n_sites, min(1 / noisy.n_sites, 0.2)))
    return outcomes.sharpened[0].with_background(background.log_probabilities(outcomes))


def mixture(core: Model) -> Model:
    """The start of a robust fit, for outcomes made by `against`."""
    return WhiteNoise(core, [0.6 * MOST_BACKGROUND], MOST_BACKGROUND)


def fit_core(outcomes: Outcomes, start: Model, stage: str, rules: Rules, held: Outcomes | None = None) -> Stage[Fit]:
    """Refit the core of a model, and leave its noise as it is."""
    small = MPS.from_ket(chain.truncate(start.noiseless.ket or [], 2).cores).normalized()
    steps = maximize(outcomes, Depolarizing(small, np.full(start.n_sites, 0.1)), "background", Rules(1e-1, 30))
    noisy = (yield from relabelled(steps, lambda step: step._replace(state=lambda: start))).model
    steps = maximize(against(outcomes, noisy), mixture(start.noiseless), stage, rules, held and against(held, noisy))

    def under_noise(state: Callable[[], Any]) -> Model:
        return start.with_noiseless(state().noiseless)

    fit = yield from relabelled(steps, lambda step: step._replace(state=functools.partial(under_noise, step.state)))
    return fit._replace(model=start.with_noiseless(fit.model.noiseless))


def with_fitted_noise(
    fit: Fit, kinds: Sequence[Any], outcomes: Outcomes, held: Outcomes | None = None
) -> tuple[Fit, Array]:
    """The fit's core under the noise that the shots show, and the log-probabilities of the held-out ones.

    A free core absorbs some errors of the shots that it was fitted to, and to held-out shots its own error looks like
    about as much more noise. The two sets therefore get equal weight.
    """
    both, core, n_rows = outcomes, fit.model.noiseless, len(outcomes.counts)
    if held is not None:
        parts = [
            (part.shots.labels, part.frequencies / 2 if core.is_free else part.counts) for part in (outcomes, held)
        ]
        labels, weights = map(np.concatenate, zip(*parts))
        # As many shots as would give these weights' variance.
        scale = 4 / (1 / outcomes.n_shots + 1 / held.n_shots) if core.is_free else 1
        both = Outcomes.of(outcomes.as_share(ShotData(outcomes.shots.povm, labels, weights * scale)))
    likelihood = FirstOrderLikelihood(both, core, kinds)
    logs = likelihood.log_probabilities(rates := likelihood.best_rates())
    loss = -outcomes.total(outcomes.frequencies @ logs[:n_rows])
    return fit._replace(model=likelihood.model(rates), loss=loss, final_loss=loss, is_robust=True), logs[n_rows:]
