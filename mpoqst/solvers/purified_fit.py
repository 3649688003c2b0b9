"""The stages of a likelihood fit over purified states, shared by `Likelihood` and the automatic choice."""

import math
from typing import NamedTuple

import numpy as np

from mpoqst.diagnostics.fisher import FIRST_DRAWS, weakest_direction
from mpoqst.measurements import ShotData
from mpoqst.operators import PurifiedState
from mpoqst.solvers.base import Run, Stage
from mpoqst.solvers.lbfgs import descend
from mpoqst.solvers.maximize import Fit, Referee, Rules, maximize
from mpoqst.solvers.purified_loss import PurifiedLoss
from mpoqst.solvers.start.purified import persistent_start, product_start, reshaped

# Larger bonds grow out of a fit of this size.
COLD_BOND = 4

_WARM_UP_SHOTS = 30_000
_WARM_UP_NOISE = 0.5
_COLD_WEIGHT = 0.3
_ATTEMPTS = 4
_ANGLES = 16


class ColdStart(NamedTuple):
    """The best pure fit found and the best depolarized one, with their losses on the same shots."""

    pure: Fit[PurifiedState]
    noisy: Fit[PurifiedState]
    n_shots: float

    @property
    def noise_gain(self) -> float:
        """By how many nats in all the noise improves on the pure state."""
        return (self.pure.loss - self.noisy.loss) * self.n_shots

    @property
    def needs_noise(self) -> bool:
        """Whether that is far more than one parameter for each site could gain by chance."""
        return self.noise_gain > 20 + 2 * self.pure.state.n_sites


def fit_purified(
    data: ShotData,
    start: PurifiedState,
    run: Run,
    stage: str,
    rules: Rules = Rules(),
    referee: Referee[PurifiedState] | None = None,
    max_noise: float = 1.0,
    hedge: float = 0.0,
) -> Stage[Fit[PurifiedState]]:
    """Maximize the likelihood within the family of `start`."""
    loss = PurifiedLoss(data, start, run.team, max_noise, hedge)
    points = descend(loss, loss.pack(start))
    return maximize(points, loss.unpack, loss.n_shots, start.n_parameters, stage, rules, referee)


def fit_with_phases(
    data: ShotData, start: PurifiedState, run: Run, stage: str, rules: Rules = Rules(), hedge: float = 0.0
) -> Stage[Fit[PurifiedState]]:
    """`fit_purified`, and then a search around the circle for each phase between branches that few shots see.

    Every such shot forbids one value of the phase, so the loss has walls there that no descent can cross.
    """
    fit = yield from fit_purified(data, start, run, stage, rules, hedge=hedge)
    for _ in range(data.local_dim):
        direction = weakest_direction(data, fit.state, team=run.team, most_draws=FIRST_DRAWS)
        if direction is None or not direction.is_hidden:
            break
        loss = PurifiedLoss(data, direction.state, run.team)
        turned = [direction.turned(angle) for angle in np.linspace(0, 2 * np.pi, _ANGLES, endpoint=False)]
        logs = run.team.sum(np.array([data.counts @ loss.log_probabilities(loss.pack(state)) for state in turned]))
        if logs.max() < logs[0] + 0.1:
            break
        start = reshaped(turned[logs.argmax()], start.bond_dim, start.kraus_dim, start.depolarized, run.rng)
        fit = yield from fit_purified(data, start, run, stage, rules, hedge=hedge)
    return fit


def cold_start(data: ShotData, bond_dim: int, run: Run, first: PurifiedState | None = None) -> Stage[ColdStart]:
    """Find the state's basin from nothing: fit under heavy noise, let the noise fall, then drop it.

    A pure fit that is worse than the noisy one means either a mixed state or a local minimum. Further attempts
    tell which: they end once two agree.
    """
    bond_dim = min(bond_dim, COLD_BOND)
    product = product_start(data, run.team)
    n_rows = math.ceil(max(_WARM_UP_SHOTS, 50 * data.n_sites * data.local_dim * bond_dim**2) / run.team.size)
    if len(data.labels) > 1.5 * n_rows:
        data = data.rows(run.local_rng.choice(len(data.labels), n_rows, replace=False))
    n_shots = run.team.total(data.counts.sum())

    best = None
    for attempt in range(_ATTEMPTS if bond_dim > 1 else 1):
        start = reshaped(product, bond_dim, 1, True, run.rng, _COLD_WEIGHT)
        if attempt % 2:
            start = reshaped(persistent_start(product, bond_dim, run.rng), bond_dim, 1, True, run.rng)
        elif first is not None and attempt == 0:
            start = reshaped(first, bond_dim, 1, True, run.rng)
        rules = Rules(tolerance=1e-3 if attempt else 1e-2, max_iterations=300)
        noisy = yield from fit_purified(data, start, run, "warm-up", rules, max_noise=_WARM_UP_NOISE)
        start = reshaped(noisy.state, bond_dim, 1, False, run.rng)
        pure = yield from fit_with_phases(data, start, run, "pure state", Rules(1e-2, 500))
        agrees = best is not None and abs(pure.loss - best.pure.loss) * n_shots < 10 + start.n_parameters
        if best is not None:
            pure, noisy = (min(*fits, key=lambda fit: fit.loss) for fits in zip((pure, noisy), best[:2]))
        best = ColdStart(pure, noisy, n_shots)
        if agrees or not best.needs_noise:
            break
    assert best is not None
    return best
