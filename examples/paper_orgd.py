"""Figures 3 to 5 of Cai, Li, Zhang and Zhang, and how adaptive sampling scales beyond them.

python examples/paper_orgd.py [--quick] [--out FOLDER] [--figure 3]

Dashed lines have the step and batch that the paper's text gives, and solid ones have ours. Figure 6 is the scaling.
"""

from dataclasses import replace

import numpy as np
from figures import command_line, error_from, panels, perturbed, save, trace

import mpoqst as mq
from mpoqst.solvers import ORGD, RGD, RSGD

options = command_line(__doc__, figure=None)
QUICK = options.quick


def paper_state(n, bond_dim=2, seed=0):
    return mq.states.random_mps(n, bond_dim, distribution="uniform", seed=seed)


def paper_solver(rank, batch_size, alpha, **settings):
    return ORGD(rank, sampling="uniform", batch_size=batch_size, alpha=alpha, **settings)


def trace_online(state, solver, n_values, shots=None, samples=20, **keywords):
    """A fit that draws this many strings, some of which may repeat."""
    source, every = mq.simulate_source(state, n_values, shots, seed=0), 1
    if solver.alpha is not None:
        solver = replace(solver, max_iterations=n_values // solver.batch_size)
        every = max(1, solver.max_iterations // samples)
    return trace(source, solver, error_from(state), every=every, **keywords)


def draw(ax, seen, label, x="values", style="-"):
    ax.plot([getattr(sample, x) for sample in seen], [sample.measured for sample in seen], style, label=label)
    first, last = seen[0], seen[-1]
    print(f"{ax.get_title()}; {label}: {first.measured:.3g} to {last.measured:.3g} at {getattr(last, x):,} {x}")


def figure_3():
    """Exact values from the paper's warm start."""
    cases = (
        [("random", 6, 4), ("random", 8, 4), ("Ising", 6, 4)]
        if QUICK
        else [("random", 16, 4), ("random", 32, 4), ("Ising", 16, 16)]
    )
    titles = [(f"{kind}, {n} qubits, rank {rank}", "values", "relative error") for kind, n, rank in cases]
    axes = panels(*titles, ("from delta = 0.7 to an error of 0.3", "qubits", "strings drawn"), columns=2)
    steps = ((20, 4e-3, "--"), (100, 0.1, "-"))
    for ax, (kind, n, rank) in zip(axes, cases):
        state = paper_state(n) if kind == "random" else mq.states.ising_ground_state(n, bond_dim=rank)
        start, budget = perturbed(state, 0.1, rank), 4000 if QUICK else 100_000
        for batch, alpha, style in steps:
            seen = trace_online(state, paper_solver(rank, batch, alpha), budget, init=start)
            draw(ax, seen, f"uniform, B = {batch}, alpha = {alpha}", style=style)
        draw(ax, trace_online(state, ORGD(rank, reuse=False), budget, init=start), "adaptive")

    sizes, budget = np.array((4, 5) if QUICK else (7, 10, 13, 16)), 4000 if QUICK else 1_000_000
    for batch, alpha, style in steps:
        needed = []
        for n in sizes:
            state, solver = paper_state(n), paper_solver(4, batch, alpha)
            last = trace_online(state, solver, budget, samples=500, until=0.3, init=perturbed(state, 0.7, 4))[-1]
            needed.append(batch * last.iteration if last.measured <= 0.3 else np.nan)
        print(f"strings drawn to reach 0.3, alpha = {alpha}:", dict(zip(sizes.tolist(), needed)))
        axes[3].plot(sizes, needed, "o" + style, label=f"uniform, B = {batch}, alpha = {alpha}")
        axes[3].plot(sizes, needed[0] * (sizes / sizes[0]) ** 2, ":", color="0.5", label="n^2" * (style == "-"))
    save(axes, options.out / "orgd_figure_3.png")


def figure_4():
    """Shot noise, from a random start: another draw of the kind of state that is measured, or a random MPDO."""
    small, large, budget = (4, 5, 2000) if QUICK else (8, 12, 2_000_000)
    axes = panels(
        (f"{large} qubits, 4,000 shots, B = 50", "values", "relative error"),
        ("B = 100, alpha = 0.01", "values", "relative error"),
    )
    starts = {"random MPS": paper_state(large, seed=1), "random MPDO": mq.states.random_mpdo(large, seed=1)}
    for name, alpha in (("random MPS", 0.03), ("random MPS", 0.1), ("random MPDO", 0.1)):
        seen = trace_online(paper_state(large), paper_solver(4, 50, alpha), budget // 5, 4000, init=starts[name])
        draw(axes[0], seen, f"alpha = {alpha}, from a {name}")
    for n, shots in ((small, 4000), (small, 8000), (large, 4000)):
        solver, start = paper_solver(4, 100, 0.01), paper_state(n, seed=1)
        seen = trace_online(paper_state(n), solver, budget, shots, init=start)
        draw(axes[1], seen, f"{n} qubits, {shots} shots", style="--")
    save(axes, options.out / "orgd_figure_4.png")


def figure_5():
    """Online against offline, from the paper's random start and from a warm one, and epochs over stored values."""
    axes = panels(
        ("from a random start, 100 2^n values", "qubits", "relative error at the end"),
        ("from delta = 0.1 to an error of 1e-3", "qubits", "processor seconds"),
        ("one iteration", "qubits", "processor seconds"),
        ("RSGD", "epochs", "relative error"),
        columns=2,
    )
    sizes = (5, 6) if QUICK else (8, 10, 12)
    solvers = {
        "RGD": RGD(4, conjugate=False, reweight=False),
        "oRGD, B = 500, alpha = 0.2": ORGD(4, batch_size=500, alpha=0.2, max_epochs=20 if QUICK else 80),
    }
    for label, solver in solvers.items():
        rows = []
        for n in sizes:
            state = paper_state(n)
            data = mq.simulate_expectations(state, 100 * 2**n, seed=0)
            cold, (first, *_, last) = (
                trace(data, solver, error_from(state), until=1e-3, init=start)
                for start in (paper_state(n, seed=1), perturbed(state, 0.1, 4))
            )
            seconds = last.seconds - first.seconds
            steps = last.iteration * (1 if label == "RGD" else round(len(data) / 500))
            rows.append((cold[-1].measured, seconds if last.measured <= 1e-3 else np.nan, seconds / steps))
        for ax, column in zip(axes, np.transpose(rows)):
            ax.plot(sizes, column, "o-", label=label)
            print(f"{ax.get_title()}; {label}: {np.round(column, 4)}")

    n, count = (5, 1000) if QUICK else (12, 300_000)
    cases = (
        ("random, rank 4", paper_state(n), 4, 3, 0.2),
        ("random, rank 9", paper_state(n, 3), 9, 5, 0.2),
        ("GHZ", mq.states.ghz(n), 4, 6, 0.13),
    )
    for label, state, rank, batch, alpha in cases:
        data = mq.simulate_expectations(state, count, seed=0)
        solver = RSGD(rank, batch_size=batch * n**2, alpha=alpha, max_epochs=8)
        seen = trace(data, solver, error_from(state), init=perturbed(state, 0.1, rank))
        draw(axes[3], seen[:-1], label, "iteration", "--")
    save(axes, options.out / "orgd_figure_5.png")


def scaling():
    """The values that reach 1e-6 on a random rank-4 state."""
    (ax,) = axes = panels(("values to reach 1e-6 (x: not within the budget)", "qubits", "values"))
    sizes, budget = ((6, 16), 30_000) if QUICK else ((8, 12, 16, 32, 64, 128), 500_000)
    for label, sampling, delta in (
        ("adaptive, no start", "adaptive", None),
        ("adaptive, from 0.1", "adaptive", 0.1),
        ("uniform, from 0.1", "uniform", 0.1),
    ):
        spent, reached = [], []
        for n in sizes:
            state = mq.states.random_mps(n, seed=0)
            source, solver = mq.simulate_source(state, budget), ORGD(4, sampling=sampling, tolerance=3e-7)
            estimate = mq.reconstruct(source, solver, init=delta and perturbed(state, delta, 4), seed=0, progress=False)
            spent.append(source.spent)
            reached.append(estimate.distance(state) <= 1e-6)
        print(label, {n: count if ok else "missed" for n, count, ok in zip(sizes, spent, reached)})
        (line,) = ax.plot(np.array(sizes)[reached], np.array(spent)[reached], "o-", label=label)
        ax.plot(np.array(sizes)[~np.array(reached)], [budget] * reached.count(False), "x", color=line.get_color())
    ax.set_xscale("log", base=2)
    save(axes, options.out / "orgd_scaling.png")


for number, figure in enumerate((figure_3, figure_4, figure_5, scaling), start=3):
    if options.figure in (None, number):
        figure()
