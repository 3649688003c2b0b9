"""The default fit on states that none of its models holds exactly."""

import networkx as nx
import numpy as np
import oracle
import pytest
from helpers import SEED, codes

import mpoqst as mq
from mpoqst import states
from mpoqst.solvers import Auto, Likelihood

# Some four times the scatter of a fidelity from 30,000 shots.
LIMIT = 0.04


def shots(device, n_settings=500, each=60, **keywords):
    return mq.simulate_shots(device.state, n_settings * each, n_settings=n_settings, seed=SEED + 1, **keywords)


def error(estimate, device):
    return estimate.fidelity(device.target) - mq.Estimate.from_state(device.state).fidelity(device.target)


def test_gate_errors_are_fitted_as_bursts_and_the_interval_holds():
    device = states.noisy_circuit(18, 2, gate_error=0.03, seed=1)
    estimate = mq.reconstruct(data := shots(device), seed=0)
    assert abs(error(estimate, device)) < LIMIT
    assert estimate.warnings == ()
    independent = mq.reconstruct(data, Likelihood(2, 1, depolarized=True), seed=0)
    assert error(independent, device) < error(estimate, device) - 0.01
    interval = mq.bootstrap(estimate, data, 10, seed=0).interval(lambda state: state.fidelity(device.target), 0.999)
    assert interval.low < estimate.fidelity(device.target) - error(estimate, device) < interval.high
    assert interval.error < LIMIT


def test_white_noise():
    target = states.random_mps(18, seed=2)
    device = states.Device(states.add_white_noise(states.depolarize(target, 0.005), 0.3), target)
    estimate = mq.reconstruct(shots(device), seed=0)
    assert estimate._state.white_part[0] == pytest.approx(0.3, abs=LIMIT)
    assert abs(error(estimate, device)) < LIMIT


def test_the_edge_that_closes_a_ring_is_found():
    device = states.noisy_graph_state(nx.cycle_graph(18))
    estimate = mq.reconstruct(shots(device, 1000, 25), seed=0)
    assert abs(error(estimate, device)) < LIMIT
    assert estimate.warnings == ()


def test_a_ring_that_may_not_be_closed_warns():
    device = states.noisy_graph_state(nx.cycle_graph(18))
    assert "underfit" in codes(mq.reconstruct(shots(device, 1000, 25), Auto(max_bond_dim=2), seed=0))


def test_a_large_target_under_noise_and_readout_errors_is_selected_stored_and_resampled(tmp_path):
    target, readout = states.random_mps(18, 6, seed=3), mq.Readout.from_error_rates(0.005, 0.015)
    device = states.Device(states.depolarize(target, 0.01), target)
    data = shots(device, each=40, readout=readout).with_readout(readout)
    estimate = mq.reconstruct(data, Auto(max_mixed_bond_dim=2), target=target, seed=0)
    assert estimate.settings["core"] != "free"
    assert abs(error(estimate, device)) < LIMIT
    estimate.save(tmp_path / "fit.h5")
    errors = mq.bootstrap(loaded := mq.load(tmp_path / "fit.h5"), data, 4, seed=0)
    assert loaded.model == estimate.model
    assert all(replica.settings["core"] != "free" for replica in errors.replicas)
    assert 0.001 < errors.interval(lambda state: state.fidelity(target)).error < 2 * LIMIT  # of four replicas


def test_a_target_that_is_rotated_on_the_device():
    target, rng = states.random_mps(16, seed=4), np.random.default_rng(0)
    turns = [
        [np.cos(a) * np.eye(2) - 1j * np.sin(a) * oracle.PAULI[rng.choice(list("XYZ"))]] for a in rng.normal(0, 0.1, 16)
    ]
    device = states.Device(states.depolarize(states.apply_channel(target, turns), 0.01), target)
    estimate = mq.reconstruct(shots(device, 2000, 4), target=target, seed=0)
    assert estimate.settings["core"] == "rotated target"
    assert abs(error(estimate, device)) < 2 * LIMIT  # from a quarter of the shots


@pytest.mark.parametrize("wrong", [states.cluster(14), states.random_mps(14, seed=9)])
def test_a_wrong_target_loses(wrong):
    state = states.depolarize(states.random_mps(14, seed=5), 0.01)
    estimate = mq.reconstruct(mq.simulate_shots(state, 10_000, seed=SEED), target=wrong, seed=0)
    assert estimate.settings["core"] == "free"
    assert estimate.distance(state, relative=True) < 0.25


@pytest.mark.parametrize("channel", [states.dephase, states.amplitude_damp])
def test_relaxation_is_found_around_a_large_core(channel):
    target = states.xxz_ground_state(16, 1.8, 6)
    device = states.Device(channel(target, 0.03), target)
    estimate = mq.reconstruct(shots(device, 600, 40), target=target, seed=0)
    assert mq.models.Relaxation in estimate._state.noises
    assert abs(error(estimate, device)) < LIMIT


def test_a_target_does_not_stand_in_for_a_phase_that_no_shot_sees():
    device = states.dephased_ghz(30)
    assert "unidentified" in codes(mq.reconstruct(shots(device, 200, 20), target=device.target, seed=0))


