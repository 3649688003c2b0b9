"""How right the model-free fidelity is. Prints its table in docs/validation.md.

[SEED=N] python benchmarks/model_free.py [SECTION ...]
"""

import networkx as nx
import numpy as np
from harness import SEED, print_table, run_sections

import mpoqst as mq
from mpoqst import states
from mpoqst.models import as_state


def population_and_parity(data):
    """(P + C) / 2 for data in `parity_settings`."""
    settings, ones = data.settings[:, 0], data.outcomes.sum(axis=1, dtype=int)

    def mean(values, setting):
        return np.average(values[settings == setting], weights=data.counts[settings == setting])

    coherence = np.mean([(-1) ** k * mean((-1) ** ones, k + 1) for k in range(data.n_sites)])
    return (mean(ones % data.n_sites == 0, 0) + coherence) / 2


def summary(task, device, results, formulas=None):
    true = mq.Estimate.from_state(device.state).fidelity(device.target)
    values, errors = np.array([result[:2] for result in results if result.useful]).T
    held = f"{(np.abs(values - true) < 1.96 * errors).sum()} of {len(results)}"
    gap = "" if formulas is None else f"{np.abs(values - formulas).max():.0e}"
    spread = f"{values.min():.3f} to {values.max():.3f}"
    return task, f"{true:.3f}", spread, f"{errors.max():.4f}", f"{values.std(ddof=1):.4f}", held, gap


def direct_fidelity():
    """GHZ trees in population and parity settings, and the ring in planned settings."""

    def rows():
        for n, gate_error, shots in ((20, 0.009, 100), (32, 0.01, 100), (56, 0.01, 50)):
            device, design = states.noisy_ghz(n, gate_error=gate_error), mq.parity_settings(n)
            for where, bases in (("n times as many", design.bases), ("as many", design.bases[n - 1 :])):
                datasets = [
                    mq.simulate_shots(device.state, shots * len(bases), design.povm, seed, bases=bases)
                    for seed in range(SEED, SEED + 5)
                ]
                results = [mq.direct_fidelity(data, device.target) for data in datasets]
                task = f"GHZ tree, {n} qubits, {shots} shots in each parity setting, {where} in Z"
                yield summary(task, device, results, [population_and_parity(data) for data in datasets])
        ring = states.noisy_graph_state(nx.cycle_graph(20))
        state, results = as_state(ring.state), []
        for seed in range(SEED, SEED + 40):
            data = mq.simulate_shots(state, 20_000, seed=seed + 1000, bases=mq.plan_settings(ring.target, 2000, seed))
            results.append(mq.direct_fidelity(data, ring.target))
        yield summary("Ring of 20, 1% noise, 2,000 planned settings of 10 shots", ring, results)

    header = (
        "Data",
        "True fidelity",
        "Found",
        "Largest error bar",
        "Scatter",
        "95% interval holds",
        "From the formula",
    )
    print_table(header, rows())


if __name__ == "__main__":
    run_sections([direct_fidelity])
