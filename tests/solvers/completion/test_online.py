import numpy as np
import oracle
import pytest
from helpers import SEED, codes, near

import mpoqst as mq
from mpoqst.solvers import ORGD
from mpoqst.solvers.completion.noise_floor import predicted_floor
from mpoqst.solvers.completion.queries import Experiment
from mpoqst.tt import TangentSpace
from mpoqst.tt.leverage import log_leverage


def fit(state, budget, solver, shots=None, **keywords):
    """The estimate's error, the estimate, and the number of values that the lab was asked for."""
    lab = mq.simulate_source(state, 10**9, shots, seed=0)
    estimate = mq.reconstruct(mq.Source(lab.ask, lab.n_sites, budget, lab.local_dim, shots), solver, seed=0, **keywords)
    assert lab.spent <= budget
    return estimate.distance(state, relative=True), estimate, lab.spent


def test_a_ghz_phase_from_the_ideal_start():
    error, estimate, _ = fit(mq.states.ghz(64, 0.15), 300_000, ORGD(4), init=mq.states.ghz(64))
    assert (error < 1e-5, estimate.status, estimate.warnings) == (True, "converged", ())


def test_qutrits_from_a_nearby_start():
    state = mq.states.random_mps(12, local_dim=3, seed=4)
    assert fit(state, 300_000, ORGD(4), init=near(state, 0.1))[0] < 1e-5


@pytest.mark.parametrize(
    ("state", "budget"),
    [
        (mq.states.random_mps(128, seed=7), 500_000),
        (mq.states.ghz(32, 2.1), 200_000),
        (mq.states.ghz(32, np.pi / 2), 200_000),
        (mq.states.cluster(24), 100_000),
        (mq.states.random_mpdo(24, seed=0), 100_000),
        (mq.states.ghz(10, 0.4, local_dim=3), 200_000),
        (mq.states.random_mps(1, seed=0), 100),
        (mq.states.random_mps(2, seed=0), 100),
    ],
)
def test_no_start_and_no_rank(state, budget):
    error, estimate, _ = fit(state, budget, "auto")
    assert (error < 1e-6, estimate.warnings, estimate.method) == (True, (), "orgd")
    assert estimate.coefficients.rank == mq.to_coefficients(state).rank


@pytest.mark.slow
def test_the_ising_ground_state_nearly_reaches_its_truncation_error():
    state = mq.states.ising_ground_state(16)
    truth = mq.to_coefficients(state)
    assert fit(state, 500_000, ORGD(16))[0] < 1.3 * truth.round(16).distance(truth)


def test_the_values_needed_grow_linearly():
    few, many = (fit(mq.states.random_mps(n, seed=0), 500_000, ORGD(4))[2] for n in (16, 128))
    assert many < 12 * few


def test_the_rank_grows_from_a_start_that_is_too_small():
    state = mq.states.random_mps(10, seed=0)
    assert fit(state, 300_000, ORGD(), init=mq.to_coefficients(state).round(2))[0] < 1e-5


def test_one_step_of_the_papers_rule_matches_the_dense_formula():
    state, n, batch, alpha = mq.states.random_mps(4, seed=0), 4, 30, 0.5
    start = mq.Estimate.from_state(near(state, 0.3)).coefficients
    truth = oracle.coefficients(oracle.matrix_of(state), n)
    live = ORGD(4, sampling="uniform", batch_size=batch, alpha=alpha).live(n, init=start, shots=10**9, seed=0)
    asked = live.ask()
    assert len(asked) == batch
    live.tell(asked, truth[tuple(asked.T)] * 2 ** (n / 2))
    live.tell(live.ask(), np.zeros(len(live.ask())))  # the point after a step is reported with the next batch

    gradient, tensor, basis = np.zeros_like(truth), start.to_dense(), oracle.tangent_basis(start.cores)
    np.add.at(gradient, tuple(asked.T), 4**n * (tensor - truth)[tuple(asked.T)])
    expected = oracle.tt_svd(
        tensor - alpha / (batch * n**2) * (basis @ basis.T @ gradient.ravel()).reshape(tensor.shape), 4
    )
    point = live._driver._latest.args[0].state.args[0]
    np.testing.assert_allclose(point.train().to_dense(), expected, atol=1e-12)


