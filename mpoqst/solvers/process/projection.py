"""Making a fitted chain preserve the trace."""

import itertools

from mpoqst._support.arrays import Array
from mpoqst.models import Model
from mpoqst.models.channels import DenseChannel
from mpoqst.models.channels.dense import MAX_DENSE_DIM
from mpoqst.solvers.likelihood.lbfgs import Point, descend
from mpoqst.tt import cores as chain

_GOAL = 1e-4
_MOST_ITERATIONS = 500


def trace_preserving(model: Model, n_shots: float) -> Model:
    """The nearest channel with a trace error of 1e-4 or less, as far as the bond allows, inside the same noise.

    The fit leaves a trace error of a few times the statistical error over the weight of its penalty. A heavier penalty
    would slow every pass over the shots, and this descent on the penalty alone needs none. A small system ends in dense
    form, which preserves the trace exactly.
    """
    if model.violation is None:
        return model
    start = model.noiseless.gauged()
    core = _projected(start, start.n_parameters / n_shots) if len(start.parameters) else start
    if model.local_dim**model.n_sites <= MAX_DENSE_DIM:
        core = DenseChannel.of(core)
    return model.with_noiseless(core.normalized())


def _projected(start: Model, statistical_loss: float) -> Model:
    """If that takes it much further than its own errors, the bond is too small to hold a channel, and it stops."""

    def evaluate(x: Array) -> Point:
        model = start.with_parameters(x)
        value, gradient = model.violation or (0.0, 0 * x)
        # Relative to the start, so that the first step has a fitting length.
        return Point(x, value / scale, gradient / scale, lambda vector: scale * model.precondition(vector))

    def purification(model: Model) -> list[Array]:
        return [core.reshape(len(core), -1, core.shape[3]) for core in model.purification or ()]

    best, scale = start, max((start.violation or [0.0])[0], _GOAL**2)
    for point in itertools.islice(descend(evaluate, start.parameters), _MOST_ITERATIONS):
        model = start.with_parameters(point.x)
        loss = model.log_trace()[1] - 2 * chain.log_inner(purification(start), purification(model))[1]
        if loss > 4 * scale + statistical_loss / 2:
            break
        best = model
        if point.loss * scale <= _GOAL**2:
            break
    return best