def test_too_few_shots_to_fault_the_target_are_reported():
    target = states.random_mps(12, 4, seed=0)
    assert "noise_floor" in codes(mq.reconstruct(mq.simulate_shots(target, 300, seed=SEED), target=target, seed=0))


@pytest.mark.parametrize("has_target", [False, True])
def test_a_ghz_tree_in_parity_settings(has_target):
    device, design = states.noisy_ghz(24, gate_error=0.015, dephasing=0.004), mq.parity_settings(24)
    data = mq.simulate_shots(device.state, 80 * len(design.bases), design.povm, SEED, bases=design.bases)
    estimate = mq.reconstruct(data, target=device.target if has_target else None, seed=0)
    assert estimate.fidelity(device.target) == pytest.approx(mq.direct_fidelity(data, device.target).value, abs=LIMIT)


def test_a_fidelity_that_the_model_free_one_contradicts_warns():
    device, design = states.noisy_ghz(24, gate_error=0.015), mq.parity_settings(24)
    data = mq.simulate_shots(device.state, 200 * len(design.bases), design.povm, SEED, bases=design.bases)
    estimate = mq.reconstruct(data, Likelihood(2, 1, depolarized=True, core="target"), target=device.target, seed=0)
    assert error(estimate, device) < -0.1
    assert "underfit" in codes(estimate)


def test_the_target_is_given_in_the_users_order_and_on_the_command_line(cli, tmp_path):
    data = mq.simulate_shots(states.depolarize(states.cluster(8), 0.02), 6000, seed=0)
    mq.write(data, tmp_path / "counts.csv")
    assert (
        "target, bond 2"
        in cli("fit", tmp_path / "counts.csv", "--target", "cluster", "--seed", 0, "--no-error-bars")[1]
    )
    target = states.random_mps(8, seed=0)
    data = mq.simulate_shots(states.depolarize(target, 0.02), 6000, seed=SEED)
    assert mq.reconstruct(data, target=target, order=range(7, -1, -1), seed=0).settings["core"] != "free"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda data: mq.reconstruct(data, target=states.ghz(4)), "target has 4 sites"),
        (lambda data: mq.reconstruct(data, Likelihood(2, 1, depolarized=True, core="target")), "target="),
        (lambda data: Likelihood(2, 1, core="target"), "never assumed to be pure"),
        (lambda data: Likelihood(8, 2, depolarized=True, robust=True), "kraus_dim=1"),
        (lambda data: Likelihood(8, 1, noise="relaxation", robust=True), "robust fit needs"),
    ],
)
def test_bad_requests_name_their_cause(call, cause):
    with pytest.raises(mq.InputError, match=cause):
        call(mq.simulate_shots(states.ghz(5), 100, seed=SEED))


def test_a_robust_fit_by_name_finds_a_core_and_its_noise():
    target = states.random_mps(16, 6, seed=0)
    device = states.Device(states.depolarize(target, 0.01), target)
    estimate = mq.reconstruct(shots(device, 2000, 20), Likelihood(6, 1, depolarized="uniform", robust=True), seed=0)
    assert estimate.status == "converged"
    assert abs(error(estimate, device)) < LIMIT


def test_a_target_in_which_no_error_was_seen_still_has_an_interval():
    target = states.cluster(8)
    estimate = mq.reconstruct(data := mq.simulate_shots(target, 2000, seed=SEED), target=target, seed=0)
    interval = mq.bootstrap(estimate, data, 4, seed=0).interval(lambda state: state.fidelity(target))
    assert interval.low < 0.9995 < interval.high


def test_a_purity_that_parity_settings_cannot_see_is_unidentified():
    device, design = states.noisy_ghz(12, gate_error=0.015), mq.parity_settings(12)
    assert mq.Estimate.from_state(device.state).purity() < 0.8
    for state, is_guessed in ((device.state, True), (device.target, False)):
        pure = mq.reconstruct(
            mq.simulate_shots(state, 4800, design.povm, SEED, bases=design.bases), Likelihood(2, 1), seed=0
        )
        assert any("purity rests" in warning.message for warning in pure.warnings) == is_guessed


def test_strong_noise_that_can_be_fitted_to_first_order_only_is_reported(monkeypatch):
    monkeypatch.setattr("mpoqst.solvers.likelihood.robust.MOST_EXACT_BOND", 2)
    target, solver = states.random_mps(16, 4, seed=0), Likelihood(4, 1, depolarized=True, core="target", robust=True)
    for strength, is_reported in ((0.005, False), (0.08, True)):
        data = mq.simulate_shots(states.depolarize(target, strength), 10_000, seed=SEED)
        estimate = mq.reconstruct(data, solver, target=target, seed=0, diagnostics=False)
        assert any("first order" in warning.message for warning in estimate.warnings) == is_reported


def test_a_wider_core_does_not_inherit_the_noise_that_stood_in_for_it():
    """On this data the narrow chain is almost fully depolarized. With its noise, the fit ended at an error of 0.275."""
    state = states.noisy_graph_state(nx.grid_2d_graph(3, 3)).state
    estimate = mq.reconstruct(mq.simulate_shots(state, 30_000, n_settings=1000, seed=95001), seed=1)
    assert estimate.distance(state, relative=True) < 0.22
