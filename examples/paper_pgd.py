"""Figures 1 and 2 of Qin et al., with the error of guessing the maximally mixed state beside them.

The paper's spectral start, eq. 26, is start="adjoint".

python examples/paper_pgd.py [--quick] [--out FOLDER]
"""

import itertools

import numpy as np
from figures import command_line, error_from, panels, save, trace

import mpoqst as mq
from mpoqst.solvers import PGD, PSGD

options = command_line(__doc__)
SIZES, SEEDS, STEPS = ((3, 4), [0], 5) if options.quick else ((4, 6, 8), range(2), 40)
ERROR = "relative error"

# The paper's mu_0 by rank and start, for steps mu_0 2^n 0.9^t.
FIRST_STEP = {(1, "random"): 5 / 4, (4, "random"): 5 / 8, (1, "adjoint"): 5 / 8, (4, "adjoint"): 5 / 16}


def paper_pgd(rank, start, step=None, decay=0.9, iterations=STEPS):
    step = step or FIRST_STEP[rank, start]
    return PGD(rank, start=start, step=step, decay=decay, held_out=0, max_iterations=iterations, sketch_rank=32)


def paper_psgd(n, start):
    step = 5 / 4 if start == "random" else 10 / 2**n
    return PSGD(
        4, start=start, step=step, decay=0.9, held_out=0, batch_size=32, epoch_size=640 * n, max_epochs=STEPS // 5
    )


def experiment(n, rank, shots, seed):
    state = mq.states.random_mpdo(n, bond_dim=round(rank**0.5), seed=seed)
    return state, mq.simulate_shots(state, shots, "sic", seed=seed)


def fit(data, solver, seed):
    estimate = mq.reconstruct(data, solver, seed=seed, progress=False, diagnostics=False)
    if estimate.status == "diverged" or any(warning.code == "start_replaced" for warning in estimate.warnings):
        print(f"{data.n_sites} qubits, seed {seed}, {solver}: {estimate.warnings[0]}")
    return estimate


def mean_error(n, rank, shots, solver):
    """Over the seeds. With no solver, that of the maximally mixed state."""
    errors = []
    for seed in SEEDS:
        state, data = experiment(n, rank, shots, seed)
        guess = mq.Estimate.from_state(mq.states.depolarize(state, 1.0))
        errors.append(error_from(state)(guess if solver is None else fit(data, solver, seed)))
    return np.mean(errors)


def draw(ax, x, errors, label):
    style = {"color": "black", "linestyle": ":" if "rank 1" in label else "--"} if "mixed" in label else {"marker": "."}
    ax.plot(x, errors, label=label, **style)
    print(
        f"{ax.get_title()}; {label}: {np.round(errors, 2) if len(errors) < 9 else np.round([errors[0], errors[-1]], 2)}"
    )


def draw_convergence(ax, n, solver, label):
    state, data = experiment(n, 4, 3000, 0)
    errors = [sample.measured for sample in trace(data, solver, error_from(state))]
    draw(ax, range(len(errors)), errors, label)


def draw_guess(ax, n):
    ax.axhline(mean_error(n, 4, 10, None), color="black", linestyle="--", label=f"maximally mixed, {n} qubits")


def figure_1():
    axes = panels(
        ("(a) 3,000 shots", "qubits", ERROR),
        ("(b) rank 4", "iteration", ERROR),
        ("(c) 5 qubits", "shots", ERROR),
        ("(d) the likeliest outcome", "qubits", "gamma = 4^n p_max"),
        columns=2,
    )
    shots = (1000, 10_000) if options.quick else (1000, 10_000, 100_000)
    for rank, start in itertools.product((1, 4), ("random", "adjoint")):
        label = f"rank {rank}, {start}"
        draw(axes[0], SIZES, [mean_error(n, rank, 3000, paper_pgd(rank, start)) for n in SIZES], label)
        solver = paper_pgd(rank, start, 5 / 32 if start == "random" else 1 / 16, 1.0, 4 * STEPS)
        draw(axes[2], shots, [mean_error(5, rank, count, solver) for count in shots], label)
    draw(axes[0], SIZES, [mean_error(n, 4, 3000, PGD(4)) for n in SIZES], "rank 4, our defaults")
    draw(axes[2], shots, [mean_error(5, 4, count, PGD(4)) for count in shots], "rank 4, our defaults")
    for rank in (1, 4):
        draw(axes[0], SIZES, [mean_error(n, rank, 10, None) for n in SIZES], f"maximally mixed, rank {rank}")
        largest = [mq.POVM.sic().uniformity(experiment(n, rank, 10, 0)[0]) for n in SIZES]
        draw(axes[3], SIZES, largest, f"rank {rank}")
    for n, start in itertools.product((SIZES[0], SIZES[-1]), ("random", "adjoint")):
        draw_convergence(axes[1], n, paper_pgd(4, start), f"{n} qubits, {start}")
    draw_guess(axes[1], SIZES[-1])
    draw_guess(axes[2], 5)
    axes[2].set_xscale("log")
    save(axes, options.out / "pgd_figure_1.png")


def figure_2():
    axes = panels(("(a) PSGD from a random start", "epoch", ERROR), ("(b) rank 4, 3,000 shots", "qubits", ERROR))
    for n in SIZES if options.quick else (6, 10, 14):
        draw_convergence(axes[0], n, paper_psgd(n, "random"), f"{n} qubits")
    draw_guess(axes[0], n)
    for start in ("random", "adjoint"):
        draw(axes[1], SIZES, [mean_error(n, 4, 3000, paper_pgd(4, start)) for n in SIZES], f"PGD, {start}")
        draw(axes[1], SIZES, [mean_error(n, 4, 3000, paper_psgd(n, start)) for n in SIZES], f"PSGD, {start}")
    draw(axes[1], SIZES, [mean_error(n, 4, 10, None) for n in SIZES], "maximally mixed")
    save(axes, options.out / "pgd_figure_2.png")


figure_1()
figure_2()
