import dataclasses
import itertools
import json

import networkx as nx
import numpy as np
import oracle
import pytest
from helpers import codes, python

import mpoqst as mq
from mpoqst.diagnostics import diagnose, string_pairs
from mpoqst.diagnostics.collisions import check_collisions
from mpoqst.diagnostics.findings import Misfit, Partial, Skipped
from mpoqst.diagnostics.long_range import check_long_range
from mpoqst.diagnostics.mixed_sites import mixedness
from mpoqst.diagnostics.residuals import Residuals
from mpoqst.models import DenseFactor, TrainState, as_state
from mpoqst.solvers import Likelihood

SMALL = Likelihood(2, 1, depolarized=True)


def with_and_without_link(n, link):
    """A cluster chain with one more edge, and the chain with that edge's sites dephased in its place."""
    graph = nx.path_graph(n)
    graph.add_edge(*link)
    lacking = mq.states.dephase(mq.states.cluster(n), np.isin(np.arange(n), link) * 1.0)
    return as_state(mq.states.depolarize(mq.states.graph_state(graph), 0.01)), as_state(
        mq.states.depolarize(lacking, 0.01)
    )


def checked(data, state):
    return check_long_range(data, state, range(data.n_sites))


def outcomes(checks):
    return {check["name"]: check["outcome"] for check in checks}


@pytest.mark.parametrize("is_dense", [False, True])
def test_predicted_products_agree_with_the_oracle(is_dense):
    rho, shapes, rng = oracle.random_state(64, 2, 0), [(1, 1), (2, 1), (2, 2), (3, 1)], np.random.default_rng(0)
    state, starts = as_state(rho), string_pairs.window_starts([0, 1, 2, 4, 5], shapes)
    tables = string_pairs.expectation_tables(state if is_dense else TrainState(state.train), starts, shapes)
    for (v, w), table in zip(shapes, tables):
        for i, j in np.argwhere(string_pairs.are_apart(starts, (v, w))):
            letters, string = rng.integers(3, size=v + w), np.zeros(6, int)
            string[list(string_pairs.support(starts, (v, w), (i, j)))] = letters + 1
            assert table[i, :, j].reshape((3,) * (v + w))[tuple(letters)] == pytest.approx(
                oracle.expectation(rho, string)
            )


def test_mixedness_agrees_with_the_oracle():
    rho = oracle.random_state(16, 3, 0)
    others = itertools.combinations(range(4), 3)
    purities = [[oracle.purity(oracle.reduced(rho, s, 4)) for s in ([k], o)] for k, o in zip(range(3, -1, -1), others)]
    expected = [np.log(rest / own / oracle.purity(rho)) for own, rest in purities[::-1]]
    for state in (as_state(rho), TrainState(as_state(rho).train)):
        np.testing.assert_allclose(mixedness(state), expected)


@pytest.mark.parametrize("design", ["single shots", "repeated", "planned", "haar", "sic", "readout"])
def test_a_missed_link_is_found_and_the_true_state_passes(design):
    true, lacking = with_and_without_link(10, (2, 7))
    readout = mq.Readout.from_error_rates(0.02, 0.08) if design == "readout" else None
    keywords = {
        "repeated": {"n_settings": 400},
        "planned": {"bases": mq.plan_settings(true, 400, seed=0)},
        "haar": {"povm": "haar", "n_settings": 200},
        "sic": {"povm": "sic"},
    }.get(design, {})
    data = mq.simulate_shots(true, 20_000, seed=0, readout=readout, **keywords)
    data = data.with_readout(readout) if readout else data
    assert not isinstance(checked(data, true), Misfit)
    assert isinstance(checked(data, lacking), Misfit)


def test_misses_count_together_and_only_if_they_matter():
    def size(miss, shots, correlation):
        counts = np.full(81, float(shots))
        return Residuals(miss * counts, counts, counts, 0 * counts).misfit(1000, counts, correlation)

    assert size(0.04, 2000, np.eye(81)) == pytest.approx(
        0.3 / 9, abs=0.001
    )  # each string is off by 1.8 standard errors
    assert size(0.04, 2000, np.ones((81, 81))) == 0
    assert size(0.009, 10**8, np.eye(81)) == 0


def test_a_weak_gate_is_found_and_named():
    product = mq.states.random_mps(8, 1, seed=0)
    turn = oracle.random_unitary(4, np.random.default_rng(0))
    gate = turn @ np.diag(np.exp(0.15j * np.array([1, -1, 1, -1]))) @ turn.conj().T
    rho = oracle.matrix_of(state := product.gate(gate, (1, 6), contract="swap+split"))
    uncorrelated = as_state(oracle.kron([oracle.reduced(rho, [k], 8) for k in range(8)]))
    assert "between site 1 and site 6" in checked(mq.simulate_shots(state, 30_000, seed=0), uncorrelated).fact


