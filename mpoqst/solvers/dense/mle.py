"""Dense maximum likelihood, by preconditioned L-BFGS on a factor."""

import contextlib
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mpoqst._support.errors import InputError
from mpoqst.measurements import Counts, ExpectationData, GlobalData, PhotonData, ShotData, StoredData
from mpoqst.measurements.maps.likelihood import likelihood_of
from mpoqst.measurements.maps.outcomes import Outcomes, require_factor_memory
from mpoqst.models import DenseFactor, Model, State, WhiteNoise
from mpoqst.models.noisy import start_near
from mpoqst.models.registry import noise_kinds, noise_setting
from mpoqst.solvers.dense.certified import certified_fit
from mpoqst.solvers.dense.inversion import invert
from mpoqst.solvers.dense.spectra import leading_eigenpairs
from mpoqst.solvers.likelihood.base import LikelihoodSolver
from mpoqst.solvers.likelihood.maximize import Fit, Rules, maximize
from mpoqst.solvers.runtime.base import Run, Stage, Steps, added

_INVERSION_DIM = 1024


@dataclass(frozen=True)
class DenseMLE(LikelihoodSolver):
    """Maximum likelihood over density matrices, for up to about ten qubits. It assumes nothing about entanglement.

    With f_i the share of all shots that gave the outcome whose effect is E_i, it minimizes by preconditioned L-BFGS

        -sum_i f_i log tr(E_i rho),    rho = U U^dagger / tr(U U^dagger),

    where U is a complex (d^n, matrix_rank) factor. At full rank the problem is convex, and no state has a loss that is
    lower than the result's by more than

        gap = log of the largest eigenvalue of sum_i f_i E_i / tr(E_i rho),

    which is reported as `estimate.info["gap"]`. Photon counts have Poisson's likelihood. They have no gap, and stop at
    every rank by the rule for a limited one. Expectation values have a binomial or a Gaussian likelihood.

    Args:
        matrix_rank: The most nonzero eigenvalues that rho may have: 1 for a pure state, and None for full rank.
        white_noise: At limited rank, also fit a share of the maximally mixed state.
        tolerance: At full rank, the gap to stop at: by default 1e-5, and down to 1e-7 for very many shots. At limited
            rank, the nats for each parameter that ten iterations must gain: by default 1e-3.
        max_iterations: The limit for the last stage, which fits the model asked for.
        noise: At limited rank, further noise to fit, as for `Likelihood`.

    Example:
        >>> state = mq.states.depolarize(mq.states.ghz(2), 0.1)
        >>> data = mq.simulate_shots(state, 90_000, bases="all", seed=0)
        >>> estimate = mq.reconstruct(data, mq.solvers.DenseMLE(), seed=0)
        >>> estimate.distance(state) < 0.02, estimate.info["gap"] <= 1e-5
        (True, True)
    """

    matrix_rank: int | None = None
    _: KW_ONLY
    white_noise: bool = False
    tolerance: float | None = None
    max_iterations: int = 3000
    noise: Any = added(None)

    _accepts = (ShotData, GlobalData, ExpectationData, PhotonData)

    def _check_size(self, n_sites: int, local_dim: int) -> None:
        require_factor_memory(n_sites, local_dim, self.matrix_rank)

    @classmethod
    def _of(cls, fit: Fit, **settings: Any) -> "DenseMLE":
        model = fit.model
        is_white = model.noises[:1] == (WhiteNoise,)
        noise = noise_setting(model.noises[is_white:])
        return cls(model.sizes["matrix_rank"], white_noise=is_white, noise=noise, **settings)

    @property
    def _rules(self) -> Rules:
        return Rules(1e-3 if self.tolerance is None else self.tolerance, self.max_iterations)

    def _steps(self, data: StoredData, run: Run) -> Steps:
        outcomes = likelihood_of(data)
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
            tolerance = self._gap_to_reach(dim, outcomes)
            return (yield from certified_fit(outcomes, start, tolerance, self.max_iterations, run))

        if run.init is None and noises != (WhiteNoise,):
            # Under white noise no outcome is nearly impossible, which smooths the way to the right basin.
            noisy = start_near(start, run.rng, [WhiteNoise], matrix_rank=rank)
            start = (yield from maximize(outcomes, noisy, "white noise", Rules(1e-2, 100))).model
            start = start_near(start, run.rng, noises) if noises else start.noiseless
        else:
            start = start_near(start, run.rng, noises, matrix_rank=rank)
        stage = "white noise" if self.white_noise else f"matrix rank {rank}"
        return (yield from maximize(outcomes, start, stage, self._rules)).status

    def _gap_to_reach(self, dim: int, outcomes: Outcomes) -> float:
        worth = outcomes.n_shots / outcomes.total(outcomes.counts.sum())  # of one count, which for a value is little
        automatic = max(worth * min(1e-5, 0.01 * (dim**2 - 1) / outcomes.n_shots), 1e-7 * worth**0.5)
        return automatic if self.tolerance is None else self.tolerance


def as_dense(state: State) -> Model:
    """A dense model near any state: itself, or its positive part."""
    return state if isinstance(state, Model) and state.is_dense else DenseFactor.of(state)


def full_rank_fit(outcomes: Outcomes, run: Run, rules: Rules) -> Stage[Fit]:
    """From the run's start, or else from the maximally mixed state."""
    dim = outcomes.effects.dim
    require_factor_memory(outcomes.n_sites, outcomes.local_dim, None, outcomes.effects.memory(dim))
    start = DenseFactor(np.eye(dim, dtype=complex), outcomes.local_dim) if run.init is None else as_dense(run.init)
    return maximize(outcomes, start_near(start, run.rng, (), matrix_rank=dim), "full rank", rules)


def first_guess(data: Counts | ExpectationData | None, outcomes: Outcomes, rank: int, run: Run) -> DenseFactor:
    """Projected linear inversion where that is cheap, and else the leading eigenvectors of the mean effect."""
    effects = outcomes.effects
    if data is not None and (effects.dim <= _INVERSION_DIM or rank == effects.dim):
        with contextlib.suppress(InputError):  # correlated settings; the other start makes no assumption about them
            return invert(data)[0]
    weights = outcomes.frequencies / effects.traces
    pairs = leading_eigenpairs(lambda u: outcomes.summed(effects.pull_back(weights, u)), effects.dim, rank, run.rng)
    return DenseFactor.from_spectrum(*pairs, effects.local_dim).normalized()
