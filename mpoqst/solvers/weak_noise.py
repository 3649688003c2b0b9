"""How much depolarizing noise, the same on every site, the shots show, and how much they could hide."""

import math

import numpy as np

from mpoqst.measurements import POVM, ShotData
from mpoqst.operators import PurifiedState
from mpoqst.operators.purification import Depolarized
from mpoqst.solvers.base import Run, Stage
from mpoqst.solvers.maximize import Fit
from mpoqst.solvers.purified_fit import fit_purified
from mpoqst.solvers.start.purified import reshaped

# The standard errors at which `noisiest_allowed` lies, and what they cost in nats.
ALLOWED_ERRORS = 2.0
_ALLOWED_NATS = ALLOWED_ERRORS**2 / 2

_STAGE = "pure or not"
_MOST_FITS = 8


def gain_from_noise(data: ShotData, pure: PurifiedState, run: Run) -> Stage[tuple[float, PurifiedState]]:
    """The likelihood ratio, in nats, of a uniformly depolarized state to a pure one; and that state."""

    def refit(state: PurifiedState, depolarized: Depolarized) -> Stage[Fit[PurifiedState]]:
        return fit_purified(data, reshaped(state, pure.bond_dim, 1, depolarized, run.rng), run, _STAGE)

    noisy = yield from refit(pure, "uniform")
    # Noise leads past the walls of the pure loss to better minima. Starting there, the pure fit has that gain too.
    without = yield from refit(noisy.state, False)
    return (without.loss - noisy.loss) * run.team.total(data.counts.sum()), noisy.state


def noisiest_allowed(data: ShotData, fitted: PurifiedState, run: Run) -> Stage[PurifiedState]:
    """The best state under the strongest noise that the profile likelihood allows, beyond that of a fitted one."""
    n_shots, first = run.team.total(data.counts.sum()), (yield from fit_purified(data, fitted, run, _STAGE))
    pure, signal = PurifiedState(first.state.cores), 1 - first.state.site_noise[0]
    extra, allowed, rejected = 0.02 / data.n_sites, 0.0, math.inf
    for _ in range(_MOST_FITS):
        # Noise of a fixed strength on the state is the same noise on the effects.
        kept = signal * (1 - extra)
        povm = POVM.from_vectors(data.povm.vectors * np.r_[1.0, np.full(data.local_dim**2 - 1, kept)])
        fit = yield from fit_purified(ShotData(povm, data.labels, data.counts), pure, run, _STAGE)
        cost = (fit.loss - first.loss) * n_shots
        if abs(cost / _ALLOWED_NATS - 1) < 0.2:
            break
        allowed, rejected = (extra, rejected) if cost < _ALLOWED_NATS else (allowed, extra)
        if rejected == math.inf:
            extra = min(2 * extra, (1 + extra) / 2)
        else:
            extra = (allowed + rejected) / 2 if allowed else extra * (_ALLOWED_NATS / cost) ** 0.75
    return PurifiedState(fit.state.cores, np.array([1 - kept]))
