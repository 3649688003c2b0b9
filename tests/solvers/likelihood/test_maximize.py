import numpy as np
import oracle
import pytest
from helpers import codes, counts_of

import mpoqst as mq
from mpoqst.measurements.maps.outcomes import Outcomes

DATA = mq.simulate_shots(mq.states.random_mpdo(5, seed=0), 3000, seed=0)


def test_the_loss_of_a_fit_leaves_out_its_regularization():
    estimate = mq.reconstruct(DATA, mq.solvers.Likelihood(2, 2, regularization=40), seed=0)
    likelihood = oracle.log_loss(estimate.to_dense(), counts_of(DATA))
    assert estimate.history[-1].loss == pytest.approx(likelihood, abs=1e-9)
    assert estimate.history[-2].loss == pytest.approx(likelihood + 40 * np.log(estimate.purity()) / 3000, abs=1e-9)
    assert estimate.distance(mq.reconstruct(DATA, mq.solvers.Likelihood(2, 2, hedge=40), seed=0)) < 1e-12


@pytest.mark.parametrize("solver", [mq.solvers.Likelihood(2, 2), mq.solvers.DenseMLE(2), "auto"], ids=str)
def test_a_failed_line_search_is_not_convergence(solver, monkeypatch):
    right = Outcomes.log_likelihood

    def uphill(outcomes, model):
        value, gradient = right(outcomes, model)
        return value, -gradient

    monkeypatch.setattr(Outcomes, "log_likelihood", uphill)
    estimate = mq.reconstruct(mq.simulate_shots(mq.states.random_mps(5, seed=0), 3000, seed=0), solver, seed=0)
    assert (estimate.status, "not_converged" in codes(estimate)) == ("stalled", True)


def test_a_line_search_that_ends_at_the_minimum_is():
    estimate = mq.reconstruct(DATA, mq.solvers.Likelihood(1, 1, depolarized=True, tolerance=0), seed=0)
    assert estimate.status == "converged"
