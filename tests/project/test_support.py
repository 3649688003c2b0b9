import threading

import numpy as np
import pytest

from mpoqst._support.arrays import distinct_rows
from mpoqst._support.histogram import histogram
from mpoqst._support.threads import in_parallel, shares_of, using_threads


@pytest.mark.parametrize(("base", "length"), [(2, 62), (2, 63), (2, 200), (6, 24), (6, 25), (2048, 9)])
@pytest.mark.parametrize("differ", ["anywhere", "only at the end"])
def test_distinct_rows_are_those_that_numpy_finds(base, length, differ):
    rng = np.random.default_rng(0)
    rows = rng.integers(base, size=(40, length))[rng.integers(40, size=5000)]
    if differ == "only at the end":
        rows[:, :-1] = base - 1
    (first, group), (expected, places) = distinct_rows(rows), np.unique(rows, axis=0, return_inverse=True)
    np.testing.assert_array_equal(rows[first], expected)
    np.testing.assert_array_equal(group, places.ravel())
    np.testing.assert_array_equal(first, [np.argmax(group == k) for k in range(len(first))])


@pytest.mark.parametrize("length", [50, 250_000])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint32])
def test_a_histogram_adds_up_the_weights_of_each_key(length, dtype):
    import numba  # noqa: F401  # without it, no kernel is used

    rng = np.random.default_rng(0)
    keys, weights = rng.integers(7, size=(length, 2)).astype(dtype)[:, 0], rng.random(length)
    np.testing.assert_allclose(histogram(keys, weights, 9), [weights[keys == key].sum() for key in range(9)])
    assert weights.flags.writeable


def test_a_slow_thread_leaves_the_other_items_to_the_free_one():
    others_are_done = threading.Event()

    def task(k):
        if k == 9:
            others_are_done.set()
        return k if k or others_are_done.wait(30) else None

    with using_threads(2):
        assert in_parallel(task, range(10)) == list(range(10))


def test_an_error_in_any_thread_is_raised_and_the_threads_stay_usable():
    both = threading.Barrier(2, timeout=30)

    def task(k):
        both.wait()
        return 1 / (threading.current_thread() is threading.main_thread())

    with using_threads(2):
        with pytest.raises(ZeroDivisionError):
            in_parallel(task, range(2))
        assert in_parallel(abs, [-1, -2, -3]) == [1, 2, 3]


@pytest.mark.parametrize("n_threads", [1, 2, 3, 16])
@pytest.mark.parametrize("result_bytes", [0, 1000, 8_000_000, 10**9])
def test_shares_cover_the_blocks_and_shrink_to_single_ones_where_memory_allows(n_threads, result_bytes):
    for n_blocks in range(70):
        shares = shares_of(n_blocks, n_threads, result_bytes)
        assert [block for share in shares for block in share] == list(range(n_blocks))
        assert max(min(n_threads, n_blocks), 1) <= len(shares) <= n_threads + 32_000_000 / max(result_bytes, 1)
        if n_threads > 1 and result_bytes <= 1000 and n_blocks:
            assert len(shares[-1]) == 1
