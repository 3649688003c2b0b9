"""Dense maximum likelihood, by preconditioned L-BFGS on a factor."""

import contextlib
import functools
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mpoqst._support.errors import InputError
from mpoqst.estimate import Status
from mpoqst.measurements import Counts, ExpectationData, GlobalData, PhotonData, ShotData, StoredData
from mpoqst.measurements.maps.outcomes import Outcomes, require_factor_memory
from mpoqst.measurements.maps.photons import PhotonOutcomes
from mpoqst.models import DenseFactor, Model, State, WhiteNoise
from mpoqst.models.noisy import reshaped
from mpoqst.models.registry import noise_kinds, noise_setting
from mpoqst.solvers.dense.inversion import invert
from mpoqst.solvers.dense.loss import DenseLoss
from mpoqst.solvers.dense.spectra import leading_eigenpairs
from mpoqst.solvers.likelihood.lbfgs import descend
from mpoqst.solvers.likelihood.loss import NegativeLogLikelihood
from mpoqst.solvers.likelihood.maximize import Fit, Rules, maximize
from mpoqst.solvers.runtime.base import Run, Solver, Stage, Step, Steps, added

_INVERSION_DIM = 1024
_GAP_EVERY = 5


@dataclass(frozen=True)
class DenseMLE(Solver):
    """Maximum likelihood over dense states. At full rank, `estimate.info["gap"]` certifies the optimum.

    Photon counts have Poisson's likelihood. They have no gap, and stop at every rank by the rule for a limited one.
    """

    matrix_rank: int | None = None
    """By default full."""
    _: KW_ONLY
    white_noise: bool = False
    """At limited rank, also fit a share of the maximally mixed state."""
    tolerance: float | None = None
    """At full rank, the gap per shot to stop at: by default 1e-5, and less for very many shots. At limited rank, the
    nats for each parameter that ten iterations must gain: by default 1e-3."""
    max_iterations: int = 3000
    noise: Any = added(None)
    """At limited rank, further noise to fit, as for `Likelihood`."""

    _accepts = (ShotData, GlobalData, ExpectationData, PhotonData)
    _distributed = True

    def _check_size(self, n_sites: int, local_dim: int) -> None:
        require_factor_memory(n_sites, local_dim, self.matrix_rank)

    @classmethod
    def _of(cls, model: Model, **settings: Any) -> "DenseMLE":
        """The solver whose family is that of this dense model."""
        is_white = model.noises[:1] == (WhiteNoise,)
        noise = noise_setting(model.noises[is_white:])
        return cls(model.sizes["matrix_rank"], white_noise=is_white, noise=noise, **settings)

    @property
    def _rules(self) -> Rules:
        return Rules(1e-3 if self.tolerance is None else self.tolerance, self.max_iterations)

    def _steps(self, data: StoredData, run: Run) -> Steps:
        outcomes = PhotonOutcomes(data) if isinstance(data, PhotonData) else Outcomes.merged(data)
        dim = outcomes.effects.dim
        rank, noises = min(self.matrix_rank or dim, dim), (WhiteNoise,) * self.white_noise + noise_kinds(self.noise)
        require_factor_memory(data.n_sites, data.local_dim, rank, outcomes.effects.memory(rank))
        if not isinstance(data, PhotonData):
            start = as_dense(run.init or first_guess(data, outcomes, rank, run))
        elif rank == dim:
            return (yield from full_rank_fit(outcomes, run, self._rules)).status
        else:
            start = as_dense(run.init or (yield from full_rank_fit(outcomes, run, Rules(1e-2, 100))).model)
        if rank == dim:
            return (yield from self._certified(outcomes, reshaped(start, run.rng, (), matrix_rank=dim), run))

        if run.init is None and noises != (WhiteNoise,):
            # Under white noise no outcome is nearly impossible, which smooths the way to the right basin.
            noisy = reshaped(start, run.rng, [WhiteNoise], matrix_rank=rank)
            start = (yield from maximize(outcomes, noisy, "white noise", Rules(1e-2, 100))).model
            start = reshaped(start, run.rng, noises) if noises else start.noiseless
        else:
            start = reshaped(start, run.rng, noises, matrix_rank=rank)
        stage = "white noise" if self.white_noise else f"matrix rank {rank}"
        return (yield from maximize(outcomes, start, stage, self._rules)).status

    def _certified(self, outcomes: Outcomes, start: Model, run: Run) -> Steps:
        automatic = min(1e-5, max(0.01 * start.n_parameters / outcomes.n_shots, 1e-7))
        tolerance = automatic if self.tolerance is None else self.tolerance
        objective, loss = NegativeLogLikelihood(outcomes, start), DenseLoss(outcomes)
        for iteration, point in enumerate(descend(objective, objective.first, memory=10)):
            yield Step(point.loss, functools.partial(objective.model, point.x))
            if (iteration + 1) % _GAP_EVERY == 0 or iteration >= self.max_iterations:
                run.info["gap"] = loss.gap(loss.effects.measure_factor(objective.model(point.x).factor))
                if run.info["gap"] <= tolerance or iteration >= self.max_iterations:
                    return Status.CONVERGED if run.info["gap"] <= tolerance else Status.MAX_ITERATIONS
                del run.info["gap"]  # it would not hold for a later point that the fit is stopped at

        # The loss is flat to rounding error, but the gap is of first order. Steps of R rho R still lower it.
        state = objective.model(point.x)
        for _ in range(self.max_iterations + 1):
            probabilities = loss.effects.measure_factor(state.factor)
            run.info["gap"] = loss.gap(probabilities)
            yield Step(loss.value(probabilities), state.normalized)
            if run.info["gap"] <= tolerance:
                return Status.CONVERGED
            moved = state.factor + loss.descent_operator(probabilities) @ state.factor
            state = DenseFactor(moved, state.local_dim).normalized()
        return Status.MAX_ITERATIONS


def as_dense(state: State) -> Model:
    """A dense model near any state: itself, or its positive part."""
    return state if isinstance(state, Model) and state.is_dense else DenseFactor.of(state)


def full_rank_fit(outcomes: Outcomes, run: Run, rules: Rules) -> Stage[Fit]:
    """From the run's start, or else from the maximally mixed state."""
    dim = outcomes.effects.dim
    require_factor_memory(outcomes.n_sites, outcomes.local_dim, None, outcomes.effects.memory(dim))
    start = DenseFactor(np.eye(dim, dtype=complex), outcomes.local_dim) if run.init is None else as_dense(run.init)
    return maximize(outcomes, reshaped(start, run.rng, (), matrix_rank=dim), "full rank", rules)


def first_guess(data: Counts | ExpectationData | None, outcomes: Outcomes, rank: int, run: Run) -> DenseFactor:
    """Projected linear inversion where that is cheap, and else the leading eigenvectors of the mean effect."""
    effects = outcomes.effects
    if data is not None and (effects.dim <= _INVERSION_DIM or rank == effects.dim):
        with contextlib.suppress(InputError):  # correlated settings; the other start makes no assumption about them
            return invert(data)[0]
    weights = outcomes.frequencies / effects.traces
    pairs = leading_eigenpairs(lambda u: outcomes.summed(effects.pull_back(weights, u)), effects.dim, rank, run.rng)
    return DenseFactor.from_spectrum(*pairs, effects.local_dim).normalized()
