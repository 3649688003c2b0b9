"""A cold start for a live experiment: TT-cross, guided by probe strings.

Each cut keeps a few prefixes and suffixes. A sweep measures the block (prefixes, every letter, suffixes) of each site
and keeps the rows that span it best. Everything begins at the identity string, the one value known to be large.
Correlations that no short string shows, such as the coherence of a GHZ state, are found by probes: where the model
misses a probe, that probe's suffixes join the next sweep.
"""

import itertools
import math

import numpy as np

from mpoqst._support.arrays import Array, all_words, distinct_rows
from mpoqst.models.state import string_vectors
from mpoqst.solvers.completion.least_squares import state_at
from mpoqst.solvers.completion.queries import Experiment, Querying
from mpoqst.solvers.completion.starts import product_of
from mpoqst.solvers.runtime.base import Step
from mpoqst.tt import TangentSpace, TensorTrain
from mpoqst.tt import cores as chain
from mpoqst.tt.leverage import draw_by_leverage, log_leverage

_BUDGET_SHARE = 0.5
_MAX_SWEEPS = 10
_PROBES_PER_CUT = 4
_CHECK_SIZE = 400


def cross_start(experiment: Experiment, rank: int, rng: np.random.Generator) -> Querying[TangentSpace]:
    """A point of at most this rank, from at most half of the budget."""
    n, d, mode = experiment.n_sites, experiment.local_dim, experiment.local_dim**2
    reserve = (1 - _BUDGET_SHARE) * experiment.budget
    singles = (np.eye(n, dtype=np.uint8)[:, None] * np.arange(mode, dtype=np.uint8)[:, None]).reshape(-1, n)
    means = np.zeros(n * mode)
    if n * (mode - 1) <= experiment.remaining:
        means = yield from experiment.measure(singles)
    best, best_error = TangentSpace.at(product_of(means.reshape(n, mode))), math.inf

    probes = _probes(n, mode, experiment.remaining // 10, rng)
    values = yield from experiment.measure(probes)
    point, pivots, stalls = best, [np.zeros((1, n), np.uint8)] * (n + 1), 0
    for sweep in range(_MAX_SWEEPS + 1):
        if experiment.remaining < (check_size := max(1, min(_CHECK_SIZE, experiment.budget // 40))):
            break
        # Strings drawn by their leverage on the current estimate measure its error, and join the probes.
        drawn = draw_by_leverage(point, check_size, rng)
        probes = np.concatenate([probes, drawn])
        values = np.concatenate([values, (yield from experiment.measure(drawn))])
        misses = np.abs(point.evaluate(string_vectors(probes, d)) - values)
        error = _error(point, drawn, misses, experiment)
        stalls = 0 if error < 0.8 * best_error else stalls + 1
        if error < best_error or sweep == 1:
            best, best_error = point, error
        yield Step(error, state_at(best), "cross", experiment.used)
        missed = misses > max(1e-9, 5 * math.sqrt(experiment.variance))
        if sweep == _MAX_SWEEPS or not missed.any() or (stalls >= 2 and sweep >= 4):
            break

        # Rounding a wider cross is nearer to optimal than a cross of the final rank.
        width = min(rank + max(2, rank // 4), max(2 * max(map(len, pivots)), mode) + _PROBES_PER_CUT)
        while width > 1 and n * mode * width * _n_columns(width, mode) > experiment.remaining - reserve:
            width -= 1
        if width == 1:
            break
        # The largest residuals tend to show one and the same correlation, so we sample by size instead of sorting.
        guides = probes[missed][np.argsort(rng.exponential(size=missed.sum()) / misses[missed] ** 2)]
        cores, pivots = yield from _sweep(experiment, pivots, guides, width, sweep % 2 == 1, rng)
        point = TangentSpace.at(TensorTrain(core / math.sqrt(d) for core in cores).round(rank, 1e-10))
    return best


def _probes(n: int, mode: int, allowance: int, rng: np.random.Generator) -> Array:
    """Strings over one or two letters along the whole chain, and then short strings, shortest first."""
    pairs = np.array(list(itertools.combinations_with_replacement(range(mode), 2)), np.uint8)
    repeated = np.tile(pairs, (max(2, min(16, 2000 // len(pairs))), 1))
    found = [np.take_along_axis(repeated, rng.integers(2, size=(len(repeated), n)), axis=1)]
    for span in range(2, min(n, 4) + 1):
        if (mode - 1) ** 2 * mode ** (span - 2) > 1000:
            break
        words = all_words(mode, span).astype(np.uint8)
        words = words[(words[:, 0] > 0) & (words[:, -1] > 0)]
        found += [np.pad(words, ((0, 0), (k, n - span - k))) for k in range(n - span + 1)]
    return np.concatenate(found)[: max(allowance, 0)]


def _error(point: TangentSpace, drawn: Array, misses: Array, experiment: Experiment) -> float:
    """The norm of the misses on the probes, plus the relative error that the drawn strings show above the noise."""
    weights = np.exp(-log_leverage(point, drawn) - experiment.n_sites * math.log(experiment.local_dim))
    excess = (misses[-len(drawn) :] ** 2 - 9 * experiment.variance).clip(min=0)
    return float(np.linalg.norm(misses) + min(math.sqrt(point.n_entries * np.mean(weights * excess)) / point.norm, 10))


def _n_columns(width: int, mode: int) -> int:
    return width + max(mode, width // 2) + _PROBES_PER_CUT


def _sweep(
    experiment: Experiment, pivots: list[Array], guides: Array, width: int, backwards: bool, rng: np.random.Generator
) -> Querying[tuple[list[Array], list[Array]]]:
    """Interpolating cores, and the prefixes of each cut. All strings are (., n), with the identity where not set."""
    n, mode = experiment.n_sites, experiment.local_dim**2
    reading = slice(None, None, -1 if backwards else 1)
    suffixes, guides = [strings[:, reading] for strings in pivots[reading]], guides[:, reading]
    first, last = (guides > 0).argmax(axis=1), n - 1 - (guides[:, ::-1] > 0).argmax(axis=1)
    prefixes, cores = [np.zeros((1, n), np.uint8)], []
    for k in range(n):
        rows = _extended(prefixes[-1], k, mode)
        columns = np.zeros((1, n), np.uint8)
        if k < n - 1:
            neighbours = rng.permutation(_extended(suffixes[k + 2], k + 1, mode))
            straddling = guides[(first <= k) & (k < last)][:_PROBES_PER_CUT] * (np.arange(n) > k)
            columns = np.concatenate([columns, suffixes[k + 1], straddling, neighbours])
            columns = columns[np.sort(distinct_rows(columns)[0])[: _n_columns(width, mode)]]
        strings = (rows[:, None] + columns).reshape(-1, n)
        block = (yield from experiment.measure(strings[:, reading])).reshape(len(rows), -1)
        if k < n - 1:
            u, values, _ = chain.svd(block)
            noise = 1.2 * math.sqrt(experiment.variance) * sum(map(math.sqrt, block.shape))
            basis = u[:, : max(1, min(width, int((values > max(noise, 1e-11 * values[0])).sum())))]
            chosen = _spanning_rows(basis)
            block = np.linalg.solve(basis[chosen].T, basis.T).T
            prefixes.append(rows[chosen])
        cores.append(block.reshape(-1, mode, block.shape[1]))
    prefixes.append(prefixes[0])
    return chain.mirrored(cores) if backwards else cores, [strings[:, reading] for strings in prefixes[reading]]


def _extended(strings: Array, site: int, mode: int) -> Array:
    """Each string with each letter on one site."""
    extended = strings.repeat(mode, axis=0)
    extended[:, site] = np.tile(np.arange(mode), len(strings))
    return extended


def _spanning_rows(basis: Array) -> Array:
    """Rows of nearly maximal volume: all others are combinations of them with coefficients of at most about 1."""
    import scipy.linalg

    chosen = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    for _ in range(10 * len(chosen)):
        coefficients = np.abs(np.linalg.solve(basis[chosen].T, basis.T))
        place, row = np.unravel_index(coefficients.argmax(), coefficients.shape)
        if coefficients[place, row] < 1.02:
            break
        chosen[place] = row
    return chosen
