"""The fidelity from a few settings that determine it exactly, such as populations and parities of a GHZ state.

Let D_s be the target dephased in setting s, over its purity c_s. Then tr(rho D_s) is the mean of
p_target(outcome | s) / c_s over that setting's shots, and if

    target = sum_s a_s D_s + b I,

the same sum of means is the fidelity of any rho. The Gram matrix of the D_s cannot find the a_s: n parities of
Frobenius norm 2^(n/2) must cancel to a norm of 1, which exhausts double precision near 50 qubits. We instead find the
space V of all vectors (tr(X target), tr X, tr(X D_1), ...), over operators X, one site at a time. Its basis is made
orthonormal after each site, as in the Arnoldi process, so nothing becomes exponentially small. The identity above says
that (-1, b, a_1, ...) is orthogonal to V, and its part within V bounds the bias.
"""

import math

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.diagnostics.fidelity.limits import judged
from mpoqst.diagnostics.sampling_error import error_on_target, shot_noise
from mpoqst.diagnostics.shadows import Measured
from mpoqst.measurements import POVM, ShotData
from mpoqst.models import State
from mpoqst.tt import ProductVectors
from mpoqst.tt import cores as chain

# Directions of V below this size are rounding error in the settings, which are often given in single precision.
_TOLERANCE = 1e-4
# Limits on the number of settings times the target's rank, and on the summed cubes of the eigenproblems' sizes.
_LARGEST_BOND = 4096
_WORK = 4e10
# The bias counts this many times as much as the shot noise when the a_s are chosen.
_BIAS_WEIGHT = 1e3
_LETTERS_AT_ONCE = 16


