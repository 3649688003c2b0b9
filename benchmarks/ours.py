"""Our side of each comparison."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import problems
from harness import SEED, best_time, timed, timed_without_compiling

import mpoqst as mq
from mpoqst._support.threads import using_threads
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.solvers.likelihood.loss import NegativeLogLikelihood
from mpoqst.tt import TangentSpace
from mpoqst.tt.kernels.narrow import NarrowEngine
from mpoqst.tt.kernels.schedule import PARENTS
from mpoqst.tt.minibatch import walk


def warm_up(data, method="auto"):
    """Load the imports and the common kernels, by a fit of a few shots on a few sites."""
    mq.reconstruct(data.select(range(min(data.n_sites, 8 if method == "auto" else 6))).sample(3000), method, seed=SEED)


def fit_file(path, estimate_path, method, repeats, time_limit):
    """The best time of `reconstruct` on the shots of a file. Each repeat gets data that has nothing cached."""
    warm_up(data := mq.read(path), method)
    fit = functools.partial(mq.reconstruct, method=method, seed=SEED, time_limit=time_limit)
    # A time limit counts compilation, so a first run has to take that away.
    clock, repeats = (timed_without_compiling, repeats) if time_limit is None else (timed, 2)
    runs = [clock(lambda: fit(data.rows(slice(None)))) for _ in range(repeats)]
    seconds, estimate = min(runs, key=lambda run: run[0]) if time_limit is None else runs[-1]
    estimate.save(estimate_path)
    return {"seconds": seconds}


def fit_and_error_bar(path, target_path):
    warm_up(data := mq.read(path))
    target = mq.load(target_path)
    fit_seconds, estimate = timed_without_compiling(lambda: mq.reconstruct(data, seed=SEED))
    seconds, interval = timed_without_compiling(
        lambda: mq.bootstrap(estimate, data, seed=SEED).interval(lambda replica: replica.fidelity(target))
    )
    return {"fit": fit_seconds, "error_bar": seconds, "quality": f"{interval}, {estimate.model}"}


def gradient_task(n_sites, shots, bond_dim):
    """Loss and gradient by the purification's cores, with everything that one iteration of the fit evaluates."""
    data, point = problems.pure_chain(n_sites, shots)[1], problems.gradient_point(n_sites, bond_dim)
    loss = NegativeLogLikelihood(Outcomes.of(data), point)
    return functools.partial(loss, loss.first)


def gradient(*sizes):
    with using_threads(None):
        seconds, result = best_time(gradient_task(*sizes), 20)
    return {"seconds": seconds, "quality": f"loss {result.loss:.9f}"}


def gradient_ratio(n_sites, shots):
    """The time of a gradient over that at 100 qubits and 100,000 shots, in turns, so that drift cancels."""
    tasks = [gradient_task(100, 100_000, 2), gradient_task(n_sites, shots, 2)]
    with using_threads(None):
        rounds = [
            [timed(lambda t=task, c=count: [t() for _ in range(c)])[0] / count for task, count in zip(tasks, (10, 1))]
            for _ in range(16)
        ]
    return {"ratio": float(np.median([large / small for small, large in rounds[1:]]))}


def rows_multiplied(vectors, stack):
    """One for each shot and level; or in a tree the nodes, and the rows of the matrices that are made from others."""
    if isinstance(engine := vectors._engine(stack), NarrowEngine):
        return engine.words.size
    (blocks,), rank = engine._blocks.values(), stack.array.shape[1]
    trees = [tree for block in blocks for tree in block.trees]
    return sum(tree.levels[-1, PARENTS] + rank * np.count_nonzero(tree.runs[:, 1] >= 0) for tree in trees)


def kernel_rate(bond_dim):
    """The sweep's multiply-adds as GFLOP/s on one thread, those that it really does, beside a matrix product's."""
    data, stack = problems.pure_chain(50, 100_000)[1], problems.gradient_point(50, bond_dim).stack
    vectors, square = data.effect_vectors, np.random.default_rng(0).standard_normal((1000, 1000))
    with using_threads(1):
        tasks = functools.partial(vectors.log_gradient, stack, data.counts), lambda: square @ square
        seconds, product_seconds = np.min([[best_time(task, 2)[0] for task in tasks] for _ in range(6)], axis=0)
    nominal, n_rows = 6 * data.labels.size * bond_dim**4 / seconds / 1e9, rows_multiplied(vectors, stack)
    return {"nominal": nominal, "done": nominal * n_rows / data.labels.size, "product": 2 / product_seconds}


