"""The purity by shadows where the settings are an incomplete random sample.

Let rho_s be the mean shadow in setting s, which is a product of one-site maps Lambda applied to rho. The purity is the
mean of tr(rho_s rho_t) over all pairs of settings.
"""

import functools
import math

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.diagnostics.effort import ENTRIES
from mpoqst.diagnostics.evidence import errors_needed
from mpoqst.measurements import ShotData
from mpoqst.measurements.frames import dual_alphabets, setting_duals, setting_shares
from mpoqst.operators.basis import gell_mann, local_coefficients, local_operators
from mpoqst.tt import ProductVectors
from mpoqst.tt.dense import DenseContraction, transform_each

_PROBED_EFFECTS = 16
# Seen strings stand in for unseen ones only if X, Y and Z are equally likely, and most strings are seen.
_LEAST_SEEN = 0.5


def purity_by_strings(data: ShotData, n_blocks: int) -> tuple[float, float] | None:
    """The purity, sum_P <P>^2 / 2^n, and its standard error; None unless uniform Pauli settings show most strings.

    Each <P>^2 comes from the pairs of shots that show P, so it does not matter how often its settings were drawn. If a
    share f of the strings of some length is seen, these count 1 / f times. No string holds more than 2^-n of the
    purity, which bounds the variance that the unseen ones cause.
    """
    n, shares = data.n_sites, data.setting_shots / data.counts.sum()
    by_chance = errors_needed(6 * n) * math.sqrt(2 / 9 * shares @ shares)  # binomial, with settings as the draws
    if data.povm.pauli_readout is None or np.abs(setting_shares(data) - 1 / 3).max() > by_chance:
        return None
    duals, is_shown = setting_duals(data)
    alphabets = (duals.swapaxes(2, 3) * is_shown[:, :, None]).reshape(n, -1, 4)
    contraction = DenseContraction(ProductVectors(alphabets, data.labels))
    shown, whole = is_shown.repeat(2, axis=1).astype(float), np.maximum(np.rint(data.counts), 1)
    shots = next(contraction.combine_each(data.counts, [shown]))
    pairs = shots**2 - next(contraction.combine_each(data.counts**2 / whole, [shown]))
    is_seen, lengths = pairs > 1, functools.reduce(np.add.outer, [np.array([0, 1, 1, 1])] * n).ravel()
    seen_shares = np.bincount(lengths, is_seen) / np.bincount(lengths)
    if seen_shares.min() < _LEAST_SEEN:
        return None
    weights = np.divide(1 / seen_shares[lengths], pairs, out=np.zeros_like(pairs), where=is_seen & (lengths > 0))
    parts = np.random.default_rng(0).multinomial(whole.astype(np.int64), [1 / n_blocks] * n_blocks)
    sums = np.array([contraction.combine(column * data.counts / whole) for column in parts.T]) * np.sqrt(weights)
    value, error = mean_overlap(n_blocks * sums)
    by_length = np.bincount(lengths, sums.sum(axis=0) ** 2 - np.square(sums).sum(axis=0)) * n_blocks / (n_blocks - 1)
    unseen = np.sqrt((1 / seen_shares - 1) * (by_length.clip(min=0) + 2.0**-n) * 2.0**-n).sum()
    floor = math.sqrt(2 * weights**2 @ pairs) / 2**n
    return value + 2.0**-n, math.hypot(max(error, floor), unseen)


def mean_overlap(blocks: Array) -> tuple[float, float]:
    """The mean inner product of different rows of a (blocks, size) array, and its jackknife error."""
    count = len(blocks)
    overlaps = blocks @ blocks.T * (1 - np.eye(count))
    left_out = (overlaps.sum() - 2 * overlaps.sum(axis=1)) / ((count - 1) * (count - 2))
    return float(overlaps.sum() / (count * (count - 1))), math.sqrt((count - 1) * left_out.var())


def same_setting_overlap(data: ShotData, group: Array) -> tuple[float, float]:
    """The mean of tr(rho_s^2) over settings and its standard error, from pairs of different shots of one setting.

    `data` holds the sites in question, and `group`, (M,), numbers each row's setting of the whole system.
    """
    n, outcomes = data.n_sites, data.povm.n_outcomes
    shots = np.bincount(group, data.counts)
    repeated = np.random.default_rng(0).permutation(np.flatnonzero(shots >= 2))[: ENTRIES // outcomes**n]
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
    weight is all in strings of full length. They are scaled to the purity that lies one such error above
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
        second *= max(product, np.sort(chances @ np.einsum("sii->si", maps) ** 2)[-d:].prod() ** (2 / d) / d)
    relative = math.sqrt(max(4 * (first - 1) / n_draws + 2 * (second - 1) / n_draws**2, 0))
    lowest = float(d) ** -data.n_sites
    excess = max(purity - lowest, 0) / (1 - lowest)
    return relative * (min(excess / (1 - relative), 1) if relative < 0.5 else 1)


def _pure_probes(effects: Array, d: int) -> Array:
    """(p, d^2) coefficients of the leading eigenstates of the basis operators and of some effects."""
    kets = np.linalg.eigh(np.concatenate([gell_mann(d)[1:], local_operators(effects)]))[1][:, :, -1]
    return local_coefficients(kets[:, :, None] * kets[:, None].conj())
