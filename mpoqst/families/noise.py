"""The moves that change the noise around a model, which all families share."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mpoqst.diagnostics.evidence import CLEAR, LIKELY, SIGN, nats_needed
from mpoqst.diagnostics.purity import noise_profile
from mpoqst.families.base import Move, Problem, near
from mpoqst.models import (
    Bursts,
    Depolarizing,
    GateErrors,
    IntermittentBursts,
    Model,
    PauliErrors,
    Relaxation,
    Target,
    UniformDepolarizing,
    WhiteNoise,
)
from mpoqst.models.noisy import start_near
from mpoqst.policy import POLICY
from mpoqst.solvers.likelihood.first_order import KINDS
from mpoqst.solvers.likelihood.maximize import Fit, Rules, maximize
from mpoqst.solvers.likelihood.robust import MOST_EXACT_BOND, fit_core, with_background, with_fitted_noise
from mpoqst.solvers.likelihood.starts import truncated
from mpoqst.solvers.runtime.base import Stage, relabelled

_LOCAL = Depolarizing, UniformDepolarizing

# For states and for channels, in the order of trial: each kind of noise, and those innermost kinds that it replaces.
# One that replaces none goes around the others.
_REFINEMENTS: dict[int, dict[Any, tuple[Any, ...]]] = {
    1: {
        WhiteNoise: (),
        Bursts: _LOCAL,
        IntermittentBursts: (Bursts,),
        Relaxation: (),
        Depolarizing: _LOCAL,
        UniformDepolarizing: _LOCAL,
    },
    2: {
        Depolarizing: _LOCAL,
        UniformDepolarizing: _LOCAL,
        PauliErrors: _LOCAL,
        GateErrors: (*_LOCAL, PauliErrors),
        Relaxation: (),
        WhiteNoise: (),
    },
}
# The factor by which a kind multiplies the rank of a state's train.
_RANKS = {Bursts: 2, IntermittentBursts: 3}


def is_exact(model: Model, problem: Problem, most_bond: int = POLICY.exact_bond) -> bool:
    """Whether the exact likelihood of this core under local noise is affordable. Only states have a robust one."""
    outcomes = problem.outcomes
    if model.n_legs == 2 or not outcomes.has_shots:
        return True
    is_cheap = not outcomes.total(not UniformDepolarizing(model.noiseless, [0.0]).is_cheap(outcomes))
    return is_cheap or model.bond <= min(most_bond, problem.limits.max_mixed_bond_dim)


def under_noise(start: Model, problem: Problem, robust: Fit | None = None, is_rough: bool = False) -> Stage[Fit]:
    """The core under depolarizing and any white noise, exactly or to first order. `robust` is its fit, if known.

    Rough rates of first order go without their correction, since an exact fit is to follow.
    """
    core = start.noiseless
    if is_exact(start, problem):
        # The noise around a narrower core stood in for its missing links, and would leave this one no gradient.
        keeps_noise = start.noises and robust is None
        first = start if keeps_noise else UniformDepolarizing(core, [POLICY.few_errors / start.n_sites])
        kinds = Depolarizing, *[WhiteNoise] * (WhiteNoise in start.noises)
        return (yield from problem.fit(start_near(first, problem.rng, kinds)))
    if robust is None:
        rules = Rules(POLICY.tolerance, 300)
        robust = yield from fit_core(problem.outcomes, core, f"bond {core.bond}, robust", rules, problem.held)
    kinds = KINDS if core.bond <= MOST_EXACT_BOND else KINDS[:-1]
    return with_fitted_noise(robust, kinds, problem.outcomes, problem.held, {"factor": 1.0} if is_rough else None)


def against_background(model: Model, problem: Problem) -> dict[str, Any]:
    """What turns `Problem.search` into one by robust fits, whose background is this model or a narrow version of it."""
    noisy = model
    if not is_exact(model, problem):
        noisy = start_near(model.with_noiseless(truncated(model, 2)), problem.rng, None)
    return {
        "outcomes": with_background(problem.outcomes, noisy),
        "held": problem.held and with_background(problem.held, noisy),
    }


def shows_noise(core: Model, problem: Problem) -> bool:
    """Whether more shots have an error than the core's own loss of P / 2N explains, by a likelihood-ratio test.

    What its bonds leave out is about that large, and looks like noise.
    """
    own = min(shot_loss(core, problem), POLICY.few_errors)
    gains = noise_profile(problem.whole.shots, core, np.geomspace(own, 1 - 1e-3, 80))
    return gains is None or bool((gains - gains[0]).max() > nats_needed(LIKELY))


def may_be_pure(model: Model, problem: Problem) -> bool:
    """Whether all of its noise may only stand in for the error of its core."""
    if not model.noises:
        return True
    is_faint = model.n_errors < POLICY.slack * shot_loss(model.noiseless, problem)
    return is_faint and problem.outcomes.has_shots and not shows_noise(model.noiseless, problem)


def shot_loss(model: Model, problem: Problem) -> float:
    """The fidelity that the parameters of its core lose to shot noise. Shots with errors tell little."""
    return model.noiseless.n_parameters / (2 * problem.outcomes.n_shots) * math.exp(min(model.n_errors, 10))


def refinements(model: Model, problem: Problem, *only: Any) -> Iterator[Move]:
    """From the noise of this model to that of a device, one kind at a time; or just to some of those kinds."""
    label = f"{model.noiseless.description}, "
    for kind in () if only else problem.limits.noises:
        yield near(model, label + kind.name, [kind])
    for kind, replaced in _REFINEMENTS[model.n_legs].items() if model.noises else ():
        first, *others = model.noises
        if kind in model.noises or (only and kind not in only) or not _is_affordable(kind, model, problem):
            continue
        if first in replaced:
            yield near(model, label + kind.name, [kind, *others])
        elif not replaced:
            noises = sorted([*model.noises, kind], key=lambda each: each is WhiteNoise)  # outermost, it costs nothing
            yield (near if is_exact(model, problem) else _screened)(model, label + kind.name, noises)


def without_noise(model: Model) -> Move:
    """Noise also stands in for a bond that is too small, and leads past the barriers of a pure fit."""
    return near(model, f"{model.noiseless.description}, without its {model.layers[0].name}", ())


def with_faint_noise(pure: Model, problem: Problem) -> Stage[Fit | None]:
    """Under uniform noise, if the sharpest test that there is shows it: a likelihood ratio with all the data."""
    whole, rng, stage = problem.whole, problem.rng, "pure or not"
    noisy = yield from maximize(whole, start_near(pure, rng, [UniformDepolarizing]), stage)
    # Noise leads past the barriers of the pure loss to better minima. Starting there, the pure fit gains that too.
    without = yield from maximize(whole, start_near(noisy.model, rng, ()), stage)
    if (without.loss - noisy.loss) * whole.n_shots < nats_needed(SIGN):
        return None
    return (yield from problem.fit(noisy.model.with_noiseless(pure), is_patient=True))


def strongest_noise(model: Model) -> Any:
    """The (n,) chances of an error, in whichever of its layers has the highest."""
    return np.max([layer.error_rates for layer in model.layers], axis=0)


def _screened(model: Model, name: str, noises: Sequence[Any]) -> Move:
    """`near`, if this noise passes a likelihood-ratio test around the fixed core.

    The exact fit of a wide core is dear, and would beat a robust one by overfitting, whatever its noise.
    """

    def fit(problem: Problem) -> Stage[Fit | None]:
        fixed, part = model.with_noiseless(Target(model.purification or ())), problem.held or problem.outcomes
        nats = []
        for kinds in (None, noises):
            steps = maximize(part, start_near(fixed, problem.rng, kinds), name, Rules(0.1, 30))
            found = yield from relabelled(steps, lambda step: step._replace(state=lambda: model))
            nats.append(found.loss * part.n_shots)
        return (yield from near(model, name, noises).fit(problem)) if nats[0] - nats[1] > nats_needed(CLEAR) else None

    return Move(name, fit)


def _is_affordable(kind: Any, model: Model, problem: Problem) -> bool:
    if model.n_legs == 2:
        return kind is GateErrors or (
            model.bond <= POLICY.exact_bond and (kind is not PauliErrors or model.local_dim == 2)
        )
    if kind in _RANKS:
        return is_exact(model, problem) and _RANKS[kind] * model.bond**2 <= 2 * POLICY.exact_bond**2
    return is_exact(model, problem, problem.limits.max_mixed_bond_dim if kind is Relaxation else POLICY.exact_bond)
