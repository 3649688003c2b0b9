import itertools
from dataclasses import replace

import numpy as np
import oracle
import pytest

import mpoqst as mq
from mpoqst.estimate import subsystems
from mpoqst.models import LPDO, MPS, DenseFactor, Depolarizing, TrainState, WhiteNoise

N = 5
ORDER = (2, 4, 0, 3, 1)
SETS = [([0], [1]), ([4], [1]), ([3, 0], [2]), ([1], [4, 0, 3]), ([1, 0], [4, 2, 3]), ([3, 1], [0, 2, 4]), ([2], [3])]


def given(state, order=None):
    return mq.Estimate(state, method="given", status=mq.Status.CONVERGED, order=order)


def forms(d):
    """Each form of a state, with its matrix. The mixed ones are near a pure state, so that entanglement survives."""
    rng, noise, size = np.random.default_rng(d), np.array([0.02, 0.0, 0.05, 0.01, 0.03]), d**N
    cores = [oracle.gaussian(rng, a, d, 2, b) * [[1], [0.1]] for a, b in itertools.pairwise((1, 2, 3, 2, 2, 1))]
    ket = [core[:, :, :1] for core in cores]
    pure, mixed, vector = oracle.purified(ket), oracle.purified(cores), oracle.contract(ket).reshape(-1, 1)
    factor = np.c_[vector / np.linalg.norm(vector), 0.2 * oracle.random_vector(size, 1)] / np.sqrt(1.04)
    dense, white = factor @ factor.conj().T, 0.1 * np.eye(size) / size
    found = {
        "pure": (MPS(ket), pure),
        "pure, white": (WhiteNoise(MPS(ket), [0.1]), 0.9 * pure + white),
        "purified": (LPDO(cores), mixed),
        "dense": (DenseFactor(factor, d), dense),
        "dense, pure": (DenseFactor(vector, d), pure),
        "dense, white": (WhiteNoise(DenseFactor(factor, d), [0.1]), 0.9 * dense + white),
        "train": (TrainState(mq.to_coefficients(dense, d)), dense),
    }
    if d == 2:
        found["noisy"] = Depolarizing(MPS(ket), noise), oracle.depolarized(pure, noise)
        found["noisy, white"] = WhiteNoise(found["noisy"][0], [0.1]), 0.9 * found["noisy"][1] + white
        found["dense, noisy"] = Depolarizing(DenseFactor(factor), noise), oracle.depolarized(dense, noise)
    return found


FORMS = {d: forms(d) for d in (2, 3)}
CASES = [(2, form, order) for form in FORMS[2] for order in (None, ORDER)]
CASES += [(3, form, ORDER) for form in ("pure, white", "purified", "dense")]


@pytest.fixture(params=CASES, ids=str)
def case(request):
    """An estimate, its matrix in the user's order, and its local dimension."""
    d, form, order = request.param
    state, rho = FORMS[d][form]
    return given(state.normalized(), order), oracle.reduced(rho, list(np.argsort(order or range(N))), N, d), d


def test_negativity(case):
    estimate, rho, d = case
    expected = [oracle.negativity(rho, a, b, N, d) for a, b in SETS]
    np.testing.assert_allclose([estimate.negativity(a, b) for a, b in SETS], expected, atol=1e-10)
    assert estimate.negativity([3, 1]) == pytest.approx(expected[5], abs=1e-10)
    assert expected[5] > 0.1


def test_entropy_and_spectrum(case):
    estimate, rho, d = case
    for sites in ([2], [0, 1], [4, 1], [1, 2, 3], [4, 0, 2], [3, 1, 0, 4], None):
        reduced = oracle.reduced(rho, sites or range(N), N, d)
        assert estimate.von_neumann_entropy(sites) == pytest.approx(oracle.entropy(reduced), abs=1e-10)
        values = np.linalg.eigvalsh(reduced)[::-1]
        np.testing.assert_allclose(estimate.entanglement_spectrum(sites), values[:64], atol=1e-12)
        np.testing.assert_allclose(estimate.entanglement_spectrum(sites, 3), values[:3], atol=1e-12)


