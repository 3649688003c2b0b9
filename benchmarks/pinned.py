"""The accuracy of the default call, pinned: run this before and after any change to the search or its policy.

    [SEED=N] [N_SEEDS=10] [JOBS=N] [SHOTS_DIR=folder] python benchmarks/pinned.py RESULTS.json [WORD ...]

It fits every row whose name holds one of the words, or all rows, on one thread each. The errors, warnings, models and
seconds of each seed are added to RESULTS.json, and set beside those of pinned.json. A row fails if its rms error is
worse by more than the pinned scatter, or if it has more misses without a warning. SHOTS_DIR keeps the simulated data.
"""

import functools
import json
import logging
import multiprocessing
import os
import pickle
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import channels
import devices
import numpy as np
import photons
from harness import print_table, warned

import mpoqst as mq
from mpoqst import states
from mpoqst.measurements.process import QISKIT_INPUTS

PINNED = Path(__file__).with_name("pinned.json")
SEED, N_SEEDS = int(os.environ.get("SEED", 60_000)), int(os.environ.get("N_SEEDS", 10))


class Experiment(NamedTuple):
    """The error is dF, the fidelity with `intended` less the true one. Without `intended` it is the distance."""

    data: Any
    truth: Any
    intended: Any = None
    has_target: bool = False


class Row(NamedTuple):
    make: Callable[[int], Experiment]
    miss: float = 0.035
    """An error above this is a miss."""
    repeats: int = 1
    """How many times N_SEEDS it is run."""


def device(name, seed):
    make, n_settings, shots, has_target = devices.CASES[name]
    made = make(seed)
    return Experiment(devices.in_random_bases(made, n_settings, shots, seed), *made, has_target)


def random_device(seed):
    _, made, readout = devices.random_device(seed)
    data = mq.simulate_shots(made.state, 60_000, n_settings=1000, seed=seed, readout=readout)
    return Experiment(data if readout is None else data.with_readout(readout), *made, seed % 3 == 0)


def parity_scan(n, has_target, seed):
    made, design = states.noisy_ghz(n, gate_error=0.009, dephasing=0.002), mq.parity_settings(n, population_rows=n)
    data = mq.simulate_shots(made.state, 75 * len(design.bases), design.povm, seed, bases=design.bases)
    return Experiment(data, *made, has_target)


def planned_ghz(seed):
    truth = states.depolarize(ghz := states.ghz(40), 0.005)
    return Experiment(mq.simulate_shots(truth, 20_000, seed=seed, bases=mq.plan_settings(ghz, 2000, seed)), truth, ghz)


def ising(noise, seed):
    ideal = states.ising_ground_state(20)
    truth = states.depolarize(ideal, noise) if noise else ideal
    return Experiment(mq.simulate_shots(truth, 30_000, seed=seed), truth, ideal)


def weak_entanglement(seed):
    ideal = states.xxz_ground_state(14, 0.5, 8)
    truth = states.add_white_noise(states.depolarize(ideal, 0.02), 0.15)
    return Experiment(mq.simulate_shots(truth, 60_000, n_settings=1000, seed=seed), truth, ideal)


def shuffled(seed):
    state, labels = states.random_mps(12, seed=seed), np.random.default_rng(seed).permutation(12)
    vector = state.to_dense().reshape((2,) * 12).transpose(labels).ravel()
    return Experiment(mq.simulate_shots(state, 20_000, seed=seed).select(labels), vector, vector)


def random_chain(n, shots, bases, noise, seed):
    ideal = states.random_mps(n, seed=seed)
    truth = states.depolarize(ideal, noise) if noise else ideal
    return Experiment(mq.simulate_shots(truth, shots, bases=bases, seed=seed), truth, ideal)


def mixed(make, shots, povm, seed):
    truth = make(seed)
    return Experiment(mq.simulate_shots(truth, shots, povm=povm, seed=seed), truth)


def uneven_state(n, seed):
    """A random state under the noise of `channels.uneven_gate`, which has no simple form."""
    kraus, unitary = channels.uneven_gate(n, seed)
    truth = kraus[:, :, 0].T @ kraus[:, :, 0].conj()
    return Experiment(mq.simulate_shots(truth, 1000 * 3**n, bases="all", seed=seed), truth, unitary[:, 0])


def layer(n, depth, n_settings, has_target, seed):
    gate = states.noisy_circuit_channel(n, depth, seed=seed)
    return Experiment(mq.simulate_process(gate.channel, n_settings, 100, seed), *gate, has_target)


def small_gate(n, is_uneven, seed):
    truth = (channels.uneven_gate(n, seed) if is_uneven else states.noisy_circuit_channel(n, 2, seed=seed))[0]
    return Experiment(mq.simulate_process(truth, None, 1000, seed, inputs=QISKIT_INPUTS), truth)


def photon_counts(kind, seed):
    rho, _, kets, counts = photons.experiment(2, "HVDARL" if seed % 2 else "HVDR", kind, 500, seed)
    return Experiment(mq.PhotonData(kets, counts), rho)


def row(make, *arguments, **settings):
    return Row(functools.partial(make, *arguments), **settings)