@pytest.mark.parametrize("settings", [{}, {"alpha": 2.0, "batch_size": 100}, {"trim": 9.0}])
def test_uniform_sampling_on_a_small_system(settings):
    state = mq.states.random_mps(6, seed=0)
    assert fit(state, 40_000, ORGD(4, sampling="uniform", **settings), init=near(state, 0.1))[0] < 1e-3


def test_uniform_sampling_admits_that_it_sees_nothing_of_a_large_state():
    _, estimate, _ = fit(mq.states.ghz(32, 0.5), 20_000, ORGD(4, sampling="uniform"), init=mq.states.ghz(32))
    assert "not_converged" in codes(estimate)


def test_shot_noise_is_averaged_away():
    state = mq.states.random_mps(8, seed=0)
    few, many = (fit(state, budget, ORGD(4), 1000, init=near(state, 0.3))[0] for budget in (10_000, 160_000))
    assert many < 0.5 * few < 0.1


def test_hopeless_shot_noise_is_announced_first_and_spares_the_start(caplog):
    state, warned = mq.states.random_mps(32, seed=0), []
    lab = mq.simulate_source(state, 10**6, 400, seed=0)
    source = mq.Source(lambda s: warned.append("noise_floor" in caplog.text) or lab.ask(s), 32, 100_000, shots=400)
    estimate = mq.reconstruct(source, ORGD(4), init=near(state, 0.05), seed=0)
    assert (warned[0], "noise_floor" in codes(estimate), source.spent < 100_000) == (True, True, True)
    assert estimate.distance(state) < 0.06
    assert estimate.status == "stalled"


@pytest.mark.parametrize("init", [None, mq.states.ghz(32)])
def test_adaptive_draws_beat_the_floor_of_uniform_ones_and_spend_their_budget(init):
    state = mq.states.ghz(32, 0.3)
    estimate = mq.reconstruct(mq.simulate_source(state, 80_000, 10**5, seed=SEED), ORGD(4), init=init, seed=SEED)
    assert estimate.distance(state) < 0.01
    assert "noise_floor" not in codes(estimate)
    assert estimate.status == "budget_spent"


@pytest.mark.parametrize(("sampling", "least"), [("uniform", 0.8), ("adaptive", 0.5)])
def test_the_predicted_floor_is_near_the_cramer_rao_bound_and_below_it(sampling, least):
    train, n, budget, shots = mq.to_coefficients(mq.states.random_mps(5, seed=SEED)), 5, 3000, 100
    point, chances = TangentSpace.at(train), np.full(4**n, 4.0**-n)
    if sampling == "adaptive":
        chances = np.exp(log_leverage(point, np.array(list(np.ndindex((4,) * n))))) / point.n_entries
    basis = oracle.tangent_basis(train.cores)
    bound = np.sqrt(np.trace(np.linalg.inv(budget * shots * 2**n * (basis.T * chances) @ basis)))
    experiment = Experiment(mq.Source(print, n, budget, shots=shots))
    assert least < predicted_floor(experiment, point, sampling) / bound < 1.03


def test_noise_that_hides_the_state_is_warned_of_without_a_start():
    source = mq.simulate_source(mq.states.random_mps(12, seed=0), 10_000, 100, seed=SEED)
    assert "noise_floor" in codes(mq.reconstruct(source, ORGD(4), seed=SEED))


