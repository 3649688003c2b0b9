"""Maximum likelihood over locally purified density operators."""

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from mpoqst._support.errors import InputError
from mpoqst.diagnostics.identifiability import check_phases
from mpoqst.measurements import ExpectationData, ShotData
from mpoqst.measurements.maps.likelihood import likelihood_of
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Depolarizing, Model, Target, UniformDepolarizing, WhiteNoise
from mpoqst.models.lpdo import require_chain_memory
from mpoqst.models.noisy import start_near
from mpoqst.models.registry import noise_kinds, noise_setting
from mpoqst.policy import POLICY
from mpoqst.solvers.likelihood.base import LikelihoodSolver
from mpoqst.solvers.likelihood.first_order import KINDS
from mpoqst.solvers.likelihood.maximize import Fit, Rules
from mpoqst.solvers.likelihood.robust import fit_core, with_fitted_noise
from mpoqst.solvers.likelihood.stages import cold_start, fit_with_phases
from mpoqst.solvers.likelihood.starts import STRUCTURED, TARGET_CORES, as_chain, core_of, on_target, perturbed
from mpoqst.solvers.runtime.base import Run, Stage, Step, Steps, added

_DEPOLARIZED: dict[Any, tuple[Any, ...]] = {False: (), True: (Depolarizing,), "uniform": (UniformDepolarizing,)}


