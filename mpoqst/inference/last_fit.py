"""From a selected candidate to the solver that repeats its fit, and that fit on all the data."""

import dataclasses
from typing import Any

from mpoqst.estimate import Status
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models.registry import is_standard
from mpoqst.policy import POLICY
from mpoqst.solvers.dense.mle import DenseMLE
from mpoqst.solvers.likelihood.base import LikelihoodSolver, MaximumLikelihood
from mpoqst.solvers.likelihood.maximize import Fit
from mpoqst.solvers.likelihood.solver import Likelihood
from mpoqst.solvers.process.projection import trace_preserving
from mpoqst.solvers.process.solvers import ProcessLikelihood, ProcessMLE
from mpoqst.solvers.runtime.base import Run, Stage

# By a size that their models have.
_SOLVERS: dict[str, tuple[type[LikelihoodSolver], ...]] = {
    "bond_dim": (Likelihood, ProcessLikelihood),
    "matrix_rank": (DenseMLE,),
    "kraus_rank": (ProcessMLE,),
}


def solver_of(fit: Fit, data: Any) -> LikelihoodSolver:
    """The solver that fits all the data as this candidate was fitted to its part. An early stop is part of that."""
    named = (kind for size in fit.model.sizes if is_standard(fit.model) for kind in _SOLVERS.get(size, ()))
    kind = next((kind for kind in named if isinstance(data, kind._accepts)), MaximumLikelihood)
    return (
        kind._of(fit) if fit.stopped_at is None else kind._of(fit, max_iterations=fit.stopped_at + POLICY.short_refit)
    )


def last_fit(selected: Fit, solver: Any, outcomes: Outcomes, run: Run) -> Stage[Fit]:
    """The selected model, fitted to all the data."""
    if not selected.model.n_parameters:
        return selected._replace(model=trace_preserving(selected.model, outcomes.n_shots))
    is_short = selected.stopped_at is not None
    solver = dataclasses.replace(solver, max_iterations=POLICY.short_refit) if is_short else solver
    fit = yield from solver._refit(outcomes, selected.model, run, "all data")
    status = Status.CONVERGED if is_short and fit.status == Status.MAX_ITERATIONS else fit.status
    return fit._replace(loss=fit.loss or selected.loss, status=status)
