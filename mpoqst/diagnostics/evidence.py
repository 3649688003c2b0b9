"""Is there noise? Every such question is a likelihood-ratio test, and these are the levels that it is asked at.

A level is a number of standard errors. Missed noise flatters a state, which is the worse error, so little evidence
keeps noise in a model, and more is needed to act on it.
"""

import math

SIGN = 1.645
"""Keeps one strength of noise in a model that would otherwise have none: a one-sided test at 5%."""
LIKELY = 2.0
"""Adds noise to a candidate during the search, or stops a fit early. Intervals allow for noise up to this level."""
CLEAR = 3.0
"""Warns that a pure model is wrong, and lets a small system move to full matrix rank."""
CERTAIN = 6.0
"""Doubts a cold start. Its fits are rough, so their difference must be far beyond chance."""


def nats_needed(level: float, n_parameters: int = 1) -> float:
    """The gain in log-likelihood that this many needless parameters reach by chance at this level.

    Twice their gain is chi-squared, whose root is nearly normal around the root of n_parameters - 1.
    """
    return (level + math.sqrt(n_parameters - 1)) ** 2 / 2
