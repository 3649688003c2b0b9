"""Us beside the peers, on the same data in one run. Prints the tables of docs/performance.md.

python benchmarks/speed.py [SECTION ...]
"""

import statistics
import sys
import tempfile
from pathlib import Path

import ours
import peers
import problems
from harness import measure, print_table, run_sections, span

import mpoqst as mq

HEADER = ("Task", "mpoqst", "Peer", "Its result", "Peer's time / ours")


def cell(result):
    seconds = result["seconds"]
    time = f"{seconds:.3g} s" if seconds >= 0.5 else f"{1000 * seconds:.3g} ms"
    return ", ".join(filter(None, (time, f"{result['megabytes']:,.0f} MB", result["quality"])))


def versus(task, our_result, peer_name, peer_result):
    return (
        task,
        cell(our_result),
        peer_name,
        cell(peer_result),
        f"{peer_result['seconds'] / our_result['seconds']:,.1f}",
    )


def likelihood():
    def rows():
        for sizes in ((50, 50_000, 4), (100, 100_000, 2)):
            jax = measure(peers.jax_gradient, *sizes)
            task = f"One gradient: {sizes[0]} qubits, {sizes[1]:,} shots, rank {sizes[2] ** 2}"
            yield versus(task, measure(ours.gradient, *sizes), "JAX autodiff", jax)
        yield versus("Whole pure fit of those shots", measure(ours.pure_fit, 100, 100_000, 3), "one JAX gradient", jax)

    print_table(HEADER, rows())


def quimb():
    task, sizes = "Whole pure fit from one random start: 20 qubits, 20,000 shots", (20, 20_000)
    results = measure(ours.pure_fit, *sizes, 3, True), "quimb TNOptimizer", measure(peers.quimb_fit, *sizes)
    print_table(HEADER, [versus(task, *results)])


def completion():
    task = "Completion: 12 qubits, 409,600 values, warm start"
    print_table(HEADER, [versus(task, measure(ours.completion), "teneva ALS", measure(peers.teneva_als))])


def trains():
    def rows():
        for name in ("random", "GHZ"):
            task = f"Source: {name} state of 64 qubits, no start"
            yield versus(task, measure(ours.from_source, name), "teneva cross", measure(peers.teneva_cross, name))
        for size in (500, 20):
            results = measure(ours.online_step, size), "vectorized NumPy", measure(peers.numpy_online_step, size)
            yield versus(f"One oRGD step within a run: 16 qubits, rank 4, batch {size}", *results)

    print_table(HEADER, rows())


def beside_qiskit(n_sites, method, fitter):
    results = measure(ours.dense, n_sites, method), f"Qiskit {fitter}", measure(peers.qiskit_fitter, n_sites, fitter)
    print_table(HEADER, [versus(f"{method}: {n_sites} qubits", *results)])


def dense():
    beside_qiskit(5, "densemle", "cvxpy_gaussian_lstsq")


def inversion():
    beside_qiskit(7, "linearinversion", "linear_inversion")


def start_up():
    fit, imports, _ = measure(ours.start_up).values()
    header = ("`mpoqst fit` on 3 qubits", "`import numba, scipy.linalg`", "Ratio")
    print_table(header, [(f"{fit:.2f} s", f"{imports:.2f} s", f"{fit / imports:.2f}")])


def kernel():
    def rows():
        for bond_dim in (2, 4, 8):
            rate = measure(ours.kernel_rate, bond_dim)
            yield (
                bond_dim**2,
                *(f"{rate[key]:.0f}" for key in ("product", "done", "nominal")),
                f"{rate['done'] / rate['product']:.0%}",
            )

    print_table(("Rank", "Matrix product", "Kernel", "Kernel, counting what sharing saves", "Kernel / product"), rows())


def scaling():
    def rows():
        base = measure(ours.gradient, 100, 100_000, 2)
        for task, sizes in (("ten times the sites", (1000, 100_000)), ("ten times the shots", (100, 1_000_000))):
            time, memory = measure(ours.gradient_ratio, *sizes)["ratio"], measure(ours.gradient, *sizes, 2)["megabytes"]
            ratios = f"{time:.1f} x the time, {memory / base['megabytes']:.1f} x the memory"
            yield f"Gradient at 100 qubits and 100,000 shots, {task}", ratios
        yield "Pure fit: 1,000 qubits, 100,000 shots", cell(measure(ours.pure_fit, 1000, 100_000))
        yield "Pure fit: 20 qubits, 10,000,000 shots", cell(measure(ours.pure_fit, 20, 10_000_000))
        with tempfile.TemporaryDirectory() as folder:
            for shots in (100_000, 1_000_000):
                mq.write(problems.pure_chain(100, shots)[1], path := Path(folder) / "shots.csv")
                yield "Reading a table of 100 qubits", cell(measure(ours.read_table, str(path)))

    print_table(("Task", "Result"), rows())


def parallel(n_rounds=9):
    """In turns, so that drift cancels. A speed-up is the median over the rounds.

    Two fits that share nothing show what the machine's second core is worth. Their time is that for each fit done.
    """
    two_ranks = (str(Path(sys.executable).with_name("mpiexec")), "-n", "2")
    ways = {
        "one thread": (1, None),
        "two threads": (2, None),
        "two MPI ranks": (1, "together"),
        "two separate fits at once": (1, "apart"),
    }
    rounds = [
        [measure(ours.mixed_fit, *way, launcher=two_ranks if way[1] else ()) for way in ways.values()]
        for _ in range(n_rounds)
    ]

    def rows():
        for name, results in zip(ways, zip(*rounds)):
            ratios = [one["seconds"] / result["seconds"] for (one, *_), result in zip(rounds, results)]
            best = min(results, key=lambda result: result["seconds"])
            yield name, cell(best), f"{statistics.median(ratios):.2f}", span(ratios, ".2f")

    print_table(("40 iterations: 50 qubits, 400,000 shots, rank 16", "Best result", "Speed-up", "Its range"), rows())


if __name__ == "__main__":
    run_sections([likelihood, quimb, completion, trains, dense, inversion, start_up, kernel, scaling, parallel])
