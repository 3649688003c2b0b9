"""The search among dense states: the matrix rank doubles, each fit from the one before."""

import math
from collections.abc import Callable

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.limits import memory_allowance
from mpoqst.operators import DenseState, State
from mpoqst.solvers.auto.contest import SIGN_OF_NOISE, Contest, Entry
from mpoqst.solvers.base import Run, Stage
from mpoqst.solvers.dense.loss import DenseLoss
from mpoqst.solvers.dense.mle import fit_dense, widened_factor, with_white_noise
from mpoqst.solvers.maximize import Fit, Rules

_SEARCH = Rules(tolerance=1e-2, max_iterations=200)

# Nanoseconds, by the maps' own rough estimate, that one evaluation may take.
_MOST_COST = 2e8

# In nats; three standard errors.
_CLEAR_NOISE = 4.5


def is_affordable(loss: DenseLoss, rank: int) -> bool:
    """Whether a dense model of this rank is quick enough to try, and has fewer parameters than there are shots."""
    effects = loss.effects
    fits = effects.cost(rank) < _MOST_COST and effects.memory(rank) < memory_allowance()
    return not loss.team.total(not fits) and (effects.dim * rank < loss.n_shots or effects.dim * rank <= 16)


class MatrixSearch:
    """Enters dense models, fitted to `kept`, in a contest on `held`. `whole` has the shots of both."""

    def __init__(self, whole: DenseLoss, kept: DenseLoss, held: DenseLoss, contest: Contest, run: Run) -> None:
        self._whole, self._kept, self._held = whole, kept, held
        self._contest, self._run = contest, run
        self._noise_gain = math.inf

    def search(self, start: State) -> Stage[None]:
        """With white noise, which the winner loses if the shots show no sign of it."""
        contest, dim = self._contest, self._kept.effects.dim
        contest.order = None
        best = yield from self._fit(with_white_noise(start, 1, self._run.rng))
        latest, rank, misses, most_misses = best, 1, 0, 2 if dim <= 64 else 1
        while rank < dim - 1 and is_affordable(self._kept, rank := min(2 * rank, dim - 1)) and misses < most_misses:
            latest = yield from self._fit(with_white_noise(latest.state, rank, self._run.rng))
            gain = contest.margin(latest, best).gain
            best, misses = (latest, 0) if contest.beats(latest, best) else (best, misses + 1)
            if 5 * gain < contest.margin(contest.best, best).gain > 0:  # it will never catch up with a chain
                break
        if contest.best is best and best.state.white_noise < 0.1:
            bare = DenseState(best.state.factor, best.state.levels)
            noisy, without = (yield from self._fit_whole(best.state)), (yield from self._fit_whole(bare))
            self._noise_gain = (without.loss - noisy.loss) * self._whole.n_shots
            if self._noise_gain < SIGN_OF_NOISE:
                yield from self._fit(bare)

    def question_rank(self, is_identified: Callable[[State], bool]) -> Stage[None]:
        """A clearly mixed champion gives way to full rank if it overstates its leading eigenvalue.

        Real noise is spread over many faint eigenvalues, none worth its parameters in predicting shots. A model that
        drops them gives their weight to the leading eigenvector, and so to the fidelity.
        """
        champion, dim = self._contest.best.state, self._kept.effects.dim
        if not champion.n_parameters or (champion.factor.shape[1] == 1 and self._noise_gain < _CLEAR_NOISE):
            return
        start = DenseState(widened_factor(champion, dim, self._run.rng), champion.levels)
        if not is_identified(start):
            return
        limited, full = (yield from self._fit_whole(champion)), (yield from self._fit_whole(start))
        values, vectors = np.linalg.eigh(limited.state.matrix())
        excess = values[-1] - np.vdot(vectors[:, -1], full.state.matrix() @ vectors[:, -1]).real
        if excess > 0.5 / math.sqrt(self._whole.n_shots):  # the largest standard error that a probability can have
            # No early stop, which would lead back towards the champion.
            steps = fit_dense(self._kept, start, "full rank", _SEARCH)
            self._contest.crown((yield from self._contest.enter(steps, self._held_logs)))

    def _fit(self, state: DenseState) -> Stage[Entry[DenseState]]:
        stage = f"matrix rank {state.factor.shape[1]}" + (" and noise" if state.white_noise else "")
        steps = fit_dense(self._kept, state, stage, _SEARCH, lambda state: self._contest.score(self._held_logs(state)))
        return self._contest.enter(steps, self._held_logs)

    def _fit_whole(self, state: DenseState) -> Stage[Fit[DenseState]]:
        return self._contest.aside(fit_dense(self._whole, state, "checking the winner"))

    def _held_logs(self, state: DenseState) -> Array:
        return np.log(self._held.probabilities(state))
