import networkx as nx
import numpy as np
import oracle
import pytest
from helpers import codes

import mpoqst as mq


def test_the_critical_ising_ground_state():
    state = mq.states.ising_ground_state(20)
    estimate = mq.reconstruct(mq.simulate_shots(state, 30_000, seed=51), seed=0)
    assert (estimate.fidelity(state) >= 0.98, estimate.warnings) == (True, ())
    assert [model.chosen for model in estimate.models].count(True) == 1
    assert "picked automatically" in repr(estimate)


@pytest.mark.parametrize("seed", range(3))
def test_scarce_data_does_no_worse_than_the_maximally_mixed_guess(seed):
    state = mq.states.random_mpdo(8, seed=seed)
    estimate = mq.reconstruct(mq.simulate_shots(state, 3000, "sic", seed), seed=0)
    assert estimate.distance(state) <= np.linalg.norm(oracle.matrix_of(state) - np.eye(256) / 256)


@pytest.mark.parametrize("n", [2, 12])
def test_the_maximally_mixed_state(n):
    state = mq.states.depolarize(mq.states.ghz(n), 1)
    estimate = mq.reconstruct(mq.simulate_shots(state, 3000, seed=0), seed=0)
    assert (estimate.model, estimate.distance(state)) == ("maximally mixed", pytest.approx(0, abs=1e-12))


@pytest.mark.parametrize(
    ("state", "bases", "expected"),
    [
        (mq.states.ghz(40), None, {"unidentified"}),
        (mq.states.depolarize(mq.states.ghz(30), 0.005), None, {"unidentified"}),
        (mq.states.ising_ground_state(40, 0.3, 4), None, {"unidentified"}),
        (mq.states.ghz(40), ["Z" * 40], {"unidentified"}),
        (mq.states.random_mps(8, seed=0), [letter * 8 for letter in "XYZ"], {"unidentified"}),
        (mq.states.cluster(20), None, set()),
    ],
)
def test_what_the_data_cannot_see_is_reported(state, bases, expected):
    assert codes(mq.reconstruct(mq.simulate_shots(state, 20_000, bases=bases, seed=0), seed=0)) == expected


def test_stabilizer_settings_alone_fix_an_ideal_ghz_state():
    state, rng = mq.states.ghz(24), np.random.default_rng(0)
    even = rng.integers(2, size=(200, 24))
    even[:, 0] = even[:, 1:].sum(axis=1) % 2
    data = mq.simulate_shots(state, 10_000, bases=np.vstack([even, rng.integers(3, size=(800, 24))]), seed=0)
    estimate = mq.reconstruct(data, seed=0)
    assert (estimate.fidelity(state) > 0.98, estimate.warnings) == (True, ())


def test_planned_settings_reveal_a_noisy_ghz_state():
    target = mq.states.ghz(40)
    bases = mq.plan_settings(target, 2000, seed=61)
    estimate = mq.reconstruct(
        mq.simulate_shots(mq.states.depolarize(target, 0.005), 20_000, bases=bases, seed=62), seed=0
    )
    assert (estimate.fidelity(target), estimate.warnings) == (pytest.approx(0.862, abs=0.03), ())


@pytest.mark.parametrize("channel", [mq.states.dephase, mq.states.amplitude_damp])
def test_purity_is_not_assumed_against_the_data(channel):
    target = mq.states.random_mps(10, seed=0)
    truth = mq.Estimate.from_state(channel(target, 0.05))
    estimate = mq.reconstruct(mq.simulate_shots(truth, 30_000, seed=0), seed=0)
    assert estimate.fidelity(target) == pytest.approx(truth.fidelity(target), abs=0.025)


@pytest.mark.slow
def test_weak_noise_is_not_taken_for_none():
    target = mq.states.ising_ground_state(30, bond_dim=8)
    truth = mq.Estimate.from_state(mq.states.depolarize(target, 0.005))
    estimate = mq.reconstruct(mq.simulate_shots(truth, 50_000, seed=0), seed=0)
    assert estimate.fidelity(target) == pytest.approx(truth.fidelity(target), abs=0.04)


