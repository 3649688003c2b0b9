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
    "mirror descent, default batch": (
        MirrorDescent(max_iterations=200, tolerance=0),
        MirrorDescent.batch_size / n_shots,
    ),
    "Q-Soft-Bayes": (QSoftBayes(**single), 1 / n_shots),
    "Frank-Wolfe": (FrankWolfe(max_iterations=200, tolerance=0), 1),
    "R rho R": (RrhoR(max_iterations=200, tolerance=0), 1),
}
axes = panels(
    *(
        (f"W state, {n} qubits", x, y)
        for x in ("epochs", "processor seconds")
        for y in ("optimization error", "infidelity")
    ),
    columns=2,
)
for label, (solver, epochs_each) in methods.items():
    seen = trace(data, solver, lambda estimate: (estimate.info["iterations"], 1 - estimate.fidelity(state)))[1:]
    counts, infidelities = np.transpose([sample.measured for sample in seen])
    passes, seconds = epochs_each * counts, [sample.seconds for sample in seen]
    errors = np.maximum([sample.loss - optimum for sample in seen], 1e-9)
    for ax, x, y in zip(axes, (passes, passes, seconds, seconds), (errors, infidelities) * 2):
        ax.loglog(x, y, label=label)
    print(f"{label:15} error {errors[-1]:.1e}, fidelity {1 - infidelities[-1]:.3f}, {seconds[-1]:.1f} s")
save(axes, options.out / "mirror_descent_figure_1.png")

ratio = 2**n * np.log(epochs * n_shots) / (epochs * n_shots)
print(f"Theorem 1 bounds the mean error of mirror descent by {2 * np.sqrt(ratio) + ratio:.1e}")

n, steps = (2, 200) if options.quick else (6, 2000)
data = mq.simulate_expectations(mq.states.w(n), 100 * 4**n, shots=1, seed=0).averaged()
for kind in (MirrorDescent, QSoftBayes):
    first, *_, last = trace(data, kind(batch_size=1, max_iterations=steps, tolerance=0), lambda estimate: None)
    print(f"{kind.__name__} at {n} qubits: {1000 * (last.seconds - first.seconds) / steps:.2f} ms for each iteration")
