"""Expectation values with a likelihood, stored and live."""

import itertools

import networkx as nx
import numpy as np
import oracle
import pytest
from helpers import SEED, codes

import mpoqst as mq
from mpoqst import families, states
from mpoqst.diagnostics.values import squared_errors
from mpoqst.measurements.design.strings import short_strings, telling_strings
from mpoqst.measurements.maps.likelihood import likelihood_of
from mpoqst.measurements.maps.scores import Scores
from mpoqst.models import LPDO, DenseFactor, Depolarizing, WhiteNoise, as_state
from mpoqst.solvers import Auto, Likelihood


def chain(n, d, seed, kraus=2):
    rng, bonds = np.random.default_rng(seed), [1, *[2] * (n - 1), 1]
    return LPDO.of([oracle.gaussian(rng, a, d, kraus, b) for a, b in itertools.pairwise(bonds)]).normalized()


def values_of(state, count, shots, seed):
    """On the short strings, and on others that suit the state."""
    model = as_state(state)
    strings = telling_strings(model, count, np.random.default_rng(seed))
    strings = np.concatenate([short_strings(model.n_sites, model.local_dim, 10**5), strings])
    return mq.simulate_expectations(state, strings, shots=shots, seed=seed)


MODELS = {
    "chain": lambda d, seed: Depolarizing(chain(3, d, seed), [0.1, 0.02, 0.3]),
    "white": lambda d, seed: WhiteNoise(chain(3, d, seed, 1), [0.2]),
    "dense": lambda d, seed: DenseFactor(oracle.gaussian(np.random.default_rng(seed), d**3, 2), d).normalized(),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("d", "noise"), [(2, "shots"), (2, "errors"), (3, "errors")])
def test_the_likelihood_is_binomial_or_gaussian_and_has_its_gradient(name, d, noise):
    rng = np.random.default_rng(SEED)
    strings, measured = rng.integers(1, d * d, size=(30, 3)), rng.uniform(-0.9, 0.9, 30)
    amounts = rng.integers(50, 500, 30) if noise == "shots" else rng.uniform(0.01, 0.1, 30)
    outcomes = likelihood_of(mq.ExpectationData(strings, measured, d, **{noise: amounts}))

    def nats(model):
        values = np.array([oracle.expectation(model.matrix(), string, d) for string in strings]).real
        if noise == "errors":
            return -np.sum((values - measured) ** 2 / amounts**2) / 2
        return amounts @ ((1 + measured) * np.log(1 + values) + (1 - measured) * np.log(1 - values)) / 2

    first, second = MODELS[name](d, 1), MODELS[name](d, 2)
    (value, gradient), other = outcomes.log_likelihood(first), outcomes.log_likelihood(second)[0]
    assert (value - other) * outcomes.n_shots == pytest.approx(
        nats(first) - nats(second), abs=-0.005 * nats(first) * (noise == "errors") + 1e-4
    )
    step = 1e-6 * rng.standard_normal(len(gradient))
    ends = [outcomes.log_likelihood(first.with_parameters(first.parameters + s))[0] for s in (step, -step)]
    assert gradient @ step == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-3)


@pytest.mark.parametrize("name", ["chain", "white"])
def test_the_gradient_of_each_value(name):
    model, rng = MODELS[name](3, SEED), np.random.default_rng(SEED)
    strings, scores, step = (
        rng.integers(9, size=(20, 3)),
        Scores(model),
        1e-6 * rng.standard_normal(len(model.parameters)),
    )
    moved = model.with_parameters(model.parameters + step).normalized().matrix() - model.matrix()
    expected = np.array([oracle.expectation(moved, string, 3) for string in strings]).real
    np.testing.assert_allclose(step[scores.places] @ scores.of_strings(strings), expected, atol=1e-9)


