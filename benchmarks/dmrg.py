"""Ground states from TeNPy's DMRG, fitted from no start, with and without their symmetry being told.

[SEED=N] [N_SEEDS=5] python benchmarks/dmrg.py [accuracy] [purity] [broken] [speed] [kernel] [figure]
"""

import functools
import logging
import os
import warnings
from pathlib import Path

import numpy as np
from harness import SEED, best_time, measure, on_all_cores, print_table, run_sections, timed_without_compiling, warned

import mpoqst as mq

N_SEEDS = int(os.environ.get("N_SEEDS", 5))
ISING, SPINS = "mps(real=True, symmetry='Z2', axis='x')", "mps(real=True, symmetry='U1')"
# The state, its sites, the shots and the measurement.
CASES = {
    "Critical Ising": ("ising", 32, 30_000, "pauli"),
    "Heisenberg, 16": ("heisenberg", 16, 30_000, "pauli"),
    "Heisenberg, 32": ("heisenberg", 32, 30_000, "pauli"),
    "AKLT": ("aklt", 32, 20_000, "sic"),
    "Spin-1 Heisenberg": ("spin 1", 16, 30_000, "sic"),
    "Heisenberg, 64": ("heisenberg", 64, 300_000, "pauli"),
}
SMALL = [("ising", 20), ("heisenberg", 16), ("xxz", 20), ("j1j2", 16)]


@functools.cache
def truth(name, n, stray_field=0.0):
    """At bond 64. It is kept in build/, since each fit runs in a process of its own."""
    if name == "aklt":
        return mq.Estimate.from_state(mq.states.aklt(n))
    if not (path := Path(__file__).parent.parent / "build" / f"{name}-{n}-{stray_field}.h5").exists():
        path.parent.mkdir(exist_ok=True)
        mq.Estimate.from_state(ground_state(name, n, stray_field)).save(path)
    return mq.load(path)


