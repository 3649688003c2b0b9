"""Refits of a selected chain in a few cheap iterations each, so that all of them cost less than its search did.

Every resample has nearly the same Hessian. A few pilot fits are taken to the end, and what L-BFGS has learned of the
curvature by then is the start of its memory in each further fit.
"""

from collections import deque

from mpoqst.estimate import Status
from mpoqst.measurements import ShotData
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Model
from mpoqst.models.noisy import reshaped
from mpoqst.solvers.likelihood.lbfgs import Pair
from mpoqst.solvers.likelihood.maximize import maximize
from mpoqst.solvers.likelihood.solver import Likelihood
from mpoqst.solvers.likelihood.starts import freed
from mpoqst.solvers.runtime.base import Run, Solver, Steps

N_PILOTS = 2
_MEMORY = 60
# A resample gains about half a nat for each parameter, of which a replica leaves some 3%.
_PILOT_TOLERANCE, _TOLERANCE = 0.01, 0.1


def quick_refits(solver: Solver) -> "QuickRefits | None":
    """None for a fit that stops early, and so has no optimum to speed towards, or a robust one, which has stages."""
    if isinstance(solver, Likelihood) and not solver.robust and solver.max_iterations == Likelihood.max_iterations:
        return QuickRefits(solver)
    return None


class QuickRefits:
    """The steps of fits with one solver, all from one model of its family."""

    def __init__(self, solver: Likelihood) -> None:
        self._solver = solver
        self._pairs: deque[Pair] = deque(maxlen=_MEMORY)

    def settled(self, data: ShotData, run: Run) -> Steps:
        """The fit of the data from a `run.init` of another family. Its result is then the start of the others."""
        assert isinstance(run.init, Model)
        sizes = {"bond_dim": self._solver.bond_dim, "kraus_dim": self._solver.kraus_dim}
        run.init = reshaped(freed(run.init), run.rng, self._solver._noises, **sizes)
        return self._steps(data, run, _PILOT_TOLERANCE, None)

    def pilot(self, data: ShotData, run: Run) -> Steps:
        return self._steps(data, run, _PILOT_TOLERANCE, self._pairs)

    def refit(self, data: ShotData, run: Run) -> Steps:
        """It adds nothing to the memory, so the order of the replicas does not matter."""
        return self._steps(data, run, _TOLERANCE, self._pairs.copy())

    def _steps(self, data: ShotData, run: Run, tolerance: float, pairs: deque[Pair] | None) -> Steps:
        assert isinstance(run.init, Model)
        rules = self._solver._rules._replace(tolerance=tolerance)
        yield from maximize(Outcomes.of(data), run.init, "refit", rules, pairs=pairs)
        return Status.CONVERGED
