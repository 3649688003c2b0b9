import numpy as np
import oracle
import pytest
from helpers import SEED, codes, near

import mpoqst as mq
from mpoqst.solvers import ORGD, RGD, RSGD, Spectral
from mpoqst.solvers.completion.least_squares import trim
from mpoqst.tt import TangentSpace

STATE = mq.states.random_mps(8, seed=21)
DATA = mq.simulate_expectations(STATE, 25_600, seed=22)


@pytest.mark.parametrize(
    "solver",
    [
        RGD(4),
        RSGD(4),
        ORGD(4),
        RGD(4, conjugate=False),
        RGD(4, start="spectral"),
        RSGD(4, start="spectral"),
        RGD(),
        RSGD(),
        "auto",
    ],
    ids=str,
)
def test_eight_qubits_from_no_start(solver):
    estimate = mq.reconstruct(DATA, solver, seed=0)
    assert (estimate.distance(STATE) < 1e-3, estimate.warnings) == (True, ())
    assert estimate.coefficients.round(tolerance=1e-4).rank == 4


@pytest.mark.parametrize("shots", [None, 10_000])
def test_plentiful_values_are_mostly_fitted_on_a_sample_and_as_well(shots, monkeypatch):
    data, start = mq.simulate_expectations(STATE, 100_000, shots=shots, seed=1), near(STATE, 0.3)
    sampled = mq.reconstruct(data, RGD(4), init=start, seed=0)
    monkeypatch.setattr("mpoqst.solvers.completion.rgd._SKETCH_SAVING", np.inf)
    whole = mq.reconstruct(data, RGD(4), init=start, seed=0)
    assert sampled.distance(STATE) < max(1.02 * whole.distance(STATE), 1e-7)
    assert sampled.history[1].loss < max(1.05 * whole.history[-1].loss, 1e-7) < whole.history[1].loss
    assert (sampled.status, codes(sampled)) == ("converged", codes(whole))


def test_conjugate_directions_save_iterations():
    fast, slow = (
        mq.reconstruct(DATA, RGD(4, conjugate=choice), init=near(STATE, 0.3), seed=0) for choice in (True, False)
    )
    assert len(fast.history) < len(slow.history)


def test_one_step_of_the_papers_rgd_matches_the_dense_formula():
    state, n = mq.states.random_mps(4, seed=0), 4
    data, start = mq.simulate_expectations(state, 200, seed=0), mq.Estimate.from_state(near(state, 0.1)).coefficients
    places = tuple(np.vstack([data.indices, np.zeros(n, int)]).T)  # the trace counts as one more value
    tensor, basis, gradient = start.to_dense(), oracle.tangent_basis(start.cores), np.zeros((4,) * n)
    np.add.at(gradient, places, tensor[places] - np.append(data.values, 1) / 2 ** (n / 2))
    gradient = (basis @ basis.T @ gradient.ravel()).reshape(tensor.shape)
    moved = oracle.tt_svd(tensor - np.sum(gradient**2) / np.sum(gradient[places] ** 2) * gradient, 4)
    values = np.append(data.values, 1)
    expected = np.linalg.norm(moved[places] * 2 ** (n / 2) - values) / np.linalg.norm(values)
    plain, reweighted = (
        mq.reconstruct(data, RGD(4, conjugate=False, reweight=choice, max_iterations=1), init=start, seed=0)
        for choice in (False, True)
    )
    assert plain.history[1].loss == pytest.approx(expected, rel=1e-9)
    assert reweighted.history[1].loss != pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("shots", [None, 1000])
def test_a_failed_line_search_has_converged_only_at_a_minimum(shots, monkeypatch):
    state = mq.states.random_mps(4, seed=0)
    data, solver = mq.simulate_expectations(state, 1000, shots, seed=0), RGD(4, reweight=False, tolerance=0)
    assert mq.reconstruct(data, solver, init=near(state, 0.2), seed=0).status == "converged"
    retract = TangentSpace.retract
    monkeypatch.setattr(TangentSpace, "retract", lambda point, tangent: retract(point, -tangent))
    stuck = mq.reconstruct(data, solver, init=near(state, 0.2), seed=0)
    assert (stuck.status, "not_converged" in codes(stuck)) == ("stalled", True)


def test_the_papers_schedule():
    estimate = mq.reconstruct(DATA, RSGD(4, alpha=0.5, batch_size=192, max_epochs=12), init=near(STATE, 0.1), seed=0)
    assert estimate.distance(STATE) < 0.01
    assert len(estimate.history) == 14