def test_drift_between_settings_is_no_missed_link():
    states = [mq.states.product([[1, 0] if k not in (0, 5) else v for k in range(6)]) for v in ([1, 0], [0, 1])]
    mean = as_state(sum(map(oracle.matrix_of, states)) / 2)
    settings = np.random.default_rng(0).permutation(list(itertools.product(range(3), repeat=6)))
    first, second = (mq.simulate_shots(s, 100_000, seed=0, bases=settings[k::2]) for k, s in enumerate(states))
    assert checked(first.merge(second), mean) is None


def test_qutrits_are_checked_on_shorter_strings():
    pair = np.einsum("ae,b,c,d->abcde", np.eye(3), *np.eye(3)).ravel()
    data = mq.simulate_shots(as_state(pair, 3), 20_000, seed=0)
    assert checked(data, as_state(pair, 3)) == Partial("strings on up to 3 sites")
    assert "site 0 and site 4" in checked(data, as_state(mq.states.dephase(as_state(pair, 3), 1.0))).fact


def test_a_long_chain_is_checked_where_the_model_is_mixed():
    true, lacking = with_and_without_link(90, (40, 71))
    message = checked(mq.simulate_shots(true, 8000, seed=0), lacking).fact
    assert "site 40 and sites 70, 71, 72" in message or "sites 39, 40, 41 and site 71" in message


def test_the_warning_names_the_users_sites_and_its_advice_works():
    ring = nx.cycle_graph(10)
    state, target = mq.states.noisy_graph_state(ring)
    data = mq.simulate_shots(state, 15_000, seed=0, n_settings=500)
    opened = mq.states.graph_state(nx.restricted_view(ring, [], [(3, 4)]))
    (warning,) = mq.reconstruct(data, SMALL, seed=0, order=np.roll(range(10), -4), init=opened).warnings
    assert warning.code == "underfit"
    assert "sites 4, 5 and site 3" in warning.message or "site 4 and sites 2, 3" in warning.message
    better = mq.reconstruct(data, dataclasses.replace(SMALL, bond_dim=4), seed=0, order=ring)
    assert not codes(better)
    assert better.fidelity(target) == pytest.approx(mq.Estimate.from_state(state).fidelity(target), abs=0.03)


def test_the_coupling_map_cures_a_chain_that_was_cut_and_joined():
    chain = nx.path_graph([4, 5, 6, 7, 8, 9, 0, 1, 2, 3])
    data = mq.simulate_shots(mq.states.noisy_graph_state(chain).state, 10_000, seed=0)
    assert "order=" in mq.reconstruct(data, SMALL, seed=0).warnings[0].message
    assert not codes(mq.reconstruct(data, SMALL, seed=0, order=chain))


def test_collisions_show_a_random_state_that_passes_for_white_noise():
    psi, white = as_state(oracle.random_vector(2**10, 0)), as_state(mq.states.depolarize(mq.states.ghz(10), 1.0))
    data = mq.simulate_shots(psi, 5000, seed=0, n_settings=100)
    assert outcomes(diagnose(data, white).checks)["entanglement hidden as noise"] == "warned"
    assert check_collisions(data, DenseFactor.of(psi), range(10)) is None
    assert check_collisions(mq.simulate_shots(white, 5000, seed=0, n_settings=100), white, range(10)) is None
    assert isinstance(check_collisions(data.sample(60), white, range(10)), Skipped)


def test_an_estimate_records_which_checks_ran(tmp_path):
    data = mq.simulate_shots(mq.states.random_mps(6, seed=0), 3000, seed=0)
    estimate = mq.reconstruct(data, SMALL, seed=0)
    ran = outcomes(estimate.info["checks"])
    assert (ran["local averages"], ran["long-range correlations"]) == ("passed", "skipped")
    assert "too few shots" in json.dumps(estimate.info["checks"])
    estimate.save(tmp_path / "fit.h5")
    assert mq.load(tmp_path / "fit.h5").info["checks"] == estimate.info["checks"]
    (only,) = mq.reconstruct(data, SMALL, seed=0, diagnostics=False).info["checks"]
    assert only["outcome"] == "skipped"
    assert "diagnostics=False" in only["detail"]


def test_small_systems_load_none_of_this():
    fit = "mq.reconstruct(mq.simulate_shots(np.arange(16), 2000, seed=0), 'densemle')"
    loaded = python("-c", f"import sys, numpy as np, mpoqst as mq; {fit}; print(*sys.modules)").stdout
    assert "diagnostics.verdict" in loaded
    assert not any(name in loaded for name in ("long_range", "collisions", "error_map"))