def designed_fidelity(data: ShotData, target: State, truncation: float) -> Measured | None:
    """The fidelity, or None unless the dephased targets of these settings and the identity span the target."""
    rank = target.train_rank
    if (merged := _merged_settings(data, _LARGEST_BOND // rank - 1)) is None:
        return None
    is_pauli, data, effects = data.povm.pauli_readout is not None, merged, merged.povm.vectors
    # Each outcome's dual also undoes readout errors; together they project onto the span of the setting's effects.
    duals = np.linalg.pinv(effects, 1e-6)
    dephasing = duals @ effects
    if np.einsum("nsii->ns", dephasing).max() > data.local_dim + 0.5:
        return None
    cores = chain.left_orthogonalize(target.train.cores)[0]
    scales = _purity_ratios(cores, dephasing)
    # A Pauli setting shows whole strings, whose weights in the target add up to c_s, and all must be shown.
    if is_pauli and np.exp(-np.log(scales).sum(axis=0)).sum() < 0.99:
        return None
    if (span := _joint_span(cores, dephasing * scales[:, :, None, None])) is None:
        return None
    basis, discarded = span

    group = data.setting_groups[1]
    shots = data.setting_shots
    spreads = np.concatenate([[0], np.sqrt(shots.min() / shots)])
    system = np.vstack([_BIAS_WEIGHT * basis[:, 1:], np.diag(spreads)])
    solution = np.linalg.lstsq(system, np.concatenate([_BIAS_WEIGHT * basis[:, 0], 0 * spreads]), rcond=None)[0]
    offset, weights = solution[0], solution[1:] * shots.sum() / shots
    alphabets = duals.swapaxes(2, 3) * scales[:, :, None, None]
    stack = chain.Stack.of(cores)

    def values(labels: Array, settings: Array) -> Array:
        return offset + weights[settings] * _evaluate(alphabets, labels, stack)

    seen = _evaluate(alphabets, data.labels, stack)
    means = np.bincount(group, data.counts * seen) / shots
    relation = np.concatenate([[-1], solution])
    residual = np.linalg.norm(basis @ relation) + discarded * np.linalg.norm(relation)
    error = max(shot_noise(data, weights[group] * seen), error_on_target(data, target, values, rank))
    return judged(offset + solution[1:] @ means, error, float(residual) * math.sqrt(2 + means @ means) + truncation)


def _evaluate(alphabets: Array, labels: Array, target: chain.Stack) -> Array:
    """(M,) values of shots under (n, S, K, d^2) alphabets, a few settings at a time, which the kernel does faster."""
    letters = alphabets.reshape(len(alphabets), -1, alphabets.shape[3])
    step = alphabets.shape[2] * max(_LETTERS_AT_ONCE // alphabets.shape[2], 1)
    values, first = np.empty(len(labels)), labels[:, 0].astype(np.int64) // step * step
    for start in np.unique(first).tolist():
        rows = np.flatnonzero(first == start)
        values[rows] = ProductVectors(letters[:, start : start + step], labels[rows] - start).evaluate(target)
    return values


def _merged_settings(data: ShotData, limit: int) -> ShotData | None:
    """The data with equal settings as one, numbered alike on all sites.

    Of more than `limit` settings, those with unusually many shots are kept, since a design may have been measured
    beside random settings. The result is None if these too are more, or if there are none.
    """
    settings, group = data.setting_groups
    vectors = data.povm.for_sites(data.n_sites)
    mixers = np.random.default_rng(0).standard_normal((data.n_sites, vectors[0, 0].size))
    # A random linear function of its effects tells one setting from another.
    prints = np.zeros(len(settings))
    for effects, mixer, column in zip(vectors, mixers, settings.T):
        prints += (effects.reshape(len(effects), -1) @ mixer)[column]
    order = np.argsort(prints)
    is_new = np.diff(prints[order], prepend=-np.inf) > 1e-11
    numbers = (np.cumsum(is_new) - 1)[np.argsort(order)]
    if is_new.sum() > limit:
        shots = np.bincount(numbers[group], data.counts)
        is_heavy = shots > 2 * np.median(shots)
        return _merged_settings(data.rows(is_heavy[numbers[group]]), limit) if 0 < is_heavy.sum() <= limit else None
    povm = POVM.from_vectors(vectors[np.arange(data.n_sites)[:, None], settings[order[is_new]].T])
    first_labels = (numbers * povm.n_outcomes).astype(np.min_scalar_type(povm.n_settings * povm.n_outcomes))
    return ShotData(povm, first_labels[group, None] + data.outcomes, data.counts)


def _purity_ratios(cores: list[Array], dephasing: Array) -> Array:
    """(n, S) ratios c_(k-1) / c_k of the purities of the dephased target's first k - 1 and first k sites.

    With these factors, every partial product of a D_s has an operator norm near 1, as the target's have.
    """
    root = math.sqrt(math.isqrt(cores[0].shape[1]))
    traced = [np.ones(1)]
    for core in reversed(cores[1:]):
        traced.append(root * core[:, 0] @ traced[-1])
    ratios, grams = [], np.ones((dephasing.shape[1], 1, 1))
    for core, maps, rest in zip(cores, dephasing, reversed(traced)):
        dephased = maps[:, None] @ core
        half = (grams @ dephased.reshape(len(maps), len(core), -1)).reshape(len(maps), -1, core.shape[2])
        grams = dephased.reshape(half.shape).swapaxes(1, 2) @ half
        ratios.append(1 / (grams @ rest @ rest))
        grams *= ratios[-1][:, None, None]
    return np.array(ratios)


def _joint_span(cores: list[Array], maps: Array) -> tuple[Array, float] | None:
    """Orthonormal rows, (k, 2 + S), that span V, and the summed size of the directions that were dropped.

    `maps`, (n, S, d^2, d^2), turn the target's cores into those of the D_s. The result is None as soon as some part of
    the target is seen to be independent of all the D_s, or if the work grows too large.
    """
    mode, n_settings = cores[0].shape[1], maps.shape[1]
    identity = math.sqrt(math.isqrt(mode)) * np.eye(mode)[0]
    basis, discarded, work = np.ones((1, 2 + n_settings)) / math.sqrt(2 + n_settings), 0.0, 0.0
    for core, site_maps in zip(cores, maps):
        left, _, right = core.shape
        # Columns hold the target's bond, then the identity, then the bond of each D_s. Rows gain the site's letter.
        own = (basis[:, :left] @ core.reshape(left, -1)).reshape(-1, right)
        opened = basis[:, left + 1 :].reshape(len(basis), n_settings, left) @ core.reshape(left, -1)
        dephased = site_maps @ opened.reshape(len(basis), n_settings, mode, right)
        rows = np.hstack(
            [own, np.outer(basis[:, left], identity).reshape(-1, 1), dephased.swapaxes(1, 2).reshape(len(own), -1)]
        )
        work += min(rows.shape) ** 2 * max(rows.shape)
        if work > _WORK:
            return None
        basis, dropped = _row_space(rows)
        discarded += dropped
        if np.linalg.norm(basis[:, :right], 2) > 1 - 1e-9:
            return None
    return basis, discarded


def _row_space(rows: Array) -> tuple[Array, float]:
    """Orthonormal rows with the same span, up to `_TOLERANCE`, and the largest singular value below that."""
    is_wide = rows.shape[0] < rows.shape[1]
    squares, vectors = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    kept = squares > _TOLERANCE**2
    basis = (vectors[:, kept] / np.sqrt(squares[kept])).T @ rows if is_wide else vectors[:, kept].T
    return basis, math.sqrt(squares[~kept].max(initial=0))
