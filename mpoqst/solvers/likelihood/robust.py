"""A pure core of large bond under noise, at about the cost of a pure fit.

Shots with errors would wreck a pure fit, so the core is fitted in the mixture (1 - w) |<o|psi>|^2 + w q(o), with q a
fixed noisy chain of small bond that takes those shots. The noise is then fitted around the core, to first order.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from mpoqst.estimate import Status
from mpoqst.measurements import ShotData
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Depolarizing, Model, WhiteNoise
from mpoqst.policy import POLICY
from mpoqst.solvers.likelihood.first_order import NEGLIGIBLE_WHITE, FirstOrderLikelihood, Rates
from mpoqst.solvers.likelihood.maximize import Fit, Rules, maximize
from mpoqst.solvers.likelihood.starts import truncated
from mpoqst.solvers.runtime.base import Stage, relabelled

# With fewer in a shot, q would take many clean shots too, and the core would overstate whatever q lacks.
_BACKGROUND_ERRORS = 3
# Up to this bond, a few exact passes over some of the shots are affordable, each of so many rows x sites x rank^2.
MOST_EXACT_BOND, _MOST_WORK = 16, 6e10
_NEGLIGIBLE_SHORTFALL = 0.015

Shared: TypeAlias = dict[str, Any] | None
"""`Run.shared`. The first fit leaves there the two results of the exact likelihood: q, and the factor on the rates."""


def with_background(outcomes: Outcomes, noisy: Model) -> Outcomes:
    """The outcomes with amplitudes, and with q as their background: `noisy`, with further errors."""
    errors = max(_BACKGROUND_ERRORS - noisy.n_errors, 1)
    background = Depolarizing(noisy, np.full(noisy.n_sites, min(errors / noisy.n_sites, POLICY.first_noise)))
    return outcomes.sharpened[0].with_background(background.log_probabilities(outcomes))


def mixture(core: Model) -> Model:
    """The start of a robust fit, for outcomes made by `with_background`."""
    return WhiteNoise(core, [POLICY.first_noise], POLICY.most_noise)


def fit_core(
    outcomes: Outcomes, start: Model, stage: str, rules: Rules, held: Outcomes | None = None, shared: Shared = None
) -> Stage[Fit]:
    """Refit the core of a model, and leave its noise as it is."""
    if not start.noiseless.n_parameters:
        return Fit(start, 0.0, Status.CONVERGED, 0.0)
    shared = {} if shared is None else shared
    if "background" not in shared:
        small = truncated(start, 2)
        steps = maximize(outcomes, Depolarizing(small, np.full(start.n_sites, 0.1)), "background", Rules(1e-1, 30))
        shared["background"] = (yield from relabelled(steps, lambda step: step._replace(state=lambda: start))).model
    noisy = shared["background"]
    outcomes, held = with_background(outcomes, noisy), held and with_background(held, noisy)
    steps = maximize(outcomes, mixture(start.noiseless), stage, rules, held)

    def under_noise(state: Callable[[], Any]) -> Model:
        return start.with_noiseless(state().noiseless)

    fit = yield from relabelled(steps, lambda step: step._replace(state=functools.partial(under_noise, step.state)))
    return fit._replace(model=start.with_noiseless(fit.model.noiseless))


def with_fitted_noise(
    fit: Fit, kinds: Sequence[Any], outcomes: Outcomes, held: Outcomes | None = None, shared: Shared = None
) -> Fit:
    """The fit's core under the noise that the shots show.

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
    logs, caveat = likelihood.log_probabilities(rates := likelihood.best_rates(kinds)), ""
    is_affordable = core.sizes["bond_dim"] <= MOST_EXACT_BOND
    shared = {} if shared is None else shared
    if "factor" in shared:
        rates = rates.times(shared["factor"])
    elif (shortfall := likelihood.shortfall(rates)) > _NEGLIGIBLE_SHORTFALL and is_affordable:
        rough, rates = rates, _rescaled(likelihood, rates, both.shots)
        shared["factor"] = max(rates.starts.sum() + rates.white - rough.white, 0) / rough.starts.sum()
    elif shortfall > 2 * _NEGLIGIBLE_SHORTFALL:
        caveat = (
            f"at this bond the noise is fitted to first order only, and it is too strong for that: a fidelity may be "
            f"too high by some {min(shortfall, 1):.0%} of itself. Use direct_fidelity with settings from plan_settings."
        )
    shared.setdefault("factor", 1.0)
    model, loss, logs = likelihood.model(rates), -outcomes.total(outcomes.frequencies @ logs[:n_rows]), logs[n_rows:]
    if held is not None and is_affordable:
        first_order, logs = logs, model.log_probabilities(held)
        loss += held.total(held.frequencies @ (first_order - logs))
    return fit._replace(model=model, loss=loss, final_loss=loss, is_robust=True, caveat=caveat, held_logs=logs)


def _rescaled(likelihood: FirstOrderLikelihood, rates: Rates, shots: ShotData) -> Rates:
    """The rates times the one factor that the exact likelihood prefers.

    To first order, two errors in a shot look like a burst or white noise, so independent errors get a second hearing.
    """
    from scipy.optimize import minimize_scalar

    work = shots.n_sites * likelihood.model(rates).white_part[1].train.rank ** 2
    part = Outcomes.of(shots.sample(int(_MOST_WORK / work)))

    def best_multiple(rates: Rates) -> tuple[float, Rates]:
        def loss(factor: float) -> float:
            return -part.total(part.counts @ likelihood.model(rates.times(factor)).log_probabilities(part))

        found = minimize_scalar(loss, bounds=(0.8, 2.0), method="bounded", options={"xatol": 0.02})
        return found.fun, rates.times(found.x)

    options = [rates]
    if rates.kind is not likelihood.kinds[0] or rates.white > NEGLIGIBLE_WHITE:
        options.insert(0, likelihood.best_rates(likelihood.kinds[:2])._replace(white=0.0))
    return min(map(best_multiple, options), key=lambda option: option[0])[1]
