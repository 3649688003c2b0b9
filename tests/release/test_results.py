"""Seeded results stay those of release 0.1.0, up to what another BLAS or a slightly other optimizer path would do."""

import json

import numpy as np
import pytest
from numpy.linalg import norm
from release import cases

import mpoqst as mq
from mpoqst.solvers import Likelihood

with np.load(cases.RESULTS) as file:
    RECORDED = dict(file)


def allowance(name):
    return cases.allowance(cases.CASES[name].truth, RECORDED[name], cases.CASES[name].share)


@pytest.mark.parametrize("name", cases.SIMULATIONS)
def test_a_seed_gives_the_same_data(name):
    """The fits below are of simulated data, so a failure here explains any of theirs."""
    np.testing.assert_allclose(cases.SIMULATIONS[name](), RECORDED[name], rtol=0, atol=1e-10)


def test_noisy_values_give_a_nearer_state_than_the_train_of_that_release():
    case = cases.CASES["auto-values"]
    truth = cases.view(case.truth)
    assert norm(cases.view(case.truth, case.fit(cases.SEED)) - truth) < norm(RECORDED["auto-values"] - truth)


@pytest.mark.parametrize("name", [name for name in cases.CASES if name != "auto-values"])
def test_a_fit_gives_the_same_result(name):
    case, recorded = cases.CASES[name], RECORDED[name]
    estimate = case.fit(cases.SEED)
    now, then = cases.outline(estimate), json.loads(RECORDED[f"{name}/outline"].item())
    assert set(now.pop("settings")) >= set(then.pop("settings"))
    assert now == then
    result, truth = cases.view(case.truth, estimate), cases.view(case.truth)
    assert norm(result - recorded) < allowance(name)
    # A solver that is given room for its randomness may not spend it all on being worse.
    assert norm(result - truth) < norm(recorded - truth) + cases.allowance(
        case.truth, recorded, max(0.25, case.share / 2)
    )


@pytest.mark.parametrize("name", cases.BOOTSTRAPS)
def test_error_bars_stay_the_same(name):
    now, biased = cases.intervals(name)
    value, error, low, high, plug_in = RECORDED[name]
    assert biased.value == pytest.approx(RECORDED[f"{name}/biased"], rel=0.35)
    assert norm(now.plug_in - plug_in) < 0.25 * norm(error)
    # Other resamples would move the correction for bias, and each error, by a share of the error itself.
    assert norm(now.value - value) < 0.5 * norm(error)
    assert norm(now.error - error) < 0.35 * norm(error)
    assert norm(now.error) == pytest.approx(norm(error), rel=0.2)
    assert norm(now.high - now.low) == pytest.approx(norm(high - low), rel=0.2)


def test_every_solver_of_the_release_has_a_record():
    methods = {json.loads(RECORDED[f"{name}/outline"].item())["method"] for name in cases.CASES}
    names = json.loads(cases.INTERFACE.read_text())["names"]
    solvers = {name.split(".")[2].lower() for name in names if name.endswith(".name")}
    assert methods == solvers - {"solver", "auto"}  # "auto" credits the solver that it picks


@pytest.mark.parametrize("name", cases.CASES)
def test_no_allowance_admits_a_conjugated_or_a_faded_result(name):
    truth = cases.CASES[name].truth
    state = cases.known(truth)
    for wrong in (state.to_dense().conj(), mq.states.depolarize(state, 0.05)):
        shift = cases.view(truth, mq.Estimate.from_state(wrong, state.local_dim)) - cases.view(truth)
        assert norm(shift) > allowance(name)


def test_the_allowance_does_not_admit_a_fit_that_ignores_its_hedge():
    plain = mq.reconstruct(cases.data("scarce"), Likelihood(2, 1, depolarized=True), seed=cases.SEED)
    assert norm(cases.view("damped", plain) - RECORDED["likelihood-hedge"]) > allowance("likelihood-hedge")
