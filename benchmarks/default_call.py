"""The call that people use, `reconstruct(data)`, timed whole with its checks.

[SEED=N] [SHOTS_DIR=folder] python benchmarks/default_call.py [SECTION ...]

Times are also given in U, the time of one product of two 2,000 x 2,000 float64 matrices on all cores, measured just
before. Each fit runs in a fresh process that reads its shots from a file, so the peak memory is that of the fit, its
data and its imports. SHOTS_DIR keeps those files for the next run.
"""

import compileall
import functools
import logging
import os
import sys
import tempfile
from pathlib import Path
from subprocess import run

import devices
import jax_lpdo
import numpy as np
import ours
from harness import SEED, measure, print_table, run_sections, timed, unit_seconds
from numpy.linalg import norm
from problems import Brickwork, held_out_loss, noisy_chain

import mpoqst as mq
from mpoqst.estimate.profiles import local_tensors

SCRATCH = tempfile.TemporaryDirectory()
SHOTS_DIR = Path(os.environ.get("SHOTS_DIR", SCRATCH.name))
ESTIMATE = str(Path(SCRATCH.name) / "estimate.h5")
HEADER = ("Work", "Seconds", "U", "MB", "Quality", "Status and warnings")

SHALLOW, DEEP = Brickwork(20, 2, 500, 100), Brickwork(20, 4, 1000, 100)
MILLION_SHOTS, THOUSAND_QUBITS = Brickwork(96, 2, 1024, 1024, "haar"), Brickwork(1000, 2, 1000, 100)


def shots_file(name, simulate):
    SHOTS_DIR.mkdir(parents=True, exist_ok=True)
    if not (path := SHOTS_DIR / f"{name}-{SEED}.h5").exists():
        mq.write(simulate(), path)
    return str(path)


def file_of(case):
    return shots_file("-".join(map(str, case)), case.shots)


def fitted(path, method="auto", repeats=1, time_limit=None):
    """The measurements of a fit in a fresh process, and its estimate."""
    unit = unit_seconds()
    result = measure(ours.fit_file, path, ESTIMATE, method, repeats, time_limit)
    return {**result, "units": result["seconds"] / unit}, mq.load(ESTIMATE)


def row(work, result, estimate, quality):
    account = ", ".join([str(estimate.status), *(warning.code for warning in estimate.warnings)])
    return work, f"{result['seconds']:.1f}", f"{result['units']:.0f}", f"{result['megabytes']:,.0f}", quality, account


def fidelity_error(estimate, case):
    state, target = case.device()
    true = mq.Estimate.from_state(state).fidelity(target)
    return f"dF {estimate.fidelity(target) - true:+.3f} of {true:.3f}"


def local_error(estimate, case, width=10):
    """The largest relative error among the reduced states of all blocks of neighbouring qubits."""
    blocks = [range(first, first + width) for first in range(case.n_sites - width + 1)]
    states = estimate._state, mq.Estimate.from_state(case.device().state)._state
    if estimate.order is not None:
        states = states[0].permuted(np.argsort(estimate.order).tolist()), states[1]
    pairs = zip(*(local_tensors(state, blocks) for state in states))
    return f"error at most {max(norm(found - true) / norm(true) for found, true in pairs):.3f} on {width} qubits"


def brickwork_row(case, quality=fidelity_error, repeats=1):
    result, estimate = fitted(file_of(case), repeats=repeats)
    return row(case.description, result, estimate, quality(estimate, case))


def twenty_qubits():
    print_table(HEADER, (brickwork_row(case, repeats=repeats) for case, repeats in ((SHALLOW, 2), (DEEP, 1))))


def million_shots():
    print_table(HEADER, [brickwork_row(MILLION_SHOTS)])


def thousand_qubits():
    print_table(HEADER, [brickwork_row(THOUSAND_QUBITS, local_error)])


def dense(n_sites=9):
    state, simulate = noisy_chain(n_sites, 50)
    result, estimate = fitted(shots_file(f"complete-{n_sites}", simulate), "densemle")
    quality = f"error {estimate.distance(state):.4f}, gap {estimate.info['gap']:.0e}"
    print_table(HEADER, [row(f"`DenseMLE()`, {n_sites} qubits, all bases x 50, 1% noise", result, estimate, quality)])


