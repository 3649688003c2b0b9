"""Sites that give one outcome whatever their setting is, as no state could."""

from collections.abc import Sequence

import numpy as np

from mpoqst.diagnostics.evidence import FALSE_ALARMS, TOLERABLE
from mpoqst.estimate import FitWarning
from mpoqst.measurements import ShotData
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
