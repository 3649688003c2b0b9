"""`benchmark`: list the fits of a study, run those that are missing, and keep each as it ends."""

import contextlib
import functools
import hashlib
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, as_completed
from typing import Any

from rich import progress as bars
from rich.console import Console

from mpoqst._support import checks, interrupts
from mpoqst._support.errors import InputError, log
from mpoqst._support.files import PathLike, as_path, require_writable
from mpoqst._support.locks import locked
from mpoqst._support.version import __version__
from mpoqst.measurements.simulate import simulate_shots
from mpoqst.solvers.runtime.display import wants_progress
from mpoqst.study.request import identity, named_methods, named_truths, whole_numbers
from mpoqst.study.table import PENDING, Study, resume
from mpoqst.study.trial import Trial, failure


def benchmark(
    states: Any,
    shots: Any,
    seeds: Any = 3,
    methods: Any = "auto",
    executor: Executor | None = None,
    *,
    sites: Any = 8,
    povm: str | Callable[..., Any] = "pauli",
    checkpoint: PathLike | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Fit simulated shots of known states with several methods, and compare each estimate with the truth.

    For one state, number of shots and seed, all methods get the same data, and nothing else of the state. A fit that
    is refused or fails keeps its row, with the reason. On Ctrl-C, the rows so far are returned.

    Args:
        states: One state, a list, or a dictionary by name. Each is a name of the catalogue, such as "heisenberg" or,
            with its size, "heisenberg-16"; or a quimb or TeNPy state; or a tuple (state, hamiltonian).
        shots: The number of shots, or a list of them.
        seeds: How many seeds to run, from 0, or a list of them. A seed fixes both the shots and a solver's fit.
        methods: One method, a list, or a dictionary by name. Each is a solver or a family, or its name as in "pgd" or
            "mps(4)"; or a function from the data to an estimate or a state.
        executor: A `concurrent.futures` executor that runs the fits. For other processes, your functions must pickle.
        sites: The size, or a list of sizes, of the named states that have none.
        povm: "pauli", "sic" or "haar". For any other experiment, a function (state, shots, seed) that gives the data.
        checkpoint: A CSV file that is saved after each fit. Its finished fits are not run again, so a study can be
            resumed, or extended by further states, shots, seeds and methods.
        time_limit: Seconds for each fit of a solver or a family.
        threads: The threads of each such fit: by default one for each core, or one in all with an executor.
        progress: Whether to show a bar; by default only in a terminal or a notebook.

    Returns:
        A `Study`, with a row for each state, method, number of shots and seed.

    Raises:
        InputError: If the checkpoint holds fits of another study, or is in use.

    Example:
        >>> methods = {"pure": mq.families.Dense(1), "any": "densemle"}
        >>> study = mq.benchmark("ghz-2", 10_000, seeds=1, methods=methods)
        >>> [(row["method"], row["infidelity"] < 0.01) for row in study.rows]
        [('pure', True), ('any', True)]
    """
    counts, named = whole_numbers("shots", shots), named_methods(methods)
    seeds = whole_numbers(
        "seeds", seeds if checks.is_collection(seeds) else range(checks.integer("seeds", seeds, 1, 10**6)), 0
    )
    if callable(povm):
        simulate = povm
    else:
        simulate = functools.partial(simulate_shots, povm=checks.choice("povm", povm, ("pauli", "sic", "haar")))
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}")
    limit = None if time_limit is None else checks.number("time_limit", time_limit, 0)
    threads = (None if executor is None else 1) if threads is None else checks.integer("threads", threads, 1, 256)
    shows_bar = wants_progress(progress)

    with contextlib.ExitStack() as stack:
        if checkpoint is not None:
            require_writable(checkpoint)
            stack.enter_context(locked(as_path(checkpoint), f"{checkpoint} belongs to a study that is still running"))
        rows, trials, identities = {}, {}, {method: identity(fit) for method, fit in named.items()}
        for state, truth in named_truths(states, sites).items():
            conditions = truth.identity(), identity(povm), limit, __version__
            for (method, fit), count, seed in itertools.product(named.items(), counts, seeds):
                row = {"state": state, "sites": truth.state.n_sites, "method": method, "shots": count, "seed": seed}
                key = "k" + hashlib.sha256(repr((row, conditions, identities[method])).encode()).hexdigest()[:15]
                rows[key] = row | PENDING | {"key": key}
                trials[key] = Trial(truth, fit, simulate, count, seed, limit, threads)
        if checkpoint is not None:
            resume(rows, as_path(checkpoint))
        _complete(rows, trials, executor, checkpoint, shows_bar)
    return Study(list(rows.values()))


def _complete(
    rows: dict[str, dict[str, Any]],
    trials: dict[str, Trial],
    executor: Executor | None,
    checkpoint: PathLike | None,
    shows_bar: bool,
) -> None:
    missing = {key: trial for key, trial in trials.items() if rows[key]["status"] == "pending"}
    columns = bars.TextColumn("Fits"), bars.BarColumn(20), bars.MofNCompleteColumn(), bars.TimeElapsedColumn()
    bar = bars.Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
    task = bar.add_task("", total=len(rows), completed=len(rows) - len(missing))
    try:
        with _running(missing, executor) as results, bar if shows_bar else contextlib.nullcontext():
            for key, result in results:
                with interrupts.held():
                    rows[key] |= result
                    bar.advance(task)
                    if result["status"] in ("refused", "failed"):
                        log.warning(
                            "mpoqst: {method} on {state}, {shots} shots, seed {seed}, {status}: {message}".format(
                                **rows[key]
                            )
                        )
                    try:
                        if checkpoint is not None:
                            Study(list(rows.values())).save(checkpoint)
                    except InputError as error:  # a full disk must not end the study, which is then the only copy
                        log.warning(f"mpoqst warning: {error}. The study goes on, and will try again.")
    except KeyboardInterrupt:
        log.warning("mpoqst warning: the study was interrupted, and its remaining rows have the status 'pending'.")


@contextlib.contextmanager
def _running(trials: dict[str, Trial], executor: Executor | None) -> Iterator[Iterator[tuple[str, dict[str, Any]]]]:
    """The results as they come. Fits that have not begun at the end are cancelled."""
    if executor is None:
        yield ((key, trial.run()) for key, trial in trials.items())
        return
    futures: dict[Future[dict[str, Any]], str] = {}
    try:
        for key, trial in trials.items():
            try:
                future = executor.submit(trial.run)
            except Exception as error:  # a worker has died, or the method does not pickle
                (future := Future()).set_exception(error)
            futures[future] = key
        yield ((futures[future], _result(future)) for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()


def _result(future: Future[dict[str, Any]]) -> dict[str, Any]:
    try:
        return future.result()
    except Exception as error:
        return failure(error)
