"""Faults of single sites, which need no model: one that is stuck, and one whose loss depends on its basis."""

from collections.abc import Sequence

import numpy as np

from mpoqst.diagnostics.evidence import FALSE_ALARMS, SLIGHT, TOLERABLE
from mpoqst.estimate import FitWarning
from mpoqst.measurements import ShotData
from mpoqst.measurements.loss import Loss
from mpoqst.operators.basis import local_operators

_MOST_NAMED = 8


def check_stuck(data: ShotData, order: Sequence[int]) -> FitWarning | None:
    """An outcome's share is at most the largest eigenvalue of its mean effect; Chernoff's bound allows for chance."""
    from scipy.special import rel_entr

    effects = data.povm.for_sites(data.n_sites)
    counts = data.summed(data.label_counts).reshape(effects.shape[:3])
    n_shots, sites = counts[0].sum(), np.arange(data.n_sites)
    outcomes, shares = counts.sum(axis=1).argmax(axis=1), (counts.sum(axis=1).max(axis=1) / n_shots).clip(max=1)
    means = np.einsum("ns,nsi->ni", counts.sum(axis=2) / n_shots, effects[sites, :, outcomes])
    possible = np.linalg.eigvalsh(local_operators(means))[:, -1].clip(max=1)
    nats = n_shots * (rel_entr(shares, possible) + rel_entr(1 - shares, 1 - possible))
    is_certain = nats > np.log(outcomes.size * data.povm.n_outcomes / FALSE_ALARMS)
    stuck = sorted(
        sites[is_certain & (shares > np.maximum(1 - TOLERABLE, possible + TOLERABLE))], key=order.__getitem__
    )
    if not stuck:
        return None
    facts = [f"site {order[k]} reads {outcomes[k]} in {shares[k]:.0%} of the shots" for k in stuck[:_MOST_NAMED]]
    more = f" and so do {len(stuck) - _MOST_NAMED} more," * (len(stuck) > _MOST_NAMED)
    return FitWarning(
        "stuck",
        f"{', '.join(facts)},{more} which no state gives in these settings. Check its readout and the rotations before "
        "it, or keep only the other sites, with data.select.",
    )


def check_loss(loss: Loss, order: Sequence[int]) -> FitWarning | None:
    """Post-selection leaves a state only if loss is the same in all bases, which a G-test checks on each site."""
    from scipy.special import chdtrc, rel_entr

    shots, rates = loss.shots, loss.lost / loss.shots.clip(min=1e-300)
    means = loss.lost.sum(axis=1, keepdims=True) / shots.sum(axis=1, keepdims=True)
    squares = 2 * (rel_entr(loss.lost, shots * means) + rel_entr(shots - loss.lost, shots * (1 - means))).sum(axis=1)
    gaps = np.where(shots > 0, np.abs(rates - means), 0).max(axis=1) * (chdtrc(2, squares) < FALSE_ALARMS / len(shots))
    if gaps[site := int(gaps.argmax())] <= SLIGHT:
        return None
    seen = ", ".join(f"{rate:.1%} in {basis}" for basis, rate, count in zip("XYZ", rates[site], shots[site]) if count)
    return FitWarning(
        "uneven_loss",
        f"the loss of site {order[site]} depends on its basis ({seen}), so post-selection biases the state. Look for "
        "loss during the rotations, or for a readout that loses one level more often.",
    )