@pytest.mark.parametrize("case", [case for case in CASES if case[0] == 2], indirect=True, ids=str)
def test_concurrence(case):
    estimate, rho, _ = case
    pairs = list(itertools.permutations(range(N), 2))
    expected = [oracle.concurrence(oracle.reduced(rho, pair, N)) for pair in pairs]
    np.testing.assert_allclose([estimate.concurrence(*pair) for pair in pairs], expected, atol=1e-9)
    assert max(expected) > 0.1


@pytest.mark.parametrize("rank", [1, 2, 3, 4])
def test_concurrence_at_each_rank(rank):
    for seed in range(10):
        rho = oracle.random_state(4, rank, seed)
        for form in (rho, mq.to_coefficients(rho)):
            assert mq.Estimate.from_state(form).concurrence(1, 0) == pytest.approx(oracle.concurrence(rho), abs=1e-9)


def test_trace_distance(case):
    estimate, rho, d = case
    vector, small = oracle.random_vector(d**N, 3), oracle.random_state(d * d, 2, 4)

    def distance(first, second):
        return pytest.approx(np.linalg.norm(first - second, "nuc") / 2, abs=1e-10)

    sigma = oracle.matrix_of(vector)
    reordered = given(mq.Estimate.from_state(vector, d)._state.permuted((1, 0, 4, 2, 3)), (1, 0, 4, 2, 3))
    for other in (vector, reordered):
        assert estimate.trace_distance(other) == distance(rho, sigma)
        assert estimate.trace_distance(other, [4, 1]) == distance(
            *(oracle.reduced(m, [4, 1], N, d) for m in (rho, sigma))
        )
    assert estimate.trace_distance(small, [4, 1]) == distance(oracle.reduced(rho, [4, 1], N, d), small)
    assert estimate.trace_distance(estimate) < 1e-12


def test_the_witness_is_the_bound_less_the_fidelity(case):
    estimate, rho, d = case
    for sites in (None, [3, 0, 4], [4, 2, 0, 1, 3]):
        k = len(sites or range(N))
        vector = oracle.random_vector(d**k, 5)
        fidelity = np.vdot(vector, oracle.reduced(rho, sites or range(N), N, d) @ vector).real
        expected = oracle.largest_schmidt_weight(vector, k, d) - fidelity
        assert estimate.entanglement_witness(vector, sites) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("short_run", [0, subsystems._SHORT_RUN])
def test_blocks_of_a_pure_chain_are_compressed_without_loss(short_run, monkeypatch):
    monkeypatch.setattr(subsystems, "_SHORT_RUN", short_run)
    state = mq.states.random_mps(9, seed=2)
    estimate, rho = mq.Estimate.from_state(state), oracle.matrix_of(state)
    for a, b in [([1, 2, 3], [4, 5, 6]), ([0, 1, 2], [5, 6, 7]), ([1, 2, 3, 8], [4]), ([3, 4, 5], [0, 1, 2, 6, 7, 8])]:
        assert estimate.negativity(a, b) == pytest.approx(oracle.negativity(rho, a, b, 9), abs=1e-10)
        assert estimate.von_neumann_entropy(a) == pytest.approx(oracle.entropy(oracle.reduced(rho, a, 9)), abs=1e-10)


@pytest.mark.parametrize("as_train", [False, True])
def test_far_sites_of_a_long_chain(as_train):
    n, state = 1000, mq.states.w(1000)
    estimate = mq.Estimate.from_state(mq.to_coefficients(state) if as_train else state)
    assert estimate.concurrence(900, 3) == pytest.approx(2 / n, abs=1e-10)
    assert estimate.negativity([700, 2], [999]) == pytest.approx((np.hypot(n - 3, 8**0.5) - n + 3) / (2 * n), abs=1e-12)
    np.testing.assert_allclose(estimate.entanglement_spectrum([5, 800, 77], 3), [0.997, 0.003, 0], atol=1e-10)
    assert estimate.trace_distance([1, 0, 0, 0], [998, 1]) == pytest.approx(2 / n, abs=1e-10)


