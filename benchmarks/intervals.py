"""How often the default call's 95% intervals hold the truth. Prints their table in docs/validation.md.

[SEED=N] [N_SEEDS=40] python benchmarks/intervals.py [WORD ...]

Words pick the cases whose names hold them.
"""

import functools
import logging
import os
import sys

import numpy as np
import scipy.linalg
from harness import on_all_cores, print_table, timed_without_compiling

import mpoqst as mq
from mpoqst import states
from mpoqst.states.evolution import NoisyRegister

N_SEEDS = int(os.environ.get("N_SEEDS", 40))


def of_device(device, n_settings, shots, seed, is_planned=False):
    design = (
        {"bases": mq.plan_settings(device.target, n_settings, seed=seed)} if is_planned else {"n_settings": n_settings}
    )
    data = mq.simulate_shots(device.state, n_settings * shots, seed=seed, **design)
    return device.state, data, {"F": lambda state: state.fidelity(device.target)}


def thermal(seed):
    hamiltonian = states.ising_hamiltonian(16)
    quantities = {
        "energy": lambda state: state.energy(hamiltonian),
        "purity of half": lambda state: state.purity(range(8)),
    }
    return (state := states.thermal_state(hamiltonian, 3)), mq.simulate_shots(state, 50_000, seed=seed), quantities


@functools.cache
def heisenberg_state():
    return states.xxz_ground_state(16, bond_dim=32)


def heisenberg(seed):
    hamiltonian, string = states.xxz_hamiltonian(16), "IIIIZIIIIIIIZIII"
    quantities = {
        "energy": lambda state: state.energy(hamiltonian),
        "Z_4 Z_12": lambda state: state.expectation(string),
    }
    return heisenberg_state(), mq.simulate_shots(heisenberg_state(), 30_000, seed=seed), quantities


def trotter(seed):
    """Four steps of an Ising quench, at angles that the seed picks."""
    coupling, field = np.random.default_rng(seed).uniform(0.25, 0.5, 2)
    register, x, zz = NoisyRegister(10), np.array([[0, 1], [1, 0]]), np.diag([1, -1, -1, 1])
    for _ in range(4):
        for site in range(10):
            register.rotate(site, scipy.linalg.expm(-1j * field * x))
        for site in (*range(0, 9, 2), *range(1, 9, 2)):
            register.entangle(site, site + 1, scipy.linalg.expm(-1j * coupling * zz), 0.0125)
    return of_device(register.device(), 1000, 30, seed, is_planned=True)


def hard_state(seed):
    """A ground state, random chain or circuit of 10 to 16 qubits, whose bond is more than its shots can fix."""
    rng = np.random.default_rng(seed)
    n, strength, shots = 2 * int(rng.integers(5, 9)), rng.uniform(0.003, 0.02), int(rng.choice([20, 40, 70]))
    if seed % 4 == 0:
        return of_device(
            states.noisy_circuit(n, int(rng.integers(3, 5)), gate_error=strength, seed=seed), 1000, shots, seed
        )
    target = (
        lambda: states.ising_ground_state(n, rng.uniform(0.9, 1.4), 8),
        lambda: states.xxz_ground_state(n, rng.uniform(0, 2), 8),
        lambda: states.random_mps(n, int(rng.integers(3, 7)), seed=seed),
    )[seed % 4 - 1]()
    channel = rng.choice([states.amplitude_damp, states.dephase, states.depolarize])
    return of_device(states.Device(channel(target, strength), target), 1000, shots, seed)


def weak_noise(seed):
    target, noise = states.ising_ground_state(20), (0, 0.002, 0.005)[seed % 3]
    return of_device(states.Device(states.depolarize(target, noise) if noise else target, target), 30_000, 1, seed)


def small(n_sites, n_settings, shots, seed):
    target = states.random_mps(n_sites, seed=seed)
    state, string = states.depolarize(target, 0.03), ("I" * (n_sites // 2 - 1) + "ZX").ljust(n_sites, "I")
    quantities = {
        "F": lambda state: state.fidelity(target),
        "Z X": lambda state: state.expectation(string),
        "purity of half": lambda state: state.purity(range(n_sites // 2)),
        "entropy of half": lambda state: state.von_neumann_entropy(range(n_sites // 2)),
    }
    bases = "all" if n_settings == 3**n_sites else None
    return state, mq.simulate_shots(state, n_settings * shots, bases=bases, seed=seed), quantities


# For each case: the truth, the data and the quantities of a seed; and its runs, in units of N_SEEDS.
CASES = {
    "Thermal Ising, 16 sites, beta = 3, 50,000 shots": (thermal, 1),
    "Heisenberg, 16 sites, 30,000 shots": (heisenberg, 1),
    "Trotter circuit of 10, planned, 1,000 x 30": (trotter, 1),
    "GHZ trees of 7 to 12, 1,200 x 50": (
        lambda seed: of_device(states.noisy_ghz(7 + seed % 6, gate_error=0.02, dephasing=0.01), 1200, 50, seed),
        1.5,
    ),
    "Hard states of 10 to 16, 1,000 x 20 to 70": (hard_state, 3),
    "Brickwork of 14, depth 2, 400 x 100": (
        lambda seed: of_device(states.noisy_circuit(14, 2, gate_error=0.02, seed=seed), 400, 100, seed),
        2.5,
    ),
    "Weak noise (0, 0.2% or 0.5%) on Ising 20, 30,000 shots": (weak_noise, 1),
    "Small: 3 qubits, 27 x 200": (functools.partial(small, 3, 27, 200), 2.5),
    "Small: 8 qubits, 5,000 shots": (functools.partial(small, 8, 5000, 1), 2.5),
}


def run(case, seed):
    """For each quantity: whether it holds, its width, that of shadows, its cost in fits, and whether the fit warned."""
    truth, data, quantities = CASES[case][0](seed)
    truth, shadows = mq.Estimate.from_state(truth), mq.Shadows(data)
    fitting, estimate = timed_without_compiling(lambda: mq.reconstruct(data, seed=seed, progress=False))
    refitting, refits = timed_without_compiling(lambda: mq.bootstrap(estimate, data, seed=seed))
    results = {}
    for name, quantity in quantities.items():
        seconds, interval = timed_without_compiling(functools.partial(refits.interval, quantity))
        free = 2 * 1.96 * quantity(shadows).error if name in ("energy", "Z_4 Z_12") else np.nan
        holds, cost = interval.low <= quantity(truth) + 1e-9 <= interval.high + 2e-9, (refitting + seconds) / fitting
        results[name] = holds, interval.high - interval.low, free, cost, bool(estimate.warnings)
    return results


def rows(words):
    for case, (_, units) in CASES.items():
        if words and not any(word in case for word in words):
            continue
        results = on_all_cores(functools.partial(run, case), round(units * N_SEEDS))
        for name in results[0]:
            holds, widths, free, costs, warned = np.array([result[name] for result in results]).T
            width = f"{np.median(widths):.3f}" + f" (shadows {np.median(free):.3f})" * bool(np.isfinite(free).all())
            cost = f"{np.median(costs):.1f}, at most {costs.max():.1f}"
            yield case, name, f"{holds.sum():.0f} of {len(holds)}", width, cost, f"{warned.sum():.0f}"
            case = ""


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print_table(
        ("Data", "Quantity", "Holds", "Median width", "Time over the fit's", "Runs that warn"), rows(sys.argv[1:])
    )
