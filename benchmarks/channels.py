"""Process tomography with default settings and no target. Errors are relative Frobenius errors of the Choi state.

[SEED=N] [N_SEEDS=5] python benchmarks/channels.py [SECTION ...]
"""

import functools
import logging
import os
import time
from pathlib import Path

import numpy as np
import scipy.linalg
from harness import SEED, on_all_cores, print_table, run_sections, span, timed, warned

import mpoqst as mq
from mpoqst import states
from mpoqst.measurements.process import QISKIT_INPUTS

N_SEEDS = int(os.environ.get("N_SEEDS", 5))
PUBLIC_DATA = os.environ.get("MPOQST_PUBLIC_DATA")


def hardware_layers(layers):
    """The data of Wold et al., its calibration, the authors' map and the intended one."""
    file, bits = np.load(Path(PUBLIC_DATA) / "process4" / f"layers_{layers}.npz"), np.indices((2,) * 4).reshape(4, -1).T

    def shots(inputs, bases, counts):
        return mq.ProcessData.from_pauli(
            inputs.repeat(16), bases.repeat(16), np.tile(bits, (len(inputs), 1)), counts.ravel()
        )

    idle = shots(
        file["calibration_inputs"], np.full(len(file["calibration_inputs"]), "ZZZZ"), file["calibration_counts"]
    )
    weights, vectors = np.linalg.eigh(
        file["authors_superoperator"].astype(complex).reshape((16,) * 4).swapaxes(1, 2).reshape(256, 256)
    )
    authors = mq.ProcessEstimate.from_channel((vectors * np.sqrt(weights.clip(min=0))).T.reshape(-1, 16, 16))
    return shots(file["inputs"], file["bases"], file["counts"]), idle, authors, file["intended_kraus"]


def public_data():
    if not PUBLIC_DATA:
        return print("\nSet MPOQST_PUBLIC_DATA for the tables on public data.")

    def rows():
        for layers in (5, 20):
            data, idle, authors, intended = hardware_layers(layers)
            for name, each in (("yes", data.with_calibration(idle)), ("no", data)):
                started, estimate = time.process_time(), mq.reconstruct(each, seed=SEED, progress=False, threads=1)
                seconds, error = time.process_time() - started, estimate.distance(authors, relative=True)
                fidelities = (f"{channel.fidelity(intended):.3f}" for channel in (estimate, authors))
                yield (
                    layers,
                    name,
                    estimate.model,
                    f"{error:.3f}",
                    *fidelities,
                    warned([[w.code for w in estimate.warnings]]),
                    f"{seconds:.0f}",
                )

    header = "Layers", "Calibrated", "Model chosen", "From the authors' map", "Fidelity", "Theirs", "Warnings"
    print_table((*header, "Seconds on one core"), rows())
    path = Path(PUBLIC_DATA) / "process_circuit4" / "qpt_circuit_noisy.h5"
    data, truth = mq.read(path), mq.io.read_channel(path)
    fits = {method: mq.reconstruct(data, method, seed=SEED, progress=False) for method in ("auto", "processmle")}
    print_table(
        ("Method", "Model", "Error"),
        ((name, fit.model, f"{fit.distance(truth, relative=True):.3f}") for name, fit in fits.items()),
    )