def test_long_blocks_of_a_pure_chain():
    state = mq.states.random_mps(1000, 3, seed=0)
    estimate, weights = mq.Estimate.from_state(state), state.schmidt_values(500)
    np.testing.assert_allclose(estimate.entanglement_spectrum(range(500), 4), [*weights, 0], atol=1e-10)
    assert estimate.negativity(range(500)) == pytest.approx((np.sqrt(weights).sum() ** 2 - 1) / 2, abs=1e-10)
    # The two ends of a long block are independent.
    both = state.entropy(300) + state.entropy(500)
    assert estimate.von_neumann_entropy(range(300, 500)) == pytest.approx(both, abs=1e-9)
    scattered = range(10, 1000, 200)
    expected = oracle.entropy(estimate.reduced_state(scattered))
    assert estimate.von_neumann_entropy(set(range(1000)) - set(scattered)) == pytest.approx(expected, abs=1e-10)
    roots = np.sqrt(np.linalg.eigvalsh(estimate.reduced_state(scattered)))
    assert estimate.negativity(scattered) == pytest.approx((roots.sum() ** 2 - 1) / 2, abs=1e-8)


def test_a_wide_mps_needs_no_coefficient_train(monkeypatch):
    vector, sites = oracle.random_vector(2**10, 0), [7, 0, 4]
    rho = 0.9 * oracle.reduced(oracle.matrix_of(vector), sites, 10) + 0.1 * np.eye(8) / 8
    estimate, w = given(WhiteNoise(mq.Estimate.from_state(vector)._state, [0.1])), oracle.matrix_of(mq.states.w(3))
    monkeypatch.setenv("MPOQST_MEMORY_GB", "0.01")
    with pytest.raises(mq.InputError, match="bond dimension 32"):
        estimate.to_mpo()
    np.testing.assert_allclose(estimate.reduced_state(sites), rho, atol=1e-12)
    assert estimate.trace_distance(w, sites) == pytest.approx(np.linalg.norm(rho - w, "nuc") / 2)
    assert estimate.entanglement_witness(w, sites) == pytest.approx(2 / 3 - np.trace(rho @ w).real)


def test_white_noise_on_more_levels_than_a_float_can_count():
    estimate = given(WhiteNoise(mq.Estimate.from_state(mq.states.ghz(1200))._state, [0.5]))
    assert estimate.von_neumann_entropy() == pytest.approx(1 + 600)
    assert estimate.negativity(range(600)) == pytest.approx(0.25)


def test_the_trace_distance_of_long_pure_states_keeps_its_digits():
    estimate = mq.Estimate.from_state(mq.states.ghz(200))
    for phase in (0, 1e-9, 1.0):
        assert estimate.trace_distance(mq.states.ghz(200, phase) * 1j) == pytest.approx(np.sin(phase / 2), abs=1e-12)


def test_a_product_state_has_none():
    estimate = mq.Estimate.from_state(mq.states.product(oracle.gaussian(np.random.default_rng(0), 4, 2)))
    values = estimate.negativity(1), estimate.negativity(0, 3), estimate.concurrence(0, 2)
    assert values == (0, 0, 0)
    assert estimate.von_neumann_entropy([1, 3]) == pytest.approx(0, abs=1e-14)


def test_an_estimate_that_is_not_positive_warns():
    rho = 1.1 * oracle.random_state(4, 1, 0) - 0.1 * oracle.random_state(4, 2, 1)
    estimate, (values, vectors) = mq.Estimate.from_state(mq.to_coefficients(rho)), np.linalg.eigh(rho)
    positive = vectors * values.clip(min=0) @ vectors.conj().T / values.clip(min=0).sum()
    np.testing.assert_allclose(estimate.entanglement_spectrum(), values[::-1], atol=1e-12)
    for measure, expected in [
        (lambda: estimate.negativity(0, 1), oracle.negativity(rho, [0], [1], 2)),
        (lambda: estimate.concurrence(0, 1), oracle.concurrence(positive)),
        (estimate.von_neumann_entropy, oracle.entropy(positive)),
    ]:
        with pytest.warns(UserWarning, match="not a positive state") as caught:
            assert measure() == pytest.approx(expected, abs=1e-9)
        assert caught[0].filename == __file__


