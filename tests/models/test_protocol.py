"""Every model, under every noise, against the dense oracle."""

import pickle

import numpy as np
import oracle
import pytest

import mpoqst as mq
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.measurements.maps.scores import Scores
from mpoqst.models import (
    LPDO,
    Bursts,
    DenseFactor,
    Depolarizing,
    IntermittentBursts,
    Noisy,
    Relaxation,
    RotatedTarget,
    Target,
    UniformDepolarizing,
    WhiteNoise,
)
from mpoqst.models.noisy import start_near
from mpoqst.models.target import DilatedTarget
from mpoqst.solvers.likelihood.loss import NegativeLogLikelihood

N, RANKS = 4, (1, 2, 3, 2, 1)
RATES = np.array([0.05, 0.3, 0.12, 0.2])


class FlipRuns(Noisy):
    """X errors that go on to the next site with one shared chance: a channel with a bond, and two strengths."""

    name, shared = "flipped in runs", (False, True)

    def transfer(self, strengths):
        chances = np.stack([1 - strengths, strengths], axis=2)
        return np.einsum("nab,bst->nastb", chances, [np.eye(4), np.diag([1, 1, -1, -1])])


def flipped_in_runs(rho, starts, persistence):
    total = 0
    for flips in np.ndindex((2,) * N):
        chances = np.where([0, *flips[:-1]], persistence, starts)
        error = oracle.pauli(["IX"[flip] for flip in flips])
        total = total + np.where(flips, chances, 1 - chances).prod() * error @ rho @ error
    return total


def in_bursts(rho):
    """With the persistence 0.6, and 0.3 of phase flips; of the rest, 0.2 are bit flips."""
    chances, total = dict(zip("IXYZ", 0.7 * 0.8 / 4 + np.array([0, 0.7 * 0.2, 0, 0.3]))), 0
    burst = [np.sqrt(chance) * oracle.PAULI[letter] for letter, chance in chances.items()]
    for is_on in np.ndindex((2,) * N):
        on = np.where([0, *is_on[:-1]], RATES + (1 - RATES) * 0.6, RATES)
        total = total + np.where(is_on, on, 1 - on).prod() * oracle.channel(
            rho, [burst if k else [np.eye(2)] for k in is_on]
        )
    return total


def relaxed(rho):
    dephased = oracle.channel(rho, [[np.sqrt(0.9) * oracle.PAULI["I"], np.sqrt(0.1) * oracle.PAULI["Z"]]] * N)
    return oracle.channel(dephased, [[np.diag([1, np.sqrt(0.9)]), np.sqrt(0.1) * np.eye(2, k=1)]] * N)


def noiseless(form):
    rng = np.random.default_rng(0)
    if form == "dense":
        factor = oracle.gaussian(rng, 2**N, 2)
        return DenseFactor(factor), factor @ factor.conj().T / np.linalg.norm(factor) ** 2
    ranks, kraus_dim = (1,) * (N + 1) if "product" in form else RANKS, 3 if "lpdo" in form or form == "dilated" else 1
    cores = [oracle.gaussian(rng, a, 2, kraus_dim, b) for a, b in zip(ranks, ranks[1:])]
    return {"target": Target, "rotated": RotatedTarget, "dilated": DilatedTarget}.get(form, LPDO.of)(
        cores
    ), oracle.purified(cores)


NOISES = {
    "local": (lambda model: Depolarizing(model, RATES), lambda rho: oracle.depolarized(rho, RATES)),
    "uniform": (lambda model: UniformDepolarizing(model, [0.1]), lambda rho: oracle.depolarized(rho, [0.1] * N)),
    "white": (lambda model: WhiteNoise(model, [0.2]), lambda rho: 0.8 * rho + 0.2 * np.eye(2**N) / 2**N),
    "runs": (lambda model: FlipRuns(model, [*RATES, 0.6]), lambda rho: flipped_in_runs(rho, RATES, 0.6)),
    "bursts": (lambda model: Bursts(model, [*RATES, 0.6, 0.2, 0.3]), in_bursts),
    "intermittent": (
        lambda model: IntermittentBursts(model, [*RATES, 0.6, 0.2, 0.3, 0.25]),
        lambda rho: 0.25 * rho + 0.75 * in_bursts(rho),
    ),
    "relaxation": (lambda model: Relaxation(model, [0.2, 0.1]), relaxed),
}
STACKS = ["", *NOISES, "local white", "white runs"]


CASES = [(form, noises) for form in ("mps", "lpdo", "dense") for noises in STACKS]
CASES += [("target", "local"), ("rotated", ""), ("rotated", "local white"), ("rotated", "bursts relaxation")]
CASES += [("product", "local relaxation"), ("product", "white"), ("product lpdo", ""), ("dilated", "local")]


@pytest.fixture(params=CASES, ids=str)
def pair(request):
    """A model that is not normalized, and its density matrix."""
    model, rho = noiseless(request.param[0])
    for name in request.param[1].split():
        model, rho = NOISES[name][0](model), NOISES[name][1](rho)
    return model, rho


