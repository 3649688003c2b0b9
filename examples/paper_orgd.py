"""Figures 3 to 5 of Cai, Li, Zhang and Zhang, and how adaptive sampling scales beyond them.

python examples/paper_orgd.py [--quick] [--out FOLDER]
"""

import numpy as np
from figures import command_line, error_from, panels, perturbed, save, trace

import mpoqst as mq
from mpoqst.solvers import ORGD, RGD, RSGD

options = command_line(__doc__)
QUICK = options.quick


def paper_state(n, bond_dim=2):
    return mq.states.random_mps(n, bond_dim, distribution="uniform", seed=0)


def paper_solver(rank, batch_size, alpha, **settings):
    return ORGD(rank, sampling="uniform", batch_size=batch_size, alpha=alpha, **settings)


def draw(ax, seen, label, x="values", style="-"):
    ax.plot([getattr(progress, x) for progress, _ in seen], [error for _, error in seen], style, label=label)
    print(f"{ax.get_title()}; {label}: {seen[0][1]:.3g} to {seen[-1][1]:.3g} at {getattr(seen[-1][0], x):,} {x}")


def figure_3():
    """Exact values from a warm start."""
    cases = (
        [("random", 6, 4), ("random", 8, 4), ("Ising", 6, 4)]
        if QUICK
        else [("random", 16, 4), ("random", 32, 4), ("Ising", 16, 16)]
    )
    titles = [(f"{kind}, {n} qubits, rank {rank}", "values", "relative error") for kind, n, rank in cases]
    axes = panels(*titles, ("from 0.7 away to an error of 0.3", "qubits", "values"), columns=2)
    budget = 4000 if QUICK else 100_000
    for ax, (kind, n, rank) in zip(axes, cases):
        state = paper_state(n) if kind == "random" else mq.states.ising_ground_state(n, bond_dim=rank)
        solvers = {f"uniform, B = {b}, alpha = {a}": paper_solver(rank, b, a) for b, a in ((100, 0.1), (500, 1.0))}
        solvers |= {
            "uniform, capped steps": ORGD(rank, sampling="uniform", reuse=False),
            "adaptive": ORGD(rank, reuse=False),
        }
        for label, solver in solvers.items():
            every = 1 if solver.alpha is None else budget // solver.batch_size // 8
            source, start = mq.simulate_source(state, budget), perturbed(state, 0.1, rank)
            draw(ax, trace(source, solver, error_from(state), every=every, init=start), label)

    sizes, needed = range(4, 6) if QUICK else range(7, 17), []
    for n in sizes:
        state, solver = paper_state(n), paper_solver(4, 100, 0.1, max_iterations=200 if QUICK else 3000)
        seen = trace(
            mq.simulate_source(state, 10**6),
            solver,
            error_from(state),
            every=20,
            until=0.3,
            init=perturbed(state, 0.7, 4),
        )
        needed.append(100 * seen[-1][0].iteration if seen[-1][1] <= 0.3 else np.nan)
    print("values drawn to reach 0.3:", dict(zip(sizes, needed)))
    axes[3].plot(sizes, needed, "o", label="uniform, B = 100, alpha = 0.1")
    axes[3].plot(sizes, needed[0] * (np.array(sizes) / sizes[0]) ** 2, "--", color="0.5", label="n^2")
    save(axes, options.out / "orgd_figure_3.png")


def figure_4():
    """Shot noise, from a random start."""
    n, budget = (5, 2000) if QUICK else (12, 200_000)
    axes = panels(
        (f"{n} qubits, 4,000 shots, B = 50", "values", "relative error"),
        ("B = 100, alpha = 0.1", "values", "relative error"),
    )
    runs = [(axes[0], n, 4000, 50, alpha, f"alpha = {alpha}") for alpha in (0.01, 0.03, 0.1)]
    runs += [(axes[1], m, shots, 100, 0.1, f"{m} qubits, {shots} shots") for m in (n - 2, n) for shots in (4000, 8000)]
    for ax, m, shots, batch, alpha, label in runs:
        state, solver = paper_state(m), paper_solver(4, batch, alpha, start="random")
        source = mq.simulate_source(state, budget, shots, seed=0)
        draw(ax, trace(source, solver, error_from(state), every=budget // batch // 20), label)
    save(axes, options.out / "orgd_figure_4.png")


def figure_5():
    """Online against offline, and epochs over stored values."""
    axes = panels(
        ("to 1e-3 from 100 2^n values", "qubits", "seconds"),
        ("one iteration", "qubits", "seconds"),
        ("RSGD", "epochs", "relative error"),
    )
    sizes = (5, 6) if QUICK else (8, 10, 12)
    for label, solver in (("RGD", RGD(4, conjugate=False)), ("oRGD, B = 500", ORGD(4, batch_size=500))):
        totals, each = [], []
        for n in sizes:
            state = paper_state(n)
            data = mq.simulate_expectations(state, 100 * 2**n, seed=0)
            last, error = trace(
                data, solver, error_from(state), until=1e-3, init=perturbed(state, 0.1, 4), time_limit=20
            )[-1]
            totals.append(last.seconds if error <= 1e-3 else np.nan)
            each.append(last.seconds / max(last.iteration, 1) / (1 if label == "RGD" else len(data) / 500))
        print(f"{label}: seconds {np.round(totals, 2)}, for one iteration {np.round(each, 4)}")
        axes[0].plot(sizes, totals, "o-", label=label)
        axes[1].plot(sizes, each, "o-", label=label)

    n, count = (5, 1000) if QUICK else (12, 300_000)
    cases = (
        ("random, rank 4", paper_state(n), 4, 3, 0.2),
        ("random, rank 9", paper_state(n, 3), 9, 5, 0.2),
        ("GHZ", mq.states.ghz(n), 4, 6, 0.13),
    )
    for label, state, rank, batch, alpha in cases:
        data, solver = (
            mq.simulate_expectations(state, count, seed=0),
            RSGD(rank, batch_size=batch * n**2, alpha=alpha, max_epochs=8),
        )
        draw(axes[2], trace(data, solver, error_from(state), init=perturbed(state, 0.1, rank)), label, "iteration")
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


for figure in (figure_3, figure_4, figure_5, scaling):
    figure()
