"""The search among dense states: the matrix rank doubles, each fit from the one before."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from mpoqst._support.limits import memory_allowance
from mpoqst.diagnostics.evidence import CLEAR, SIGN, nats_needed
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Model, State, WhiteNoise
from mpoqst.models.noisy import reshaped
from mpoqst.selection.candidates import Candidates
from mpoqst.solvers.likelihood.maximize import Fit, maximize
from mpoqst.solvers.runtime.base import Stage

# Nanoseconds, by the maps' own rough estimate, that one evaluation may take.
_MOST_COST = 2e8

# More white noise than this is not put to the test: without it, a fit would lose by far.
_OBVIOUS_SHARE = 0.1


def is_affordable(outcomes: Outcomes, rank: int) -> bool:
    """Whether a dense model of this rank is quick enough to try, and has fewer parameters than there are shots."""
    effects = outcomes.effects
    fits = effects.cost(rank) < _MOST_COST and effects.memory(rank) < memory_allowance()
    return not outcomes.total(not fits) and (effects.dim * rank < outcomes.n_shots or effects.dim * rank <= 16)


class MatrixSearch:
    """Adds dense models to the candidates."""

    def __init__(self, candidates: Candidates) -> None:
        self._candidates, self._dim = candidates, candidates.kept.effects.dim
        self._noise_gain = math.inf

    def search(self, starts: list[Model]) -> Stage[None]:
        """From the best start. With white noise, which the selected model loses if the shots show no sign of it."""
        candidates = self._candidates
        best = yield from candidates.fit(starts[0], [WhiteNoise], matrix_rank=1)
        for start in starts[1:]:  # from a distant start, the noise can take all the shots
            best = candidates.run.better(best, (yield from candidates.fit(start, [WhiteNoise], matrix_rank=1)))
        ranks = best.fitted.model.larger("matrix_rank", self._dim - 1)
        affordable = itertools.takewhile(lambda rank: is_affordable(candidates.kept, rank), ranks)
        best = yield from candidates.grow(best, "matrix_rank", affordable, patience=2 if self._dim <= 64 else 1)
        model = best.fitted.model
        if candidates.selected is best and model.white_part[0] < _OBVIOUS_SHARE:
            noisy, without = (yield from self._fit_whole(model)), (yield from self._fit_whole(model.noiseless))
            self._noise_gain = (without.loss - noisy.loss) * candidates.whole.n_shots
            if self._noise_gain < nats_needed(SIGN):
                yield from candidates.fit(model, ())

    def question_rank(self, is_identified: Callable[[State], bool]) -> Stage[None]:
        """A clearly mixed selected model gives way to full rank if it overstates its leading eigenvalue.

        Real noise is spread over many faint eigenvalues, none worth its parameters in predicting shots. A model that
        drops them gives their weight to the leading eigenvector, and so to the fidelity.
        """
        candidates, model = self._candidates, self._candidates.selected.fitted.model
        if not model.n_parameters or (model.sizes["matrix_rank"] == 1 and self._noise_gain < nats_needed(CLEAR)):
            return
        start = reshaped(model, candidates.run.rng, (), matrix_rank=self._dim)
        if not is_identified(start):
            return
        limited, full = (yield from self._fit_whole(model)), (yield from self._fit_whole(start))
        values, vectors = np.linalg.eigh(limited.model.matrix())
        excess = values[-1] - np.vdot(vectors[:, -1], full.model.matrix() @ vectors[:, -1]).real
        if excess > 0.5 / math.sqrt(candidates.whole.n_shots):  # the largest standard error of a probability
            # An early stop would lead back towards the limited rank.
            candidates.select((yield from candidates.fit(start, (), may_stop_early=False)))

    def _fit_whole(self, model: Model) -> Stage[Fit]:
        return self._candidates.aside(maximize(self._candidates.whole, model, "checking the selected model"))
