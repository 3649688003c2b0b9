"""Whether the shots contradict a pure state, at a cost that even the largest bond can afford.

The alternative is the same state with, in some share of the shots, one site drawn at random and fully depolarized.
Weak noise moves no average by much, but it does produce outcomes that the pure state nearly forbids.
"""

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.jit import kernel
from mpoqst._support.threads import in_parallel, spans
from mpoqst.diagnostics.effort import affordable
from mpoqst.diagnostics.evidence import CLEAR, nats_needed
from mpoqst.diagnostics.findings import Finding, Skipped, lacks_shots
from mpoqst.estimate import FitWarning
from mpoqst.measurements import ShotData
from mpoqst.tt.cores import Stack, ranks_of

# Up to the first of these, the share of shots with an error is excused.
_SHARES = np.geomspace(0.01, 1 - 1e-3, 60)


def check_purity(data: ShotData, ket: list[Array]) -> Finding:
    """Warn if some of the shots seem to have an error, given the (left, level, right) cores of the pure state.

    A state avoids the rare outcomes of the shots that it was fitted to, so this errs towards silence.
    """
    if data.total(data.amplitude_vectors is None):
        return Skipped("the effects do not have rank one, so no outcome is forbidden")
    n, d = data.n_sites, data.local_dim
    sample = data.sample(affordable(4 * n * d * (4 + max(ranks_of(ket))) ** 2, 5000))  # the products are complex
    excess = mean_error_ratios(sample, ket) - 1
    gains = data.summed(np.array([sample.counts @ np.log1p(share * excess) for share in _SHARES]))
    if gains.max() < nats_needed(CLEAR) or (share := _SHARES[gains.argmax()]) == _SHARES[0]:
        return lacks_shots(data, (d + 1) ** min(n, 2))
    return FitWarning(
        "underfit",
        f"the model is pure, but some {share:.0%} of the shots look as if they had an error, so its fidelity may "
        "be too high. Use 'auto', or Likelihood with depolarized='uniform', and with robust=True for a large bond.",
    )


def mean_error_ratios(data: ShotData, ket: list[Array]) -> Array:
    """Each row's probability with one random site depolarized, over its probability in the pure state, (M,).

    This is the mean of `error_ratios` over sites. It follows every pure fit, and compiled it is ten times as fast.
    """
    assert data.amplitude_vectors is not None
    cores = np.ascontiguousarray(Stack.of(ket).array, complex)
    bras = np.array(data.amplitude_vectors.alphabets, complex, order="C")
    parts = spans(len(data.labels), 8 * cores.size)
    return np.concatenate(in_parallel(lambda rows: _ratios(cores, bras, data.labels[rows].astype(np.uint32)), parts))


@kernel
def _ratios(cores: Array, bras: Array, labels: Array) -> Array:
    n, bond, d, _ = cores.shape
    ratios = np.zeros(len(labels))
    # The left vector times each core, with the site's level left open.
    opened, vector = np.empty((n, d, bond), np.complex128), np.empty(bond, np.complex128)
    extended = np.empty(bond, np.complex128)
    for m in range(len(labels)):
        for b in range(bond):
            vector[b] = b == 0
        for k in range(n):
            for b in range(bond):
                extended[b] = 0
            for i in range(d):
                for b in range(bond):
                    entry = 0j
                    for a in range(bond):
                        entry += vector[a] * cores[k, a, i, b]
                    opened[k, i, b] = entry
                    extended[b] += bras[k, labels[m, k], i] * entry
            _normalize(extended, vector)
        for b in range(bond):
            vector[b] = b == 0
        for k in range(n - 1, -1, -1):
            for a in range(bond):
                extended[a] = 0
            amplitude, norm, trace = 0j, 0.0, 0.0
            for i in range(d):
                bra, level = bras[k, labels[m, k], i], 0j
                for a in range(bond):
                    level += opened[k, i, a] * vector[a]
                    entry = 0j
                    for b in range(bond):
                        entry += cores[k, a, i, b] * vector[b]
                    extended[a] += bra * entry
                amplitude += bra * level
                norm += level.real**2 + level.imag**2
                trace += bra.real**2 + bra.imag**2
            ratios[m] += trace * norm / (d * n * (amplitude.real**2 + amplitude.imag**2 + 1e-30 * norm + 1e-300))
            _normalize(extended, vector)
    return ratios


@kernel
def _normalize(vector: Array, out: Array) -> None:
    size = 1e-300
    for entry in vector:
        size += abs(entry.real) + abs(entry.imag)
    for a in range(len(vector)):
        out[a] = vector[a] * (1 / size)