def ground_state(name, n, stray_field):
    import tenpy

    warnings.simplefilter("ignore")
    chain = {"L": n, "bc_MPS": "finite", "S": 1 if name == "spin 1" else 0.5}
    couplings = {"Jx": 1, "Jy": 1, "Jz": 0.5 if name == "xxz" else 1, "conserve": "Sz"}
    if name == "ising":  # -ZZ - X in Pauli matrices
        couplings = {"Jx": 0, "Jy": 0, "Jz": -4, "hx": 2, "hz": 2 * stray_field, "conserve": None}
    if name == "j1j2":
        model = tenpy.SpinChainNNN2(chain | couplings | dict.fromkeys(("Jxp", "Jyp", "Jzp"), 0.4))
    else:
        model = tenpy.SpinChain(chain | couplings)
    start = [np.ones(2) / np.sqrt(2)] * n if name == "ising" else ["up", "down"] * (n // 2)
    state = tenpy.MPS.from_product_state(model.lat.mps_sites(), start)
    tenpy.algorithms.dmrg.run(state, model, {"trunc_params": {"chi_max": 64, "svd_min": 1e-7}, "mixer": True})
    return state


def shots_of(name, n, shots, povm, seed, noise=0.0, stray_field=0.0):
    """Depolarizing noise on each site replaces its outcome by a random one."""
    data, rng = mq.simulate_shots(truth(name, n, stray_field), shots, povm, seed), np.random.default_rng([seed, 1])
    if not noise:
        return data
    labels, k = data.labels.repeat(data.counts.astype(int), axis=0), data.povm.n_outcomes
    errors = labels // k * k + rng.integers(k, size=labels.shape)
    return mq.ShotData(data.povm, np.where(rng.random(labels.shape) < noise, errors, labels))


def told(name):
    return ISING if name == "ising" else SPINS


def fit(case, family, seed):
    logging.disable()
    data = shots_of(*case, seed)
    seconds, estimate = timed_without_compiling(lambda: mq.reconstruct(data, family=family, seed=seed))
    count = next(each.n_parameters for each in estimate.models if each.chosen)
    codes = [warning.code for warning in estimate.warnings]
    return {"loss": 1 - estimate.fidelity(truth(*case[:2])), "count": count, "seconds": seconds, "codes": codes}


def accuracy():
    def row(label, case):
        truth(*case[:2])
        cells = []
        for family in (told(case[0]), None):
            runs = on_all_cores(functools.partial(fit, case, family), N_SEEDS)
            loss, count, seconds = (np.median([run[key] for run in runs]) for key in ("loss", "count", "seconds"))
            cells.append(
                (f"{loss:.4f}", f"{count / (2 * case[2]):.4f}", f"{seconds:.1f}", warned([r["codes"] for r in runs]))
            )
        return label, f"{case[2]:,}", *cells[0], *cells[1]

    columns = "1 - F", "P / 2N", "Seconds", "Warnings"
    header = "State", "Shots", *(f"{side}: {column}" for side in ("Told", "Default") for column in columns)
    print_table(header, (row(*each) for each in CASES.items()))


def default_model(name, n, noise, stray_field, seed):
    estimate = mq.reconstruct(shots_of(name, n, 30_000, "pauli", seed, noise, stray_field), seed=seed)
    return estimate.model, estimate.purity() > 1 - 1e-9, estimate.fidelity(truth(name, n, stray_field))


def purity():
    """How often the default call returns a pure state."""

    def n_pure(name, n, noise):
        truth(name, n, 0.0)
        return sum(run[1] for run in on_all_cores(functools.partial(default_model, name, n, noise, 0.0), N_SEEDS))

    rows = ((name, n, *(f"{n_pure(name, n, noise)} of {N_SEEDS}" for noise in (0, 0.01))) for name, n in SMALL)
    print_table(("State", "Sites", "Pure", "With 1% depolarizing noise"), rows)


def broken():
    """The critical Ising chain of 20 in a longitudinal field."""

    def row(field):
        distance = 1 - truth("ising", 20, field).fidelity(truth("ising", 20, 0.0))
        runs = on_all_cores(functools.partial(default_model, "ising", 20, 0, field), N_SEEDS)
        imposed, loss = sum("Z2" in run[0] for run in runs), 1 - np.median([run[2] for run in runs])
        return field, f"{distance:.4f}", f"{imposed} of {N_SEEDS}", f"{loss:.4f}"

    print_table(
        ("Field", "1 - F with the symmetric state", "Z2 imposed", "1 - F"), map(row, (0.0, 0.0003, 0.001, 0.003))
    )


def speed():
    """On all cores, each in a fresh process."""

    def row(label, family):
        truth(*CASES[label][:2])
        run = measure(fit, CASES[label], family, SEED)
        return label, family or "default", f"{run['seconds']:.1f}", f"{run['megabytes']:.0f}", f"{run['loss']:.4f}"

    rows = (row(label, family) for label in ("Heisenberg, 32", "Heisenberg, 64") for family in (SPINS, None))
    print_table(("State", "Family", "Seconds", "MB", "1 - F"), rows)


def kernel():
    """One gradient of a fitted real U(1) chain on one thread, and of the same cores as a free chain."""
    from mpoqst._support.threads import using_threads
    from mpoqst.families.bonds import pruned
    from mpoqst.measurements.maps.outcomes import Outcomes
    from mpoqst.models.symmetric import projected
    from mpoqst.models.symmetry import Symmetry

    whole = projected(truth("heisenberg", 64)._state, Symmetry(True, "U1"))[0]

    def row(povm, as_from_shots):
        outcomes = Outcomes.of(shots_of("heisenberg", 64, 30_000, povm, SEED)).in_single_precision
        model = pruned(whole, 2 * as_from_shots, whole.ranks)
        with using_threads(1):
            ours, free = (best_time(functools.partial(outcomes.log_likelihood, m))[0] for m in (model, model.freed()))
        return povm, model.bond, f"{1e3 * ours:.0f}", f"{1e3 * free:.0f}", f"{free / ours:.1f}"

    rows = (row(povm, shots) for povm in ("pauli", "haar") for shots in (3e4, 3e5, 3e6))
    print_table(("Bases", "Largest bond", "Symmetric, ms", "Free, ms", "Ratio"), rows)


def figure():
    """The plot of the README."""
    states = {"Critical Ising, 32 sites": truth("ising", 32), "Heisenberg, 32 sites": truth("heisenberg", 32)}
    methods = {"No symmetry": "mps", "Default call": "auto"}
    study = mq.benchmark(
        states, [10_000, 30_000, 100_000], seeds=range(SEED, SEED + 2), methods=methods, executor=pool()
    )
    print(study)
    study.plot(Path(__file__).parent.parent / "docs" / "figures" / "dmrg.png")


def pool():
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))


if __name__ == "__main__":
    import dmrg  # `measure` finds a function by the name of its module

    run_sections([dmrg.accuracy, dmrg.purity, dmrg.broken, dmrg.speed, dmrg.kernel, dmrg.figure])