@pytest.mark.parametrize("noise", [{"errors": 0.004}, {"shots": 20_000}, {}])
def test_the_stabilizers_of_a_bell_pair_give_their_fidelity_whatever_the_seed(noise):
    data = mq.ExpectationData(["XX", "YY", "ZZ"], [0.8, -0.86, 0.9], **noise)
    for seed in range(3):
        estimate = mq.reconstruct(data, seed=seed)
        assert estimate.fidelity(states.ghz(2)) == pytest.approx(0.89, abs=1e-3)
        assert oracle.is_state(estimate.to_dense())
        assert codes(estimate) == {"unidentified"}


def test_the_error_bar_of_a_few_values_follows_from_their_errors():
    data = mq.ExpectationData(["XX", "YY", "ZZ"], [0.8, -0.86, 0.9], errors=0.004)
    interval = mq.bootstrap(mq.reconstruct(data, seed=0), data, 60, seed=SEED).interval(
        lambda e: e.fidelity(states.ghz(2))
    )
    assert interval.error == pytest.approx(0.004 * 3**0.5 / 4, rel=0.35)


def test_values_that_no_state_has_give_weighted_least_squares_over_states():
    """Mitigation has carried some beyond 1. At the optimum, the gradient is lowest on the state's support."""
    rng, strings = np.random.default_rng(SEED), list(map("".join, itertools.product("IXYZ", repeat=3)))[1:]
    errors, paulis = rng.uniform(0.004, 0.02, 63), np.array([oracle.pauli(string) for string in strings])
    ghz = oracle.matrix_of(states.ghz(3, phase=0.4))
    values = 1.05 * np.einsum("sij,ji->s", paulis, ghz).real + 0.05 * rng.standard_normal(63)
    rho = (estimate := mq.reconstruct(mq.ExpectationData(strings, values, errors=errors), "densemle")).to_dense()
    slope = np.tensordot((np.einsum("sij,ji->s", paulis, rho).real - values) / errors**2, paulis, 1)
    assert np.vdot(slope, rho).real - np.linalg.eigvalsh(slope)[0] < 0.01 * np.abs(slope).max()
    assert codes(estimate) == {"underfit"}


NOISY = states.depolarize(PURE := states.random_mps(8, seed=3), 0.02)


@pytest.mark.parametrize(
    "request_",
    [
        {},
        {"target": PURE},
        {"family": families.MPS(2, noise=True)},
        {"family": families.LPDO(2, 4)},
        {"method": Likelihood(2, 1, depolarized=True)},
    ],
)
def test_every_request_fits_noisy_values(request_):
    estimate = mq.reconstruct(values_of(NOISY, 1500, 10_000, SEED), seed=SEED, **request_)
    assert estimate.fidelity(PURE) == pytest.approx(mq.Estimate.from_state(NOISY).fidelity(PURE), abs=0.02)
    assert estimate.distance(NOISY) < 0.08
    assert not estimate.warnings


def test_a_false_family_is_warned():
    assert "underfit" in codes(mq.reconstruct(values_of(NOISY, 1500, 10_000, SEED), family=families.MPS(), seed=SEED))


def test_a_family_takes_exact_values():
    assert mq.reconstruct(values_of(PURE, 300, None, SEED), family="mps", seed=SEED).distance(PURE) < 1e-3


def test_an_interval_of_a_chain_holds():
    data, truth = values_of(NOISY, 1000, 2000, SEED), mq.Estimate.from_state(NOISY).fidelity(PURE)
    interval = mq.bootstrap(mq.reconstruct(data, seed=SEED), data, 12, seed=0).interval(lambda e: e.fidelity(PURE))
    assert abs(interval.value - truth) < 4 * interval.error < 0.04


@pytest.mark.parametrize("target", [None, states.ghz(10)])
def test_short_strings_leave_the_phase_of_ghz_open(target):
    data = mq.simulate_expectations(
        states.depolarize(states.ghz(10, 1.0), 0.01), short_strings(10, 2, 10**4), 1000, SEED
    )
    assert "unidentified" in codes(mq.reconstruct(data, seed=SEED, target=target))


