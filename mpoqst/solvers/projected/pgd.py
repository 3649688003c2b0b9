"""Projected gradient descent with TT-SVD, and its stochastic form (Qin et al., section 4)."""

import abc
import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import project_to_simplex
from mpoqst._support.errors import InputError
from mpoqst.estimate import Status
from mpoqst.measurements import Counts, GlobalData, ShotData
from mpoqst.models import DenseFactor, State, TrainState
from mpoqst.models.state import require_matrix_memory
from mpoqst.solvers.completion.least_squares import with_unit_trace
from mpoqst.solvers.completion.starts import random_train
from mpoqst.solvers.projected.loss import POVMLoss, ProductLoss
from mpoqst.solvers.runtime.base import Run, Solver, Stage, Step, Steps, one_of
from mpoqst.solvers.runtime.candidate import Candidate, HeldOut
from mpoqst.tt import TangentSpace, TensorTrain
from mpoqst.tt.cores import feasible_ranks

_PATIENCE = 15


Iterate = Candidate[TensorTrain]


@dataclass(frozen=True)
class _Projected(Solver):
    rank: int | None = None
    """The rank of the MPO. By default it doubles while held-out shots are predicted better."""
    _: KW_ONLY
    max_rank: int = 16
    """The limit of that growth."""
    start: str = one_of("auto", "spectral", "product", "random")
    """Used without `init`. "random" is a random MPDO; "auto" is the better of the other two."""
    step: float | None = None
    """A fixed step, in units that make it the paper's mu / 2^n for the local SIC-POVM."""
    decay: float = 1.0
    """The factor on the step after each iteration or epoch; the paper's is 0.9."""
    held_out: float = 0.1
    """The share of the shots that picks the best iterate. With 0 the last one is returned, as in the paper."""
    physical: bool = False
    """Project the result onto positive matrices. Small systems only."""
    sketch_rank: int | None = None
    """How much of the gradient the TT-SVD sees; by default 4 rank, up to rank + 16. At d^n it is exact."""
    tolerance: float = 1e-5
    """Stop when a step changes the train by less than this share of its norm."""

    _accepts = (ShotData, GlobalData)
    _refits_from_estimate = False

    @abc.abstractmethod
    def _iterates(self, loss: POVMLoss, train: TensorTrain, whitening: float, run: Run) -> Iterator[TensorTrain]:
        """The algorithm itself, up to its limit of iterations."""

    def _whitenings(self, data: Counts) -> tuple[float, ...]:
        return (0.0,)

    def _check_size(self, n_sites: int, local_dim: int) -> None:
        if self.physical:
            require_matrix_memory(n_sites, local_dim)
        if self.rank is None and not self.held_out:
            raise InputError("the rank is chosen on held-out shots; give rank, or a held_out above 0")

    def _steps(self, data: Counts, run: Run) -> Steps:
        if isinstance(data, ShotData):
            ProductLoss.require_product(data)
        kept, held = data.split(self.held_out, run.rng) if self.held_out else (data, data)
        held_loss = POVMLoss.of(held, 1, 1, run.rng)
        rank, candidates = self.rank or min(2, self.max_rank), list[Iterate]()
        best: tuple[Iterate, Status] | None = None
        while True:
            loss = POVMLoss.of(kept, rank, self.sketch_rank or min(4 * rank, rank + 16), run.rng)
            scored = functools.partial(_scored, held_loss, rank)
            starts = ([] if best is None else [best[0].fitted]) + self._starts(loss, data, rank, run)
            point, status = functools.reduce(run.better, map(scored, starts)), Status.CONVERGED
            for whitening in self._whitenings(data):
                point, ending = yield from self._descend(loss, scored, point, whitening, run)
                status = ending or status
            candidates.append(point)
            if has_improved := best is None or run.prefers(point, best[0]):
                best = point, status
            assert best is not None
            if self.rank is not None:
                break
            run.list_models(candidates, best[0])
            if rank >= self.max_rank or (not has_improved and rank > 4):
                break
            rank = min(2 * rank, self.max_rank)
        yield self._step(best[0], "done")
        _warn_if_outcomes_never_repeat(loss, run)
        return best[1]

    def _starts(self, loss: POVMLoss, data: Counts, rank: int, run: Run) -> list[TensorTrain]:
        if run.init is not None:
            trains = [run.init.train.round(rank)]
        elif self.start == "random":
            trains = [random_train(data.n_sites, data.local_dim, rank, run.rng)]
        else:
            is_spectral = self.start == "spectral" or (self.start == "auto" and self.held_out > 0)
            trains = [loss.product_start()] if self.start != "spectral" else []
            trains += [loss.spectral_start()] if is_spectral else []
        projected = []
        for train in trains:
            with contextlib.suppress(FloatingPointError):
                projected.append(self._projected(train))
        return projected or [loss.product_start()]

    def _projected(self, train: TensorTrain) -> TensorTrain:
        """With unit trace. Dividing by it, as the paper does, would make the automatic step unstable."""
        state = TrainState(train)
        if self.step is None and -700 < train.log_norm() < 7:
            state = TrainState(with_unit_trace(TangentSpace.at(train)).train)
        sign, log_trace = state.log_trace()
        if sign <= 0 or not state.train.log_norm() - log_trace < 7:
            raise FloatingPointError
        return state.normalized().train

    def _descend(
        self, loss: POVMLoss, scored: Callable[[TensorTrain], Iterate], best: Iterate, whitening: float, run: Run
    ) -> Stage[tuple[Iterate, Status | None]]:
        """The best iterate, and why the descent ended. An automatic preconditioner that diverges changes nothing."""
        stage, previous, waited = best.description.removeprefix("MPO, "), best.fitted, 0
        yield self._step(best, stage)
        try:
            for train in self._iterates(loss, best.fitted, whitening, run):
                point = scored(train)
                best, waited = (point, 0) if not self.held_out or run.prefers(point, best) else (best, waited + 1)
                yield self._step(best, stage)._replace(loss=point.score)
                if waited >= _PATIENCE or train.distance(previous, relative=True) < self.tolerance:
                    return best, Status.CONVERGED
                previous = train
        except FloatingPointError:
            return best, Status.DIVERGED if whitening == 0 or self.step else None
        return best, Status.MAX_ITERATIONS

    def _step(self, point: Iterate, stage: str) -> Step:
        return Step(point.score, functools.partial(_physical if self.physical else TrainState, point.fitted), stage)

    def _held_to(self, state: State) -> Solver:
        return replace(self, rank=self.rank or min(state.train.rank, self.max_rank))


