"""Maximum likelihood over channels: chains of any length, and dense channels of small systems."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.measurements.frames import dual_alphabets
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.measurements.maps.process import ProcessOutcomes
from mpoqst.measurements.process import ProcessData
from mpoqst.models import Depolarizing, GateErrors, Model, State, Target, WhiteNoise
from mpoqst.models.channels import DenseChannel, TargetChannel
from mpoqst.models.lpdo import require_chain_memory
from mpoqst.models.noisy import start_near
from mpoqst.models.registry import noise_kinds, noise_setting
from mpoqst.solvers.likelihood.base import LikelihoodSolver
from mpoqst.solvers.likelihood.maximize import Fit, Rules, maximize
from mpoqst.solvers.likelihood.stages import warm_up
from mpoqst.solvers.likelihood.starts import TARGET_CORES, as_chain, core_of, on_target, product_start
from mpoqst.solvers.process.projection import trace_preserving
from mpoqst.solvers.runtime.base import Run, Stage, Step, Steps, one_of
from mpoqst.tt.dense import DenseContraction

# Rows x sites x rank^2 of one pass over the shots, beyond which noise with a bond is fitted on a sample of them.
_MOST_WORK = 4e9
_FEWEST_ROWS = 10_000


class _ProcessSolver(LikelihoodSolver):
    _accepts = (ProcessData,)

    def _refit(self, outcomes: Outcomes, start: Model, run: Run, stage: str) -> Stage[Fit]:
        fit = yield from fit_in_parts(outcomes, start, run, stage, self._rules)
        return fit._replace(model=trace_preserving(fit.model, outcomes.n_shots))

    def _finish(self, outcomes: Outcomes, start: Model, run: Run) -> Steps:
        fit = yield from self._refit(outcomes, start, run, start.description)
        yield Step(fit.loss, lambda: fit.model, "done")
        return fit.status


@dataclass(frozen=True)
class ProcessLikelihood(_ProcessSolver):
    """Maximum likelihood over channels whose Choi state is an LPDO, for `ProcessData` of any number of sites.

    With c_i the count of the effect E_i after the input sigma_i, it minimizes over channels C

        -sum_i c_i log tr(E_i C(sigma_i)).

    C is a chain of Kraus operators with fitted noise around it. It is completely positive by construction, and
    preserves the trace as nearly as its bond allows. It needs no start.

    Args:
        bond_dim: The bond of the Kraus operators. Each CZ or CNOT across a cut doubles what it needs.
        kraus_dim: The size of each site's Kraus axis: 1 for a unitary inside the noise.
        noise: What acts around that core: None, a subclass of `mq.models.Noisy`, its registered name, or a list of
            those.
        core: "free" is any channel of this size. "target" is the unitary `target` given to `reconstruct`, and
            "rotated target" is that unitary between fitted rotations of each site.
        tolerance: Stop when ten iterations gain less than this many nats in all for each parameter.
        max_iterations: The limit for the last stage, which fits the model asked for.

    Raises:
        InputError: If a `core` other than "free" comes without noise or with a `kraus_dim` above 1.

    Example:
        >>> cz = np.diag([1, 1, 1, -1])
        >>> data = mq.simulate_process(cz, None, shots=100, seed=0)
        >>> round(mq.reconstruct(data, mq.solvers.ProcessLikelihood(bond_dim=2), seed=0).fidelity(cz), 2)
        1.0
    """

    bond_dim: int = 2
    kraus_dim: int = 1
    _: KW_ONLY
    noise: Any = GateErrors.name
    core: str = one_of("free", *TARGET_CORES)
    tolerance: float = 1e-3
    max_iterations: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.core != "free" and (self.kraus_dim > 1 or not noise_kinds(self.noise)):
            raise InputError("the target is a unitary and is never assumed to be perfect: set kraus_dim=1 and a noise")

    @classmethod
    def _of(cls, fit: Fit, **settings: Any) -> "ProcessLikelihood":
        return cls(noise=noise_setting(fit.model.noises), core=core_of(fit.model), **fit.model.sizes, **settings)

    def _check_size(self, n_sites: int, local_dim: int) -> None:
        if self.core == "free":
            require_chain_memory(n_sites, local_dim, self.bond_dim, self.kraus_dim, is_channel=True)

    def _steps(self, data: ProcessData, run: Run) -> Steps:
        outcomes = ProcessOutcomes(data.compressed())
        given = None if run.init is None else as_chain(run.init, self.bond_dim)
        if self.core != "free":
            start = on_target(self.core, self.bond_dim, given if run.resumed else None, run.target)
        elif given is not None and run.resumed.get("is_warm", "models" not in run.resumed):
            start = given.freed()
        else:
            start = product_start(outcomes)
            for power in range(1, (self.bond_dim - 1).bit_length() + 1):
                start = yield from warm_up(outcomes, start, min(2**power, self.bond_dim), run)
        run.bookmark["is_warm"] = True  # a checkpoint without this mark begins its warm-up again
        sizes = {"bond_dim": self.bond_dim, "kraus_dim": self.kraus_dim} if start.is_free else {}
        return (yield from self._finish(outcomes, start_near(start, run.rng, noise_kinds(self.noise), **sizes), run))


@dataclass(frozen=True)
class ProcessMLE(_ProcessSolver):
    """Maximum likelihood over dense channels, for `ProcessData` of a few sites.

    It minimizes the loss of `ProcessLikelihood` over channels that are exactly completely positive and trace
    preserving,

        C(rho) = sum_k K_k rho K_k^dagger,    sum_k K_k^dagger K_k = I.

    Args:
        kraus_rank: The number of Kraus operators. By default it is full, which is 4^n on qubits.
        noise: Noise to fit around the channel, as for `ProcessLikelihood`.
        tolerance: Stop when ten iterations gain less than this many nats in all for each parameter.
        max_iterations: The limit for the last stage, which fits the model asked for.

    Example:
        >>> phase_flip = [np.sqrt(0.9) * np.eye(2), np.sqrt(0.1) * np.diag([1, -1])]
        >>> data = mq.simulate_process(phase_flip, None, shots=200_000, seed=0)
        >>> round(mq.reconstruct(data, mq.solvers.ProcessMLE(), seed=0).fidelity(np.eye(2)), 2)
        0.9
    """

    kraus_rank: int | None = None
    _: KW_ONLY
    noise: Any = None
    tolerance: float = 1e-3
    max_iterations: int = 3000

    @classmethod
    def _of(cls, fit: Fit, **settings: Any) -> "ProcessMLE":
        return cls(fit.model.sizes["kraus_rank"], noise=noise_setting(fit.model.noises), **settings)

    def _check_size(self, n_sites: int, local_dim: int) -> None:
        size = local_dim ** (2 * n_sites)
        needed = 16 * size * (10 * size + 50 * min(self.kraus_rank or size, size))
        require_memory(needed, f"A dense channel on {n_sites} sites", "Use ProcessLikelihood, or 'auto'.")

    def _steps(self, data: ProcessData, run: Run) -> Steps:
        outcomes, size = ProcessOutcomes(data.compressed()), data.local_dim ** (2 * data.n_sites)
        rank = min(self.kraus_rank or size, size)
        start = dense_start(outcomes) if run.init is None else dense_channel(run.init)
        if not run.resumed:  # under white noise no outcome is nearly impossible, which smooths the way to the basin
            noisy = start_near(start, run.rng, [WhiteNoise], kraus_rank=rank)
            start = (yield from maximize(outcomes, noisy, "white noise", Rules(1e-1, 30))).model
        start = start_near(start, run.rng, noise_kinds(self.noise), kraus_rank=rank)
        return (yield from self._finish(outcomes, start, run))


def dense_start(outcomes: Outcomes) -> DenseChannel:
    """The positive part of the classical shadow of the Choi state."""
    shots = outcomes.shots
    tensor = next(DenseContraction(shots.effect_vectors).combine_each(outcomes.frequencies, [dual_alphabets(shots)]))
    return DenseChannel.nearest(outcomes.summed(tensor), shots.n_sites, math.isqrt(shots.local_dim))


def dense_channel(channel: State) -> Model:
    """A dense model of any channel, which keeps its noise if it has some."""
    if isinstance(channel, Model):
        return channel.with_noiseless(DenseChannel.of(channel.noiseless))
    return DenseChannel.of(channel)


def fit_in_parts(
    outcomes: Outcomes, start: Model, run: Run, stage: str, rules: Rules, held: Outcomes | None = None
) -> Stage[Fit]:
    """`maximize`. If noise with a bond makes a channel too dear, the core is fitted without it, and it on a sample."""
    is_unitary = start.n_legs == 2 and start.has_pure_core
    if not is_unitary or start.white_part[1].train.rank == start.noiseless.train.rank:
        return (yield from maximize(outcomes, start, stage, rules, held))
    n_rows = max(int(_MOST_WORK / (start.n_sites * start.white_part[1].train.rank ** 2)), _FEWEST_ROWS)
    if outcomes.total(len(outcomes.counts)) <= 2 * n_rows or start.sizes["bond_dim"] <= 2:
        return (yield from maximize(outcomes, start, stage, rules, held))
    rules = rules._replace(to_reach=math.inf)  # neither part has the loss of the whole
    core = (
        yield from maximize(outcomes, start_near(start, run.rng, [Depolarizing]), stage, rules, held)
    ).model.noiseless
    fixed = start.with_noiseless(TargetChannel(Target(core.purification or ())))
    fit = yield from maximize(outcomes.sample(n_rows, run.local_rng), fixed, stage, rules)
    model = fit.model.with_noiseless(core)
    loss = -outcomes.total(outcomes.frequencies @ model.log_probabilities(outcomes))
    return Fit(model, loss, fit.status, loss)