ROWS = {
    **{name: row(device, name) for name in devices.CASES},
    "Devices drawn at random": row(random_device, repeats=4),
    "Parity scan of a GHZ tree of 32": row(parity_scan, 32, False),
    "Parity scan of a GHZ tree of 20, with the target": row(parity_scan, 20, True),
    "GHZ of 40 in planned bases": row(planned_ghz),
    **{f"Critical Ising, 20 qubits, {noise:.1%} noise": row(ising, noise) for noise in (0, 0.002, 0.005)},
    "Shuffled chain of 12": row(shuffled),
    "Random chain of 16, pure": row(random_chain, 16, 20_000, None, 0),
    "Random chain of 8, 3% noise": row(random_chain, 8, 5000, None, 0.03, miss=0.05, repeats=2),
    "Random chain of 24, 0.6% noise": row(random_chain, 24, 8000, None, 0.006, miss=0.06, repeats=2),
    "XXZ chain of 14 under white noise": row(weak_entanglement),
    "Small state of 3 qubits": row(random_chain, 3, 5400, "all", 0.03, miss=0.05, repeats=4),
    "Small state of 4 qubits": row(random_chain, 4, 16_200, "all", 0.03, repeats=4),
    "Small state of 3 qubits, uneven noise": row(uneven_state, 3, repeats=4),
    "Mixed: random MPDO of 8, SIC": row(mixed, lambda seed: states.random_mpdo(8, seed=seed), 3000, "sic", miss=0.3),
    "Mixed: thermal Ising chain of 10": row(
        mixed, lambda _: states.thermal_state(states.ising_hamiltonian(10), 1.0), 50_000, "pauli", miss=0.2
    ),
    **{f"Two photons, {kind}": row(photon_counts, kind, miss=0.25, repeats=4) for kind in photons.KINDS},
    **{
        f"Gate on {n} qubits, {'uneven' if is_uneven else 'brickwork'}": row(small_gate, n, is_uneven, miss=0.04)
        for n in (2, 3)
        for is_uneven in (False, True)
    },
    "Channel of 10 qubits, depth 2": row(layer, 10, 2, 1000, False),
    "Channel of 10 qubits, depth 2, with the target": row(layer, 10, 2, 1000, True),
    "Channel of 10 qubits, depth 4": row(layer, 10, 4, 1000, False),
    "Channel of 50 qubits, depth 2": row(layer, 50, 2, 2000, False),
}


def experiment(name, seed):
    if (folder := os.environ.get("SHOTS_DIR")) is None:
        return ROWS[name].make(seed)
    if not (path := Path(folder) / f"{name.replace('/', ' ')}-{seed}.pickle").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(tuple(ROWS[name].make(seed))))
    return Experiment(*pickle.loads(path.read_bytes()))


def run(job):
    name, seed = job
    data, truth, intended, has_target = experiment(name, seed)
    started = time.process_time()
    estimate = mq.reconstruct(data, seed=seed, progress=False, threads=1, target=intended if has_target else None)
    seconds = time.process_time() - started
    true = (mq.ProcessEstimate.from_channel if isinstance(data, mq.ProcessData) else mq.Estimate.from_state)(truth)
    if intended is None:
        error = estimate.distance(true, relative=True)
    else:
        error = estimate.fidelity(intended) - true.fidelity(intended)
    return name, str(seed), [round(error, 5), round(seconds, 2), devices.codes(estimate), estimate.model]


def summary(name, runs):
    """The rms error, its scatter, the misses without a warning, the mean seconds and the warnings."""
    errors, seconds, codes, _ = zip(*runs)
    misses = sum(abs(error) > ROWS[name].miss and not found for error, found in zip(errors, codes))
    return np.sqrt(np.mean(np.square(errors))), np.std(errors), misses, np.mean(seconds), warned(codes)


def compare(results, pinned, names):
    """Print both on the seeds that they share, and return whether every row holds."""
    rows = []
    for name in names:
        if seeds := [seed for seed in results.get(name, ()) if seed in pinned.get(name, ())]:
            old, new = (summary(name, [runs[name][seed] for seed in seeds]) for runs in (pinned, results))
            holds = new[0] <= old[0] + old[1] and new[2] <= old[2]
            errors = f"{old[0]:.4f} +- {old[1]:.4f}", f"{new[0]:.4f}", f"{old[2]} / {new[2]}"
            rows.append((name, len(seeds), *errors, f"{old[3]:.1f} / {new[3]:.1f}", f"{old[4]} / {new[4]}", holds))
    header = "Row", "Seeds", "Pinned rms", "Now", "Unwarned misses", "Seconds", "Warnings", "Holds"
    print_table(header, rows)
    return all(row[-1] for row in rows)


def save(results, path):
    """One line for each seed, so that a change is easy to read."""
    lines = {
        name: ",\n".join(f'  "{k}": {json.dumps(runs[k])}' for k in sorted(runs)) for name, runs in results.items()
    }
    path.write_text(
        "{\n" + ",\n".join(f" {json.dumps(name)}: {{\n{runs}\n }}" for name, runs in lines.items()) + "\n}\n"
    )


def main(path, *words):
    names = [name for name in ROWS if not words or any(word in name for word in words)]
    results = json.loads(path.read_text()) if path.exists() else {}
    jobs = [(name, SEED + k) for name in names for k in range(N_SEEDS * ROWS[name].repeats)]
    jobs = [job for job in jobs if str(job[1]) not in results.get(job[0], ())]
    os.environ["MPOQST_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(int(os.environ.get("JOBS", 0)) or None, logging.disable) as pool:
        for name, seed, result in pool.imap_unordered(run, jobs):
            results.setdefault(name, {})[seed] = result
            save(results, path)
    return compare(results, json.loads(PINNED.read_text()), names)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    sys.exit(0 if main(Path(sys.argv[1]), *sys.argv[2:]) else 1)
