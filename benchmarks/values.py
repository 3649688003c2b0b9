"""How right the default call is on a live source under shot noise. Prints its table in docs/validation.md.

[SEED=N] python benchmarks/values.py [SECTION ...]
"""

import logging

import networkx as nx
import numpy as np
from harness import SEED, print_table, run_sections, timed_without_compiling

import mpoqst as mq
from mpoqst import states


def ghz(seed):
    return states.ghz(32, phase=np.random.default_rng(seed).uniform(0, 2 * np.pi))


# The state of a seed, the number of values, and the shots of each.
CASES = {
    "GHZ of 32, unknown phase": (ghz, 3000, 100),
    "The same, 1% depolarized": (lambda seed: states.depolarize(ghz(seed), 0.01), 6500, 1000),
    "Critical Ising, 16 sites": (lambda _: states.ising_ground_state(16, g=1.0), 10_000, 10_000),
    "Critical Ising, 32 sites": (lambda _: states.ising_ground_state(32, g=1.0), 10_000, 100_000),
    "Noisy brickwork of 12, depth 2": (lambda seed: states.noisy_circuit(12, 2, seed=seed).state, 4000, 1000),
    "Noisy ring of 12": (lambda _: states.noisy_graph_state(nx.cycle_graph(12)).state, 6000, 1000),
}


def live():
    """Five seeds each, with no start and no target. The overlap is the fidelity where the truth is pure."""

    def rows():
        for name, (make, budget, shots) in CASES.items():
            results = []
            for seed in range(SEED, SEED + 5):
                truth = mq.Estimate.from_state(make(seed))
                source = mq.simulate_source(truth, budget, shots, seed)
                seconds, fit = timed_without_compiling(
                    lambda source=source, seed=seed: mq.reconstruct(source, seed=seed)
                )
                error = fit.distance(truth) / truth.purity() ** 0.5
                results.append((error, fit.normalized_overlap(truth), seconds, bool(fit.warnings)))
            errors, overlaps, seconds, warned = np.array(results).T
            spread = f"{errors.min():.3f} to {errors.max():.3f}"
            yield (
                name,
                f"{budget:,} x {shots:,}",
                spread,
                f"{overlaps.min():.4f}",
                f"{warned.sum():.0f}",
                f"{seconds.max():.0f}",
            )

    print_table(["State", "Values x shots", "Error", "Least overlap", "Runs that warn", "Most seconds"], rows())


if __name__ == "__main__":
    logging.disable()
    run_sections([live])
