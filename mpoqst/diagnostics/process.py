"""The checks of a channel: whether inputs and bases span, whether the model fits, and its trace error."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst.diagnostics.effort import LARGE_SAMPLE, affordable
from mpoqst.diagnostics.evidence import CERTAIN, NEGLIGIBLE, SLIGHT, TOLERABLE
from mpoqst.diagnostics.findings import Finding, Misfit, lacks_shots
from mpoqst.diagnostics.identifiability import check_shot_number, count_frequencies, hidden_on_pairs, too_few
from mpoqst.estimate import FitWarning
from mpoqst.measurements.frames import frame_operators, setting_shares
from mpoqst.measurements.process import ProcessData
from mpoqst.models import Model, State
from mpoqst.models.channels.transfer import trace_error

_MOST_PARTNERS = 50


def check_trace(channel: State) -> FitWarning | None:
    """Whether the channel loses or makes probability."""
    if (error := trace_error(channel)) <= SLIGHT:
        return None
    return FitWarning(
        "not_trace_preserving",
        f"the trace error is {error:.2g}, since no channel of this family and size is near the fit. Use the default "
        "search or a larger bond, and let the fit finish.",
    )


def check_span(data: ProcessData, channel: State, order: Sequence[int]) -> FitWarning | None:
    """Whether the inputs and bases, and their number, fix a channel. The user knows site k as order[k]."""
    joint, mode = data.joint, data.local_dim**2
    shares = setting_shares(joint)[:, :: joint.povm.n_outcomes, None]
    inputs, effects = shares * data.input_vectors, shares[..., None] * data.povm.vectors
    spans = {
        "inputs": (inputs, mode, "Prepare at least 0, 1, + and r on every qubit."),
        "bases": (effects.reshape(data.n_sites, -1, mode), mode, "Measure X, Y and Z on every qubit."),
        "pairs of an input and a basis": (frame_operators(joint), mode**2, "Measure every input in every basis."),
    }
    for name, (vectors, needed, remedy) in spans.items():
        ranks = np.linalg.matrix_rank(vectors, 1e-9)
        if ranks[site := int(ranks.argmin())] < needed:
            return FitWarning(
                "unidentified",
                f"the {name} of site {order[site]} span only {ranks[site]} of {needed} dimensions, so the data does "
                f"not fix the channel. {remedy}",
            )
    if data.n_sites > 1 and data.local_dim == 2:
        missing = hidden_on_pairs(joint)[0].sum(axis=1)
        if 3 * missing[site := int(missing.argmax())] > mode**4:
            return FitWarning(
                "unidentified",
                f"the settings hide {missing[site]} of the {mode**4} entries of the transfer matrix of sites "
                f"{order[site]} and {order[site + 1]}. Draw inputs and bases independently for each site, as "
                "plan_process does.",
            )
    if isinstance(channel, Model) and "kraus_rank" in channel.sizes:
        known, size = count_frequencies(joint), mode**data.n_sites
        # Positivity pins down the faint Kraus operators, however few the settings.
        weights = np.linalg.svd(channel.noiseless.factor, compute_uv=False) ** 2
        rank = 1 + int((weights.cumsum() < 1 - NEGLIGIBLE).sum())
        if known < min(channel.n_parameters, 2 * size * rank - rank**2 - size):
            return too_few(known, channel)
    return check_shot_number(data.total(data.counts.sum()), channel)


def check_fit(data: ProcessData, channel: State, order: Sequence[int]) -> Finding:
    """Compare the outcomes on up to three neighbours with the model's, in each setting and in pools of settings.

    A setting with many shots shows a missing dependence on any input, however distant. Single shots show one only in
    a pool: of the settings that agree on the sites themselves, or on one site and one other.
    """
    settings, group = data.joint.setting_groups
    work = 4 * sum(core.size for core in channel.train.cores)  # a sweep carries the outcomes of two qubits
    chosen = np.random.default_rng(0).permutation(len(settings))[: min(LARGE_SAMPLE, affordable(work, 1000))]
    places = np.full(len(settings), -1)
    places[chosen] = np.arange(len(chosen))
    kept, settings = places[group] >= 0, settings[chosen]
    group, outcomes, counts = places[group[kept]], data.outcomes[kept], data.counts[kept]
    shots, n_outcomes = np.bincount(group, counts), data.povm.n_outcomes
    partners = np.unique(np.linspace(0, data.n_sites - 1, _MOST_PARTNERS).round().astype(int))
    windows, sums = [], []
    for sites, chances in _window_probabilities(data, channel, settings):
        keys = np.ravel_multi_index(tuple(outcomes[:, sites].T), (n_outcomes,) * len(sites))
        seen = np.bincount(group * chances.shape[1] + keys, counts, chances.size).reshape(chances.shape)
        excess, variance = seen - shots[:, None] * chances, shots[:, None] * chances * (1 - chances)
        pools = [sites, *([sites[0], other] for other in partners if len(sites) == 1)]
        for cells in (np.arange(len(settings)), *(distinct_rows(settings[:, pool])[1] for pool in pools)):
            windows.append(sites)
            sums.append(_scatter(excess, variance, shots, cells))
    squares, variances, n_shots = data.summed(np.array(sums)).T
    sizes = np.sqrt(squares.clip(min=0) / n_shots) * (squares > CERTAIN * np.sqrt(variances))
    if sizes.max() < TOLERABLE:  # a string here is one input, and the outcomes on two sites
        return lacks_shots(data.joint, data.local_dim**2 * (data.local_dim + 1) ** min(data.n_sites, 2))
    named = ", ".join(str(order[site]) for site in windows[sizes.argmax()])
    return Misfit(
        f"the outcomes on the sites {named} disagree with the model, by {sizes.max():.2g}.",
        "Give the intended gate as target=, or give an order= in which the qubits of each gate are neighbours, or "
        "give a calibration of the inputs and the readout.",
    )


def _scatter(excess: Array, variance: Array, shots: Array, cells: Array) -> tuple[float, float, float]:
    """For (G, K) sums of each setting, pooled in (G,) cells: their squares beyond chance, its variance, and the shots.

    The first over the last is the summed squared error of the K - 1 correlations that the outcomes give.
    """
    pooled, spread = (np.array([np.bincount(cells, column) for column in array.T]) for array in (excess, variance))
    weights = len(pooled) / np.bincount(cells, shots)
    # The second term allows for rare outcomes, whose tails are heavier than their variance suggests.
    return (
        (pooled**2 - spread).sum(axis=0) @ weights,
        (4 * spread**2 + 2 * spread).sum(axis=0) @ weights**2,
        shots.sum(),
    )


def _window_probabilities(data: ProcessData, channel: State, settings: Array) -> Iterator[tuple[list[int], Array]]:
    """Each run of up to three sites, and the chances of its outcomes in each of (G, n) settings, (G, K^sites)."""
    cores, vectors = channel.train.cores, data.joint.povm.for_sites(data.n_sites)

    def extended(rows: Array, core: Array, effects: Array) -> Array:
        """(G, strings, left) rows by (G, K, mode) effects, to (G, strings * K, right)."""
        opened = (rows.reshape(-1, len(core)) @ core.reshape(len(core), -1)).reshape(*rows.shape[:2], *core.shape[1:])
        result = (effects[:, None] @ opened).reshape(len(rows), -1, core.shape[2])
        return result / np.abs(result).max(axis=(1, 2), keepdims=True).clip(min=1e-300)

    rights = [np.ones((len(settings), 1, 1))]
    for site in range(data.n_sites - 1, 0, -1):
        traced = vectors[site].sum(axis=1, keepdims=True)[settings[:, site]]
        rights.insert(0, extended(rights[0], cores[site].T, traced))
    rows, n_outcomes = np.ones((len(settings), 1, 1)), data.povm.n_outcomes
    width = max(min(3, int(math.log(64, n_outcomes))), 1)
    for site, (core, right) in enumerate(zip(cores, rights)):
        rows = extended(rows, core, vectors[site, settings[:, site]])
        chances = (rows * right).sum(axis=2).clip(min=0)
        chances /= chances.sum(axis=1, keepdims=True).clip(min=1e-300)
        for length in range(1, min(site + 1, width) + 1):
            yield (
                list(range(site + 1 - length, site + 1)),
                chances.reshape(len(rows), -1, n_outcomes**length).sum(axis=1),
            )
        if site + 1 >= width:
            rows = rows.reshape(len(rows), n_outcomes, -1, rows.shape[2]).sum(axis=1)
