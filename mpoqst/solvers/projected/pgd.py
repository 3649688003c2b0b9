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
from mpoqst.measurements.frames import settings_are_independent
from mpoqst.models import DenseFactor, State, TrainState
from mpoqst.models.state import require_matrix_memory
from mpoqst.solvers.completion.least_squares import require_train_memory, with_unit_trace
from mpoqst.solvers.completion.starts import random_train
from mpoqst.solvers.projected.loss import GlobalLoss, POVMLoss, ProductLoss
from mpoqst.solvers.runtime.base import Run, Solver, Stage, Step, Steps, one_of
from mpoqst.solvers.runtime.candidate import Candidate, HeldOut
from mpoqst.tt import TangentSpace, TensorTrain
from mpoqst.tt.cores import feasible_ranks

_PATIENCE = 15

Iterate = Candidate[TensorTrain]


@dataclass(frozen=True)
class _Projected(Solver):
    """What PGD and PSGD share: the starts, the search for the rank, and the choice of the best iterate.

    Args:
        rank: The rank of the MPO. By default it doubles while held-out shots are predicted better.
        max_rank: The limit of that growth.
        start: Used without `init`. "spectral" rounds the linear inversion, "product" joins the one-site estimates, and
            "auto" is the better of these two. "adjoint" is the paper's spectral start, eq. 26, which is biased but
            less noisy. "random" is a random MPDO.
        step: A fixed step, in units that make it the paper's mu / 2^n for the local SIC-POVM. By default it follows
            from the curvature of the loss.
        decay: The factor on the step after each iteration or epoch; the paper's is 0.9.
        held_out: The share of the shots that picks the best iterate. With 0 the last one is returned, as in the paper,
            and `rank` must be given.
        physical: Project the result onto positive matrices. Small systems only.
        sketch_rank: How much of the gradient the TT-SVD sees; by default 4 rank, up to rank + 16. At d^n it is exact.
        tolerance: Stop when a step changes the train by less than this share of its norm.
    """

    rank: int | None = None
    _: KW_ONLY
    max_rank: int = 16
    start: str = one_of("auto", "spectral", "product", "random", "adjoint")
    step: float | None = None
    decay: float = 1.0
    held_out: float = 0.1
    physical: bool = False
    sketch_rank: int | None = None
    tolerance: float = 1e-5

    _accepts = (ShotData, GlobalData)
    _refits_from_estimate = False

    @abc.abstractmethod
    def _iterates(self, loss: POVMLoss, train: TensorTrain, power: float, run: Run) -> Iterator[TensorTrain]:
        """The algorithm itself, up to its limit of iterations."""

    def _powers(self, loss: POVMLoss) -> tuple[float, ...]:
        """One descent for each, with the preconditioner (A*A)^-power."""
        return (0.0,)

    def _check_size(self, n_sites: int, local_dim: int) -> None:
        require_train_memory(n_sites, local_dim, max(self.rank or 1, self.sketch_rank or 1))
        if self.physical:
            require_matrix_memory(n_sites, local_dim)
        if self.rank is None and not self.held_out:
            raise InputError("the rank is chosen on held-out shots; give rank, or a held_out above 0")

    def _steps(self, data: Counts, run: Run) -> Steps:
        if not settings_are_independent(data):
            raise InputError(
                "PGD and PSGD need settings drawn independently on each site, or all of them; "
                "these are correlated. Use Likelihood"
            )
        kept, held = data.split(self.held_out, run.rng) if self.held_out else (data, data)
        held_loss, rank = self._loss(held, 1, run), self.rank or min(2, self.max_rank)
        candidates, best = list[Iterate](), None
        while True:
            loss, scored = self._loss(kept, rank, run), functools.partial(_scored, held_loss, rank)
            starts = ([] if best is None else [best.fitted]) + self._starts(loss, data, rank, run)
            latest = functools.reduce(run.better, map(scored, starts))
            for descent, power in enumerate(self._powers(loss)):
                latest, ending = yield from self._descend(loss, scored, latest, power, run)
                if descent == 0 or ending != Status.DIVERGED:  # a further preconditioner is only a trial
                    latest_status = ending
            candidates.append(latest)
            if best is None or run.prefers(latest, best):
                best, status = latest, latest_status
            run.list_models(candidates if self.rank is None else (), best)
            if self.rank is not None or rank >= self.max_rank or (best is not latest and rank > 4):
                break
            rank = min(2 * rank, self.max_rank)
        yield self._step(best, "done")
        if len(loss.counts) > 0.995 * loss.counts.sum():
            run.warn(
                "noise_floor",
                "almost no outcome was seen twice, so their frequencies are nearly all noise and least squares learns "
                "little beyond single sites. Fit the same shots with Likelihood.",
            )
        return status

    def _loss(self, data: Counts, rank: int, run: Run) -> POVMLoss:
        sketch_rank = self.sketch_rank or min(4 * rank, rank + 16)
        return GlobalLoss(data, rank) if isinstance(data, GlobalData) else ProductLoss(data, rank, sketch_rank, run.rng)

    def _starts(self, loss: POVMLoss, data: Counts, rank: int, run: Run) -> list[TensorTrain]:
        """The start that was asked for, or those that "auto" compares, with unit trace."""
        # A resumed search for the rank still needs its own starts, for the ranks that it had not reached.
        name, starts = self.start if run.init is None or ("models" in run.resumed and not self.rank) else "given", []
        if name in ("auto", "product"):
            starts.append(loss.product_start())
        with contextlib.suppress(FloatingPointError):
            if run.init is not None:
                starts.append(self._projected(run.init.train.round(rank)))
        with contextlib.suppress(FloatingPointError):
            if name == "random":
                starts.append(self._projected(random_train(data.n_sites, data.local_dim, rank, run.rng)))
            elif name in ("spectral", "adjoint") or (name == "auto" and self.held_out):
                starts.append(self._projected(loss.spectral_start(unbiased=name != "adjoint")))
        if not starts:
            run.warn(
                "start_replaced",
                f"at rank {rank} the {name} start has almost no trace, or a negative one, so the product start took "
                "its place. Raise the rank or the shots, or choose another start, such as 'adjoint'.",
            )
        return starts or [loss.product_start()]

    def _projected(self, train: TensorTrain) -> TensorTrain:
        """With unit trace: by division, as in the paper, or along the tangent space, as the automatic step needs."""
        state = TrainState(train)
        if self.step is None and -700 < train.log_norm() < 7:
            state = TrainState(with_unit_trace(TangentSpace.at(train)).train)
        sign, log_trace = state.log_trace()
        if sign <= 0 or not state.train.log_norm() - log_trace < 7:
            raise FloatingPointError
        return state.normalized().train

    def _descend(
        self, loss: POVMLoss, scored: Callable[[TensorTrain], Iterate], best: Iterate, power: float, run: Run
    ) -> Stage[tuple[Iterate, Status]]:
        """The best iterate, and why the descent ended."""
        stage, previous, waited = f"rank {loss.rank}", best.fitted, 0
        yield self._step(best, stage)
        try:
            for train in self._iterates(loss, best.fitted, power, run):
                latest = scored(train)
                best, waited = (latest, 0) if not self.held_out or run.prefers(latest, best) else (best, waited + 1)
                yield self._step(best, stage)._replace(loss=latest.score)
                if waited >= _PATIENCE or train.distance(previous, relative=True) < self.tolerance:
                    return best, Status.CONVERGED
                previous = train
        except FloatingPointError:
            return best, Status.DIVERGED
        return best, Status.MAX_ITERATIONS

    def _step(self, point: Iterate, stage: str) -> Step:
        return Step(point.score, functools.partial(_physical if self.physical else TrainState, point.fitted), stage)

    def _held_to(self, state: State) -> Solver:
        return replace(self, rank=self.rank or min(state.train.rank, self.max_rank))


