"""Small systems as matrices: states of a given rank, and channels with so many Kraus operators."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst.diagnostics.identifiability import is_determined
from mpoqst.families.base import Family, Move, Problem, near
from mpoqst.families.noise import refinements, without_noise
from mpoqst.measurements.maps.outcomes import require_factor_memory
from mpoqst.models import DenseFactor, Depolarizing, Model, State, WhiteNoise
from mpoqst.models.noisy import start_near
from mpoqst.policy import POLICY
from mpoqst.solvers.dense.mle import as_dense, first_guess, full_rank_fit
from mpoqst.solvers.likelihood.maximize import Fit, Rules, maximize
from mpoqst.solvers.process.solvers import ProcessMLE, dense_channel, dense_start
from mpoqst.solvers.runtime.base import Run, Stage


@dataclass(frozen=True)
class Dense(Family):
    """Density matrices, for up to about ten qubits. On the data of a channel, Kraus operators, for up to about five.

    It assumes nothing about entanglement.

    Args:
        rank: The most nonzero eigenvalues, or the number of Kraus operators. None chooses it on held-out data.
        noise: True fits white noise around it, or for a channel the kinds that the data shows. None leaves it to the
            data whether there is any.

    Example:
        >>> data = mq.simulate_shots(np.diag([0.7, 0, 0.3, 0]), 9000, seed=0)
        >>> mq.reconstruct(data, family=mq.families.Dense(2), seed=0).model
        'dense, matrix rank 2'
    """

    rank: int | None = None
    _: KW_ONLY
    noise: bool | None = False

    _may_reorder = True

    def __post_init__(self) -> None:
        if self.rank is not None:
            checks.integer("rank", self.rank)
        if self.noise is not None:
            checks.switch("noise", self.noise)

    def starts(self, problem: Problem) -> Iterator[Move]:
        outcomes, run = problem.outcomes, problem.run
        rank = min(self.rank or 1, _size(problem))

        def fit(start: State | None) -> Stage[Fit]:
            require_factor_memory(outcomes.n_sites, outcomes.local_dim, rank)
            model = (yield from _guess(problem)) if start is None else _as_dense(start)
            # Under white noise no outcome is nearly impossible, which smooths the way to the right basin.
            fit = yield from problem.fit(
                start_near(model, problem.rng, [WhiteNoise], **dict.fromkeys(model.sizes, rank))
            )
            return fit if self.noise is not False else (yield from problem.fit(start_near(fit.model, problem.rng, ())))

        cost = self._cost(rank, problem) if problem.fits else 0.0
        cores = [fit.model.noiseless for fit in problem.fits[:1] if fit.model.n_parameters and fit.model.has_pure_core]
        # From a distant start, the noise can take all the shots.
        for k, start in enumerate([*filter(None, [run.init]), None, *(cores or filter(None, [run.target]))]):
            yield Move(f"start {k}", lambda _, start=start: fit(start), cost=cost)  # type: ignore[misc]

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        def refined(model: Model) -> Iterable[Move]:
            return refinements(model, problem) if model.n_legs == 2 and model.noises != (WhiteNoise,) else ()

        if self.rank is None:
            yield from self._doubled(model, problem, may_go_on=_size(problem) <= 4 * POLICY.small_dim)
        least = dict.fromkeys(model.sizes, self.rank or 1)
        for kind in problem.limits.noises + (Depolarizing,) * (model.n_legs == 2) if self.noise is not False else ():
            yield near(model, f"least rank, {kind.name}", [kind], **least)._replace(otherwise=refined)
        yield from refined(model)
        if self.noise is None and model.noises:
            yield without_noise(model)
        best = problem.fits[0].model
        if self.rank is None and best.sizes.keys() == model.sizes.keys() and problem.held is not None:
            yield Move("full rank", lambda _: _at_full_rank(best, problem), overrules=True)

    def _check(self, data: Any, run: Run) -> None:
        if data._is_channel:
            ProcessMLE(self.rank or 1)._check_size(data.n_sites, data.local_dim)
        else:
            require_factor_memory(data.n_sites, data.local_dim, self.rank or 1)

    def _doubled(self, model: Model, problem: Problem, may_go_on: bool = False) -> Iterator[Move]:
        (size,) = model.sizes
        for rank in model.larger(size, _size(problem))[:1]:
            noises = None if rank < _size(problem) else ()  # the full rank holds any noise
            move = near(model, f"rank {rank}", noises, **{size: rank})._replace(cost=self._cost(rank, problem))
            yield move._replace(otherwise=lambda lost: self._doubled(lost, problem)) if may_go_on else move

    def _cost(self, rank: int, problem: Problem) -> float:
        """Infinite with more parameters than shots."""
        outcomes, size = problem.outcomes, _size(problem)
        if size * rank >= max(outcomes.n_shots, POLICY.small_dim**outcomes.n_legs + 1):
            return math.inf
        return 0.0 if outcomes.n_legs == 2 else 1e-9 * max(outcomes.gathered(outcomes.effects.cost(rank)))


class AllRanks(Family):
    """The full rank, ranks that halve down to 2, and a pure state under each kind of noise and under none."""

    def starts(self, problem: Problem) -> Iterator[Move]:
        dim = _size(problem)
        start = DenseFactor(np.eye(dim, dtype=complex)) if problem.run.init is None else as_dense(problem.run.init)
        yield near(start, "full rank", (), matrix_rank=dim)
        if dim == 2:  # whatever an average gains at the surface of the Bloch ball, it loses just below it
            return
        full = problem.fits[0].model
        for rank in (dim >> k for k in range(1, problem.n_sites)):
            smallest = min((fit.model for fit in problem.fits), key=lambda model: model.n_parameters)
            yield near(smallest, f"rank {rank}", matrix_rank=rank)
        for k, kinds in enumerate((*([kind] for kind in (WhiteNoise, *problem.limits.noises)), ())):
            yield near(full, f"pure {k}", kinds, matrix_rank=1)

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        yield from ()


def _size(problem: Problem) -> int:
    """Of the matrix, which for a channel is its Choi matrix."""
    return int(problem.local_dim ** (problem.n_sites * problem.outcomes.n_legs))


def _as_dense(state: State) -> Model:
    return as_dense(state) if state.n_legs == 1 else dense_channel(state)


def _guess(problem: Problem) -> Stage[Model]:
    """From the fitted part alone. A guess from all the data would have seen the held-out shots."""
    outcomes = problem.outcomes
    if outcomes.n_legs == 2:
        return dense_start(outcomes)
    if problem.held is None:
        return (yield from full_rank_fit(outcomes, problem.run, Rules(POLICY.tolerance, 100))).model
    return first_guess(outcomes.shots if outcomes.has_shots else None, outcomes, 1, problem.run)


def _at_full_rank(model: Model, problem: Problem) -> Stage[Fit | None]:
    """The full rank, if the data determines it and the model overstates the leading eigenvalue.

    Real noise is spread over many faint eigenvalues, none worth its parameters in predicting shots. A model that drops
    them gives their weight to the leading eigenvector, and so to the fidelity.
    """
    whole, size, (rank,) = problem.whole, _size(problem), model.sizes.values()
    is_mixed = rank > 1 or (model.n_legs == 1 and model.noises)
    is_small = size <= POLICY.small_dim * 4 ** (model.n_legs - 1)
    if not (is_mixed and is_small and rank < size and model.log_purity() > math.log(POLICY.fairly_pure)):
        return None
    start = start_near(model, problem.rng, (), **dict.fromkeys(model.sizes, size))
    if not is_determined(whole, start):
        return None
    if model.n_legs == 1:
        limited = (yield from maximize(whole, model, "checking the rank")).model.matrix()
        full = (yield from maximize(whole, start, "checking the rank")).model.matrix()
        values, vectors = np.linalg.eigh(limited)
        # The largest standard error of a probability.
        if values[-1] - np.vdot(vectors[:, -1], full @ vectors[:, -1]).real <= 0.5 / math.sqrt(whole.n_shots):
            return None
    # An early stop would lead back towards the limited rank.
    return (yield from problem.fit(start, is_patient=True, may_stop_early=False))
