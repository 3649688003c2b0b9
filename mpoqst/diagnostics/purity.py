"""Whether the shots hold errors that a model leaves out, above all a pure one.

It is a likelihood-ratio test against the same state with, in some share of the shots, an error on one random site. Weak
noise moves no average by much, but it does produce outcomes that the state nearly forbids.
"""

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.jit import kernel
from mpoqst._support.threads import in_parallel, spans
from mpoqst.diagnostics.effort import ENTRIES, LARGE_SAMPLE, SMALL_SAMPLE, WORK, affordable
from mpoqst.diagnostics.evidence import CLEAR, SLIGHT, nats_needed
from mpoqst.diagnostics.findings import Finding, Misfit, Skipped, lacks_shots
from mpoqst.measurements import ExpectationData, ShotData
from mpoqst.models import Model, State
from mpoqst.operators.basis import gell_mann
from mpoqst.tt.cores import Stack, ranks_of
from mpoqst.tt.gradients import partial_products

# Up to the first of these, the share of shots with an error is excused.
_SHARES = np.geomspace(SLIGHT, 1 - 1e-3, 60)


def check_purity(data: ShotData, state: State, is_assumed: bool) -> Finding:
    """Warn if some of the shots seem to have a site depolarized or, if no search has tried that, dephased.

    A state avoids the rare outcomes of the shots that it was fitted to, so this errs towards silence.
    """
    # Charges forbid outright the outcomes of the sectors that were too faint to fit, whose weight is about P / 2N.
    is_structured = isinstance(state, Model) and state.is_structured
    own = min(state.n_parameters / (2 * data.total(data.counts.sum())), SLIGHT) if is_structured else 0.0
    if (found := noise_profile(data, state, np.r_[own, _SHARES], is_assumed)) is None:
        return Skipped("a bond this large needs a state vector, and effects of rank one")
    gains = (found[1:] - found[0]).max(axis=1)
    if gains.max() < nats_needed(CLEAR) + np.log(found.shape[1]) or (share := _SHARES[gains.argmax()]) == _SHARES[0]:
        return lacks_shots(data, (data.local_dim + 1) ** min(data.n_sites, 2))
    return Misfit(
        f"some {share:.0%} of the shots look as if they had an error that the model lacks, so its fidelity may be "
        "too high.",
        "Use Likelihood with depolarized='uniform', and with robust=True for a large bond.",
    )


def check_fading(data: ExpectationData, state: State) -> Finding:
    """The same for values, which noise shrinks by the length of their strings: a regression of their residuals."""
    assert data.shots is not None
    predicted = state.expectations(data.indices)
    slopes = predicted * np.count_nonzero(data.indices, axis=1) / data.n_sites
    score, information = data.summed(np.array([slopes * (predicted - data.values), slopes**2]) @ data.shots)
    if score <= SLIGHT * information + CLEAR * np.sqrt(information * data.local_dim / 2):
        return None
    return Misfit(
        f"the values are as small as if some {min(score / information, 1):.0%} of the shots had an error that the "
        "model lacks, so its fidelity may be too high.",
        "Use Likelihood with depolarized='uniform'.",
    )


def noise_profile(data: ShotData, state: State, shares: Array, tries_dephasing: bool = False) -> Array | None:
    """The nats gained if each of these shares of the shots has an error, (shares, channels). None if too dear."""
    n, d = data.n_sites, data.local_dim
    ket = None if state.n_legs == 2 or data.total(data.amplitude_vectors is None) else state.ket
    if (work := 4 * n * (d * state.train_rank) ** 2) * SMALL_SAMPLE <= WORK and (tries_dephasing or not ket):
        sample = data.sample(min(affordable(work), LARGE_SAMPLE))
        ratios = channel_ratios(sample, state)
    elif ket:
        sample = data.sample(affordable(4 * n * d * (4 + max(ranks_of(ket))) ** 2, 5000))  # the products are complex
        ratios = mean_error_ratios(sample, ket)[:, None]
    else:
        return None
    return data.summed(np.array([sample.counts @ np.log1p(share * (ratios - 1)) for share in shares]))


def channel_ratios(data: ShotData, state: State) -> Array:
    """`mean_error_ratios` for any model and effects, at the fourth power of the bond, (M, channels).

    The channels depolarize a site, or dephase it in its levels, or dephase a qubit about X or Y. If the model is a
    channel, they act on its output, and `data` has the joint rows.
    """
    cores, d = state.train.cores, state.local_dim
    kept = np.eye(d * d, 4 if d == 2 else 2)  # the basis operators that survive each
    kept[0], kept[:, -1] = 1, ~np.triu(gell_mann(d), 1).any(axis=(1, 2))
    kept = kept.repeat(state.train.mode // d**2, axis=0)

    def of_rows(labels: Array) -> Array:
        effects = [alphabet[column] for alphabet, column in zip(data.alphabets, labels.T)]
        ratios = np.zeros((len(labels), kept.shape[1]))
        for core, effect, left, right in zip(cores, effects, *partial_products(cores, effects)):
            terms = effect * np.einsum("msr,mr->ms", np.tensordot(left, core, 1), right)
            # Rounding error must not make a forbidden outcome negative, nor a ratio of two such matter.
            floor = 1e-12 * np.abs(core).max() * np.abs(effect[:, :1]) + 1e-300
            ratios += np.maximum(terms @ kept, floor) / np.maximum(terms.sum(axis=1, keepdims=True), floor)
        return ratios / len(cores)

    n_blocks = data.labels.size * max(ranks_of(cores)) // ENTRIES + 1
    return np.concatenate([of_rows(labels) for labels in np.array_split(data.labels, n_blocks)])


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
