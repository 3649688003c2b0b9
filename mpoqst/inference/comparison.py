"""Which of two fits is better? The one comparison, for chains, dense models, ranks and PGD's iterates."""

import math
from typing import Any, NamedTuple

import numpy as np

from mpoqst.diagnostics.evidence import CLEAR, LIKELY, SIGN, nats_needed
from mpoqst.models import Model
from mpoqst.policy import POLICY
from mpoqst.solvers.runtime.candidate import Candidate

RESOLUTION = {"likelihood": 0.0, "akaike": 0.0, "risk": 1e-6, "residual": 0.02}
"""The share of the score that a gain must exceed. PGD's risk changes by rounding error at a fixed point. A few strings
carry most of a residual, so it has no useful standard error, and a fall by this share stands in for one."""


class Margin(NamedTuple):
    """By how much the held-out loss of all shots is lower, and the standard error of that."""

    gain: float
    error: float


def margin(candidate: Candidate[Any], rival: Candidate[Any]) -> Margin:
    """Paired row by row, and with each group of rows as one draw."""
    _, counts, groups, total, _ = candidate.held_out
    gain = (rival.score - candidate.score) * candidate.held_out.n_shots
    deviations = rival.losses - candidate.losses - gain / total(counts.sum())
    squares = counts @ deviations**2 if groups is None else np.square(np.bincount(groups, counts * deviations)).sum()
    return Margin(gain, math.sqrt(total(squares)))


def prefers(candidate: Candidate[Any], rival: Candidate[Any]) -> bool:
    """Whether the candidate should replace its rival. The smaller of the two wins unless the larger earns its size."""
    extra, loss = candidate.n_parameters - rival.n_parameters, candidate.held_out.loss
    if extra < 0:
        return not prefers(rival, candidate)
    gain, error = margin(candidate, rival)
    if loss == "likelihood":  # two fits of one state differ only by how far each has converged
        error = max(error, POLICY.tolerance)
    is_significant = gain > POLICY.significance * error + RESOLUTION[loss] * abs(rival.score) * rival.held_out.n_shots
    if loss != "likelihood":
        return is_significant
    if _differ_in_noise(candidate, rival):
        # Noise has too few parameters to overfit, so the fitted shots, which are the larger sample, decide unless the
        # held-out ones clearly disagree. Two early stops differ by more than weak noise gains, so the ends count.
        shows_noise = rival.final_nats - candidate.final_nats > least_gain(candidate, rival)
        return gain > (-CLEAR if shows_noise else CLEAR) * error
    return is_significant or (gain > 0 and (extra == 0 or passes_akaike(candidate, rival)))


def passes_akaike(candidate: Candidate[Any], rival: Candidate[Any]) -> bool:
    """Whether the larger candidate gained over a nat of the fitted shots for each extra parameter."""
    return (
        rival.fitted_nats - candidate.fitted_nats > candidate.n_parameters - rival.n_parameters + POLICY.akaike_margin
    )


def least_gain(candidate: Candidate[Any] | Model, rival: Candidate[Any] | Model) -> float:
    """The nats of the fitted shots that a candidate must gain to have a fair chance. Negative if it is smaller."""
    extra = candidate.n_parameters - rival.n_parameters
    if extra < 0:  # the rival may have overfitted
        return -2 * least_gain(rival, candidate)
    if not _differ_in_noise(candidate, rival):
        return extra + POLICY.akaike_margin * bool(extra)
    if not rival.n_strengths:  # missed noise flatters a state
        return nats_needed(SIGN if extra == 1 else LIKELY, extra)
    # A refinement goes on from its rival's fit. A lone new strength is a mixture's weight, which can flatter.
    return nats_needed(CLEAR if extra == 1 else LIKELY, extra) + POLICY.tolerance * rival.n_parameters


def _differ_in_noise(larger: Candidate[Any] | Model, smaller: Candidate[Any] | Model) -> bool:
    return 0 < larger.n_parameters - smaller.n_parameters == larger.n_strengths - smaller.n_strengths