def test_noise_that_only_one_shared_strength_can_show_is_found():
    """So weak that a strength for each site mostly loses to the pure state, whichever the seed."""
    found = []
    for seed in range(8):
        state = mq.states.depolarize(mq.states.random_mps(24, seed=seed), 0.006)
        estimate = mq.reconstruct(mq.simulate_shots(state, 8000, seed=seed), seed=seed)
        assert [model.model for model in estimate.models if model.chosen] == [estimate.model]
        found.append(estimate.settings["depolarized"])
    assert found.count("uniform") >= 4


def test_the_dense_search_begins_at_the_start_that_is_given():
    data, start = mq.simulate_shots(oracle.random_state(8, 2, seed=0), 5000, seed=0), oracle.random_vector(8, seed=1)
    first = mq.reconstruct(data, init=start, seed=0, callback=lambda progress: progress.iteration == 1)
    assert first.fidelity(start) > 0.85


def test_a_fit_that_is_resumed_while_it_orders_the_sites_still_orders_them(tmp_path):
    labels = np.random.default_rng(0).permutation(10)
    data = mq.simulate_shots(mq.states.cluster(10), 8000, seed=0).select(labels)
    stopped = mq.reconstruct(data, seed=0, checkpoint=tmp_path / "fit.h5", callback=lambda p: p.iteration == 5)
    resumed = mq.reconstruct(data, checkpoint=tmp_path / "fit.h5")
    assert (stopped.order, resumed.model[:11]) == (None, "MPS, bond 2")
    assert np.abs(np.diff(labels[list(resumed.order)])).max() <= 2  # the two qubits at either end can swap


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_bond_too_large_for_an_exact_fit_still_gets_its_noise(noise):
    target = mq.states.random_mps(20, 4, seed=0)
    truth = mq.Estimate.from_state(mq.states.depolarize(target, noise))
    data = mq.simulate_shots(truth, 30_000, seed=0)
    estimate = mq.reconstruct(data, mq.solvers.Auto(max_mixed_bond_dim=2), seed=0)
    assert (estimate.settings["robust"] or not noise, estimate.warnings) == (True, ())
    assert estimate.fidelity(target) == pytest.approx(truth.fidelity(target), abs=0.03)
    interval = mq.bootstrap(estimate, data, 4, seed=0).interval(lambda state: state.fidelity(target))
    assert interval.value == pytest.approx(truth.fidelity(target), abs=0.03)


@pytest.mark.parametrize(("n", "channel", "strength"), [(3, mq.states.depolarize, 0.1), (4, mq.states.dephase, 0.05)])
def test_a_small_system_gains_no_fidelity_from_a_low_matrix_rank(n, channel, strength):
    errors = []
    for seed in range(500, 512):
        target = mq.states.random_mps(n, seed=seed)
        truth = mq.Estimate.from_state(channel(target, strength))
        estimate = mq.reconstruct(mq.simulate_shots(truth, 200 * 3**n, bases="all", seed=seed), seed=seed)
        errors.append(estimate.fidelity(target) - truth.fidelity(target))
    assert abs(np.mean(errors)) < 0.012


def test_too_few_settings_for_full_rank_keep_a_low_one():
    state = 0.8 * oracle.random_state(16, 1, seed=0) + 0.2 * np.eye(16) / 16
    estimate = mq.reconstruct(mq.simulate_shots(state, 20_000, n_settings=25, seed=0), seed=0)
    assert estimate.model == "dense, matrix rank 1 + white noise"


def test_luck_in_the_held_out_shots_does_not_make_a_noisy_state_pure():
    for seed in range(12):
        state = mq.states.depolarize(mq.states.random_mps(8, seed=seed), 0.03)
        assert mq.reconstruct(mq.simulate_shots(state, 5000, seed=seed), seed=seed).purity() < 0.9


