"""Figure 1 of Tsai, Cheng and Li: four methods on single shots of random Pauli observables of a W state.

    python examples/paper_mirror_descent.py [--quick] [--out FOLDER] [--qubits 4] [--epochs 1]

The paper has 6 qubits and 200 epochs, which took its authors 20 hours for mirror descent alone.
"""

import numpy as np
from figures import command_line, panels, save, trace

import mpoqst as mq
from mpoqst.solvers import DenseMLE, FrankWolfe, MirrorDescent, QSoftBayes, RrhoR

options = command_line(__doc__, qubits=4, epochs=1)
n, epochs = (2, 1) if options.quick else (options.qubits, options.epochs)
state, n_shots = mq.states.w(n), 100 * 4**n
data = mq.simulate_expectations(state, n_shots, shots=1, seed=0).averaged()
optimum = mq.reconstruct(data, DenseMLE(tolerance=1e-8), seed=0, progress=False).history[-1].loss

single = {"batch_size": 1, "max_iterations": epochs * n_shots, "tolerance": 0}
methods = {
    "mirror descent": (MirrorDescent(**single), 1 / n_shots),
    "Q-Soft-Bayes": (QSoftBayes(**single), 1 / n_shots),
    "Frank-Wolfe": (FrankWolfe(max_iterations=200, tolerance=0), 1),
    "R rho R": (RrhoR(max_iterations=200, tolerance=0), 1),
}
axes = panels(
    *((f"W state, {n} qubits", x, y) for x in ("epochs", "seconds") for y in ("optimization error", "infidelity")),
    columns=2,
)
for label, (solver, epochs_each) in methods.items():
    seen = trace(data, solver, lambda estimate: (estimate.info["iterations"], 1 - estimate.fidelity(state)))[1:]
    passes, seconds = [epochs_each * (count - 1) for _, (count, _) in seen], [progress.seconds for progress, _ in seen]
    errors, infidelities = np.maximum([p.loss - optimum for p, _ in seen], 1e-9), [value for _, (_, value) in seen]
    for ax, x, y in zip(axes, (passes, passes, seconds, seconds), (errors, infidelities) * 2):
        ax.loglog(x, y, label=label)
    print(f"{label:15} error {errors[-1]:.1e}, fidelity {1 - infidelities[-1]:.3f}, {seconds[-1]:.1f} s")
save(axes, options.out / "mirror_descent_figure_1.png")