def pure_fit(n_sites, shots, repeats=1, has_start=False):
    state, data = problems.pure_chain(n_sites, shots)
    solver, start = (
        mq.solvers.Likelihood(bond_dim=2, kraus_dim=1),
        problems.random_start(n_sites) if has_start else None,
    )
    mq.reconstruct(data.rows(slice(2000)), solver, seed=0, time_limit=0.5)
    runs = [timed(lambda: mq.reconstruct(data.rows(slice(None)), solver, init=start, seed=0)) for _ in range(repeats)]
    return {"seconds": min(seconds for seconds, _ in runs), "quality": f"fidelity {runs[0][1].fidelity(state):.5f}"}


def mixed_fit(threads, on_ranks=None):
    """The large fit that threads and ranks share. MPI ranks make it "together", or each its own "apart"."""
    (state, data), world = problems.pure_chain(50, 400_000), None
    if on_ranks:
        from mpi4py.MPI import COMM_WORLD as world
    if comm := world if on_ranks == "together" else None:
        data = data.share(comm.rank, comm.size)
    # A fixed number of iterations, so that every run does the same work.
    solver = mq.solvers.Likelihood(bond_dim=4, kraus_dim=2, tolerance=0, max_iterations=40)
    options = {"init": state, "seed": 0, "threads": threads, "comm": comm}
    mq.reconstruct(data.rows(slice(2000)), solver, **options)
    if world:
        world.barrier()
    seconds, estimate = timed(lambda: mq.reconstruct(data, solver, **options))
    if on_ranks == "apart":
        seconds = 1 / world.allreduce(1 / seconds)
    is_first = world is None or world.rank == 0
    return {"seconds": seconds, "quality": f"fidelity {estimate.fidelity(state):.4f}"} if is_first else None


def completion():
    truth, data, start = problems.completion()
    seconds, estimate = best_time(lambda: mq.reconstruct(data, init=start, seed=0), 3)
    return {"seconds": seconds, "quality": f"error {estimate.distance(truth):.0e}"}


def from_source(name):
    state = problems.source_state(name)

    def fit():
        source = mq.simulate_source(state, 500_000)
        return source, mq.reconstruct(source, mq.solvers.ORGD(rank=4), seed=0)

    seconds, (source, estimate) = best_time(fit, 2)
    return {"seconds": seconds, "quality": f"error {estimate.distance(state):.0e}, {source.spent:,} values"}


def online_step(size, n_steps=1000):
    """A whole fit of one epoch over stored values, divided by its steps. The quality is that of the peer's one step."""
    train, batch, step = problems.online_batch(size)
    data = mq.simulate_expectations(mq.states.random_mps(16, seed=0), n_steps * size, seed=0)
    solver = mq.solvers.ORGD(4, batch_size=size, alpha=step * size * 16**2 / 2**16, max_epochs=1)
    seconds, _ = best_time(lambda: mq.reconstruct(data, solver, init=train, seed=0, threads=1, diagnostics=False))
    (moved,), *_ = walk(TangentSpace.at(train), batch.indices, batch.values, np.full(size, step), [size], 2**0.5, False)
    return {"seconds": seconds / n_steps, "quality": f"moved {moved.train().distance(train):.9f}"}


def dense(n_sites, method):
    matrix, data = problems.complete_counts(n_sites)
    seconds, estimate = best_time(lambda: mq.reconstruct(data.rows(slice(None)), method, seed=0), 50)
    return {"seconds": seconds, "quality": f"error {estimate.distance(matrix):.4f}"}


def start_up():
    """In turns with the imports that it is measured against, so that drift cancels."""
    with tempfile.TemporaryDirectory() as folder:
        mq.write(problems.complete_counts(3)[1], path := Path(folder) / "counts.csv")
        commands = ("-m", "mpoqst", "fit", str(path), "--seed", "0"), ("-c", "import numba, scipy.linalg")
        run = functools.partial(subprocess.run, check=True, capture_output=True)
        rounds = [
            [timed(functools.partial(run, [sys.executable, *command]))[0] for command in commands] for _ in range(10)
        ]
    return dict(zip(("fit", "imports"), np.min(rounds, axis=0)))


def read_table(path):
    seconds, data = timed(lambda: mq.read(path))
    return {"seconds": seconds, "quality": f"{data.n_shots:,} shots"}
