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
        (f"{n} qubits, 20% of the strings, step 0.001", "iteration", "Frobenius error"),
        (f"{n} qubits, 20% of the strings, step 0.02", "iteration", "Frobenius error"),
        (f"{n} qubits, our defaults, median of 5", "share of the strings", "infidelity"),
    )
    state = states(n)["Random"]
    data = measured(state, n, 0.2)
    settings = zip(axes, (1e-3, 0.02), (5e-4, 1e-5))  # the paper's step and stopping rule, and then ours
    for (ax, step, stop), momentum in itertools.product(settings, (0, 1 / 8, 1 / 4, 1 / 3, 3 / 4)):
        solver = MiFGD(momentum=momentum, restart=False, start="random", step=step, tolerance=stop, max_iterations=1000)
        errors = [sample.measured for sample in trace(data, solver, lambda estimate: estimate.distance(state))]
        ax.plot(errors, label=f"momentum {momentum:.3g}")
        print(f"step {step}, momentum {momentum:.3g}: {len(errors) - 1} iterations, error {errors[-1]:.3f}")
    fractions = (0.05, 0.1, 0.15, 0.2, 0.4, 0.6)
    for name, state in states(n).items():
        fits = [
            [mq.reconstruct(measured(state, n, f, seed), "mifgd", seed=seed) for seed in range(5)] for f in fractions
        ]
        infidelities = np.median([[1 - fit.fidelity(state) for fit in row] for row in fits], axis=1)
        axes[2].plot(fractions, infidelities, "o-", label=name)
        print(f"{name}: fidelity {np.round(1 - infidelities, 4)}")
    save(axes, options.out / "mifgd_sweeps.png")


def table_3(sizes):
    print("\n| State | Fidelity |\n|---|---|")
    for n, name in itertools.product(sizes, ("GHZ", "Hadamard", "Random")):
        state = states(n)[name]
        estimate = mq.reconstruct(measured(state, n, 1.0), "mifgd", seed=0, progress=False)
        print(f"| {name}({n}) | {estimate.fidelity(state):.4f} |")


sweeps(4 if options.quick else 8)
table_3([4] if options.quick else [7, 8])
