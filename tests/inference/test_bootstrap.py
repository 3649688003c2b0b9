import dataclasses
import sys
import threading
import time

import numpy as np
import oracle
import pytest

import mpoqst as mq
from mpoqst.inference import quick_refits
from mpoqst.inference.intervals import Bootstrap
from mpoqst.solvers.likelihood import robust
from mpoqst.solvers.likelihood.loss import NegativeLogLikelihood

IDEAL = mq.states.random_mps(4, seed=0)
NOISY = mq.states.depolarize(IDEAL, 0.1)
RHO = oracle.matrix_of(NOISY)
TRUTH = np.array(
    [
        np.trace(oracle.pauli("IYXI") @ RHO).real,
        oracle.purity(oracle.reduced(RHO, [0, 2], 4)),
        np.trace(oracle.matrix_of(IDEAL) @ RHO).real,
    ]
)


@pytest.mark.parametrize(
    "design", [{}, {"bases": "all"}, {"povm": "sic"}, {"povm": "haar", "n_settings": 200}, {"n_settings": 40}], ids=str
)
def test_shadows_are_unbiased_with_honest_errors(design):
    scores = []
    for seed in range(30):
        shadows = mq.Shadows(mq.simulate_shots(NOISY, 4000, seed=seed, **design))
        values, errors, _ = zip(shadows.expectation("IYXI"), shadows.purity([0, 2]), shadows.fidelity(IDEAL))
        scores.append((np.array(values) - TRUTH) / errors)
    assert np.abs(np.nanmean(scores, axis=0)).max() < 0.8
    assert (np.nanstd(scores, axis=0) > 0.4).all()
    assert (np.nanstd(scores, axis=0) < 1.5).all()


def test_shadows_say_when_they_are_useless():
    target = mq.states.ghz(40)
    shadows = mq.Shadows(mq.simulate_shots(target, 5000, seed=0))
    assert not any(
        result.useful for result in (shadows.fidelity(target), shadows.purity(), shadows.expectation("X" * 40))
    )
    assert shadows.expectation("ZZ" + "I" * 38).value == pytest.approx(1)
    planned = mq.simulate_shots(
        mq.states.ghz(6), 5000, bases=mq.plan_settings(mq.states.ghz(6), 2500, 0, targeted=1), seed=0
    )
    assert "independently" in mq.Shadows(planned).fidelity(mq.states.ghz(6)).caveat


@pytest.mark.slow
def test_bootstrap_errors_match_the_scatter():
    def quantities(estimate):
        return estimate.expectation("IYXI"), estimate.purity([0, 2]), estimate.fidelity(IDEAL)

    intervals = []
    for seed in range(24):
        data = mq.simulate_shots(NOISY, 1500, seed=seed)
        estimate = mq.reconstruct(data, mq.solvers.Likelihood(2, 1, depolarized=True), seed=seed)
        intervals.append(mq.bootstrap(estimate, data, 12, seed=seed).interval(quantities))
    values, errors, low, high, _ = np.swapaxes(intervals, 0, 1)
    assert (((low <= TRUTH) & (high >= TRUTH)).sum(axis=0) >= 20).all()
    np.testing.assert_allclose(errors.mean(axis=0) / values.std(axis=0), 1, atol=0.45)


def test_the_bias_of_plug_in_fidelity_is_removed():
    state = mq.states.random_mps(20, seed=0)
    data = mq.simulate_shots(state, 3000, seed=0)
    estimate = mq.reconstruct(data, mq.solvers.Likelihood(2, 1), seed=0)
    interval = mq.bootstrap(estimate, data, seed=0).interval(lambda e: e.fidelity(state))
    assert interval.plug_in < interval.low < 1 < interval.high


@pytest.mark.parametrize("method", ["auto", "mifgd", mq.solvers.RGD(4), mq.solvers.PGD(4), "rrhor"], ids=str)
def test_any_estimate_gets_error_bars(method):
    state = mq.states.random_mps(3, seed=0)
    data = mq.simulate_shots(state, 10_000, seed=0)
    interval = mq.bootstrap(mq.reconstruct(data, method, order=[2, 0, 1], seed=0), data, 8, seed=0).interval(
        lambda e: e.expectation("ZIY")
    )
    assert abs(interval.value - np.trace(oracle.pauli("ZIY") @ oracle.matrix_of(state)).real) < 5 * interval.error < 0.3


