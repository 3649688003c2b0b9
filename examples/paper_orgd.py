"""Figures 3 to 5 of Cai, Li, Zhang and Zhang, and how adaptive sampling scales beyond them.

python examples/paper_orgd.py [--quick] [--out FOLDER] [--figure 3] [--seed 21]

Figure 6 is the scaling. docs/validation.md says what was chosen where the paper leaves a setting open.
"""

import itertools

import numpy as np
import quimb.tensor as qtn
from figures import command_line, error_from, panels, save, trace

import mpoqst as mq
from mpoqst.solvers import ORGD, RGD, RSGD

options = command_line(__doc__, figure=None, seed=21)
QUICK, SEED = options.quick, options.seed
ERROR = "relative error"


def paper_state(n, bond_dim=2, seed=SEED):
    return mq.states.random_mps(n, bond_dim, distribution="uniform", seed=seed)


def orthogonalized_state(n):
    """Such cores, each made an isometry on its own. The paper's state is nearly a product, and this one is not."""
    rng, ranks = np.random.default_rng(SEED), [1, *[2] * (n - 1), 1]
    matrices = [rng.random((2 * a, b)) + 1j * rng.random((2 * a, b)) for a, b in itertools.pairwise(ranks)]
    first, *middle, last = (np.linalg.qr(matrix)[0].reshape(-1, 2, matrix.shape[1]) for matrix in matrices)
    return qtn.MatrixProductState([first[0], *middle, last[..., 0]], shape="lpr")


def perturbed(state, delta, rank, is_uniform=False, seed=SEED + 100):
    """The paper's warm start: the state's train plus one of norm delta, whose cores are normal or uniform, rounded."""
    truth, rng = mq.to_coefficients(state), np.random.default_rng(seed)
    noise = mq.TensorTrain.random(truth.n_sites, truth.mode, rank, rng)
    if is_uniform:
        noise = mq.TensorTrain([rng.random(core.shape) for core in noise.cores])
    return (truth + delta / noise.norm() * noise).round(rank)


def online(state, start, batch_size, alpha, n_values, shots=None, rank=4, samples=40, measure=None, **keywords):
    """The paper's oRGD on this many fresh uniform draws."""
    steps, seed = n_values // batch_size, keywords.pop("seed", SEED)
    if QUICK:
        steps = 1000 if "until" in keywords else 20
    solver = ORGD(rank, sampling="uniform", batch_size=batch_size, alpha=alpha, max_iterations=steps)
    source = mq.simulate_source(state, 2 * steps * batch_size, shots, seed)
    every = steps // (2 if QUICK else samples)
    return trace(source, solver, measure or error_from(state), every=every, init=start, seed=seed, **keywords)


def draw(ax, seen, label, values_each):
    """Each iteration stands for `values_each` on the x axis."""
    x, errors = [values_each * sample.iteration for sample in seen], [sample.measured for sample in seen]
    print(f"{ax.get_title()}; {label}: {errors[0]:.3g} to {errors[-1]:.3g} at {x[-1]:,}, {seen[-1].seconds:.0f} s")
    return ax.plot(x, errors, label=label)[0]


def figure_3():
    """Exact values from a warm start."""
    n, large, bond = (5, 6, 2) if QUICK else (16, 32, 4)
    titles = f"random, {n} qubits", f"random, {large} qubits", f"Ising, {n} qubits"
    axes = panels(
        *((title, "values drawn", ERROR) for title in titles),
        ("from delta = 0.7, B = 20, alpha = 0.004", "qubits", "iterations"),
        columns=2,
    )
    # The state of bond 16 has the rank 225. Rounding it to 48 moves it by 2e-5, and makes its values cheap.
    ising = mq.from_coefficients(mq.to_coefficients(mq.states.ising_ground_state(n)).round(48))
    narrow = mq.states.ising_ground_state(n, bond_dim=bond)
    runs = (
        (0, "normal noise", paper_state(n), 4, 20, 0.004, 7_000_000),
        (0, "normal noise", paper_state(n), 4, 100, 0.05, 4_000_000),
        (0, "uniform noise", paper_state(n), 4, 500, 0.1, 10_000_000),
        (1, "as described", paper_state(large), 4, 500, 0.1, 4_000_000),
        (1, "orthogonalized", orthogonalized_state(large), 4, 500, 0.1, 10_000_000),
        (2, f"bond {bond}, rank {bond**2}", narrow, bond**2, 20, 0.004, 4_700_000),
        (2, f"bond 16, rank {6 * bond}", ising, 6 * bond, 2000, 0.4, 5_000_000),
    )
    for panel, name, state, rank, batch, alpha, n_values in runs:
        start = perturbed(state, 0.1, rank, is_uniform=name != "normal noise")
        seen = online(state, start, batch, alpha, n_values, rank=rank)
        draw(axes[panel], seen, f"{name}, B = {batch}, alpha = {alpha}", batch)

    sizes, levels = np.array((4, 5) if QUICK else (7, 10, 13, 16)), (0.9, 0.95, 0.98)
    needed = [[steps_to(levels, n, SEED + trial) for trial in range(1 if QUICK else 5)] for n in sizes.tolist()]
    starts, *counts = np.mean(needed, axis=1).T
    print(f"fidelity of the start at delta = 0.7: {starts.round(3)}")
    for level, steps in zip(levels, counts):
        (line,) = axes[3].plot(sizes, steps, "o", label=f"to fidelity {level}")
        axes[3].plot(sizes, np.mean(steps / sizes**2) * sizes**2, "--", color=line.get_color())
        print(f"iterations to fidelity {level}, over n^2: {np.round(steps / sizes**2)}")
    save(axes, options.out / "orgd_figure_3.png")