@dataclass(frozen=True)
class PGD(_Projected):
    """Projected gradient descent on the frequencies of a POVM, with TT-SVD and unit trace after each step."""

    _: KW_ONLY
    precondition: float | str = field(default="auto", metadata={"options": ("auto",), "or_type": (int, float)})
    """The gradient is multiplied by (A*A)^-precondition: 0 is the paper's, 1 the dual frame. "auto" goes on from 0
    to 1/2 and 1 for as long as held-out shots gain."""
    max_iterations: int = 300
    """The limit for each rank and preconditioner."""

    def _whitenings(self, data: Counts) -> tuple[float, ...]:
        if self.precondition != "auto":
            return (checks.number("precondition", self.precondition, 0, 1),)
        return (0.0, 0.5, 1.0) if self.held_out and self.step is None and isinstance(data, ShotData) else (0.0,)

    def _iterates(self, loss: POVMLoss, train: TensorTrain, whitening: float, run: Run) -> Iterator[TensorTrain]:
        length = self.step or loss.safe_step(whitening) * (1 - 0.7 * whitening)
        for iteration in range(self.max_iterations):
            train = self._projected(loss.step(train, length * self.decay**iteration, whitening))
            yield train


@dataclass(frozen=True)
class PSGD(_Projected):
    """PGD on minibatches. Each epoch takes every outcome that was seen, and then some that were not."""

    _: KW_ONLY
    batch_size: int | None = None
    """By default an eighth of an epoch; the paper's is 32."""
    epoch_size: int | None = None
    """By default twice the outcomes seen, and at least the paper's 10 d^2 n rank^2."""
    max_epochs: int = 200
    """The limit for each rank."""

    def _iterates(self, loss: POVMLoss, train: TensorTrain, whitening: float, run: Run) -> Iterator[TensorTrain]:
        size = self.epoch_size or max(2 * len(loss.counts), 10 * train.mode * train.n_sites * (self.rank or 4) ** 2)
        for epoch in range(self.max_epochs):
            # With the automatic step, unseen outcomes are weighted to stand for all of their kind.
            outcomes, frequencies, weights = loss.epoch(size, self.step is None, run.rng)
            n_batches = math.ceil(len(outcomes) / self.batch_size) if self.batch_size else min(8, len(outcomes))
            length = (self.step or 2 * loss.safe_step(0.0) * min(1, n_batches / 4)) * self.decay**epoch
            for rows in np.array_split(run.rng.permutation(len(outcomes)), n_batches):
                train = self._projected(
                    loss.batch_step(train, outcomes[rows], frequencies[rows], length * weights[rows])
                )
            yield train


def _scored(held: POVMLoss, rank: int, train: TensorTrain) -> Iterate:
    """With the parameters of all trains of this rank, so that a start of lower rank has no advantage."""
    ranks = feasible_ranks(train.n_sites, train.mode, rank)
    n_parameters = sum((left * train.mode - right) * right for left, right in zip(ranks, ranks[1:]))
    return Candidate(train, f"MPO, rank {rank}", n_parameters, HeldOut("risk", held.counts), held.risks(train))


def _physical(train: TensorTrain) -> State:
    state = TrainState(train)
    values, vectors = np.linalg.eigh(state.matrix())
    return DenseFactor.from_spectrum(project_to_simplex(values), vectors, state.local_dim)


def _warn_if_outcomes_never_repeat(loss: POVMLoss, run: Run) -> None:
    if len(loss.counts) > 0.995 * loss.counts.sum():
        run.warn(
            "noise_floor",
            "almost no outcome was seen twice, so their frequencies are nearly all noise and least squares learns "
            "little beyond single sites. Fit the same shots with Likelihood.",
        )
