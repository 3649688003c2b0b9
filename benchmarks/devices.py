"""The default fit on what devices make. dF is the estimate's fidelity with the intended state minus the true one.

[SEED=N] [N_SEEDS=5] python benchmarks/devices.py [SECTION ...]
"""

import functools
import logging
import os

import networkx as nx
import numpy as np
from harness import on_all_cores, print_table, run_sections, span

import mpoqst as mq
from mpoqst import states

N_SEEDS = int(os.environ.get("N_SEEDS", 5))


def in_random_bases(device, n_settings, shots, seed):
    return mq.simulate_shots(device.state, n_settings * shots, n_settings=n_settings, seed=seed)


def fitted(device, data, seed, has_target):
    """The estimate, its dF and the true fidelity."""
    estimate = mq.reconstruct(data, seed=seed, progress=False, target=device.target if has_target else None)
    true = mq.Estimate.from_state(device.state).fidelity(device.target)
    return estimate, estimate.fidelity(device.target) - true, true


def codes(estimate):
    return sorted(warning.code for warning in estimate.warnings)


def white_mixture(seed):
    target = states.noisy_circuit(20, 2, seed=seed).target
    return states.Device(states.add_white_noise(target, 0.3), target)


def heisenberg(seed):
    target = states.xxz_ground_state(24, 1.0, 8)
    return states.Device(states.depolarize(target, 0.01), target)


def ghz_tree(seed):
    return states.noisy_ghz(12, gate_error=0.02, dephasing=0.01)


def open_ring(seed):
    return states.Device(states.noisy_graph_state(nx.path_graph(20)).state, states.graph_state(nx.cycle_graph(20)))


# The device for a seed, its settings and shots, and whether the fit is given the target.
CASES = {
    "Brickwork, depth 2, 20 qubits": (lambda seed: states.noisy_circuit(20, 2, seed=seed), 500, 100, False),
    "Brickwork, depth 4, 20 qubits": (lambda seed: states.noisy_circuit(20, 4, seed=seed), 1000, 100, False),
    "The ideal depth-2 state with 30% white noise": (white_mixture, 500, 100, False),
    "Ring of 20": (lambda seed: states.noisy_graph_state(nx.cycle_graph(20)), 1000, 50, False),
    "Heisenberg, 24 qubits": (heisenberg, 1000, 100, False),
    "3 x 3 grid": (lambda seed: states.noisy_graph_state(nx.grid_2d_graph(3, 3)), 1000, 30, False),
    "4 x 4 grid": (lambda seed: states.noisy_graph_state(nx.grid_2d_graph(4, 4)), 2000, 50, False),
    "4 x 4 grid, with the target": (lambda seed: states.noisy_graph_state(nx.grid_2d_graph(4, 4)), 2000, 50, True),
    "The ring as target, when the closing gate is missing": (open_ring, 1000, 50, True),
    "Brickwork, depth 2, with the target, rotations off by 0.08 rad": (
        lambda seed: states.noisy_circuit(20, 2, rotation_error=0.08, seed=seed),
        500,
        100,
        True,
    ),
    "GHZ tree of 12, gate error 0.02, dephasing 0.01": (ghz_tree, 1200, 50, False),
    "Fully dephased GHZ, 40 qubits, with GHZ as target": (lambda seed: states.dephased_ghz(40), 400, 50, True),
}


def run_tree(n, gate_error, shots, z_rows, seed):
    """The true fidelity, and the fits without and with the target less the population-and-parity formula."""
    device, design = (
        states.noisy_ghz(n, gate_error=gate_error, dephasing=0.002),
        mq.parity_settings(n, population_rows=z_rows),
    )
    data = mq.simulate_shots(device.state, shots * len(design.bases), design.povm, seed, bases=design.bases)
    angle, is_z = data.settings[:, 0].astype(int) - 1, data.settings[:, 0] == 0
    population = np.average(np.ptp(data.outcomes[is_z], axis=1) == 0, weights=data.counts[is_z])
    coherence = np.average((-1.0) ** (data.outcomes.sum(axis=1).astype(int) + angle)[~is_z], weights=data.counts[~is_z])
    fits = [fitted(device, data, seed, has_target) for has_target in (False, True)]
    return fits[0][2], *(error + true - (population + coherence) / 2 for _, error, true in fits)


