"""The inverse Fisher information of a noisy chain, with which a refit needs only a few steps.

A model's own preconditioner takes no account of how noise and the faint parts of its core stand in for each other. A
descent finds those flat directions last, though they carry most of the error of a fidelity.
"""

import math
from collections.abc import Callable

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.mpi import SERIAL
from mpoqst._support.threads import threaded_blas
from mpoqst.measurements import ShotData, draws
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.measurements.maps.scores import Scores, own_metric
from mpoqst.models import Model

_ROWS_PER_PARAMETER = 12
# This share of the model's own metric is added, for the gauge and for directions in which the loss is not quadratic.
_DAMPING = 0.2
# These keep the memory to a few hundred megabytes: of the matrix, of the slopes of the cores, and of the scores.
_MOST_PARAMETERS, _MOST_SLOPES, _BLOCK_ROWS = 4000, 60_000_000, 3000
# In multiplications of a sweep, which run faster than those here: the Python around one, and one of ours.
_OVERHEAD, _SLOWNESS = 5e7, 2.0

Inverse = Callable[[Array], Array]


def cost_in_sweeps(data: ShotData, model: Model) -> float:
    """Roughly how many gradients on all the data take as long as `inverse_information`, if that is of any use."""
    size = len(model.parameters)
    # The metric of a pure state is close to its information as it is.
    if model.ket is not None or not model.n_parameters or size > _MOST_PARAMETERS:
        return math.inf
    n_rows, ranks = data.total(len(data.labels)), np.array(model.white_part[1].train.ranks)
    if size * (model.local_dim * ranks.max()) ** 2 > _MOST_SLOPES:
        return math.inf
    for_each_site, n_acting = size / model.n_sites, min(2 * model.n_parameters, size)
    for_each_row = for_each_site * (ranks[:-1] @ ranks[1:]) + n_acting**2 / 2
    work = min(_ROWS_PER_PARAMETER * model.n_parameters, n_rows) * for_each_row + n_acting**3 / 2
    # A sweep pads every core to the largest rank, and a finite difference takes a quarter of its Python.
    sweep = n_rows * model.n_sites * ranks.max() ** 2 + _OVERHEAD
    return float(_SLOWNESS * work + _OVERHEAD * for_each_site / 4) / sweep


def inverse_information(data: ShotData, model: Model, rng: np.random.Generator) -> Inverse | None:
    """The product with (F + damping)^-1, with F that of one shot, from a sample. None if rounding has spoilt it."""
    from scipy.linalg import lapack

    sample, scores = draws.sample(data, _ROWS_PER_PARAMETER * model.n_parameters, rng), Scores(model)
    places, n_rows = scores.places, len(sample.labels)
    matrix: Array = np.zeros((len(places), len(places)), np.float32)
    for rows in np.array_split(np.arange(n_rows), math.ceil(n_rows / _BLOCK_ROWS)):
        block = Outcomes.of(sample.rows(rows).over(SERIAL))
        own = scores.of(block)
        with threaded_blas(len(places) * own.size / 2):
            matrix += block.information(model, own)
    matrix = sample.summed(matrix) / sample.total(sample.counts.sum())
    matrix += _DAMPING * own_metric(model)[np.ix_(places, places)]
    with threaded_blas(len(places) ** 3 / 2):
        factor, failure = lapack.spotrf(matrix.T, overwrite_a=True)
        upper = lapack.spotri(factor, overwrite_c=True)[0]
    if failure or not np.isfinite(upper).all():
        return None
    inverse = upper + np.triu(upper, 1).T
    return lambda vector: np.bincount(places, inverse @ vector[places].astype(np.float32), len(vector))
