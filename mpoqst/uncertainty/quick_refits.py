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
from mpoqst.solvers.likelihood.maximize import Rules, maximize
from mpoqst.solvers.likelihood.solver import Likelihood
from mpoqst.solvers.likelihood.starts import freed
from mpoqst.solvers.runtime.base import Run, Solver, Steps

N_PILOTS = 2
_MEMORY = 60
# A resample gains about half a nat for each parameter, of which a replica leaves some 3%.
_PILOT_TOLERANCE, _TOLERANCE = 0.01, 0.1
# A fit that stopped early has no optimum to go to. With the pilots' memory, so many steps go about as far as it went.
_STEPS_AFTER_EARLY_STOP = 4


def quick_refits(solver: Solver) -> "QuickRefits | None":
    """None but for the exact fit of a chain. A robust one has stages."""
    return QuickRefits(solver) if isinstance(solver, Likelihood) and not solver.robust else None


def stops_early(solver: Solver) -> bool:
    """Whether "auto", which made this solver, ended the fit of a chain before the likelihood's maximum."""
    return isinstance(solver, Likelihood) and solver.max_iterations < Likelihood.max_iterations


class QuickRefits:
    """The steps of fits with one solver, all from one model of its family."""

    def __init__(self, solver: Likelihood) -> None:
        self._solver, self._rules = solver, solver._rules._replace(tolerance=_PILOT_TOLERANCE)
        self._pairs: deque[Pair] = deque(maxlen=_MEMORY)

    def settled(self, data: ShotData, run: Run) -> Steps:
        """The fit of the data from a `run.init` of another family. Its result is then the start of the others."""
        assert isinstance(run.init, Model)
        sizes = {"bond_dim": self._solver.bond_dim, "kraus_dim": self._solver.kraus_dim}
        run.init = reshaped(freed(run.init), run.rng, self._solver._noises, **sizes)
        return _steps(data, run, self._rules, None)

    def pilot(self, data: ShotData, run: Run) -> Steps:
        return _steps(data, run, self._rules, self._pairs)

    def refit(self, data: ShotData, run: Run) -> Steps:
        """It adds nothing to the memory, so the order of the replicas does not matter."""
        most = _STEPS_AFTER_EARLY_STOP if stops_early(self._solver) else self._rules.max_iterations
        return _steps(data, run, self._rules._replace(tolerance=_TOLERANCE, max_iterations=most), self._pairs.copy())


def _steps(data: ShotData, run: Run, rules: Rules, pairs: deque[Pair] | None) -> Steps:
    assert isinstance(run.init, Model)
    yield from maximize(Outcomes.of(data), run.init, "refit", rules, pairs=pairs)
    return Status.CONVERGED