def test_uniform_strings_of_a_long_chain_show_nothing_and_say_so():
    data = mq.simulate_expectations(states.random_mps(20, seed=0), 1000, 1000, SEED)
    assert "unidentified" in codes(mq.reconstruct(data, seed=SEED))


@pytest.mark.parametrize(("shots", "expected"), [(20, {"noise_floor"}), (3000, set())])
def test_the_predicted_error_is_the_real_one(shots, expected):
    data = values_of(truth := states.random_mps(12, seed=SEED), 2000, shots, SEED)
    estimate = mq.reconstruct(data, Likelihood(2, 1), seed=SEED)
    predicted = squared_errors(likelihood_of(data), estimate._state.gauged()).sum() ** 0.5
    assert predicted == pytest.approx(estimate.distance(truth), rel=0.35)
    assert codes(estimate) == expected


@pytest.mark.parametrize(
    "truth",
    [states.ghz(16, phase=2.0), states.depolarize(states.cluster(10), 0.01), states.random_mps(5, local_dim=3, seed=1)],
)
def test_a_noisy_source_is_asked_for_what_matters(truth):
    source = mq.simulate_source(truth, 2000, shots=1000, seed=SEED)
    estimate = mq.reconstruct(source, seed=SEED)
    assert estimate.distance(truth) < 0.12
    assert (estimate.status, estimate.warnings, source.spent) == ("converged", (), 2000)
    assert estimate._state.is_positive


def test_a_target_leads_to_the_link_that_closes_a_ring():
    ring = states.noisy_graph_state(nx.cycle_graph(8))
    source = mq.simulate_source(ring.state, 1500, shots=1000, seed=SEED)
    assert mq.reconstruct(source, seed=SEED, target=ring.target).distance(ring.state) < 0.1


DEVICE = mq.Estimate.from_state(states.random_mps(6, seed=2))


def apparatus(strings):
    """Its noise depends on the string alone, so that every run gets the same answers."""
    return (DEVICE.expectations(strings) + 0.02 * np.sin(strings @ np.arange(3, 9) ** 3)).clip(-1, 1)


def test_a_lab_loop_and_a_resumed_fit_end_where_the_plain_call_does(tmp_path):
    plain = mq.reconstruct(mq.Source(apparatus, 6, 900, shots=2500), seed=1)
    assert plain.distance(DEVICE) < 0.1

    fit = Auto().live(6, budget=900, shots=2500, seed=1)
    while not fit.done:
        fit.tell(strings := fit.ask(), apparatus(strings))
    assert fit.estimate.distance(plain) < 1e-6

    asked = []
    sources = [mq.Source(lambda s: asked.append(len(s)) or apparatus(s), 6, 900, shots=2500) for _ in range(2)]
    stopped = mq.reconstruct(sources[0], seed=1, checkpoint=tmp_path / "c.h5", callback=lambda p: p.values > 500)
    assert stopped.status == "stopped"
    assert stopped.distance(DEVICE) < 0.2
    resumed = mq.reconstruct(sources[1], checkpoint=tmp_path / "c.h5")
    assert sum(asked) == 900
    assert resumed.distance(plain) < 1e-6


def test_values_that_another_fit_has_asked_for_are_used():
    source = mq.simulate_source(DEVICE, 1200, shots=2500, seed=SEED)
    source.ask(np.random.default_rng(0).integers(4, size=(700, 6)))
    assert mq.reconstruct(source, seed=SEED).distance(DEVICE) < 0.1
    assert len(source.collected) == 1200


@pytest.mark.parametrize(("n", "budget"), [(1, 3), (2, 40), (6, 1), (6, 30)])
def test_any_budget_ends_in_a_state(n, budget):
    source = mq.simulate_source(states.random_mps(n, seed=0), budget, shots=100, seed=SEED)
    estimate = mq.reconstruct(source, seed=SEED)
    assert oracle.is_state(estimate.to_dense())
    assert source.spent == budget
    assert ("unidentified" in codes(estimate)) == (n == 6)