@pytest.mark.parametrize(("budget", "rank"), [(1, 4), (150, 4), (3000, 4), (50_000, 2)])
def test_too_small_a_budget_or_rank_warns(budget, rank):
    error, estimate, _ = fit(mq.states.ghz(20, 1.0), budget, ORGD(rank))
    assert error < 1e-6 or codes(estimate) & {"underfit", "not_converged"}


def test_the_lab_loop_equals_the_source_and_survives_a_bad_tell():
    state = mq.states.random_mps(12, seed=0)
    lab, live = mq.Estimate.from_state(state), ORGD(4).live(12, budget=50_000, seed=0)
    with pytest.raises(mq.InputError, match="not the"):
        live.tell(live.ask()[1:], np.zeros(len(live.ask()) - 1))
    while not live.done:
        strings = live.ask()[::-1]
        live.tell(strings, lab.expectations(strings))
    assert live.estimate.distance(fit(state, 50_000, ORGD(4))[1]) < 1e-10
    assert live.estimate.distance(state) < 1e-7


@pytest.mark.parametrize(
    ("solver", "shots", "code"),
    [(ORGD(4), 100, "not_positive"), (ORGD(4, max_iterations=2), 10**6, "not_converged"), (ORGD(1), 10**4, "underfit")],
)
def test_the_lab_loop_gets_the_warnings_of_a_source(solver, shots, code, caplog):
    state = mq.states.random_mps(5, seed=0)
    lab, live = mq.simulate_source(state, 10**9, shots, seed=0), solver.live(5, budget=3000, shots=shots, seed=0)
    while not live.done:
        live.tell(live.ask(), lab.ask(live.ask()))
    assert (code in codes(live.estimate), code in caplog.text) == (True, True)
    assert live.estimate.warnings == fit(state, 3000, solver, shots)[1].warnings


@pytest.mark.parametrize(("shots", "alpha"), [(None, 0.5), (1000, 0.5), (None, 1e4)])
def test_many_steps_in_one_loop_take_the_path_of_single_ones(shots, alpha, monkeypatch):
    state, solver = mq.states.random_mps(5, seed=SEED), ORGD(4, sampling="uniform", batch_size=7, alpha=alpha)
    _, joined, spent = fit(state, 600, solver, shots, init=near(state, 0.2))
    monkeypatch.setattr("mpoqst.tt.minibatch._MOST_RANK", 0)
    _, single, single_spent = fit(state, 600, solver, shots, init=near(state, 0.2))
    assert (joined.status, spent) == (single.status, single_spent)
    assert [record.values for record in joined.history] == [record.values for record in single.history]
    assert joined.distance(single, relative=True) < 1e-8
    np.testing.assert_allclose(*([record.loss for record in each.history] for each in (joined, single)), atol=1e-6)


def test_a_stopped_fit_has_measured_little_ahead():
    source, state = mq.simulate_source(mq.states.ghz(8), 10**6, 1000, seed=0), mq.states.ghz(8, 0.1)
    solver = ORGD(4, sampling="uniform", batch_size=20, alpha=0.01)
    mq.reconstruct(source, solver, init=state, seed=0, callback=lambda progress: progress.iteration == 100)
    assert 1990 < source.spent <= 2000 * 9 / 8


def with_result(stage):
    yield (yield from stage)


@pytest.mark.parametrize("shots", [None, 50])
def test_measuring_a_batch_at_once_is_the_same_as_taking_its_values_one_by_one(shots):
    sources = [mq.simulate_source(mq.states.random_mps(2, seed=0), 1000, shots, seed=0) for _ in range(2)]
    at_once, singly = map(Experiment, sources)
    for indices in np.random.default_rng(SEED).integers(4, size=(3, 20, 2), dtype=np.uint8):
        *_, found = with_result(at_once.measure_counting(indices))
        list(singly.fetch(indices))
        expected = [(singly.take(row[None])[0], singly.used) for row in indices]
        np.testing.assert_array_equal(np.transpose(found), expected)
    np.testing.assert_array_equal(sources[0].collected.indices, sources[1].collected.indices)
