"""What a random sample of settings adds to the purity by shadows: pairs within one setting, and rare settings.

Let rho_s be the mean shadow in setting s, which is a product of one-site maps Lambda applied to rho. The purity is the
mean of tr(rho_s rho_t) over all pairs of settings.
"""

import math

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.measurements import ShotData
from mpoqst.measurements.frames import dual_alphabets, setting_shares
from mpoqst.operators.basis import gell_mann, local_coefficients, local_operators
from mpoqst.tt.dense import transform_each

_TABLE_ENTRIES = 2**22
_PROBED_EFFECTS = 16


def same_setting_overlap(data: ShotData, group: Array) -> tuple[float, float]:
    """The mean of tr(rho_s^2) over settings and its standard error, from pairs of different shots of one setting.

    `data` holds the sites in question, and `group`, (M,), numbers each row's setting of the whole system.
    """
    n, outcomes = data.n_sites, data.povm.n_outcomes
    shots = np.bincount(group, data.counts)
    repeated = np.random.default_rng(0).permutation(np.flatnonzero(shots >= 2))[: _TABLE_ENTRIES // outcomes**n]
    if len(repeated) < 2:
        return 0.0, 0.0
    places = np.full(len(shots), -1)
    places[repeated] = np.arange(len(repeated))
    kept = places[group] >= 0
    rows, owner, shots = data.rows(kept), places[group[kept]], shots[repeated]
    tables, settings = np.zeros((len(repeated), outcomes**n)), np.zeros((len(repeated), n), np.int64)
    np.add.at(tables, (owner, np.ravel_multi_index(tuple(rows.outcomes.T), (outcomes,) * n)), rows.counts)
    settings[owner] = rows.settings
    duals = dual_alphabets(data).reshape(n, data.povm.n_settings, outcomes, -1)
    overlaps = duals @ duals.swapaxes(2, 3)
    pairs = (tables * transform_each(tables, [overlaps[k, settings[:, k]] for k in range(n)])).sum(axis=1)
    own = np.square(duals).sum(axis=3).reshape(n, -1)[np.arange(n), rows.labels].prod(axis=1)
    means = (pairs - np.bincount(owner, rows.counts * own)) / (shots * (shots - 1))
    return float(means.mean()), float(means.std(ddof=1) / math.sqrt(len(means)))


def error_from_settings(data: ShotData, n_draws: float, purity: float) -> float:
    """The standard error that the choice of `n_draws` settings can cause, whichever of them were drawn.

    A mean over pairs has the variance 4 (E[tr(rho rho_s)^2] - purity^2) / G + 2 E[tr(rho_s rho_t)^2] / G^2 for G
    settings. Both terms are taken for the least favourable pure product state, and the second also for a state whose
    weight is all in strings of full length. They are scaled to the largest purity that lies within two such errors of
    the one found, since a purity that is too low because settings are missing would also understate its error.
    """
    d, shape = data.local_dim, (data.n_sites, data.povm.n_settings, data.povm.n_outcomes, -1)
    first = second = 1.0
    sites = dual_alphabets(data).reshape(shape), data.alphabets.reshape(shape), setting_shares(data).reshape(shape)
    for duals, effects, shares in zip(*sites):
        chances, maps = shares[:, 0, 0], duals.swapaxes(1, 2) @ effects
        probes = _pure_probes(effects.reshape(-1, d * d)[:_PROBED_EFFECTS], d)
        images = (maps @ probes.T).transpose(2, 0, 1)  # (probe, setting, d^2)
        first *= (np.einsum("psi,pi->ps", images, probes) ** 2 @ chances).max()
        product = np.square((images.swapaxes(1, 2) * chances) @ images).sum(axis=(1, 2)).max()
        second *= max(product, (chances @ np.einsum("sii->si", maps) ** 2).max() ** 2 / d)
    relative = math.sqrt(max(4 * (first - 1) / n_draws + 2 * (second - 1) / n_draws**2, 0))
    lowest = float(d) ** -data.n_sites
    excess = max(purity - lowest, 0) / (1 - lowest)
    return relative * (min(excess / (1 - 2 * relative), 1) if relative < 0.5 else 1)


def _pure_probes(effects: Array, d: int) -> Array:
    """(p, d^2) coefficients of the leading eigenstates of the basis operators and of some effects."""
    kets = np.linalg.eigh(np.concatenate([gell_mann(d)[1:], local_operators(effects)]))[1][:, :, -1]
    return local_coefficients(kets[:, :, None] * kets[:, None].conj())
