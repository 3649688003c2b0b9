"""Projected linear inversion."""

import math
from dataclasses import dataclass

import numpy as np

from mpoqst._support.arrays import project_to_simplex
from mpoqst._support.limits import require_memory
from mpoqst._support.threads import threaded_blas
from mpoqst.estimate import Status
from mpoqst.measurements import Counts, ExpectationData, GlobalData, ShotData
from mpoqst.measurements.frames import to_expectations
from mpoqst.measurements.maps.outcomes import USE_TRAINS
from mpoqst.models import DenseFactor
from mpoqst.operators.basis import tensor_to_matrix
from mpoqst.solvers.runtime.base import Run, Solver, Step, Steps


@dataclass(frozen=True)
class LinearInversion(Solver):
    """The state nearest to the matrix of the measured expectation values. It has no settings, and does not iterate.

    With y_s the measured value of the basis string G_s, averaged over all compatible settings, it forms

        sum_s y_s G_s / d^n

    and projects its eigenvalues onto the probability vectors, which gives the nearest state in the Frobenius norm.
    Strings that were never measured count as zero, with the warning "unidentified". `DenseMLE` is more accurate.

    Example:
        >>> state = mq.states.depolarize(mq.states.ghz(2), 0.1)
        >>> data = mq.simulate_shots(state, 90_000, bases="all", seed=0)
        >>> estimate = mq.reconstruct(data, mq.solvers.LinearInversion(), seed=0)
        >>> str(estimate.status), estimate.distance(state) < 0.03
        ('converged', True)
    """

    _accepts = (ShotData, ExpectationData, GlobalData)

    def _check_size(self, n_sites: int, local_dim: int) -> None:
        require_memory(128 * local_dim ** (2 * n_sites), f"Linear inversion of {n_sites} sites", USE_TRAINS)

    def _steps(self, data: Counts | ExpectationData, run: Run) -> Steps:
        state, moved, n_missing = invert(data)
        if n_missing:
            run.warn(
                "unidentified",
                f"{n_missing:,} basis strings were never measured and count as zero. Measure the missing settings, "
                "or fit a model of low rank with DenseMLE or MiFGD.",
            )
        yield Step(moved, lambda: state)
        return Status.CONVERGED


def invert(data: Counts | ExpectationData) -> tuple[DenseFactor, float, int]:
    """The projected inversion, how far the projection moved it, and how many strings the data lacks."""
    n, d = data.n_sites, data.local_dim
    values = to_expectations(data)
    places = np.ravel_multi_index(tuple(values.indices.T), (d * d,) * n)
    weights = np.ones(len(values)) if values.shots is None else values.shots
    sums, totals = (
        values.summed(np.bincount(places, terms, d ** (2 * n))) for terms in (weights * values.values, weights)
    )
    sums[0] = totals[0] = 1
    tensor = np.divide(sums, totals, out=sums, where=totals > 0) / math.sqrt(d**n)
    with threaded_blas(10 * d ** (3 * n)):
        eigenvalues, vectors = np.linalg.eigh(tensor_to_matrix(tensor, n, d))
    projected = project_to_simplex(eigenvalues)
    state = DenseFactor.from_spectrum(projected, vectors, d)
    return state, float(np.linalg.norm(projected - eigenvalues)), int((totals == 0).sum())
