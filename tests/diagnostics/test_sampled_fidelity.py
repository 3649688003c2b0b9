"""The fidelity from sampled Pauli values: unbiased and calibrated on a true sample, and never a value on any other."""

import itertools

import networkx as nx
import numpy as np
import oracle
import pytest
from helpers import SEED
from scipy.stats import chisquare

import mpoqst as mq

GHZ = mq.states.ghz(20)


def generators_of_ghz(n):
    return ["X" * n] + ["I" * k + "ZZ" + "I" * (n - k - 2) for k in range(n - 1)]


def fidelity_from(strings, state, target, shots=None, seed=SEED):
    return mq.direct_fidelity(mq.simulate_expectations(state, strings, shots, seed), target)


def test_strings_are_drawn_by_their_squared_values():
    ket = oracle.random_vector(8, 0)
    squares = oracle.coefficients(oracle.matrix_of(ket), 3).ravel()[1:] ** 2
    planned = mq.plan_strings(ket, 50_000, seed=SEED)
    counts = np.array([planned.count("".join(word)) for word in itertools.product("IXYZ", repeat=3)])
    assert counts[0] == 0
    assert chisquare(counts[1:], 50_000 * squares / squares.sum()).pvalue > 1e-4


@pytest.mark.parametrize(("is_stabilizer", "count"), [(True, 25), (False, 200)])
def test_the_value_is_unbiased_and_its_error_covers_its_scatter(is_stabilizer, count):
    ket = mq.states.cluster(6).to_dense().ravel() if is_stabilizer else oracle.random_vector(64, 0)
    rho = 0.6 * oracle.matrix_of(ket) + 0.4 * oracle.random_state(64, 1, 1)
    state, target = mq.Estimate.from_state(rho), mq.Estimate.from_state(ket)
    seeds = range(100 * SEED, 100 * SEED + 30)
    results = [fidelity_from(mq.plan_strings(target, count, seed), state, target, 10**4, seed) for seed in seeds]
    scores = [(each.value - np.vdot(ket, rho @ ket).real) / each.error for each in results if each.useful]
    assert len(scores) >= 28
    assert abs(np.mean(scores)) < 4 / np.sqrt(30)
    assert (0.5 if is_stabilizer else 0.2) < np.std(scores) < 1.5


def test_the_error_allows_for_rare_strings_that_were_not_drawn():
    target, state = mq.states.ghz(12, 0.15), mq.states.ghz(12, 0.3)
    strings = [string for string in mq.plan_strings(target, 80, seed=SEED) if string.count("Y") % 2 == 0]
    found = fidelity_from(strings, state, target)
    assert abs(found.value - np.cos(0.075) ** 2) < 2 * found.error


def test_a_few_random_stabilizers_certify_a_large_ghz_state():
    found = fidelity_from(mq.plan_strings(GHZ, 20, seed=SEED), mq.states.dephased_ghz(20, coherence=0.6).state, GHZ)
    assert found.useful
    assert abs(found.value - 0.8) < 4 * found.error < 0.2


def test_repeated_stabilizers_and_other_strings_change_nothing():
    strings, state = mq.plan_strings(GHZ, 30, seed=SEED), mq.states.depolarize(GHZ, 0.01)
    more = fidelity_from([*strings * 5, "Z" + "I" * 19, "I" * 20], state, GHZ)
    assert more[:2] == pytest.approx(fidelity_from(strings, state, GHZ)[:2])


def test_generators_give_the_bound_that_single_errors_attain():
    ket = mq.states.ghz(3).to_dense().ravel()
    flipped = [ket * [1, 1, 1, 1, -1, -1, -1, -1], np.roll(ket, 4)]  # by Z and by X on site 0
    rho = sum(share * oracle.matrix_of(each) for share, each in zip((0.7, 0.2, 0.1), (ket, *flipped)))
    found = fidelity_from(generators_of_ghz(3), rho, ket)
    assert not found.useful
    assert found.value == pytest.approx(0.7)


def test_generators_with_signs_and_spare_strings_bound_the_fidelity():
    state = mq.states.depolarize(GHZ, 0.01)
    found = fidelity_from(["YY" + "X" * 18, *generators_of_ghz(20)[1:], "ZIZ" + "I" * 17], state, GHZ, 10**6)
    assert "lower bound" in found.caveat
    assert found.value == pytest.approx(1 - (1 - 0.99**20 + 19 * (1 - 0.99**2)) / 2, abs=4 * found.error)
    assert found.value < mq.Estimate.from_state(state).fidelity(GHZ)


@pytest.mark.parametrize("graph", [nx.path_graph(12), nx.complete_graph(12), nx.star_graph(11)])
def test_the_generators_of_a_graph_state_are_not_taken_for_a_sample(graph):
    strings = ["".join("X" if j == k else "IZ"[j in graph[k]] for j in range(12)) for k in range(12)]
    target = mq.states.graph_state(graph)
    assert "lower bound" in fidelity_from(strings, target, target).caveat


def test_stabilizers_that_are_blind_to_the_phase_give_nothing():
    strings = [string for string in mq.plan_strings(GHZ, 100, seed=SEED) if "X" not in string][:20]
    found = fidelity_from(strings, mq.states.ghz(20, np.pi), GHZ)
    assert np.isnan(found.value)
    assert "plan_strings" in found.caveat


@pytest.mark.parametrize("choice", ["uniform", "largest", "for another state"])
def test_other_choices_of_strings_are_declined(choice):
    target = mq.Estimate.from_state(mq.states.random_mps(10, seed=1))
    planned = np.array(mq.plan_strings(target, 1000, seed=SEED))
    strings = {
        "uniform": 300,
        "largest": planned[np.argsort(-np.abs(target.expectations(planned.tolist())))[:300]].tolist(),
        "for another state": mq.plan_strings(mq.states.random_mps(10, seed=2), 300, seed=SEED),
    }
    assert not fidelity_from(strings[choice], target, target).useful


@pytest.mark.parametrize(("target", "cause"), [(np.eye(4) / 4, "pure"), (mq.states.ghz(2, local_dim=3), "qubits")])
def test_a_plan_needs_a_pure_state_of_qubits(target, cause):
    with pytest.raises(mq.InputError, match=cause):
        mq.plan_strings(target, 100)
