"""Maximum likelihood over locally purified MPOs."""

from dataclasses import KW_ONLY, dataclass, field

from mpoqst.diagnostics.identifiability import check_phases
from mpoqst.measurements import ShotData
from mpoqst.operators.purification import Depolarized
from mpoqst.solvers.base import Run, Solver, Step, Steps
from mpoqst.solvers.maximize import Rules
from mpoqst.solvers.purified_fit import cold_start, fit_with_phases
from mpoqst.solvers.start.purified import as_purification, reshaped, shaken


@dataclass(frozen=True)
class Likelihood(Solver):
    """Maximum likelihood over rho = A A^dagger, with cores A[left, level, kraus, right]. It needs no start."""

    bond_dim: int = 4
    """The bond of the purification; the MPO has rank bond_dim^2."""
    kraus_dim: int = 2
    """1 for a pure state. d^2 is enough for any local noise on a pure state."""
    _: KW_ONLY
    depolarized: Depolarized = field(default=False, metadata={"also": "uniform"})
    """Also fit depolarizing noise: if True one strength for each site, if "uniform" one for all."""
    hedge: float = 0.0
    """Nats charged for each factor e of purity. It keeps scarce data from inflating correlations that it hardly sees,
    and is negligible wherever the data fixes the purity."""
    tolerance: float = 1e-3
    """Stop when ten iterations gain less than this many nats in all for each parameter."""
    max_iterations: int = 1000
    """The limit for the last stage, which fits the model asked for."""

    _accepts = (ShotData,)
    _distributed = True

    def _steps(self, data: ShotData, run: Run) -> Steps:
        data = data.compressed()
        given = None if run.init is None else as_purification(run.init, self.bond_dim)
        if given is None or run.resumed.get("cold"):
            run.bookmark["cold"] = True
            cold = yield from cold_start(data, self.bond_dim, run, given)
            run.bookmark["cold"] = False
            is_mixed = self.kraus_dim > 1 or self.depolarized
            start = (cold.noisy if is_mixed and cold.needs_noise else cold.pure).state
        else:
            cold, start = None, given if run.resumed else shaken(given, 1e-2, run.rng)

        start = reshaped(start, self.bond_dim, self.kraus_dim, self.depolarized, run.rng)
        stage = f"bond {self.bond_dim}, Kraus {self.kraus_dim}"
        fit = yield from fit_with_phases(
            data, start, run, stage, Rules(self.tolerance, self.max_iterations), hedge=self.hedge
        )
        yield Step(fit.loss, lambda: fit.state, stage)

        if (
            cold is not None
            and cold.needs_noise
            and fit.state.ket is not None
            and self.bond_dim == cold.pure.state.bond_dim
        ):
            run.warn(
                "underfit",
                f"adding local noise explains the data better than this pure state, by {cold.noise_gain:.0f} nats. "
                "Raise kraus_dim or bond_dim, or use method='auto'.",
            )
        # Kraus operators can give up a coherence that the data hardly sees, and then no longer show it.
        if cold is not None and self.kraus_dim > 1 and (warning := check_phases(data, cold.pure.state, run.team)):
            run.warn(*warning)
        return fit.status
