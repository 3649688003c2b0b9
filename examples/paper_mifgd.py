"""The momentum and measurement-fraction sweeps of Kim et al., and their Table 3.

python examples/paper_mifgd.py [--quick] [--out FOLDER]
"""

import itertools

import numpy as np
from figures import command_line, panels, save, trace

import mpoqst as mq
from mpoqst.solvers import MiFGD

options = command_line(__doc__)
SHOTS = 2048


def states(n):
    circuit = mq.states.random_circuit(n, depth=n, seed=0)
    return {"GHZ": mq.states.ghz(n), "Hadamard": mq.states.hadamard(n), "Random": circuit}


def measured(state, n, fraction, seed=0):
    """A fraction of all Pauli strings, drawn without replacement."""
    chosen = np.random.default_rng(seed).choice(4**n, round(fraction * 4**n), replace=False)
    return mq.simulate_expectations(state, np.column_stack(np.unravel_index(chosen, (4,) * n)), SHOTS, seed)


def sweeps(n):
    axes = panels(
        (f"{n} qubits, 20% of the strings", "iteration", "Frobenius error"),
        (f"{n} qubits, median of 5", "share of the strings", "infidelity"),
    )
    state = states(n)["Random"]
    for momentum in (0, 1 / 8, 1 / 4, 1 / 3, 3 / 4):
        solver = MiFGD(momentum=momentum, restart=False, start="random", step=0.02)
        errors = [
            error for _, error in trace(measured(state, n, 0.2), solver, lambda estimate: estimate.distance(state))
        ]
        axes[0].plot(errors, label=f"momentum {momentum:.3g}")
        print(f"momentum {momentum:.3g}: {len(errors)} iterations, error {errors[-1]:.3f}")
    fractions = (0.05, 0.1, 0.15, 0.2, 0.4, 0.6)
    for name, state in states(n).items():
        fits = [
            [mq.reconstruct(measured(state, n, f, seed), "mifgd", seed=seed) for seed in range(5)] for f in fractions
        ]
        infidelities = np.median([[1 - fit.fidelity(state) for fit in row] for row in fits], axis=1)
        axes[1].plot(fractions, infidelities, "o-", label=name)
        print(f"{name}: fidelity {np.round(1 - infidelities, 4)}")
    save(axes, options.out / "mifgd_sweeps.png")


def table_3(sizes):
    print("\n| State | Fidelity | Seconds |\n|---|---|---|")
    for n, name in itertools.product(sizes, ("GHZ", "Hadamard", "Random")):
        state = states(n)[name]
        estimate = mq.reconstruct(measured(state, n, 1.0), "mifgd", seed=0, progress=False)
        print(f"| {name}({n}) | {estimate.fidelity(state):.4f} | {estimate.info['seconds']:.2f} |")


sweeps(4 if options.quick else 8)
table_3([4] if options.quick else [7, 8])
