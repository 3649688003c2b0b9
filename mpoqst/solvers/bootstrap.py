"""Error bars, by refitting resampled data from the estimate."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Seed
from mpoqst._support.errors import InputError
from mpoqst._support.team import ALONE, Team
from mpoqst._support.threads import using_threads
from mpoqst.estimate import Estimate, Status
from mpoqst.measurements import GlobalData, ShotData, StoredData
from mpoqst.operators import DenseState, PurifiedState
from mpoqst.solvers.auto.choice import Auto, solver_of
from mpoqst.solvers.auto.counts import ONLY_DENSE_DIM
from mpoqst.solvers.base import Run, Solver, Step, Steps
from mpoqst.solvers.dense.mle import DenseMLE
from mpoqst.solvers.driver import Driver
from mpoqst.solvers.pgd import PGD, PSGD
from mpoqst.solvers.registry import SOLVERS
from mpoqst.solvers.rgd import RGD
from mpoqst.solvers.weak_noise import ALLOWED_ERRORS, noisiest_allowed


class Interval(NamedTuple):
    """A quantity corrected for bias, its standard error and confidence interval, and the uncorrected value.

    Each field is a float, or an array if the quantity is one.
    """

    value: Any
    error: Any
    low: Any
    high: Any
    plug_in: Any

    def __str__(self) -> str:
        return f"{self.value:.4f} +- {self.error:.4f}" if np.ndim(self.value) == 0 else repr(self)


@dataclass(frozen=True)
class Bootstrap:
    """Refits of resampled data, from which any quantity gets an error bar."""

    estimate: Estimate
    """The model fitted to the data itself, as far as the replicas are to theirs."""
    replicas: tuple[Estimate, ...]
    noisiest: Estimate | None = None
    """If "auto" picked a model with little room for noise: a fit with as much as the data still allows.

    For a chain that is the strongest uniform noise within two standard errors, and for a small matrix the fit at full
    rank. Replicas cannot show this, since they keep to the model.
    """

    def interval(self, quantity: Callable[[Estimate], Any], level: float = 0.95) -> Interval:
        """The error bar of `quantity(estimate)`, a number or an array.

        Statistical error in any direction lowers a fidelity, so the plug-in value is biased. The replicas stand to the
        estimate as the estimate stands to the truth, and their mean shift is subtracted. The interval is not clipped.
        It also reaches out towards `noisiest`, if there is one.
        """
        from scipy.special import ndtri, stdtrit

        if not callable(quantity):
            raise InputError("quantity must be a function of an estimate, such as lambda e: e.purity()")
        plug_in = np.asarray(quantity(self.estimate), dtype=float)
        values = np.array([quantity(replica) for replica in self.replicas], dtype=float)
        value, spread = 2 * plug_in - values.mean(axis=0), values.std(axis=0, ddof=1) * np.sqrt(1 + 1 / len(values))
        tail = (1 + checks.number("level", level, 0.01, 0.9999)) / 2
        reach = spread * stdtrit(len(values) - 1, tail)
        low, high = value - reach, value + reach
        if isinstance(state := self.estimate._state, DenseState) and state.factor.shape[1] == len(state.factor):
            # Where positivity clips eigenvalues the bias changes abruptly, so its correction may be wrong.
            low, high = np.minimum(low, plug_in - reach), np.maximum(high, plug_in + reach)
        if self.noisiest is not None:
            # A fit at full rank is only a best guess, with an error of its own of about the size of this shift.
            n_errors = 1.0 if isinstance(state, DenseState) else ALLOWED_ERRORS
            hidden = (np.asarray(quantity(self.noisiest), dtype=float) - plug_in) / n_errors
            # A model with some noise may as well have too much of it.
            signs = (1,) if state.ket is not None else (1, -1)
            ends = [plug_in + sign * ndtri(tail) * hidden for sign in signs]
            low, high, spread = np.min([low, *ends], 0), np.max([high, *ends], 0), np.maximum(spread, abs(hidden))
        return Interval(*(field if field.ndim else float(field) for field in (value, spread, low, high, plug_in)))


def bootstrap(
    estimate: Estimate,
    data: StoredData,
    n_resamples: int = 24,
    *,
    seed: Seed = None,
    comm: Any = None,
    is_share: bool = False,
) -> Bootstrap:
    """Refit the estimate's model to resampled data: whole settings where they are a random sample, else shots.

    The error bars are those of this model; they do not cover a fault that the estimate warns of. `data` must carry any
    readout model that the fit used. With an mpi4py `comm`, every rank passes all the data and makes some of the refits;
    or, with `is_share`, it passes its own share as to `reconstruct`, and the ranks make each refit together.
    """
    team = Team(comm)
    if not isinstance(estimate, Estimate):
        raise InputError(f"expected an Estimate, got {type(estimate).__name__}")
    if not isinstance(data, StoredData):
        raise InputError(
            f"resampling needs stored data, got {type(data).__name__}; a Source has its values in .collected"
        )
    if (data.n_sites, data.local_dim) != (estimate.n_sites, estimate.local_dim):
        raise InputError(
            f"{data!r} does not match an estimate of {estimate.n_sites} sites of dimension {estimate.local_dim}"
        )
    seeds = team.from_first(
        checks.generator(seed).integers(2**32, size=1 + checks.integer("n_resamples", n_resamples, 3))
    )
    solver = _refitter(estimate)
    sharing, dividing = (team, ALONE) if is_share else (ALONE, team)
    solver._check(data, sharing)
    if estimate.order is not None and not isinstance(data, GlobalData):
        data = data.select(estimate.order)
    data = data.compressed() if isinstance(data, ShotData) else data

    def refit(start: Estimate, seed: int, is_resampled: bool) -> Estimate:
        # PGD leaves its start only for a significant gain, so from the estimate it would never move.
        init = None if isinstance(solver, PGD | PSGD) else start._state
        run = dataclasses.replace(Run.seeded(seed, solver, sharing), init=init, resumed={"resumed": True})
        return _driven(solver._steps(data.resample(run.local_rng) if is_resampled else data, run), run, start.order)

    with team.aborting_on_error(), using_threads(team.own_threads()):
        base = refit(estimate, seeds[0], False)
        parts = dividing.gather([refit(base, seed, True) for seed in seeds[1 + dividing.rank :: dividing.size]])
        noisiest = _noisiest(base, data, Run.seeded(seeds[0], solver, sharing)) if "picked" in estimate.info else None
    return Bootstrap(base, tuple(parts[i % len(parts)][i // len(parts)] for i in range(n_resamples)), noisiest)


def _driven(steps: Steps, run: Run, order: tuple[int, ...] | None) -> Estimate:
    driver = Driver(run, order)
    if (status := driver.drive(steps)) == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return dataclasses.replace(driver.estimate(status), history=())


def _noisiest(base: Estimate, data: StoredData, run: Run) -> Estimate | None:
    fitted = base._state
    if isinstance(fitted, DenseState) and fitted.n_parameters > 0 and base.method == "densemle":
        dim, rank = fitted.factor.shape
        run.solver = DenseMLE()
        return _driven(run.solver._steps(data, run), run, base.order) if rank < dim <= ONLY_DENSE_DIM else None
    if not isinstance(fitted, PurifiedState) or fitted.kraus_dim > 1 or fitted.depolarized is True:
        return None
    if fitted.bond_dim > Auto.max_mixed_bond_dim:
        return None

    def steps() -> Steps:
        assert isinstance(data, ShotData)
        state = yield from noisiest_allowed(data, fitted, run)
        yield Step(0.0, lambda: state)
        return Status.CONVERGED

    return _driven(steps(), run, base.order)


def _refitter(estimate: Estimate) -> Solver:
    """The solver that made the estimate, held to the size of model that it ended with."""
    state = estimate._state
    if isinstance(state, PurifiedState):
        # No hedge: it would shift the estimate and every replica alike, so resampling could not correct its bias.
        return solver_of(state)
    if estimate.method in ("orgd", "rsgd", "rgd"):
        return RGD(state.train.rank)
    if estimate.method in ("pgd", "psgd"):
        return SOLVERS[estimate.method](**{**estimate.settings, "rank": estimate.settings["rank"] or state.train.rank})
    if estimate.method in ("mifgd", "linearinversion", "densemle"):
        return SOLVERS[estimate.method](**estimate.settings)
    if isinstance(state, DenseState) and estimate.method != "given":
        return solver_of(state)
    raise InputError(f"an estimate with the method {estimate.method!r} was not fitted to data, so it has no error bars")
