"""The tests that all checks share, and the levels that they are made at.

A disagreement counts only if it is both beyond chance and large enough to matter, since with enough shots every model
is rejected.

Whether there is noise is a likelihood-ratio test, whose level is a number of standard errors. Missed noise flatters a
state, which is the worse error, so little evidence keeps noise in a model, and more is needed to act on it.
"""

import math
from statistics import NormalDist

import numpy as np

from mpoqst._support.arrays import Array

SIGN = 1.645
"""Keeps one strength of noise in a model that would otherwise have none: a one-sided test at 5%."""
LIKELY = 2.0
"""Adds noise to a candidate during the search, or stops a fit early. Intervals allow for noise up to this level."""
CLEAR = 3.0
"""Warns that a pure model is wrong, and lets a small system move to full matrix rank."""
CERTAIN = 6.0
"""For a statistic whose distribution is known only roughly, such as the difference of two cold starts."""

FALSE_ALARMS = 1e-3
"""How often a check of many residuals may reject the true state."""
NEGLIGIBLE = 0.02
"""An error of this size in an expectation value, a fidelity or a purity is excused."""
SLIGHT = NEGLIGIBLE / 2
"""The same for one that adds up: the rms over many values, a share of all shots, or the trace error of a channel."""
TOLERABLE = 0.05
"""The same for the root of the summed squares of a few values, or of values of unit norm."""
GROSS = 0.25
"""An error of this size makes such a number useless."""
FEWEST_DRAWS = 10
"""With fewer shots or settings that tell of a number, one lucky draw decides it."""
SHOTS_PER_STRING = 100
"""With fewer, a string could be off by about 0.7 unseen, so the silence of a check does not count."""


def nats_needed(level: float, n_parameters: int = 1) -> float:
    """The gain in log-likelihood that this many needless parameters reach by chance at this level.

    Twice their gain is chi-squared, whose root is nearly normal around the root of n_parameters - 1.
    """
    return (level + math.sqrt(n_parameters - 1)) ** 2 / 2


def errors_needed(n_tests: float) -> float:
    """The z-score at which one of so many one-sided tests fails, by Bonferroni's correction."""
    return -NormalDist().inv_cdf(FALSE_ALARMS / n_tests)


def z_scores(excess: Array | float, variance: Array | float, most_variance: Array | float = math.inf) -> Array:
    """Of the positive part of sums over shots, by the better of Bernstein's and Hoeffding's bounds.

    Rare outcomes have far heavier tails than their variance suggests, but none heavier than with `most_variance`, that
    of shots which all take their largest value.
    """
    excess = np.maximum(excess, 0)
    return excess / np.sqrt(np.minimum(np.maximum(variance, 0) + excess, most_variance) + 1)


def squares_needed(variances: Array, n_tests: float) -> float:
    """The sum of squares of independent normal numbers at which one of so many tests fails (Laurent and Massart)."""
    log_odds = math.log(n_tests / FALSE_ALARMS)
    return float(variances.sum() + 2 * math.sqrt(log_odds * variances @ variances) + 2 * log_odds * variances.max())
