"""Every solver reaches the state from a distant start, and the same check fails once its step is disabled."""

import numpy as np
import pytest
from helpers import SOLVERS

import mpoqst as mq
from mpoqst.families import dense
from mpoqst.models import DenseFactor
from mpoqst.solvers.dense import inversion, mifgd
from mpoqst.solvers.dense.loss import DenseLoss
from mpoqst.solvers.dense.matrix_solver import StochasticSolver
from mpoqst.solvers.likelihood import lbfgs
from mpoqst.tt import TangentSpace

STATE = mq.states.random_mps(3, seed=1)
START = mq.states.depolarize(mq.states.random_mps(3, seed=2), 0.3)
SHOTS = mq.simulate_shots(STATE, 54_000, bases="all", seed=0)
RETRACT = TangentSpace.retract

NO_RETRACTION = (TangentSpace, "retract", lambda point, tangent, rank=None: RETRACT(point, 0 * tangent, rank))
NO_LINE_SEARCH = (lbfgs, "_line_search", lambda *_: None)
NO_GRADIENT = (DenseLoss, "descent_operator", lambda loss, probabilities: 2 * np.eye(8))
NO_SAMPLED_GRADIENT = (StochasticSolver, "_sampled_descent", lambda solver, loss, matrix, rng: np.eye(8))

# For each solver, the attribute that makes its step, and a replacement that does not use the data.
DISABLED = {
    **dict.fromkeys(("orgd", "rsgd", "rgd", "pgd", "psgd"), NO_RETRACTION),
    **dict.fromkeys(("auto", "likelihood", "densemle"), NO_LINE_SEARCH),
    **dict.fromkeys(("rrhor", "frankwolfe"), NO_GRADIENT),
    **dict.fromkeys(("mirrordescent", "qsoftbayes"), NO_SAMPLED_GRADIENT),
    "mifgd": (mifgd._Sensing, "gradient", lambda sensing, factor: (1.0, 0 * factor)),
    "linearinversion": (inversion, "tensor_to_matrix", lambda tensor, n, d: np.eye(8) / 8),
}

# Fixed sizes and limits keep a disabled solver from running long. At full rank DenseMLE has a second kind of step.
SETTINGS = {
    **{name: {"rank": 4} for name in ("orgd", "rsgd", "rgd", "pgd", "psgd")},
    **{name: {"max_iterations": 2000} for name in ("frankwolfe", "mirrordescent", "qsoftbayes")},
    "densemle": {"matrix_rank": 1},
}


def check_quality(solver, data):
    estimate = mq.reconstruct(data, solver, init=START, seed=0, diagnostics=False)
    assert estimate.distance(STATE) < 0.1, "the fit is far from the state"


@pytest.mark.parametrize("name", SOLVERS)
def test_the_check_passes_with_the_step_and_fails_without(name, monkeypatch):
    solver = SOLVERS[name](**SETTINGS.get(name, {}))

    def data():
        return mq.simulate_source(STATE, 2000) if name == "orgd" else SHOTS

    check_quality(solver, data())
    monkeypatch.setattr(*DISABLED[name])
    monkeypatch.setattr(dense, "first_guess", lambda *_: DenseFactor(np.eye(8, 1) + 0j))  # "auto" also starts from it
    with pytest.raises(AssertionError, match="far from the state"):
        check_quality(solver, data())