@dataclass(frozen=True)
class Likelihood(LikelihoodSolver):
    """Maximum likelihood over locally purified density operators (LPDO), for shots or values of any number of sites.

    With c_i the count of the outcome whose effect is E_i, it minimizes by preconditioned L-BFGS

        -sum_i c_i log tr(E_i rho) + w log tr(rho^2),    rho = N(A A^dagger) / tr(A A^dagger),

    where A is a chain of cores A[left, level, kraus, right] and N is any fitted noise. The result is positive by
    construction. It needs no start. Expectation values have a binomial likelihood, or a Gaussian one if they come with
    errors or with none.

    Args:
        bond_dim: The bond of A. The MPO of A A^dagger has rank bond_dim^2.
        kraus_dim: The size of the Kraus axis: 1 for a pure state, and d^2 for any local noise on a pure state.
        depolarized: Also fit depolarizing noise: if True one strength for each site, if "uniform" one for all.
        hedge: The earlier name of `regularization`.
        tolerance: Stop when ten iterations gain less than this many nats in all for each parameter.
        max_iterations: The limit for the last stage, which fits the model asked for.
        noise: Further noise to fit, applied last: a subclass of `mq.models.Noisy`, its registered name, or a list of
            those.
        regularization: The weight w above. It shrinks correlations that the data barely constrains. 0 turns it off.
            It acts on mixed models of bond up to 8, and is held to a twentieth of the number of shots.
        core: What lies inside the noise. "free" is any LPDO of this size. "target" is the pure `target` given to
            `reconstruct`, and "rotated target" is that state with a fitted rotation on each site or, with a `kraus_dim`
            above 1, any channel there. "structured" keeps any symmetry and bond sizes that a family gave the `init`.
        robust: For a pure core of large bond: fit it against a fixed noisy background, and then its noise to first
            order, both at a cost of bond_dim^2 and not bond_dim^4. The noise is depolarizing or `Bursts`, with any
            white noise that shows. A fifth of the shots is held out from the core, which would otherwise absorb much
            of the noise.

    Raises:
        InputError: If `robust` or a target's `core` comes without noise, or `robust` or the `core` "target" with a
            `kraus_dim` above 1.

    Example:
        >>> ghz = mq.states.ghz(3)
        >>> data = mq.simulate_shots(ghz, 5000, seed=0)
        >>> estimate = mq.reconstruct(data, mq.solvers.Likelihood(bond_dim=2, kraus_dim=1), seed=0)
        >>> estimate.model, round(estimate.fidelity(ghz), 2)
        ('MPS, bond 2', 1.0)
    """

    bond_dim: int = 4
    kraus_dim: int = 2
    _: KW_ONLY
    depolarized: bool | Literal["uniform"] = field(default=False, metadata={"also": "uniform"})
    hedge: float = 0.0
    tolerance: float = 1e-3
    max_iterations: int = 1000
    noise: Any = added(None)
    regularization: float = added(0.0)
    core: str = field(default="free", metadata={"options": ("free", STRUCTURED, *TARGET_CORES), "is_added": True})
    robust: bool = added(False)

    _accepts = (ShotData, ExpectationData)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hedge and self.regularization and self.hedge != self.regularization:
            raise InputError("hedge is the earlier name of regularization; give only one of them")
        if self.kraus_dim > 1 and (self.robust or self.core == Target.name):
            raise InputError(f"a robust fit, or core='target', has a pure core: set kraus_dim=1, not {self.kraus_dim}")
        if self.robust and (not self._noises or self._noises[0] not in KINDS or set(self._noises[1:]) - {WhiteNoise}):
            raise InputError("a robust fit needs depolarized=True or 'uniform', or else noise=Bursts")
        if self.core in TARGET_CORES and not self._noises:
            raise InputError("the target is never assumed to be pure: set depolarized or noise")

    @property
    def _noises(self) -> tuple[Any, ...]:
        return _DEPOLARIZED[self.depolarized] + noise_kinds(self.noise)

    @classmethod
    def _of(cls, fit: Fit, **settings: Any) -> "Likelihood":
        model = fit.model
        # Only very mixed states need regularization in the last fit. On others it would just bias the purity.
        is_very_mixed = not fit.is_robust and model.log_purity() < -0.4 * model.n_sites * math.log(model.local_dim)
        regularization, settings["robust"] = POLICY.regularization * is_very_mixed, fit.is_robust
        depolarized = next((key for key, kinds in _DEPOLARIZED.items() if kinds == model.noises[:1]), False)
        settings |= {"noise": noise_setting(model.noises[bool(depolarized) :]), "core": core_of(model), **model.sizes}
        return cls(depolarized=depolarized, hedge=regularization, regularization=regularization, **settings)

    @property
    def _rules(self) -> Rules:
        return Rules(self.tolerance, self.max_iterations, self.regularization or self.hedge)

    def _check(self, data: Any) -> None:
        super()._check(data)
        if self.robust and not data._has_counts:
            raise InputError(
                "a robust fit sets aside the shots that have errors, which values do not show; leave it out"
            )

    def _check_size(self, n_sites: int, local_dim: int) -> None:
        if self.core not in TARGET_CORES:
            require_chain_memory(n_sites, local_dim, self.bond_dim, self.kraus_dim, is_channel=False)

    def _refit(self, outcomes: Outcomes, start: Model, run: Run, stage: str) -> Stage[Fit]:
        if self.robust:  # its noise was fitted with the help of held-out shots, and stays
            return fit_core(outcomes, start, stage, self._rules)
        return fit_with_phases(outcomes, start, run, stage, self._rules)

    def _robustly(self, outcomes: Outcomes, start: Model, run: Run, stage: str, rules: Rules) -> Stage[Fit]:
        # A refit starts from a core that has seen every shot, so it has none to hold out.
        kept, held = (outcomes, None) if run.resumed.get("is_refit") else outcomes.split(POLICY.held_out, run.local_rng)
        fit = yield from fit_core(kept, start, stage, rules, held, run.shared)
        if (fit := with_fitted_noise(fit, self._noises[:1], kept, held, run.shared)).caveat:
            run.warn("underfit", fit.caveat)
        return fit

    def _steps(self, data: ShotData | ExpectationData, run: Run) -> Steps:
        outcomes, noises = likelihood_of(data), self._noises
        given = None if run.init is None else as_chain(run.init, self.bond_dim)
        if self.core in TARGET_CORES:
            cold, start = None, on_target(self.core, self.bond_dim, given if run.resumed else None, run.target)
        elif self.core == STRUCTURED and given is not None and given.is_structured:
            cold, start = None, given
        elif given is None or run.resumed.get("cold"):
            run.bookmark["cold"] = True
            cold = yield from cold_start(outcomes, self.bond_dim, run, given)
            run.bookmark["cold"] = False
            start = (cold.noisy if (self.kraus_dim > 1 or noises) and cold.needs_noise else cold.pure).model
        else:
            cold, start = None, given.freed() if run.resumed else perturbed(given, 1e-2, run.rng)

        bond = self.bond_dim if start.is_free else start.bond
        start = start_near(start, run.rng, noises, bond_dim=bond, kraus_dim=self.kraus_dim)
        stage = f"bond {self.bond_dim}, Kraus {self.kraus_dim}"
        fit = yield from (self._robustly if self.robust else fit_with_phases)(outcomes, start, run, stage, self._rules)
        yield Step(fit.loss, lambda: fit.model, stage)
        if cold is None:
            return fit.status

        if cold.needs_noise and fit.model.ket is not None and self.bond_dim == cold.pure.model.sizes["bond_dim"]:
            run.warn(
                "underfit",
                f"adding local noise explains the data better than this pure state, by {cold.noise_gain:.0f} nats. "
                "Raise kraus_dim or bond_dim, or use method='auto'.",
            )
        # Kraus operators can give up a coherence that the data hardly sees, and then no longer show it.
        if self.kraus_dim > 1 and outcomes.has_shots and (warning := check_phases(outcomes.shots, cold.pure.model)):
            run.warn(*warning)
        return fit.status
