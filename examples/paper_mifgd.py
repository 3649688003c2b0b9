"""The momentum and measurement-fraction sweeps of Kim et al., and their Table 3.

python examples/paper_mifgd.py [--quick] [--out FOLDER]
"""

import numpy as np
from figures import command_line, panels, save, trace

import mpoqst as mq
from mpoqst.solvers import MiFGD

options = command_line(__doc__)
SHOTS = 2048
BETA = 0.50922  # what the authors' code adds to the count of every outcome


def states(n):
    circuit = mq.states.random_circuit(n, depth=n, seed=0)
    return {"GHZ": mq.states.ghz(n), "Hadamard": mq.states.hadamard(n), "Random": circuit}


def measured(state, n, fraction, seed=0, beta=BETA):
    """A fraction of all Pauli strings, drawn without replacement. Hedging shrinks every value but the identity's."""
    chosen = np.random.default_rng(seed).choice(4**n, round(fraction * 4**n), replace=False)
    data = mq.simulate_expectations(state, np.column_stack(np.unravel_index(chosen, (4,) * n)), SHOTS, seed)
    shrunk = np.where(data.indices.any(axis=1), data.values * SHOTS / (SHOTS + beta * 2**n), 1)
    return mq.ExpectationData(data.indices, shrunk, shots=SHOTS)


def paper_solver(data, momentum=3 / 4, tolerance=5e-4):
    """The step 0.001 belongs to a sensing map that lacks our factor D / m."""
    step = 1e-3 * len(data) / 2**data.n_sites
    return MiFGD(momentum=momentum, restart=False, start="random", step=step, tolerance=tolerance, max_iterations=1000)


def paper_fit(data, seed, **settings):
    return mq.reconstruct(data, paper_solver(data, **settings), seed=seed, progress=False, diagnostics=False)


def sweeps(n, fractions, seeds):
    axes = panels(
        (f"random circuit, {n} qubits, 20% of the strings", "iteration", "Frobenius error"),
        (f"{n} qubits, momentum 3/4, median of {len(seeds)}", "share of the strings", "infidelity"),
    )
    state = states(n)["Random"]
    data, error = measured(state, n, 0.2), mq.Estimate.from_state(state).distance
    for momentum in (0, 3 / 4) if options.quick else (0, 1 / 8, 1 / 4, 1 / 3, 3 / 4):
        errors = [sample.measured for sample in trace(data, paper_solver(data, momentum), error)]
        axes[0].plot(errors, label=f"momentum {momentum:.3g}")
        print(f"momentum {momentum:.3g}: {len(errors) - 1} iterations, fidelity {1 - errors[-1] ** 2 / 2:.4f}")
    for name, state in states(n).items():
        fits = [[paper_fit(measured(state, n, fraction, seed), seed) for seed in seeds] for fraction in fractions]
        infidelities = np.median([[1 - fit.fidelity(state) for fit in row] for row in fits], axis=1)
        axes[1].plot(fractions, infidelities, "o-", label=name)
        print(f"{name}: fidelity {np.round(1 - infidelities, 4)}")
    save(axes, options.out / "mifgd_sweeps.png")


def table_3(sizes):
    """The paper's fidelity is that of U U^dagger as it stands, whose trace the hedging lowers."""
    print("\n| State | As in the paper | At unit trace | Our defaults, not hedged |\n|---|---|---|---|")
    for n in sizes:
        for name, state in states(n).items():
            fit = paper_fit(measured(state, n, 1.0), 0, tolerance=0)  # ours would stop where the loss turns
            ours = mq.reconstruct(measured(state, n, 1.0, beta=0), "mifgd", seed=0, progress=False).fidelity(state)
            fidelity = fit.fidelity(state)
            print(f"| {name}({n}) | {fit.info['trace'] * fidelity:.6f} | {fidelity:.4f} | {ours:.4f} |")


if options.quick:
    sweeps(4, (0.2, 0.6), [0])
else:
    sweeps(8, (0.05, 0.1, 0.15, 0.2, 0.4, 0.6), range(5))
table_3([4] if options.quick else [7, 8])
