import oracle
import pytest
from helpers import codes, peak_megabytes

import mpoqst as mq
from mpoqst.solvers import Likelihood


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