@pytest.mark.parametrize("spectral", [Spectral(), Spectral(incoherence=30, spikiness=16, split=True)])
def test_the_spectral_start_improves_with_data(spectral):
    truth = mq.to_coefficients(STATE)
    errors = [
        spectral.estimate(mq.simulate_expectations(STATE, m, seed=0), 4).distance(truth)
        for m in (25_600, 200_000, 1_600_000)
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.25


@pytest.mark.parametrize(("n", "d"), [(1, 2), (2, 2), (3, 2), (4, 3)])
def test_the_spectral_start_on_short_chains(n, d):
    state = mq.states.random_mps(n, local_dim=d, seed=0)
    start = Spectral().estimate(mq.simulate_expectations(state, 400_000, seed=0), 4)
    assert start.distance(mq.to_coefficients(state)) < 0.12


def test_trimming_clips_the_entries():
    train = mq.TensorTrain.random(3, 4, 2, seed=0)
    limit = 10 / 9 * 1.5 / 8
    np.testing.assert_allclose(trim(train, 1.5, 4).to_dense(), train.to_dense().clip(-limit, limit), atol=1e-13)


@pytest.mark.parametrize(
    ("data", "solver"),
    [
        (mq.simulate_expectations(mq.states.ghz(60), 100, seed=0), RGD(4, start="spectral")),
        (mq.simulate_expectations(mq.states.ghz(24), 100, seed=0), RGD(4, start="spectral")),
        (mq.simulate_expectations(mq.states.ghz(30), 100, seed=0), RSGD(4, trim=5)),
        (mq.simulate_source(mq.states.ghz(30), 1000), ORGD(4, trim=5)),
        (mq.simulate_source(mq.states.ghz(30), 1000), ORGD(4, start="spectral")),
        (mq.simulate_shots(mq.states.ghz(30), 100, seed=0), RGD(4)),
    ],
)
def test_exponential_requests_are_refused_with_their_size(data, solver):
    with pytest.raises(mq.InputError, match=r"needs? .*\d.*(Leave it out|Source|start='auto'|Likelihood)"):
        mq.reconstruct(data, solver)
    assert getattr(data, "spent", 0) == 0


@pytest.mark.parametrize("solver", [RGD(4), ORGD(4), "auto"])
@pytest.mark.parametrize(
    ("state", "count"), [(mq.states.ghz(24), 5000), (mq.states.random_mps(20, seed=0), 5000), (STATE, 300)]
)
def test_values_that_cannot_fix_the_state_warn(solver, state, count):
    estimate = mq.reconstruct(mq.simulate_expectations(state, count, seed=0), solver, seed=0)
    assert codes(estimate) & {"unidentified", "underfit"}


def test_a_rank_that_is_too_small_warns():
    assert "underfit" in codes(mq.reconstruct(DATA, RGD(2), seed=0))


def test_noisy_least_squares_admits_that_it_is_not_positive():
    estimate = mq.reconstruct(mq.simulate_expectations(STATE, 25_600, shots=1000, seed=0), RGD(4), seed=0)
    assert (estimate.distance(STATE) < 0.15, codes(estimate)) == (True, {"not_positive"})


def test_a_fit_that_is_wrong_only_on_unmeasured_strings_says_so():
    """No value shows whether the last site leans to Y, so the start's excess there stays."""
    state = mq.states.product([[1, 0]] * 4)
    data = mq.simulate_expectations(state, 2000, seed=SEED)
    cores = mq.to_coefficients(state).cores
    start = mq.TensorTrain([*cores[:-1], cores[-1] + 0.5 * cores[-1].max() * np.eye(4)[2, :, None]])
    estimate = mq.reconstruct(data.rows(data.indices[:, -1] != 2), RGD(1), init=start, seed=SEED, diagnostics=False)
    assert estimate.distance(state) > 0.1
    assert "unidentified" in codes(estimate)


def test_a_nearly_product_state_is_found_without_any_one_site_value():
    state = mq.states.random_mps(8, 2, distribution="uniform", seed=0)
    data = mq.simulate_expectations(state, 12_000, seed=SEED)
    estimate = mq.reconstruct(data.rows(np.count_nonzero(data.indices, axis=1) > 1), RGD(4), seed=SEED)
    assert estimate.distance(state) < 1e-5