def scaling(case=SHALLOW):
    def rows():
        base = fitted(file_of(case), repeats=2)[0]
        for name, larger in (
            ("the sites", case._replace(n_sites=10 * case.n_sites)),
            ("the settings", case._replace(n_settings=10 * case.n_settings)),
            ("the shots in each setting", case._replace(n_shots=10 * case.n_shots)),
        ):
            result, estimate = fitted(file_of(larger))
            ratios = (f"{result[key] / base[key]:.1f}" for key in ("seconds", "megabytes"))
            yield name, *ratios, fidelity_error(estimate, larger), estimate.status

    print_table((f"{case.description}: ten times", "Times the time", "Times the memory", "Quality", "Status"), rows())


def error_bar():
    def cells(work, path, device):
        mq.Estimate.from_state(device.target).save(ESTIMATE)
        result, true = measure(ours.fit_and_error_bar, path, ESTIMATE), mq.Estimate.from_state(device.state)
        fit, bar = result["fit"], result["error_bar"]
        quality = f"{true.fidelity(device.target):.4f}", result["quality"]
        return work, f"{fit:.1f} s", f"{bar:.1f} s", f"{bar / fit:.2f}", *quality

    def rows():
        for case in (SHALLOW, DEEP, MILLION_SHOTS, THOUSAND_QUBITS):
            yield cells(case.description, file_of(case), case.device())
        for name in ("Ring of 20", "4 x 4 grid", "Heisenberg, 24 qubits"):
            make, n_settings, shots, _ = devices.CASES[name]
            simulate = functools.partial(devices.in_random_bases, device := make(SEED), n_settings, shots, SEED)
            yield cells(name, shots_file(name, simulate), device)

    print_table(("Work", "Fit", "`bootstrap(...).interval(fidelity)`", "Ratio", "True F", "Result"), rows())


def time_limit(cases=((DEEP, 3.0), (MILLION_SHOTS, 10.0))):
    def rows():
        for case, limit in cases:
            result, estimate = fitted(file_of(case), time_limit=limit)
            times = f"{limit:g} s", f"{result['seconds']:.2f} s", f"{result['seconds'] / limit - 1:+.0%}"
            yield case.description, *times, fidelity_error(estimate, case), estimate.status

    print_table(("Work", "`time_limit`", "Returned after", "Overshoot", "Quality", "Status"), rows())


def first_fit(case=SHALLOW):
    """The whole command, from the start of Python, with an empty cache of kernels and then with a full one."""
    mq.write(mq.read(file_of(case)), table := Path(SCRATCH.name) / "shots.csv")
    compileall.compile_dir(Path(mq.__file__).parent, quiet=1)  # as an installation does
    command = [sys.executable, "-m", "mpoqst", "fit", table, "--seed", str(SEED)]
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": {**os.environ, "NUMBA_CACHE_DIR": cache}, "cwd": cache, "capture_output": True}
        times = [f"{timed(lambda: run(command, check=True, **options))[0]:.1f} s" for _ in range(2)]
    header = "`mpoqst fit`", "First, with compilation", "Second", "U"
    print_table(header, [(case.description, *times, f"{unit_seconds():.2f} s")])


def beside_jax(case=SHALLOW):
    """Both fit the same shots and are scored on ten times as many new settings, in nats per shot above the truth."""
    held_path = file_of(held_case := case._replace(n_settings=10 * case.n_settings, draw=1))
    held, (state, target) = mq.read(held_path), held_case.device()
    truth = mq.Estimate.from_state(state)
    result, estimate = fitted(file_of(case), repeats=2)
    floor, goal = (held_out_loss(found.coefficients, held) for found in (truth, estimate))

    def cells(name, result, estimate, ending):
        excess = held_out_loss(estimate.coefficients, held) - floor
        error = estimate.fidelity(target) - truth.fidelity(target)
        return name, f"{result['seconds']:.1f}", f"{result['megabytes']:,.0f}", f"{excess:.4f}", f"{error:+.3f}", ending

    def rows():
        yield cells(f"`reconstruct(data)`: {estimate.model}", result, estimate, estimate.status)
        for sizes in jax_lpdo.SIZES:
            peer = measure(jax_lpdo.fit, file_of(case), held_path, ESTIMATE, *sizes, goal)
            yield cells("JAX, LPDO of bond {} and Kraus {}".format(*sizes), peer, mq.load(ESTIMATE), peer["ending"])

    print_table((case.description, "Seconds", "MB", "Held-out loss above the truth", "dF", "Ending"), rows())


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sizes = [twenty_qubits, million_shots, thousand_qubits, dense]
    run_sections([*sizes, scaling, error_bar, time_limit, first_fit, beside_jax])