def steps_to(levels, n, seed):
    """The fidelity of the start, and the iterations until each level. Fidelities are those of trains of unit norm."""
    truth = mq.to_coefficients(state := paper_state(n, seed=seed))

    def infidelity(estimate):
        return 1 - truth.inner(estimate.coefficients) / estimate.coefficients.norm()

    start, limit = perturbed(state, 0.7, 4, True, seed + 100), 1 - levels[-1]
    seen = online(state, start, 20, 0.004, 20_000 * n**2, samples=200, measure=infidelity, until=limit, seed=seed)
    reached = [next((s.iteration for s in seen if s.measured <= 1 - level), np.nan) for level in levels]
    return 1 - seen[0].measured, *reached


def figure_4():
    """Shot noise, from another draw of the kind of state that is measured. Dotted lines are the formula's plateaus."""
    small, large = (4, 5) if QUICK else (8, 12)
    axes = panels(
        (f"{large} qubits, 4,000 shots, B = 50", "values drawn", ERROR),
        ("B = 100, alpha = 0.01", "values drawn", ERROR),
    )
    runs = [(0, f"alpha = {alpha}", large, 4000, 50, alpha) for alpha in (0.0125, 0.025, 0.05)]
    runs += [(1, f"{n} qubits, {m:,} shots", n, m, 100, 0.01) for n in (small, large) for m in (4000, 8000)]
    for panel, label, n, shots, batch, alpha in runs:
        step, state = alpha / (batch * n**2), paper_state(n)
        seen = online(state, paper_state(n, seed=SEED + 100), batch, alpha, round(11 / step), shots, samples=80)
        line, ranks = draw(axes[panel], seen, label, batch), np.array(mq.to_coefficients(state).ranks)
        n_parameters = 4 * ranks[:-1] @ ranks[1:] - ranks[1:-1] @ ranks[1:-1]
        predicted = np.sqrt(step * n_parameters * 2**n / (2 * shots))
        axes[panel].axhline(predicted, color=line.get_color(), linestyle=":", linewidth=1)
        plateau = np.sqrt(np.mean([sample.measured**2 for sample in seen[-len(seen) // 5 :]]))
        print(f"    plateau {plateau:.3g}, formula {predicted:.3g}")
    save(axes, options.out / "orgd_figure_4.png")


def to_a_thousandth(solver, n, seed):
    """From a random start. RGD has 100 2^n stored values, and with no solver oRGD draws fresh ones."""
    state, keywords = paper_state(n, seed=seed), {"until": 1e-3, "seed": seed}
    start = paper_state(n, seed=seed + 100)
    if solver is None:
        return online(state, start, 500, 0.2, 10_000_000, samples=200, **keywords)
    data = mq.simulate_expectations(state, 100 * 2**n, seed=seed)
    return trace(data, solver, error_from(state), every=5, init=start, **keywords)


def figure_5():
    """Online against offline, and epochs over stored values."""
    sizes, trials, limit = ((4, 5), 1, 10) if QUICK else ((8, 10, 12), 3, 500)
    n, count, epochs = (5, 1000, 3) if QUICK else (12, 300_000, 20)
    axes = panels(
        ("from a random start to 1e-3 (x: missed)", "qubits", "processor seconds"),
        ("one iteration", "qubits", "processor seconds"),
        (f"RSGD, {n} qubits", "epochs", ERROR),
    )
    solvers = {
        "oRGD, B = 500, alpha = 0.2": None,
        "RGD": RGD(4, conjugate=False, reweight=False, max_iterations=limit),
        "RGD, conjugate directions": RGD(4, reweight=False, max_iterations=limit),
    }
    for shift, (label, solver) in zip((-0.15, 0, 0.15), solvers.items()):
        ends = [[to_a_thousandth(solver, size, SEED + k)[-1] for k in range(trials)] for size in sizes]
        steps, seconds, errors = np.moveaxis(
            [[(s.iteration, s.seconds, s.measured) for s in row] for row in ends], 2, 0
        )
        (line,) = axes[1].plot(sizes, each := np.median(seconds / steps, axis=1), "o-", label=label)
        for chosen, marker in ((errors <= 1e-3, "o"), (errors > 1e-3, "x")):
            x = np.array(sizes)[np.nonzero(chosen)[0]] + shift
            axes[0].plot(x, seconds[chosen], marker, color=line.get_color())
        for size, *row in zip(sizes, errors.round(4), steps.astype(int), seconds.round(1), 1000 * each):
            print("{}, {} qubits: errors {} after {} iterations, {} s; {:.2f} ms each".format(label, size, *row))
    for ax in axes[:2]:
        ax.set_xticks(sizes)

    cases = (
        ("random, rank 4", paper_state(n), 4, 3, 0.2),
        ("random, rank 9", paper_state(n, 3), 9, 5, 0.2),
        ("GHZ", mq.states.ghz(n), 4, 6, 0.13),
    )
    for label, state, rank, batch, alpha in cases:
        data = mq.simulate_expectations(state, count, seed=SEED)
        solver = RSGD(rank, batch_size=batch * n**2, alpha=alpha, max_epochs=epochs)
        draw(axes[2], trace(data, solver, error_from(state), init=perturbed(state, 0.1, rank))[:-1], label, 1)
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
            estimate = mq.reconstruct(
                source, solver, init=delta and perturbed(state, delta, 4, seed=1), seed=0, progress=False
            )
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
