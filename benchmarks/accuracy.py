"""How right the answers are, with default settings. Prints the tables of docs/validation.md.

[SEED=N] python benchmarks/accuracy.py [SECTION ...]
"""

import logging
import os
import runpy
from pathlib import Path

from harness import SEED, print_table, run_sections

import mpoqst as mq
from mpoqst import solvers, states


def row(task, estimate, result):
    return task, result, ", ".join(warning.code for warning in estimate.warnings) or "none"


def shots():
    def fit(task, state, count, method, target=None, **design):
        estimate = mq.reconstruct(mq.simulate_shots(state, count, seed=SEED, **design), method, seed=SEED)
        if target is not None:
            true = mq.Estimate.from_state(state).fidelity(target)
            return row(task, estimate, f"fidelity {estimate.fidelity(target):.3f} (true {true:.3f})")
        return row(task, estimate, f"error {estimate.distance(state, relative=True):.3f}")

    def rows():
        chain = states.random_mps(100, seed=SEED)
        cluster, mpdo = states.depolarize(states.cluster(20), 0.02), states.random_mpdo(8, seed=SEED)
        yield fit(
            "Random MPS, 100 qubits, 100,000 shots, `Likelihood(2, 1)`", chain, 100_000, solvers.Likelihood(2, 1), chain
        )
        yield fit(
            "2% noisy cluster, 20 qubits, 100,000 shots, `Likelihood(2, 4)`", cluster, 100_000, solvers.Likelihood(2, 4)
        )
        guess = mq.Estimate.from_state(states.depolarize(mpdo, 1))
        yield row(
            "Random MPDO, 8 qubits: the maximally mixed guess",
            guess,
            f"error {guess.distance(mpdo, relative=True):.3f}",
        )
        for solver in (solvers.PGD(4), solvers.PSGD(4)):
            yield fit(
                f"The same from 300,000 SIC shots, `{type(solver).__name__}(4)`", mpdo, 300_000, solver, povm="sic"
            )

    print_table(("Data and method", "Result", "Warnings"), rows())


def sources():
    def rows():
        ising = states.ising_ground_state(16)
        truncation = mq.to_coefficients(ising).round(16).distance(mq.to_coefficients(ising))
        for task, state, rank, budget, start in (
            ("GHZ, 64 qubits, phase 0.15, from the ideal state", states.ghz(64, 0.15), 4, 300_000, states.ghz(64)),
            ("GHZ, 32 qubits, unknown phase", states.ghz(32, 2.0), 4, 200_000, None),
            ("Random rank-4 state, 128 qubits", states.random_mps(128, seed=SEED), 4, 500_000, None),
            (f"Critical Ising, 16 qubits, rank 16 (TT-SVD gives {truncation:.4f})", ising, 16, 500_000, None),
        ):
            source = mq.simulate_source(state, budget)
            estimate = mq.reconstruct(source, solvers.ORGD(rank), init=start, seed=SEED)
            yield row(task, estimate, f"error {estimate.distance(state):.2g} from {source.spent:,} values")

    print_table(("ORGD on exact values", "Result", "Warnings"), rows())


def hardware():
    if "MPOQST_PUBLIC_DATA" not in os.environ:
        print("\nSet MPOQST_PUBLIC_DATA for the hardware table.")
        return
    example = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "ions10.py"))
    folder = Path(os.environ["MPOQST_PUBLIC_DATA"]) / "ions10"

    def rows():
        for ms in (0, 2, 5):
            data, target = example["read_shots"](folder, ms), example["intended_state"](folder, ms)
            estimate, published = mq.reconstruct(data, seed=SEED), example["published_purity"](folder, ms, 5)
            seconds = f"{estimate.info['seconds']:.0f}"
            fidelities = f"{estimate.fidelity(target):.3f}", mq.Shadows(data).fidelity(target)
            purities = f"{estimate.purity(range(5)):.3f}", mq.Shadows(data).purity(range(5))
            yield ms, estimate.model, *fidelities, *purities, "{:.3f} +- {:.3f}".format(*published), seconds

    print_table(
        ("ms", "Model chosen", "Fidelity", "By shadows", "Five-ion purity", "By shadows", "Published", "Seconds"),
        rows(),
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    run_sections([shots, sources, hardware])
