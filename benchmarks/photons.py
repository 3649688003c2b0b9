"""Photon counts: our error beside that of Kwiat's Quantum-Tomography package, and the coverage of our intervals.

    python benchmarks/photons.py [errors] [coverage]

SEEDS sets the experiments for each row, at one, two and three photons.
"""

import functools
import itertools
import logging
import os
import warnings

import numpy as np
from harness import SEED, print_table, run_sections

import mpoqst as mq

SEEDS = dict(zip((1, 2, 3), map(int, os.environ.get("SEEDS", "100,30,4").split(","))))
KINDS = ("pure", "nearly pure", "mixed")
KETS = dict(zip("HVDARL", np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]]) / 2**0.5))


def random_state(dim, rank, rng):
    factor = rng.standard_normal((dim, 2 * rank)).view(complex)
    return factor @ factor.conj().T / np.vdot(factor, factor).real


def experiment(n, letters, kind, mean_count, seed):
    """A state, the pure state that was meant, the (M, n, 2) projectors, and their counts."""
    rng = np.random.default_rng([seed, n, KINDS.index(kind)])
    pure, share = random_state(2**n, 1, rng), {"pure": 0, "nearly pure": 0.03, "mixed": 1}[kind]
    rho = (1 - share) * pure + share * random_state(2**n, 2**n, rng)
    kets = np.array(list(itertools.product([KETS[letter] for letter in letters], repeat=n)))
    vectors = np.array([functools.reduce(np.kron, row) for row in kets])
    chances = np.einsum("mi,ij,mj->m", vectors.conj(), rho, vectors).real.clip(min=0)
    return rho, pure, kets, rng.poisson(mean_count * 2**n * chances)


def kwiat(kets, counts):
    """Its maximum-likelihood fit with the default settings."""
    import QuantumTomography

    class Tomography(QuantumTomography.Tomography):
        def filter_data(self, tomo_input):
            # Version 1.2.0 keeps the accidentals in a column, whose rows NumPy 2.4 no longer takes for numbers.
            counts, effects, kets, accidentals, norms = super().filter_data(tomo_input)
            return counts, effects, kets, accidentals.ravel(), norms

    with warnings.catch_warnings(action="ignore"):
        return Tomography(kets.shape[1]).StateTomography(kets.reshape(len(kets), -1), counts)[0]


def errors():
    """Mean errors on the same counts. A ratio's standard error is that of the paired differences."""

    def row(n, kind, mean_count):
        found = []
        for seed in range(SEED, SEED + SEEDS[n]):
            # The package is slow on three photons, which therefore get only the smaller set.
            rho, _, kets, counts = experiment(n, "HVDARL" if seed % 2 and n < 3 else "HVDR", kind, mean_count, seed)
            fits = mq.reconstruct(mq.PhotonData(kets, counts), seed=seed, diagnostics=False), kwiat(kets, counts)
            found.append([(fit.distance(rho), 1 - fit.fidelity(rho)) for fit in map(mq.Estimate.from_state, fits)])
        cells = []
        for ours, theirs in np.transpose(found):
            ratio = ours.mean() / theirs.mean()
            error = np.std(ours - ratio * theirs, ddof=1) / theirs.mean() / len(ours) ** 0.5
            cells += [f"{ours.mean():.2g}", f"{theirs.mean():.2g}", f"{ratio:.2f} +- {error:.2f}"]
        return n, kind, mean_count, *cells

    header = ["Photons", "State", "Mean count", "Distance", "Kwiat's", "Ratio", "Infidelity", "Kwiat's", "Ratio"]
    print_table(header, itertools.starmap(row, itertools.product(filter(SEEDS.get, SEEDS), KINDS, (50, 5000))))


def coverage():
    """How often the 95% interval holds the truth."""

    def row(n, kind):
        hits = []
        for seed in range(SEED, SEED + SEEDS[n]):
            letters, mean_count = ("HVDR", "HVDARL")[seed % 2], (50, 5000)[seed // 2 % 2]
            rho, pure, kets, counts = experiment(n, letters, kind, mean_count, seed)
            data = mq.PhotonData(kets, counts)

            def quantities(estimate, pure=pure):
                return np.array([estimate.fidelity(pure), estimate.purity(), estimate.expectation("XYZ"[:n])])

            interval = mq.bootstrap(mq.reconstruct(data, seed=seed), data, seed=seed).interval(quantities)
            truth = quantities(mq.Estimate.from_state(rho))
            hits.append((interval.low - 1e-9 <= truth) & (truth <= interval.high + 1e-9))
        return n, kind, *(f"{count} of {len(hits)}" for count in np.sum(hits, axis=0))

    header = ["Photons", "State", "Fidelity", "Purity", "A Pauli string"]
    print_table(header, itertools.starmap(row, itertools.product(filter(SEEDS.get, SEEDS), KINDS)))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    run_sections([errors, coverage])
