"""The stages of a likelihood fit on a chain, shared by `Likelihood` and the automatic choice."""

from typing import NamedTuple

import numpy as np

from mpoqst.diagnostics.evidence import CERTAIN, nats_needed
from mpoqst.diagnostics.fisher import weak_phase
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Depolarizing, Model
from mpoqst.models.noisy import start_near
from mpoqst.policy import POLICY
from mpoqst.solvers.likelihood.maximize import Fit, Rules, maximize
from mpoqst.solvers.likelihood.starts import persistent_start, product_start
from mpoqst.solvers.runtime.base import Run, Stage

_WARM_UP_LABELS = 2_000_000
_COLD_WEIGHT = 0.3
_ANGLES = 16


class ColdStart(NamedTuple):
    """The best pure fit found and the best depolarized one, with their losses on the same shots."""

    pure: Fit
    noisy: Fit
    n_shots: float

    @property
    def noise_gain(self) -> float:
        """By how many nats in all the noise improves on the pure state."""
        return (self.pure.loss - self.noisy.loss) * self.n_shots

    @property
    def needs_noise(self) -> bool:
        """Whether that is far more than one parameter for each site could gain by chance."""
        return self.noise_gain > nats_needed(CERTAIN, self.pure.model.n_sites)


def fit_with_phases(outcomes: Outcomes, start: Model, run: Run, stage: str, rules: Rules = Rules()) -> Stage[Fit]:
    """`maximize`, and again for each phase that a scan can improve."""
    fit = yield from maximize(outcomes, start, stage, rules)
    for _ in range(start.local_dim if start.is_free and not start.is_structured else 0):
        if (turned := best_phase(outcomes, fit.model)) is fit.model:
            break
        fit = yield from maximize(outcomes, start_near(turned, run.rng, None, **start.sizes), stage, rules)
    return fit


def best_phase(outcomes: Outcomes, model: Model) -> Model:
    """After a scan of any phase between its branches that few shots see; the same object if that gains nothing.

    The likelihood is zero at some values of such a phase, and gradient descent cannot cross them.
    """
    if not outcomes.has_shots or (direction := weak_phase(outcomes.shots, model)) is None:
        return model
    turned = [direction.turned(angle) for angle in np.linspace(0, 2 * np.pi, _ANGLES, endpoint=False)]
    logs = outcomes.summed(np.array([outcomes.counts @ each.log_probabilities(outcomes) for each in turned]))
    return turned[logs.argmax()] if logs.max() > logs[0] + 0.1 else model


def cold_start(outcomes: Outcomes, bond_dim: int, run: Run, first: Model | None = None) -> Stage[ColdStart]:
    """Find the state's basin from nothing: fit under heavy noise, let the noise fall, then drop it.

    A pure fit that is worse than the noisy one means either a mixed state or a local minimum. Further attempts
    tell which: they end once two agree.
    """
    bond_dim = min(bond_dim, POLICY.exact_bond)  # larger bonds grow out of a fit of this size
    product, sizes = product_start(outcomes), {"bond_dim": bond_dim, "kraus_dim": 1}
    # Every shot tells of every site, so a longer chain needs no more of them, and can afford fewer.
    n_rows = max(min(POLICY.warm_up_shots, _WARM_UP_LABELS // product.n_sites), 1000 * product.local_dim * bond_dim**2)
    outcomes = outcomes.sample(n_rows, run.local_rng)

    best: ColdStart | None = None
    for attempt in range(1 + POLICY.retries if bond_dim > 1 else 1):
        start, most_noise = start_near(product, run.rng, None, new_weight=_COLD_WEIGHT, **sizes), POLICY.most_noise
        if best is not None and attempt % 2:
            start = start_near(persistent_start(product, bond_dim, run.rng), run.rng, None, **sizes)
            # Noise stands in for the weak correlations that this start looks for, so it gets less than was found.
            most_noise = best.noisy.model.layers[0].strengths.mean() / 4
        elif first is not None and attempt == 0:
            start = start_near(first, run.rng, [Depolarizing], **sizes)
        limited = Depolarizing(start.noiseless, start.layers[0].strengths, most_noise)
        noisy = yield from maximize(outcomes, limited, "warm-up", Rules(1e-3 if attempt else 1e-2, 300))
        start = start_near(noisy.model, run.rng, ())
        pure = yield from fit_with_phases(outcomes, start, run, "pure state", Rules(1e-2, 500))
        agrees = best is not None and abs(pure.loss - best.pure.loss) * outcomes.n_shots < 10 + start.n_parameters
        if best is not None:
            pure, noisy = (min(*fits, key=lambda fit: fit.loss) for fits in zip((pure, noisy), best[:2]))
        best = ColdStart(pure, noisy, outcomes.n_shots)
        if agrees or not best.needs_noise:
            break
    assert best is not None
    return best


def warm_up(outcomes: Outcomes, start: Model, bond_dim: int, run: Run) -> Stage[Model]:
    """Find the basin of a unitary of this bond: fit it under heavy noise, with large random new directions."""
    outcomes = outcomes.sample(max(POLICY.warm_up_shots, 100 * outcomes.n_sites * bond_dim**2), run.local_rng)
    core = start_near(start, run.rng, (), new_weight=_COLD_WEIGHT, bond_dim=bond_dim, kraus_dim=1)
    limited = Depolarizing(core, np.full(core.n_sites, POLICY.first_noise), POLICY.most_noise)
    return (yield from maximize(outcomes, limited, f"warm-up, bond {bond_dim}", Rules(3e-2, 200))).model