def ghz_trees():
    def rows():
        for case in ((20, 0.008, 100, 20), (32, 0.009, 75, 32), (56, 0.009, 50, 56), (32, 0.009, 75, 1)):
            true, without, with_target = zip(*on_all_cores(functools.partial(run_tree, *case), N_SEEDS))
            yield case[0], case[2], f"{case[2] * case[3]:,}", span(true, ".3f"), span(without), span(with_target)

    print_table(
        ("GHZ tree, qubits", "Shots for each angle", "Shots in Z", "True F", "Fit less formula", "With the target"),
        rows(),
    )


def run_error_map(seed):
    """How far the peak lies from the bad gate."""
    site = int(np.random.default_rng(seed).integers(29))
    device = states.noisy_graph_state(nx.path_graph(30), qubit_error=0.004, faulty_gates={(site, site + 1): 0.1})
    peak = fitted(device, in_random_bases(device, 1000, 100, seed), seed, False)[0].error_map(device.target).argmax()
    return max(site - peak, peak - site - 1, 0)


def error_maps():
    print_table(
        ("Sites between the peak and the bad gate",), [(", ".join(map(str, on_all_cores(run_error_map, N_SEEDS))),)]
    )


def random_graph(rng):
    n = int(rng.integers(10, 21))
    chords = nx.path_graph(n)
    chords.add_edges_from(rng.choice(n, (2, 2), replace=False).tolist())
    tree = nx.Graph((k, int(rng.integers(max(k - 3, 0), k))) for k in range(1, n))
    graphs = {
        "ring": nx.cycle_graph(n + 8),
        "ladder": nx.grid_2d_graph(n // 2, 2),
        "grid of width 3": nx.grid_2d_graph(n // 4 + 1, 3),
        "chain with two chords": chords,
        "tree": tree,
        "star": nx.star_graph(n // 2),
    }
    name = rng.choice(list(graphs))
    return name, graphs[name]


def random_device(seed):
    """A description, a device of a kind that the seed picks, and any readout errors."""
    rng = np.random.default_rng(seed)
    n, strength, kind = int(rng.integers(8, 21)), rng.uniform(0.002, 0.02), seed % 4
    if kind == 0:
        name, graph = random_graph(rng)
        device = states.noisy_graph_state(graph, qubit_error=strength / 2, gate_error=rng.uniform(0, 0.015))
    elif kind in (1, 2):
        gate, depth = str(rng.choice(["cz", "cnot", "iswap"])), int(rng.integers(1, 5))
        depth = min(depth, 2) if gate == "iswap" else depth
        errors = dict(zip(("rotation_error", "damping", "dephasing"), rng.uniform(0, [0.06, 0.01, 0.01])))
        name = f"{gate} brickwork of depth {depth}"
        device = states.noisy_circuit(n, depth, gate=gate, gate_error=strength, seed=seed, **errors)
    else:
        targets = {
            "W state": lambda: states.w(n),
            "Ising ground state": lambda: states.ising_ground_state(n, rng.uniform(0.9, 2), 8),
            "XXZ ground state": lambda: states.xxz_ground_state(n // 2 * 2, rng.uniform(0, 2), 8),
            "random MPS": lambda: states.random_mps(n, int(rng.integers(2, 7)), seed=seed),
        }
        channel = rng.choice([states.amplitude_damp, states.dephase, states.depolarize])
        target = targets[name := rng.choice(list(targets))]()
        name, device = f"{name}, {channel.__name__}", states.Device(channel(target, 1.5 * strength), target)
    if rng.random() < 0.2:
        name, device = f"{name}, white noise", device._replace(state=states.add_white_noise(device.state, 0.15))
    readout = mq.Readout.from_error_rates(0.01, 0.025) if rng.random() < 0.2 else None
    return f"{name}, {device.target.L} qubits" + ", readout errors" * (readout is not None), device, readout


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    run_sections([ghz_trees, error_maps])