@dataclass(frozen=True)
class PGD(_Projected):
    """Projected gradient descent on the frequencies of a POVM (Qin et al., arXiv:2410.02583, section 4).

    With A the map from a state to its outcome probabilities and f the frequencies, it lowers |A(rho) - f|^2 by

        rho <- P(rho - step A*(A(rho) - f)),

    where P rounds to the rank by TT-SVD and restores unit trace. The result is a Hermitian MPO, which need not be
    positive. It takes `GlobalData`, or `ShotData` whose settings are independent between sites, and learns little once
    outcomes stop repeating.

    Args:
        precondition: The gradient is multiplied by (A*A)^-precondition: 0 is the paper's, 1 the dual frame. "auto"
            goes on from 0 to 1/2 and 1 for as long as held-out shots gain.
        max_iterations: The limit for each rank and preconditioner.

    Example:
        >>> state = mq.states.depolarize(mq.states.ghz(2), 0.2)
        >>> data = mq.simulate_shots(state, 100_000, mq.GlobalPOVM.sic(2), seed=0)
        >>> mq.reconstruct(data, mq.solvers.PGD(rank=4), seed=0).distance(state) < 0.05
        True
    """

    _: KW_ONLY
    precondition: float | str = field(default="auto", metadata={"options": ("auto",), "or_type": (int, float)})
    max_iterations: int = 300

    def _powers(self, loss: POVMLoss) -> tuple[float, ...]:
        if self.precondition != "auto":
            return (checks.number("precondition", self.precondition, 0, 1),)
        return loss.powers if self.held_out and self.step is None else (0.0,)

    def _iterates(self, loss: POVMLoss, train: TensorTrain, power: float, run: Run) -> Iterator[TensorTrain]:
        length = self.step or loss.safe_step(power) * (1 - 0.7 * power)
        for iteration in range(self.max_iterations):
            train = self._projected(loss.step(train, length * self.decay**iteration, power))
            yield train


@dataclass(frozen=True)
class PSGD(_Projected):
    """`PGD` with the gradient of a minibatch of outcomes in each step (Qin et al., arXiv:2410.02583, section 4).

    Each epoch takes every outcome that was seen, and then some that were not.

    Args:
        batch_size: The outcomes in each step. By default an eighth of an epoch; the paper's is 32.
        epoch_size: The outcomes in each epoch. By default twice those seen, and at least the paper's 10 d^2 n rank^2.
        max_epochs: The limit for each rank.

    Example:
        >>> state = mq.states.depolarize(mq.states.ghz(2), 0.2)
        >>> data = mq.simulate_shots(state, 100_000, mq.GlobalPOVM.sic(2), seed=0)
        >>> mq.reconstruct(data, mq.solvers.PSGD(rank=4), seed=0).distance(state) < 0.05
        True
    """

    _: KW_ONLY
    batch_size: int | None = None
    epoch_size: int | None = None
    max_epochs: int = 200

    def _iterates(self, loss: POVMLoss, train: TensorTrain, power: float, run: Run) -> Iterator[TensorTrain]:
        size = self.epoch_size or max(2 * len(loss.counts), 10 * train.mode * train.n_sites * (self.rank or 4) ** 2)
        for epoch in range(self.max_epochs):
            outcomes, frequencies, log_unseen = loss.epoch(size, run.rng)
            weights = np.ones(len(outcomes))
            if self.step is None and (n_drawn := len(outcomes) - len(loss.counts)):
                # The unseen outcomes that were drawn stand for all unseen ones, which makes the gradient unbiased.
                weights[-n_drawn:] = math.exp(min(log_unseen - math.log(n_drawn), 600))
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