def test_the_shots_needed_deliver_about_the_error_asked_for():
    target = mq.states.random_mps(20, seed=0)
    shots = mq.shots_needed(target, 0.01)
    estimate = mq.reconstruct(mq.simulate_shots(target, shots, seed=0), mq.solvers.Likelihood(2, 1), seed=0)
    assert 0.005 < 1 - estimate.fidelity(target) < 0.015


def test_a_hidden_phase_needs_planned_bases():
    target = mq.states.ghz(40)
    with pytest.raises(mq.InputError, match="plan_settings"):
        mq.shots_needed(target)
    assert mq.shots_needed(target, bases=mq.plan_settings(target, 500, seed=0)) < 30_000


def test_intervals_allow_for_noise_that_the_automatic_choice_could_not_see():
    target = mq.states.random_mps(10, seed=1)
    truth, n_pure, n_covered = mq.Estimate.from_state(mq.states.depolarize(target, 0.005)), 0, 0
    for seed in range(50, 60):
        data = mq.simulate_shots(truth, 5000, seed=seed)
        estimate = mq.reconstruct(data, seed=seed)
        interval = mq.bootstrap(estimate, data, 8, seed=seed).interval(lambda state: state.fidelity(target))
        n_pure += estimate.model == "MPS, bond 2"
        n_covered += interval.low <= truth.fidelity(target) <= interval.high
    assert n_pure >= 4
    assert n_covered >= 8


def test_the_noise_that_a_product_state_can_hide_is_that_of_two_expected_errors():
    # Each shot in the state's own basis errs with the chance p / 2, and seeing none then costs p / 2 nats.
    data = mq.ShotData.from_counts({"Z" * 14: {"0" * 14: 1000}})
    estimate = mq.reconstruct(data, seed=0)
    noisiest = mq.bootstrap(estimate, data, 3, seed=0).noisiest
    assert 14 * 1000 * (1 - noisiest.expectation("Z" + "I" * 13)) / 2 == pytest.approx(2, rel=0.21)
    named = mq.reconstruct(data, mq.solvers.Likelihood(1, 1), seed=0)
    assert mq.bootstrap(named, data, 3, seed=0).noisiest is None


@pytest.mark.parametrize(
    "solver",
    [
        mq.solvers.Likelihood(2, 2, regularization=100, tolerance=1e-2),
        mq.solvers.RSGD(3),
        mq.solvers.RGD(4, conjugate=False, start=mq.solvers.Spectral()),
        mq.solvers.FrankWolfe(tolerance=0.02),
        mq.solvers.DenseMLE(1, white_noise=True),
        "auto",
    ],
    ids=str,
)
def test_replicas_are_made_by_the_estimator_that_made_the_estimate(solver):
    data = mq.simulate_shots(mq.states.random_mpdo(3, seed=0), 2000, seed=0)
    estimate = mq.reconstruct(data, solver, seed=0)
    errors = mq.bootstrap(estimate, data, 4, seed=0)
    for replica in errors.replicas:
        assert (replica.method, replica.settings | {"start": 0}) == (estimate.method, estimate.settings | {"start": 0})
    interval = errors.interval(lambda state: state.purity())
    assert (interval.plug_in, 0 < interval.error < 0.05) == (estimate.purity(), True)


@pytest.mark.parametrize("curvature", ["information", "pilots"])
def test_quick_refits_of_a_selected_chain_scatter_as_thorough_ones_do(monkeypatch, curvature):
    if curvature == "pilots":
        monkeypatch.setattr(quick_refits, "cost_in_sweeps", lambda *_: np.inf)
    device = mq.states.noisy_circuit(8, 2, gate_error=0.03, seed=3)
    data = mq.simulate_shots(device.state, 12_000, n_settings=300, seed=3)
    estimate = mq.reconstruct(data, seed=3)

    def fidelities():
        return [replica.fidelity(device.target) for replica in mq.bootstrap(estimate, data, 10, seed=0).replicas]

    quick = fidelities()
    monkeypatch.setattr(sys.modules["mpoqst.inference.refits"], "quick_refits", lambda *_: None)
    thorough = fidelities()
    assert quick != thorough
    assert np.corrcoef(quick, thorough)[0, 1] > 0.9
    assert np.std(quick) == pytest.approx(np.std(thorough), rel=0.15)


