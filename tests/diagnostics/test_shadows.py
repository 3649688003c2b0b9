"""Shadows where the settings that matter are rare."""

import numpy as np
import oracle
import pytest

import mpoqst as mq
from mpoqst.diagnostics.shadow_purity import same_setting_overlap

RHO = oracle.random_state(16, 2, 0)


def test_the_purity_of_ghz_from_too_few_settings_is_declined():
    for seed in range(5):
        assert not mq.Shadows(mq.simulate_shots(mq.states.ghz(6), 15_000, n_settings=300, seed=seed)).purity().useful


@pytest.mark.parametrize(
    ("state", "design"),
    [(RHO, {"n_settings": 250}), (RHO, {"n_settings": 150, "povm": "haar"}), (mq.states.ghz(5), {"n_settings": 400})],
)
def test_the_purity_from_an_incomplete_sample_of_settings_is_unbiased(state, design):
    results = [mq.Shadows(mq.simulate_shots(state, 6000, seed=seed, **design)).purity() for seed in range(20)]
    values, errors, caveats = zip(*results)
    deviations = np.array(values) - oracle.purity(oracle.matrix_of(state))
    assert not any(caveats)
    assert abs(deviations.mean()) < 3.5 * deviations.std() / np.sqrt(20)
    assert 0.25 < np.std(deviations / errors) < 1.3


def test_pairs_within_a_setting_give_the_purity_with_readout_errors():
    readout = mq.Readout.from_error_rates(0.03, 0.08)
    data = mq.simulate_shots(RHO, 81 * 2000, bases="all", readout=readout, seed=0).with_readout(readout)
    assert same_setting_overlap(data, data.setting_groups[1])[0] / 81 == pytest.approx(
        np.sum(oracle.coefficients(RHO, 4) ** 2 * oracle.kron([np.array([1 / 3, 1, 1, 1])] * 4).reshape((4,) * 4)),
        rel=0.03,
    )


def test_the_fidelity_owns_up_to_settings_that_were_never_drawn():
    # The few settings that are nearly all Z carry the fidelity, and a sample of 100 often lacks them.
    target = mq.states.product([[1, 0]] * 8)
    results = [mq.Shadows(mq.simulate_shots(target, 5000, n_settings=100, seed=s)).fidelity(target) for s in range(20)]
    values, errors, _ = map(np.array, zip(*results))
    assert values.min() < 0.8
    assert (np.abs(values - 1) < 2 * errors).all()
    assert np.mean(((values - 1) / errors) ** 2) > 0.1


def test_a_string_that_few_settings_show_is_declined():
    shadows = mq.Shadows(mq.simulate_shots(mq.states.ghz(8), 10_000, "haar", n_settings=100, seed=0))
    assert "few settings" in shadows.expectation("X" * 8).caveat
    assert shadows.expectation("ZZIIIIII").useful
