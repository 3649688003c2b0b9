"""The search among dense states: the matrix rank doubles, each fit from the one before."""

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.limits import memory_allowance
from mpoqst.operators import DenseState, State
from mpoqst.solvers.auto.contest import Contest, Entry
from mpoqst.solvers.base import Run, Stage
from mpoqst.solvers.dense.loss import DenseLoss
from mpoqst.solvers.dense.mle import fit_dense, with_white_noise
from mpoqst.solvers.maximize import Rules

_SEARCH = Rules(tolerance=1e-2, max_iterations=200)

# Nanoseconds, by the maps' own rough estimate, that one evaluation may take.
_MOST_COST = 2e8


def is_affordable(loss: DenseLoss, rank: int) -> bool:
    """Whether a dense model of this rank is quick enough to try, and has fewer parameters than there are shots."""
    effects = loss.effects
    fits = effects.cost(rank) < _MOST_COST and effects.memory(rank) < memory_allowance()
    return not loss.team.total(not fits) and (effects.dim * rank < loss.n_shots or effects.dim * rank <= 16)


def search_matrices(kept: DenseLoss, held: DenseLoss, start: State, contest: Contest, run: Run) -> Stage[None]:
    """Enter dense models, fitted to `kept`, in a contest on `held`."""

    def log_probabilities(state: DenseState) -> Array:
        return np.log(held.probabilities(state))

    def fit(state: DenseState) -> Stage[Entry[DenseState]]:
        stage = f"matrix rank {state.factor.shape[1]}" + (" and noise" if state.white_noise else "")
        steps = fit_dense(kept, state, stage, _SEARCH, lambda state: contest.score(log_probabilities(state)))
        return contest.enter(steps, log_probabilities)

    contest.order, dim = None, kept.effects.dim
    best = yield from fit(with_white_noise(start, 1, run.rng))
    latest, rank, misses = best, 1, 0
    while rank < dim - 1 and is_affordable(kept, rank := min(2 * rank, dim - 1)) and misses < (2 if dim <= 64 else 1):
        latest = yield from fit(with_white_noise(latest.state, rank, run.rng))
        gain = contest.margin(latest, best).gain
        best, misses = (latest, 0) if contest.beats(latest, best) else (best, misses + 1)
        if 5 * gain < contest.margin(contest.best, best).gain > 0:  # it will never catch up with a chain
            break
    if contest.best is best and best.state.white_noise < 0.1:
        yield from fit(DenseState(best.state.factor, best.state.levels))