def as_picked(estimate):
    return dataclasses.replace(estimate, info={"picked": "as the automatic choice would"})


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(None) or original(*arguments))
    return calls


@pytest.mark.parametrize("povm", ["pauli", "haar"])
def test_a_few_steps_take_each_replica_along_the_flat_directions_of_the_noise(monkeypatch, povm):
    target = mq.states.random_mps(8, seed=4)
    state = mq.states.add_white_noise(mq.states.depolarize(target, 0.02), 0.1)
    data = mq.simulate_shots(state, 30_000, povm, n_settings=1000, seed=4)
    solver = mq.solvers.Likelihood(2, 1, noise=[mq.models.Bursts, "white noise"])
    picked = as_picked(mq.reconstruct(data, solver, init=target, seed=4))

    def shifts():
        refits = mq.bootstrap(picked, data, 12, seed=0)
        return np.array([fit.fidelity(target) for fit in refits.replicas]) - refits.control.fidelity(target)

    evaluations = count_calls(monkeypatch, NegativeLogLikelihood, "__call__")
    quick, n_quick = shifts(), len(evaluations)
    monkeypatch.setattr(sys.modules["mpoqst.inference.refits"], "quick_refits", lambda *_: None)
    thorough = shifts()
    assert n_quick < 7 * 12 < (len(evaluations) - n_quick) / 3
    assert np.sqrt(np.mean((quick - thorough) ** 2)) < 0.35 * thorough.std()


def test_the_maximally_mixed_state_has_an_error_bar_though_it_has_no_parameters():
    data = mq.simulate_shots(mq.states.depolarize(mq.states.ghz(8), 1.0), 3000, seed=0)
    estimate = mq.reconstruct(data, seed=0)
    assert estimate.model == "maximally mixed"
    interval = mq.bootstrap(estimate, data, 4, seed=0).interval(lambda state: state.expectation("ZZ" + "I" * 6))
    assert interval.low <= 0 <= interval.high < 0.1


def test_robust_replicas_share_what_takes_the_exact_likelihood(monkeypatch):
    target = mq.states.random_mps(12, 3, seed=5)
    data = mq.simulate_shots(mq.states.depolarize(target, 0.04), 20_000, seed=5)
    solver = mq.solvers.Likelihood(3, 1, depolarized=True, robust=True)
    named = mq.reconstruct(data, solver, init=target, seed=5)
    rescalings = count_calls(monkeypatch, robust, "_rescaled")
    # With no halves, both get the same resamples.
    monkeypatch.setattr(sys.modules["mpoqst.inference.refits"], "_MANY_SETTINGS", np.inf)

    def fidelities(estimate):
        return np.array([fit.fidelity(target) for fit in mq.bootstrap(estimate, data, 10, seed=0).replicas])

    quick = fidelities(as_picked(named))
    assert len(rescalings) == 1
    thorough = fidelities(named)
    assert len(rescalings) == 12
    assert np.corrcoef(quick, thorough)[0, 1] > 0.8
    assert quick.std() == pytest.approx(thorough.std(), rel=0.15)
    assert quick.mean() == pytest.approx(thorough.mean(), abs=thorough.std())


@pytest.mark.parametrize("doubt", [0, 0.5, 1])
def test_a_doubted_model_may_have_a_bias_as_large_as_its_error(doubt):
    first, *replicas = (mq.Estimate.from_state(np.diag([1 - noise, noise])) for noise in (0.1, 0.11, 0.12, 0.13))
    interval = Bootstrap(first, tuple(replicas), _doubt=doubt).interval(lambda fit: fit.fidelity(np.array([1, 0])))
    variance = 0.01**2 * 4 / 3
    assert (interval.value, interval.error**2) == pytest.approx((0.92, variance + doubt**2 * (variance + 0.02**2)))


