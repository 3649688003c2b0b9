import numpy as np
import pytest

from mpoqst.inference.comparison import margin, prefers
from mpoqst.solvers.runtime.candidate import Candidate, HeldOut, by_residual

# Two candidates differ by these on 400 held-out shots: a standard error of 20 nats, and no gain.
SCATTER = np.resize([1.0, -1.0], 400)


def pair(extra, gain, fitted_gain=0.0, strengths=0, loss="likelihood", groups=None):
    held = HeldOut(loss, np.ones(400), groups)
    rival = Candidate(None, "rival", 50, held, np.full(400, 5.0))
    return Candidate(None, "", 50 + extra, held, 5 + SCATTER - gain / 400, -fitted_gain, -fitted_gain, strengths), rival


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((100, 41), True),
        ((100, 39), False),
        ((100, 39, 105), True),
        ((100, 39, 103), False),
        ((100, -1, 500), False),
        ((0, 1), True),
        ((10, -59, 13, 10), True),
        ((10, -61, 13, 10), False),
        ((10, 59, 12, 10), False),
        ((10, 61, 12, 10), True),
        ((0, 39, 0, 0, "risk"), False),
        ((0, 41, 0, 0, "risk"), True),
    ],
)
def test_what_a_larger_model_must_gain(arguments, expected):
    candidate, rival = pair(*arguments)
    assert margin(candidate, rival) == pytest.approx((arguments[1], 20))
    assert prefers(candidate, rival) == expected
    assert prefers(rival, candidate) == (not expected and arguments[0] > 0)


def test_shots_of_one_setting_count_as_one_draw():
    assert margin(*pair(1, 0, groups=np.arange(400) % 100)).error == pytest.approx(40)


@pytest.mark.parametrize(("residual", "expected"), [(0.97, True), (0.99, False), (np.nan, False)])
def test_a_residual_must_fall_by_a_clear_share(residual, expected):
    assert prefers(by_residual(None, "", 9, residual), by_residual(None, "", 5, 1.0)) == expected
