import pickle

import numba
import numpy as np
import oracle
import pytest

from mpoqst._support.threads import using_threads
from mpoqst.tt import ProductVectors
from mpoqst.tt.cores import Stack
from mpoqst.tt.dense import DenseContraction
from mpoqst.tt.kernels import simd


def problem(n, rank, letters, count, is_complex=False):
    rng, ranks = np.random.default_rng(0), [1, *[rank] * (n - 1), 1]
    ranks[1] = min(ranks[1], 3)

    def draw(*shape):
        return oracle.gaussian(rng, *shape) if is_complex else rng.random(shape) + 0.1

    cores = [draw(a, 3, b) for a, b in zip(ranks, ranks[1:])]
    return (
        cores,
        ProductVectors(draw(n, letters, 3), rng.integers(letters, size=(count, n))),
        rng.standard_normal(count),
    )


def by_hand(cores, vectors):
    """Each vector's value, and its left, own and right factors at each site."""
    own = [alphabet[column] for alphabet, column in zip(vectors.alphabets, vectors.labels.T)]
    left, right = [np.ones((len(vectors), 1))], [np.ones((len(vectors), 1))]
    for k in range(len(cores)):
        left.append(np.einsum("ma,ms,asb->mb", left[-1], own[k], cores[k], optimize=True))
        right.insert(0, np.einsum("asb,ms,mb->ma", cores[-1 - k], own[-1 - k], right[0], optimize=True))
    return left[-1][:, 0], list(zip(left, own, right[1:]))


# Short and long words, every kind of width, several blocks, a large alphabet with letters that recur or do not, and
# long chains of low rank whose last level is whole or not.
CASES = [
    (1, 1, 4, 9),
    (2, 2, 4, 50),
    (7, 4, 4, 20_000),
    (5, 7, 6, 3000),
    (5, 16, 3, 900),
    (4, 35, 3, 1500),
    (1, 1, 90, 9),
    (7, 5, 90, 9000),
    (7, 5, 900, 1000),
    (41, 2, 6, 17_003),
    (38, 4, 16, 6201),
    (33, 1, 1, 30),
]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("threads", [1, 3])
def test_values_and_pull_back(case, threads):
    cores, vectors, weights = problem(*case)
    expected, factors = by_hand(cores, vectors)
    stack = Stack.of(cores)
    with using_threads(threads):
        values, pulled = vectors.pull_back(stack, stack, weights)
    np.testing.assert_allclose(values, expected, rtol=1e-12)
    for core, parts in zip(Stack(pulled, stack.ranks).cores(), factors):
        wanted = np.einsum("m,ma,ms,mb->asb", weights, *parts, optimize=True)
        np.testing.assert_allclose(core, wanted, atol=1e-10 * np.abs(wanted).max())


@pytest.mark.parametrize("case", CASES[:4] + CASES[6:])
@pytest.mark.parametrize("is_complex", [False, True])
def test_gradient_of_logarithms(case, is_complex):
    cores, vectors, weights = problem(*case, is_complex)
    values, factors = by_hand(cores, vectors)
    power, stack = 1 + is_complex, Stack.of(cores)
    logs, pulled = vectors.log_gradient(stack, weights)
    np.testing.assert_allclose(logs, power * np.log(np.abs(values)), atol=1e-10)
    for core, parts in zip(Stack(pulled, stack.ranks).cores(), factors):
        wanted = np.einsum("m,ma,ms,mb->asb", power * weights / values, *parts, optimize=True).conj()
        np.testing.assert_allclose(core, wanted, atol=1e-9 * np.abs(wanted).max())


