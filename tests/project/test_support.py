import threading

import numpy as np
import pytest

from mpoqst._support.arrays import distinct_rows
from mpoqst._support.threads import in_parallel, using_threads


@pytest.mark.parametrize(("base", "length"), [(2, 62), (2, 63), (2, 200), (6, 24), (6, 25), (2048, 9)])
@pytest.mark.parametrize("differ", ["anywhere", "only at the end"])
def test_distinct_rows_are_those_that_numpy_finds(base, length, differ):
    rng = np.random.default_rng(0)
    rows = rng.integers(base, size=(40, length))[rng.integers(40, size=300)]
    if differ == "only at the end":
        rows[:, :-1] = base - 1
    (first, group), (expected, places) = distinct_rows(rows), np.unique(rows, axis=0, return_inverse=True)
    np.testing.assert_array_equal(rows[first], expected)
    np.testing.assert_array_equal(group, places.ravel())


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