def test_an_early_stop_of_a_pure_chain_may_still_hide_noise():
    data = mq.simulate_shots(target := mq.states.random_mps(6, seed=0), 4000, seed=0)
    pure = mq.reconstruct(data, mq.solvers.Likelihood(2, 1, max_iterations=11), init=target, seed=0)
    refits = mq.bootstrap(as_picked(pure), data, 4, seed=0)
    assert refits.stopped_early
    assert refits.noisiest.purity() < 1 - 1e-4


def test_replicas_from_halves_of_many_settings_scatter_as_new_experiments_do(monkeypatch):
    device, solver = (
        mq.states.noisy_circuit(7, 2, gate_error=0.03, seed=1),
        mq.solvers.Likelihood(2, 1, depolarized=True),
    )
    state = mq.Estimate.from_state(device.state)
    experiments = [mq.simulate_shots(state, 20_000, n_settings=1000, seed=seed) for seed in range(30)]
    first = mq.reconstruct(experiments[0], solver, seed=0, diagnostics=False)
    fits = [mq.reconstruct(data, solver, init=first, seed=0, diagnostics=False) for data in experiments]
    picked = as_picked(first)
    monkeypatch.setattr(mq.ShotData, "resample", None)
    spreads = [
        np.mean([a.distance(b) ** 2 for a, b in zip(estimates, estimates[1:])]) ** 0.5
        for estimates in (mq.bootstrap(picked, experiments[0], 30, seed=0).replicas, fits)
    ]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.12)


@pytest.fixture(scope="module")
def long_chain():
    """Large enough for replicas to run side by side."""
    data = mq.simulate_shots(mq.states.random_mps(20, seed=2), 12_000, seed=2)
    return mq.reconstruct(data, mq.solvers.Likelihood(2, 1), seed=0, diagnostics=False), data


def test_replicas_side_by_side_are_those_of_one_thread(long_chain, monkeypatch):
    def values(threads):
        monkeypatch.setenv("MPOQST_THREADS", threads)
        return [replica.expectation("XY" + "I" * 18) for replica in mq.bootstrap(*long_chain, 6, seed=0).replicas]

    assert values("3") == values("1")
    assert len(set(values("2"))) == 6


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_a_failure_on_one_thread_ends_the_replicas_of_the_others(long_chain, monkeypatch, error):
    monkeypatch.setenv("MPOQST_THREADS", "2")
    steps, is_running, failing = mq.solvers.Likelihood._steps, threading.Event(), []

    def endless_or_failing(solver, data, run):
        if data.counts.max() == 1:  # the control, which comes first
            return (yield from steps(solver, data, run))
        if (threading.current_thread() is threading.main_thread()) == (error is KeyboardInterrupt):
            failing.append(is_running.wait(30))
            raise error
        step, deadline = next(steps(solver, data, run)), time.monotonic() + 30
        while time.monotonic() < deadline:
            is_running.set()
            yield step
        failing.append("the other replica went on")

    monkeypatch.setattr(mq.solvers.Likelihood, "_steps", endless_or_failing)
    with pytest.raises(error):
        mq.bootstrap(*long_chain, 6, seed=0)
    assert failing == [True]


def test_error_bars_give_up_at_their_time_limit():
    estimate = mq.reconstruct(data := mq.simulate_shots(NOISY, 2000, seed=0), "densemle", seed=0)
    with pytest.raises(TimeoutError, match="time_limit=0 s"):
        mq.bootstrap(estimate, data, time_limit=0)
    assert len(mq.bootstrap(estimate, data, 3, time_limit=600).replicas) == 3


@pytest.mark.parametrize("quantity", [lambda fit: fit.expectation({0: "S+"}), lambda fit: fit.to_dense()])
def test_a_complex_quantity_is_refused(quantity):
    data = mq.simulate_shots(mq.states.random_mps(2, seed=0), 900, seed=0)
    with pytest.raises(mq.InputError, match="complex"):
        mq.bootstrap(mq.reconstruct(data, "densemle", seed=0), data, 3, seed=0).interval(quantity)