@pytest.mark.parametrize("case", [(7, 4, 4, 5000), (90, 3, 5, 300), (90, 2, 5, 700), (7, 5, 900, 1000)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_gradient_above_a_floor(case, is_complex):
    cores, vectors, weights = problem(*case, is_complex)
    (values, factors), stack, power = by_hand(cores, vectors), Stack.of(cores), 1 + is_complex
    sizes = np.abs(values) ** power
    log_floor = np.log(sizes) + np.random.default_rng(1).standard_normal(len(sizes))
    log_floor[:2] = -np.inf, np.inf
    logs, pulled = vectors.log_gradient(stack, weights, given := log_floor.copy())
    np.testing.assert_array_equal(given, log_floor)
    np.testing.assert_allclose(logs, np.log(sizes), atol=1e-10)
    shares = sizes / (sizes + np.exp(log_floor))
    wanted = np.einsum("m,ma,ms,mb->asb", power * weights * shares / values, *factors[3]).conj()
    np.testing.assert_allclose(Stack(pulled, stack.ranks).cores()[3], wanted, atol=1e-9 * np.abs(wanted).max())


@pytest.mark.parametrize("rank", [4, 5])
def test_threads_that_take_blocks_as_they_come_free_give_the_same_bits_every_time(rank):
    cores, vectors, weights = problem(40, rank, 6, 100_000)
    with using_threads(3):
        first, *others = (vectors.log_gradient(Stack.of(cores), weights)[1] for _ in range(6))
    assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize("rank", [3, 5, 9, 32, 35])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_rows_that_are_written_past_the_cache_give_the_same_bits(rank, precision, monkeypatch):
    cores, vectors, weights = problem(17, rank, 3, 701)
    stack = Stack.of([core.astype(precision) for core in cores])
    cached = vectors.log_gradient(stack, weights)
    monkeypatch.setattr("mpoqst.tt.kernels.tables._CACHE_BYTES", 0)
    np.testing.assert_equal(vectors.log_gradient(stack, weights), cached)


@pytest.mark.parametrize("rank", [2, 5, 9, 16, 30])
@pytest.mark.parametrize("is_complex", [False, True])
def test_single_precision_on_a_long_chain_whose_products_leave_its_range(rank, is_complex):
    cores, vectors, weights = problem(150, rank, 3, 200, is_complex)
    vectors = ProductVectors(vectors.alphabets * np.array([[0.02], [0.3], [1]]), vectors.labels)
    (values, factors), stack = by_hand(cores, vectors), Stack.of(cores)
    single = stack._replace(array=stack.array.astype(np.complex64 if is_complex else np.float32))
    logs, pulled = vectors.log_gradient(single, weights)
    np.testing.assert_allclose(logs, (1 + is_complex) * np.log(np.abs(values)), atol=2e-3)
    np.testing.assert_array_equal(vectors.log_evaluate(single), logs)
    for k in (1, 40, 100, 148):
        wanted = np.einsum("m,ma,ms,mb->asb", (1 + is_complex) * weights / values, *factors[k]).conj()
        np.testing.assert_allclose(Stack(pulled, stack.ranks).cores()[k], wanted, atol=2e-3 * np.abs(wanted).max())


@pytest.mark.parametrize("threads", [1, 3])
def test_settings_with_their_own_letters_in_any_order_of_the_rows(threads):
    cores, vectors, weights = problem(11, 6, 80, 12_000)
    vectors = ProductVectors(vectors.alphabets, vectors.labels[:, :1] // 2 * 2 + vectors.labels % 2)
    (expected, factors), stack = by_hand(cores, vectors), Stack.of(cores)
    with using_threads(threads):
        values, pulled = vectors.pull_back(stack, stack, weights)
    np.testing.assert_allclose(values, expected, rtol=1e-12)
    np.testing.assert_allclose(pulled[5], np.einsum("m,ma,ms,mb->asb", weights, *factors[5]), rtol=1e-9)


@pytest.mark.parametrize("n", [2, 6, 45])
def test_two_trains_pull_back_by_the_first_from_the_left_and_the_second_from_the_right(n):
    cores, vectors, weights = problem(n, 5, 3, 2000)
    others = [core[::-1, :, ::-1] * 0.1 for core in cores]
    pulled = Stack(vectors.pull_back(left := Stack.of(cores), Stack.of(others), weights)[1], left.ranks).cores()
    for core, (before, own, _), (*_, after) in zip(pulled, by_hand(cores, vectors)[1], by_hand(others, vectors)[1]):
        wanted = np.einsum("m,ma,ms,mb->asb", weights, before, own, after)
        np.testing.assert_allclose(core, wanted, atol=1e-10 * np.abs(wanted).max())


@pytest.mark.parametrize("rank", [3, 5])
def test_a_value_that_is_zero_from_an_early_site_on_still_has_its_gradient_there(rank):
    cores, vectors, weights = problem(80, rank, 3, 100)
    cores[2][:] = 0
    values, pulled = vectors.pull_back(stack := Stack.of(cores), stack, weights)
    wanted = np.einsum("m,ma,ms,mb->asb", weights, *by_hand(cores, vectors)[1][2])
    assert not values.any()
    np.testing.assert_allclose(Stack(pulled, stack.ranks).cores()[2], wanted, rtol=1e-9)


def test_logarithms_are_exact_over_the_whole_range_and_pass_on_what_is_not_finite():
    values = np.r_[1.0, np.geomspace(1e-140, 1e140, 30), np.linspace(0.7, 1.5, 32)]
    logs = ProductVectors(values.reshape(1, -1, 1), np.arange(63)[:, None]).log_evaluate(Stack.of([np.ones((1, 1, 1))]))
    np.testing.assert_allclose(logs, np.log(values), rtol=0, atol=3e-13)
    near_one = ProductVectors.unit(np.arange(32)[:, None], 32).log_evaluate(Stack.of([values[31:].reshape(1, 32, 1)]))
    np.testing.assert_allclose(near_one, np.log(values[31:]), rtol=0, atol=1e-15)
    for n in (3, 40):
        cores, vectors, _ = problem(n, 2, 3, 9)
        cores[1][0, 0, 0] = np.nan
        assert np.isnan(vectors.log_evaluate(Stack.of(cores))).all()


def test_integer_cores_no_vectors_and_vectors_that_were_pickled_after_use():
    stack, vectors = (
        Stack.of([np.arange(4).reshape(1, 2, 2), np.arange(4).reshape(2, 2, 1)]),
        ProductVectors.unit(np.array([[1, 0], [1, 1]]), 2),
    )
    np.testing.assert_allclose(vectors.evaluate(stack), [6, 11])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(vectors)).evaluate(stack), [6, 11])
    values, pulled = vectors[:0].pull_back(stack, stack, np.zeros(0))
    assert (values.shape, pulled.any()) == ((0,), False)


@pytest.mark.parametrize("letters", [2, 80])
@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_a_thousand_sites_neither_overflow_nor_underflow(letters, size):
    rng = np.random.default_rng(0)
    alphabets = size * 10 ** rng.uniform(-2, 2, (1000, letters, 1)) * np.array([1.0, 2.0])
    labels = rng.integers(letters, size=(20, 1000))
    cores = [np.ones((1, 2, 2)), *[np.ones((2, 2, 2))] * 998, np.ones((2, 2, 1))]
    logs, pulled = ProductVectors(alphabets, labels).log_gradient(Stack.of(cores), np.ones(20))
    expected = np.log(alphabets.sum(axis=2)[np.arange(1000), labels]).sum(axis=1) + 999 * np.log(2)
    np.testing.assert_allclose(logs, expected, rtol=1e-12)
    np.testing.assert_allclose(pulled[500], np.broadcast_to(20 * np.array([[1], [2]]) / 12, (2, 2, 2)), rtol=1e-9)


@pytest.mark.parametrize(("letters", "count"), [(3, 500), (40, 300)])
def test_dense_contraction_and_its_adjoint(letters, count):
    cores, vectors, weights = problem(5, 3, letters, count)
    tensor, contraction = oracle.contract(cores).ravel(), DenseContraction(vectors)
    np.testing.assert_allclose(contraction.evaluate(tensor), by_hand(cores, vectors)[0], rtol=1e-12)
    rows = [oracle.kron(vectors.alphabets[np.arange(5), row]) for row in vectors.labels]
    np.testing.assert_allclose(contraction.combine(weights), weights @ rows, atol=1e-10)


def test_more_blocks_and_more_cores_than_the_threads_that_the_work_is_worth():
    cores, vectors, weights = problem(12, 4, 80, 24_000)
    vectors = ProductVectors(vectors.alphabets, vectors.labels[:, :1] // 2 * 2 + vectors.labels % 2)
    expected, stack = by_hand(cores, vectors)[0], Stack.of(cores)
    with using_threads(16):
        for _ in range(20):
            np.testing.assert_allclose(vectors.pull_back(stack, stack, weights)[0], expected, rtol=1e-12)


def test_a_scaled_row_is_added_at_every_length_and_no_further():
    add_scaled = numba.njit(lambda out, row, length: simd.add_scaled(out, 4, row, 0, length, 2.0))
    for length in range(4, 44, 4):
        out, row = np.ones(64), np.arange(64.0)
        add_scaled(out, row, length)
        np.testing.assert_array_equal(out, 1 + np.pad(2 * row[:length], (4, 60 - length)))
