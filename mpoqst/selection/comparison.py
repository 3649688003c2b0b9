"""Which of two fits is better? The one held-out comparison, for chains, dense models, ranks and PGD's iterates."""

import math
from typing import Any, NamedTuple

import numpy as np

from mpoqst.diagnostics.evidence import CLEAR, LIKELY, nats_needed
from mpoqst.solvers.runtime.candidate import Candidate

SIGNIFICANT = 2.0
"""The standard errors by which a larger model must predict held-out data better, if nothing else speaks for it."""

AKAIKE_MARGIN = 4.0
"""Akaike's test asks a nat of the fitted shots for each extra parameter. This many more keep out lucky small steps."""

UNFINISHED_NATS = 0.01
"""What a fit of the search leaves ungained for each parameter, and any fit that goes on from it gains for nothing."""

RESOLUTION = {"likelihood": 0.0, "risk": 1e-6, "residual": 0.02}
"""The share of the score that a gain must exceed. PGD's risk changes by rounding error at a fixed point. A few strings
carry most of a residual, so it has no useful standard error, and a fall by this share stands in for one."""


class Margin(NamedTuple):
    """By how much the held-out loss of all shots is lower, and the standard error of that."""

    gain: float
    error: float


def margin(candidate: Candidate[Any], rival: Candidate[Any]) -> Margin:
    """Paired row by row, and with each group of rows as one draw."""
    _, counts, groups, total = candidate.held_out
    mean = rival.score - candidate.score
    deviations = rival.losses - candidate.losses - mean
    squares = counts @ deviations**2 if groups is None else np.square(np.bincount(groups, counts * deviations)).sum()
    return Margin(mean * total(counts.sum()), math.sqrt(total(squares)))


def prefers(candidate: Candidate[Any], rival: Candidate[Any]) -> bool:
    """Whether the candidate should replace its rival. The smaller of the two wins unless the larger earns its size."""
    extra, (loss, counts, _, total) = candidate.n_parameters - rival.n_parameters, candidate.held_out
    if extra < 0:
        return not prefers(rival, candidate)
    gain, error = margin(candidate, rival)
    if loss == "likelihood":  # two fits of one state differ only by how far each has converged
        error = max(error, UNFINISHED_NATS)
    is_significant = gain > SIGNIFICANT * error + RESOLUTION[loss] * abs(rival.score) * total(counts.sum())
    if loss != "likelihood":
        return is_significant
    if 0 < extra == candidate.n_strengths - rival.n_strengths:
        # Noise has too few parameters to overfit, so the fitted shots, which are the larger sample, decide unless the
        # held-out ones clearly disagree. Two early stops differ by more than weak noise gains, so the ends count.
        needed = nats_needed(LIKELY, extra)
        if rival.n_strengths:
            # A refinement goes on from its rival's fit. A lone new strength is a mixture's weight, which can flatter.
            needed = nats_needed(CLEAR if extra == 1 else LIKELY, extra) + UNFINISHED_NATS * rival.n_parameters
        shows_noise = rival.final_nats - candidate.final_nats > needed
        return gain > (-CLEAR if shows_noise else CLEAR) * error
    return is_significant or (gain > 0 and (extra == 0 or passes_akaike(candidate, rival)))


def passes_akaike(candidate: Candidate[Any], rival: Candidate[Any]) -> bool:
    """Whether the larger candidate gained over a nat of the fitted shots for each extra parameter."""
    return rival.fitted_nats - candidate.fitted_nats > candidate.n_parameters - rival.n_parameters + AKAIKE_MARGIN