def test_a_highly_entangled_state_gets_a_model_that_holds_it():
    state = 0.8 * oracle.random_state(64, 2, seed=0) + 0.2 * np.eye(64) / 64
    estimate = mq.reconstruct(mq.simulate_shots(state, 73_000, bases="all", seed=0), seed=0)
    assert (estimate.model, estimate.distance(state) < 0.1) == ("dense, matrix rank 2 + white noise", True)


@pytest.mark.parametrize("shots", [1, 3, 15, 60])
@pytest.mark.parametrize("n", [1, 6])
def test_a_handful_of_shots_warns(shots, n):
    estimate = mq.reconstruct(mq.simulate_shots(mq.states.w(n), shots, seed=0), seed=0)
    assert oracle.is_state(estimate.to_dense())
    assert estimate.warnings or estimate.fidelity(mq.states.w(n)) > 0.9


@pytest.mark.parametrize(("noise", "fidelity"), [(0, 1), (0.01, 0.82)])
def test_a_search_that_is_stopped_in_a_later_candidate_returns_its_best_model(noise, fidelity):
    state = mq.states.random_mps(30, seed=0)
    data = mq.simulate_shots(mq.states.depolarize(state, noise), 20_000, seed=0)
    estimate = mq.reconstruct(data, seed=0, callback=lambda progress: len(progress.estimate.models) == 5)
    assert estimate.status == "stopped"
    assert estimate.fidelity(state) == pytest.approx(fidelity, abs=0.05)


@pytest.mark.parametrize(
    ("n", "rank", "count", "shots"), [(7, 1, 4000, None), (7, 2, 8000, 5000), (3, 8, 600, None), (3, 8, 600, 2000)]
)
def test_expectation_values_of_states_with_no_chain_structure(n, rank, count, shots):
    state = oracle.random_state(2**n, rank, seed=0)
    estimate = mq.reconstruct(mq.simulate_expectations(state, count, shots, seed=0), seed=0)
    assert estimate.distance(state) < (0.08 if shots else 1e-4)


def test_calibrated_readout_errors_cost_little():
    state, readout = mq.states.random_mps(20, seed=0), mq.Readout.from_error_rates(0.03)
    prepared = np.repeat([[0] * 20, [1] * 20], 10_000, axis=0)
    calibration = mq.Readout.from_calibration(
        prepared, prepared ^ (np.random.default_rng(0).random(prepared.shape) < 0.03)
    )
    clean = mq.reconstruct(mq.simulate_shots(state, 20_000, seed=0), seed=0)
    corrected = mq.reconstruct(mq.simulate_shots(state, 20_000, seed=1, readout=readout), readout=calibration, seed=0)
    assert corrected.fidelity(state) == pytest.approx(clean.fidelity(state), abs=0.03)


@pytest.mark.parametrize("state", [mq.states.random_mps(12, seed=71), mq.states.cluster(12)])
def test_shuffled_labels_are_fitted_as_well_and_come_back_in_the_users_order(state):
    labels = np.random.default_rng(72).permutation(12)
    data, shuffled = (
        mq.simulate_shots(state, 20_000, seed=0),
        np.asarray(state.to_dense()).reshape((2,) * 12).transpose(labels),
    )
    estimate = mq.reconstruct(data.select(labels), seed=0)
    assert estimate.fidelity(shuffled.ravel()) > mq.reconstruct(data, seed=0).fidelity(state) - 0.005


def test_a_coupling_map_gives_the_order():
    path = [3, 0, 5, 1, 4, 2]
    graph = nx.path_graph(path)
    assert mq.chain_order(list(graph.edges)) in (path, path[::-1])
    state = mq.states.graph_state(graph)
    data = mq.simulate_shots(state, 5000, seed=0)
    for order in (graph, path, "correlations"):
        estimate = mq.reconstruct(data, mq.solvers.Likelihood(2, 1), order=order, seed=0)
        assert np.trace(oracle.matrix_of(state) @ estimate.mpo.to_dense()).real > 0.98
