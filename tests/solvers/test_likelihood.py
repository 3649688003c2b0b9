import numpy as np
import oracle
import pytest
from helpers import codes, peak_megabytes

import mpoqst as mq
from mpoqst._support.team import ALONE
from mpoqst.operators import PurifiedState
from mpoqst.solvers import Likelihood, purified_routes
from mpoqst.solvers.purified_loss import PurifiedLoss


@pytest.mark.parametrize("povm", ["pauli", "haar"])
@pytest.mark.parametrize(
    ("route", "kraus", "n_strengths", "hedge"),
    [
        ("ByAmplitude", 1, 0, 0),
        ("ByTrain", 3, 0, 0),
        ("ByTrain", 2, 4, 5),
        ("ByTrain", 1, 1, 5),
        ("ByRotation", 1, 4, 0),
        ("ByRotation", 1, 1, 0),
    ],
)
def test_each_route_gives_the_dense_loss_and_its_gradient(povm, route, kraus, n_strengths, hedge):
    rng, ranks = np.random.default_rng(0), (1, 2, 3, 2, 1)
    cores = [oracle.gaussian(rng, a, 2, kraus, b) for a, b in zip(ranks, ranks[1:])]
    noise = rng.uniform(0.05, 0.3, n_strengths)
    state = PurifiedState(cores, noise if n_strengths else None)
    data = mq.simulate_shots(mq.states.w(4), 400, povm, seed=0, n_settings=40)
    data = data.with_readout(mq.Readout.from_error_rates(0.02, 0.07)) if n_strengths else data
    loss = PurifiedLoss(data, state, ALONE, hedge=hedge)
    loss._route = getattr(purified_routes, route)(data, ranks)

    rho = oracle.depolarized(oracle.purified(cores), np.resize(noise, 4))
    local = np.broadcast_to(data.povm.effects, (4, *data.povm.effects.shape[1:])).reshape(4, -1, 2, 2)
    logs = np.log([np.trace(oracle.kron(local[np.arange(4), row]) @ rho).real for row in data.labels])
    x = loss.pack(state)
    np.testing.assert_allclose(loss.log_probabilities(x), logs, atol=1e-10)
    assert loss(x).loss == pytest.approx((hedge * np.log(oracle.purity(rho)) - data.counts @ logs) / 400)

    x *= rng.uniform(0.8, 1.2, x.shape)
    direction, point = rng.standard_normal(x.shape) * (x != 0), loss(x)
    remainders = [abs(loss(x + h * direction).loss - point.loss - h * point.gradient @ direction) for h in (1e-4, 1e-5)]
    assert remainders[0] / remainders[1] == pytest.approx(100, rel=0.2)


def test_a_hundred_qubits_in_under_a_gigabyte():
    code = """
state = mq.states.random_mps(100, 2, seed=11)
estimate = mq.reconstruct(mq.simulate_shots(state, 100_000, seed=12), mq.solvers.Likelihood(2, 1), seed=13)
assert estimate.fidelity(state) >= 0.99 and not estimate.warnings, estimate"""
    assert peak_megabytes(code) < 1000


def test_a_noisy_cluster_state():
    state = mq.states.depolarize(mq.states.cluster(20), 0.02)
    estimate = mq.reconstruct(mq.simulate_shots(state, 100_000, seed=3), Likelihood(2, 4), seed=0)
    assert estimate.distance(state, relative=True) <= 0.09
    assert not estimate.warnings


@pytest.mark.parametrize("povm", ["pauli", "sic", "haar"])
@pytest.mark.parametrize("d", [2, 3])
def test_mixed_states_under_any_measurement(povm, d):
    state = mq.states.amplitude_damp(mq.states.random_mps(4, local_dim=d, seed=0), 0.1)
    estimate = mq.reconstruct(mq.simulate_shots(state, 20_000, povm, 0, n_settings=500), Likelihood(2, d), seed=0)
    assert oracle.is_state(estimate.to_dense())
    assert estimate.distance(state, relative=True) < 0.14


@pytest.mark.parametrize("seed", range(3))
def test_a_w_state_does_not_pass_for_a_noisy_product_state(seed):
    state = mq.states.w(30)
    assert (
        mq.reconstruct(mq.simulate_shots(state, 10_000, seed=seed), Likelihood(2, 1), seed=seed).fidelity(state) > 0.97
    )


@pytest.mark.parametrize("n", [12, 14, 16, 18, 20])
def test_a_ghz_phase_that_few_shots_see_is_found_or_reported(n):
    state = mq.states.ghz(n, 1.0)
    for seed in range(3):
        estimate = mq.reconstruct(mq.simulate_shots(state, 20_000, seed=seed), Likelihood(2, 1), seed=seed)
        assert (estimate.fidelity(state) > 0.95 and n < 20) or (codes(estimate) == {"unidentified"} and n > 14)


def test_a_mixed_model_still_reports_the_phase_that_it_gave_up():
    data = mq.simulate_shots(mq.states.depolarize(mq.states.ghz(18, 1.0), 0.01), 20_000, seed=0)
    assert "unidentified" in codes(mq.reconstruct(data, Likelihood(2, 4), seed=0))


def test_a_start_that_forbids_some_outcomes_seen():
    ideal, state = mq.states.ghz(8), mq.states.depolarize(mq.states.ghz(8, 0.5), 0.03)
    data = mq.simulate_shots(state, 20_000, seed=0)
    for start in (ideal, mq.to_coefficients(ideal), oracle.matrix_of(state)):
        assert mq.reconstruct(data, Likelihood(2, 4), init=start, seed=0).distance(state) < 0.1


@pytest.mark.parametrize(
    ("state", "solver"),
    [
        (mq.states.cluster(12), Likelihood(1, 1)),
        (mq.states.cluster(12), Likelihood(1, 2)),
        (mq.states.ghz(10), Likelihood(1, 2)),
        (mq.states.random_mps(12, 4, seed=0), Likelihood(2, 2)),
        (mq.states.depolarize(mq.states.cluster(12), 0.02), Likelihood(2, 1)),
    ],
)
def test_a_model_that_is_too_small_warns(state, solver):
    assert "underfit" in codes(mq.reconstruct(mq.simulate_shots(state, 10_000, seed=0), solver, seed=0))