@pytest.mark.parametrize("n", [3, 12])
def test_a_witness_warns_if_it_owes_its_sign_to_negative_eigenvalues(n):
    beyond = mq.Estimate.from_state(mq.TensorTrain([np.array([1, 0, 0, 1.1]).reshape(1, 4, 1)] * n))
    with pytest.warns(UserWarning, match="not a positive state"):
        assert beyond.entanglement_witness(mq.states.ghz(n)) < 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda e: e.von_neumann_entropy(), "renyi2_entropy"),
        (lambda e: e.entanglement_spectrum(range(13)), "8,192 rows"),
        (lambda e: e.negativity([0]), "fewer sites"),
        (lambda e: e.trace_distance(e), "distance"),
        (lambda e: e.negativity([0, 1], [1]), "share a site"),
        (lambda e: e.negativity(range(40)), "every site"),
        (lambda e: e.concurrence(3, 3), "twice"),
        (lambda e: e.concurrence(0, 40), "j must be at most 39"),
        (lambda e: e.trace_distance(mq.states.ghz(3), [0, 1]), "has 3 sites"),
        (lambda e: e.entanglement_witness(e), "pure target"),
        (lambda e: e.entanglement_witness([1, 0], [4]), "two sites"),
        (lambda e: mq.Estimate.from_state(mq.states.aklt(3)).concurrence(0, 1), "negativity"),
        (lambda e: mq.Estimate.from_state(mq.states.cluster(40)).von_neumann_entropy(range(0, 40, 2)), "fewer sites"),
    ],
)
def test_refusals_name_the_cause(call, words):
    with pytest.raises(mq.InputError, match=words):
        call(mq.Estimate.from_state(mq.states.dephase(mq.states.ghz(40), 0.01)))


def test_error_bars_inside_at_zero_and_on_arrays():
    rho = oracle.depolarized(oracle.matrix_of(np.kron([0.8, 0, 0, 0.6j], [1, 0])), [0.1, 0.1, 0.3])
    data = mq.simulate_shots(rho, 27_000, bases="all", seed=0)
    truth, bars = mq.Estimate.from_state(rho), mq.bootstrap(mq.reconstruct(data, "densemle"), data, 12, seed=0)
    for quantity in (
        lambda e: e.negativity([0], [1]),
        lambda e: e.concurrence(0, 1),
        lambda e: e.von_neumann_entropy([0, 2]),
        lambda e: e.entanglement_spectrum([0, 1]),
        lambda e: e.entanglement_witness([1, 0, 0, 1j], [0, 1]),
        lambda e: e.trace_distance(mq.states.ghz(3)),
    ):
        interval = bars.interval(quantity, 0.999)
        assert np.all((interval.low < quantity(truth)) & (quantity(truth) < interval.high))
        assert np.all((interval.error > 0) & (interval.error < 0.03))
    for quantity in (lambda e: e.negativity([0], [2]), lambda e: e.concurrence(0, 2)):
        interval = bars.interval(quantity)
        assert interval.low <= 0 <= interval.high < 0.01


def test_error_bars_on_a_long_block_need_a_pure_model():
    state = mq.states.random_mps(26, seed=0)
    data, truth = mq.simulate_shots(state, 3000, seed=0), mq.Estimate.from_state(state)
    fit = mq.reconstruct(data, mq.solvers.Likelihood(2, kraus_dim=1), init=state, seed=0, diagnostics=False)
    bars = mq.bootstrap(fit, data, 6, seed=0)

    def entropy(estimate):
        return estimate.von_neumann_entropy(range(13))

    interval = bars.interval(entropy, 0.99)
    assert interval.low < entropy(truth) < interval.high < interval.low + 0.5
    with pytest.raises(mq.InputError, match=r"depolarized' is none.*family=MPS"):
        entropy(given(Depolarizing(truth._state, np.full(26, 0.01))))


def test_a_pure_fit_has_error_bars_on_a_long_block():
    state = mq.states.random_mps(14, seed=0)
    data = mq.simulate_shots(state, 3000, seed=0)
    fit = mq.reconstruct(data, mq.solvers.Auto(max_bond_dim=2), init=state, seed=0, diagnostics=False)
    bars, block = mq.bootstrap(fit, data, 4, seed=0), range(13)
    assert 0 < fit.von_neumann_entropy(block) <= 1
    entropy = bars.interval(lambda each: each.von_neumann_entropy(block))
    assert abs(entropy.value - mq.Estimate.from_state(state).von_neumann_entropy(block)) < 4 * entropy.error < 0.5
    # The noise that the shots cannot rule out sets the upper end, so it must not be skipped.
    whole, without = (
        each.interval(lambda each: each.renyi2_entropy(block)) for each in (bars, replace(bars, noisiest=None))
    )
    assert whole.low < mq.Estimate.from_state(state).renyi2_entropy(block) < whole.high
    assert whole.high > without.high