def uneven_gate(n, seed):
    """A random gate under decay about another axis on each qubit, a rotation, and a weak random channel: full rank."""
    rng, dim = np.random.default_rng(seed), 2**n

    def unitary(size):
        return np.linalg.qr(rng.standard_normal((size, size)) + 1j * rng.standard_normal((size, size)))[0]

    kraus = [target := unitary(dim)]
    for site in range(n):
        axis, p, angle = unitary(2), rng.uniform(0.005, 0.05), rng.normal(0, 0.05)
        errors = (
            np.diag([1, np.sqrt(1 - p)]) @ scipy.linalg.expm(1j * angle * np.eye(2)[::-1]),
            np.sqrt(p) * np.eye(2, k=1),
        )
        wide = [
            np.kron(np.kron(np.eye(2**site), axis @ e @ axis.conj().T), np.eye(dim // 2 ** (site + 1))) for e in errors
        ]
        kraus = [error @ k for error in wide for k in kraus]
    spread = unitary(dim**3)[:, :dim].reshape(-1, dim, dim)
    return np.concatenate([np.sqrt(0.99) * np.array(kraus), np.sqrt(0.01) * spread]), target


def constrained_fit(data):
    """qiskit-experiments' least squares with cvxpy, completely positive and trace preserving, with its defaults."""
    from qiskit.quantum_info import Choi
    from qiskit_experiments.library.tomography import basis, fitters

    settings = {setting: row for row, setting in enumerate(sorted(set(zip(data.inputs, data.bases))))}
    counts = np.zeros((1, len(settings), 2**data.n_sites), int)
    places = (
        [settings[setting] for setting in zip(data.inputs, data.bases)],
        data.outcomes @ 2 ** np.arange(data.n_sites),
    )
    np.add.at(counts[0], places, data.counts.astype(int))
    inputs, bases = (
        np.array([[*map(letters.index, pair[k])] for pair in settings])
        for k, letters in enumerate((QISKIT_INPUTS, "ZXY"))
    )
    arguments = (
        counts,
        counts.sum(axis=(0, 2)),
        bases,
        inputs,
        basis.PauliMeasurementBasis(),
        basis.PauliPreparationBasis(),
    )
    return timed(lambda: Choi(fitters.cvxpy_gaussian_lstsq(*arguments, psd=True, trace_preserving=True)[0]))


def beside_qiskit():
    def rows():
        kinds = {"brickwork": lambda n, seed: states.noisy_circuit_channel(n, 2, seed=seed), "uneven": uneven_gate}
        for n, n_seeds in ((2, N_SEEDS), (3, 1)):
            for name, make in kinds.items():
                runs = []
                for seed in range(SEED, SEED + n_seeds):
                    truth = mq.ProcessEstimate.from_channel(make(n, seed)[0])
                    data, true = (
                        mq.simulate_process(truth, None, 1000, seed, inputs=QISKIT_INPUTS),
                        truth.to_qiskit().data,
                    )
                    fit = functools.partial(mq.reconstruct, data, seed=seed, progress=False)
                    (their_seconds, theirs), _, (seconds, ours) = constrained_fit(data), fit(), timed(fit)
                    errors = (
                        np.linalg.norm(choi.data - true) / np.linalg.norm(true) for choi in (ours.to_qiskit(), theirs)
                    )
                    runs.append((*errors, seconds, their_seconds))
                ours, theirs, seconds, their_seconds = np.array(runs).T
                yield (
                    n,
                    name,
                    span(ours, ".4f"),
                    span(theirs, ".4f"),
                    f"{seconds.mean():.2f}",
                    f"{their_seconds.sum() / seconds.sum():.0f}",
                )

    print_table(("Qubits", "Gate", "Our error", "Theirs", "Our seconds", "Times faster"), rows())


def run_interval(name, shots, seed):
    channel, target = (
        uneven_gate(2, seed) if name == "uneven" else states.noisy_circuit_channel(2, 1, gate_error=0.02, seed=seed)
    )
    data, true = (
        mq.simulate_process(channel, None, shots, seed, inputs=QISKIT_INPUTS),
        mq.ProcessEstimate.from_channel(channel),
    )
    errors = mq.bootstrap(estimate := mq.reconstruct(data, seed=seed, progress=False), data, seed=seed)
    interval = errors.interval(lambda each: each.average_gate_fidelity(target))
    miss = interval.plug_in - (fidelity := true.average_gate_fidelity(target))
    return interval.low <= fidelity <= interval.high, interval.high - interval.low, miss, bool(estimate.warnings)


def intervals():
    def rows():
        for name, shots in (("brickwork", 1000), ("uneven", 1000)):
            holds, widths, misses, warns = np.array(
                on_all_cores(functools.partial(run_interval, name, shots), 20 * N_SEEDS)
            ).T
            error = f"{misses.mean():+.4f} +- {misses.std():.4f}"
            yield (
                name,
                shots,
                f"{holds.sum():.0f} of {len(holds)}",
                f"{np.median(widths):.4f}",
                error,
                f"{warns.sum():.0f}",
            )

    print_table(("Gate", "Shots", "95% interval holds", "Median width", "Uncorrected error", "Runs that warn"), rows())


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    run_sections([public_data, intervals, beside_qiskit])