@pytest.mark.parametrize("design", ["pauli", "haar", "misread", "rotated"])
def test_the_loss_is_the_dense_one_and_its_gradient_is_right(pair, design, monkeypatch):
    (model, rho), rng = pair, np.random.default_rng(1)
    data = mq.simulate_shots(mq.states.w(N), 400, "haar" if design == "haar" else "pauli", seed=0, n_settings=40)
    if design in ("misread", "rotated"):
        data = data.with_readout(mq.Readout.from_error_rates(0.02, 0.07))
    monkeypatch.setattr(Outcomes, "prefers_vector", lambda self, ranks: design == "rotated")
    local = np.broadcast_to(data.povm.effects, (N, *data.povm.effects.shape[1:])).reshape(N, -1, 2, 2)
    logs = np.log([np.trace(oracle.kron(local[np.arange(N), row]) @ rho).real for row in data.labels])
    np.testing.assert_allclose(model.log_probabilities(Outcomes.of(data)), logs, atol=1e-10)

    loss = NegativeLogLikelihood(Outcomes.of(data), model, regularization=5)
    penalty = 0 if model.is_dense else 5 * np.log(oracle.purity(rho))
    assert loss(loss.first).loss == pytest.approx((penalty - data.counts @ logs) / 400)
    x = loss.first * rng.uniform(0.8, 1.2, loss.first.shape) + (
        0 if model.is_free else 0.1 * rng.random(len(loss.first))
    )
    direction, point = rng.standard_normal(x.shape) * (x != 0), loss(x)
    remainders = [abs(loss(x + h * direction).loss - point.loss - h * point.gradient @ direction) for h in (1e-4, 1e-5)]
    assert remainders[0] / remainders[1] == pytest.approx(100, rel=0.2)
    assert direction @ point.precondition(direction) > 0


@pytest.mark.parametrize("povm", ["pauli", "haar"])
@pytest.mark.parametrize("pair", [case for case in CASES if case[0] != "dense"], ids=str, indirect=True)
def test_the_score_of_each_shot_is_the_gradient_of_its_logarithm(pair, povm):
    outcomes, model = Outcomes.of(mq.simulate_shots(mq.states.w(N), 20, povm, seed=0)), pair[0].gauged()
    expected = np.array([model.log_gradient(outcomes, weights).gradient for weights in np.eye(len(outcomes.counts))])
    scores, found = Scores(model), np.zeros_like(expected)
    found[:, scores.places] = scores.of(outcomes).T
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=2e-4)


@pytest.mark.parametrize("kraus_dim", [2, 3, 4])
def test_a_mixed_product_of_qubits_has_a_bloch_vector_on_each_site_whatever_its_kraus_dimension(kraus_dim):
    assert LPDO([np.ones((1, 2, kraus_dim, 1))] * N).n_parameters == 3 * N


def test_it_can_be_pickled_after_it_was_evaluated(pair):
    outcomes = Outcomes.of(mq.simulate_shots(mq.states.w(N), 20, seed=0))
    logs = pair[0].log_gradient(outcomes, outcomes.counts).logs
    np.testing.assert_allclose(pickle.loads(pickle.dumps(pair[0])).log_probabilities(outcomes), logs)


def test_what_is_computed_from_it(pair):
    (model, rho), other = pair, oracle.random_state(2**N, 3, seed=0)
    estimate, vector, hamiltonian = mq.Estimate.from_state(model), oracle.random_vector(2**N, 0), other + np.eye(2**N)
    np.testing.assert_allclose(estimate.to_dense(), rho, atol=1e-12)
    np.testing.assert_allclose(oracle.matrix_of(estimate.mpo), rho, atol=1e-12)
    np.testing.assert_allclose(estimate.reduced_state([3, 1]), oracle.reduced(rho, [3, 1], N), atol=1e-12)
    order = [2, 0, 3, 1]
    np.testing.assert_allclose(model.normalized().permuted(order).matrix(), oracle.reduced(rho, order, N), atol=1e-12)
    assert estimate.purity() == pytest.approx(oracle.purity(rho))
    assert estimate.expectations(["YIZX", "IIII"]) == pytest.approx([np.trace(oracle.pauli("YIZX") @ rho).real, 1])
    assert estimate.fidelity(vector) == pytest.approx(np.vdot(vector, rho @ vector).real)
    assert estimate.fidelity(other) == pytest.approx(oracle.fidelity(rho, other), abs=1e-6)
    assert estimate.energy(hamiltonian) == pytest.approx(np.trace(hamiltonian @ rho).real)
    assert estimate.normalized_overlap(estimate) == pytest.approx(1)


def test_a_larger_start_is_near_the_model(pair):
    model, rho = pair
    for size in model.sizes:
        for value in model.larger(size, 4):
            larger = start_near(model, np.random.default_rng(0), None, **{size: value})
            assert (larger.sizes[size], larger.noises) == (value, model.noises)
            is_full = size == "kraus_dim" and model.sizes["bond_dim"] == 1 and model.sizes[size] > 1
            assert larger.n_parameters > model.n_parameters or is_full
            assert np.linalg.norm(larger.matrix() - rho) < 0.2


def test_it_is_stored_whole(pair, tmp_path, monkeypatch):
    monkeypatch.setitem(mq.models.registry.KINDS, FlipRuns.name, FlipRuns)
    estimate = mq.Estimate.from_state(pair[0])
    estimate.save(tmp_path / "model.h5")
    loaded = mq.load(tmp_path / "model.h5")
    assert (loaded.model, loaded._state.noises) == (estimate.model, pair[0].noises)
    np.testing.assert_allclose(loaded.to_dense(), pair[1], atol=1e-12)
