"""`reconstruct`: read the request, order the sites, fit, check the result against the data, and return it."""

import contextlib
import dataclasses
import functools
import time
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Seed
from mpoqst._support.errors import InputError
from mpoqst._support.files import PathLike
from mpoqst._support.mpi import Communicator, SharedInputError
from mpoqst._support.threads import using_threads
from mpoqst.diagnostics import diagnose
from mpoqst.diagnostics.findings import Diagnosis
from mpoqst.estimate import Estimate, Status
from mpoqst.measurements import Data, GlobalData, ShotData, Source
from mpoqst.measurements.design.ordering import resolve_order
from mpoqst.measurements.readout import Readout
from mpoqst.models import State, as_state
from mpoqst.selection.comparison import prefers
from mpoqst.selection.registry import solver_for
from mpoqst.solvers.runtime.base import Run, Solver
from mpoqst.solvers.runtime.checkpoint import Checkpoint
from mpoqst.solvers.runtime.display import progress_bar, wants_progress
from mpoqst.solvers.runtime.driver import UNFINISHED, Driver, Watcher, announce
from mpoqst.tt.cores import ranks_of

_MODEST_BOND = 16


def reconstruct(
    data: Data,
    method: str | Solver = "auto",
    *,
    init: Any = None,
    seed: Seed = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    callback: Watcher | None = None,
    checkpoint: PathLike | None = None,
    readout: Readout | None = None,
    order: Any = None,
    diagnostics: bool = True,
    threads: int | None = None,
    comm: Any = None,
    target: Any = None,
) -> Estimate:
    """Reconstruct a state from measurements.

    Args:
        data: ShotData, ExpectationData, GlobalData or a Source.
        method: A solver of `mq.solvers`, or its lower-case name. "auto" chooses the model on held-out data.
        init: A start: a train, a quimb or dense state, or an estimate.
        seed: Fixes the result for a given number of threads. Without one, `estimate.info["seed"]` has the one drawn.
        progress: Show a bar on standard error. By default, in a terminal or a notebook.
        time_limit: Seconds after which the best estimate so far is returned, as it is on Ctrl-C.
        callback: Called with a `Progress` after each iteration; a true result stops the fit.
        checkpoint: A file to save to every few seconds. If it exists, the fit resumes from it.
        readout: Readout errors to fold into the POVM of the shots.
        order: The sites along the chain: a list, a coupling map (a networkx graph or its edges), or "correlations".
            "auto" as the method looks for a better order by itself. Results are always in your own order.
        diagnostics: Check the result against the data, and warn. `estimate.info["checks"]` says which checks ran.
        threads: By default one for each core, shared among the ranks of a machine.
        comm: An mpi4py communicator. Every rank passes its own share of the data and gets the same estimate.
        target: The state that the device was meant to make. "auto" tries it, under fitted noise and small rotations,
            as a candidate and as a start; it is never assumed. With any method, the result is checked against it.
    """
    started, comm = time.perf_counter(), Communicator(comm)
    with comm.failing_together():
        solver = solver_for(method)
        data = _checked(data, solver, readout, comm)
        start = None if init is None else as_state(init, data.local_dim, data.n_sites, "start")
        intended = None if target is None else as_state(target, data.local_dim, data.n_sites, "target")
        limit = None if time_limit is None else checks.number("time_limit", time_limit, 0)
        n_threads = None if threads is None else checks.integer("threads", threads, 1, 256)
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, got {type(callback).__name__}")
        checks.generator(seed)
    _require_one_system(data)
    cores = comm.own_threads()
    threading = using_threads(n_threads or cores, is_tiny=data.local_dim**data.n_sites <= 16)
    saver = None if checkpoint is None else Checkpoint(checkpoint, data, solver, comm)

    with comm.aborting_on_error(), threading, contextlib.ExitStack() as stack:
        driver = _prepare(data, solver, start, seed, order, saver)
        run, watchers = driver.run, [] if callback is None else [callback]
        if saver is not None:
            watchers.append(functools.partial(saver.watch, run=run))
        if comm.rank == 0 and wants_progress(progress):
            watchers.append(
                stack.enter_context(progress_bar(solver.name, data.budget if isinstance(data, Source) else None))
            )
        # Overflow in a diverging fit is reported by its status.
        with np.errstate(over="ignore", invalid="ignore"):
            status = Status.CONVERGED
            if order is None and run.init is None and not _suits_its_order(intended):
                status = driver.drive(solver._choose_order(data, run), watchers, limit)
            ordered = data.in_order(run.order)
            run.target = intended if intended is None or run.order is None else intended.permuted(run.order)
            if status == Status.CONVERGED:
                status = driver.drive(solver._steps(ordered, run), watchers, limit)

        if status in UNFINISHED:
            run.warn("not_converged", UNFINISHED[status])
        estimate = driver.estimate(status)
        if saver is not None:
            saver.save(estimate, run)
        diagnosis = Diagnosis.skipped("the fit was interrupted" if diagnostics else "the fit had diagnostics=False")
        if diagnostics and status != Status.INTERRUPTED:
            diagnosis = diagnose(ordered, estimate._state, estimate.order, run.target)
        for warning in diagnosis:
            run.warn(*warning)
    info = {**estimate.info, "checks": diagnosis.checks, "seconds": time.perf_counter() - started}
    return dataclasses.replace(estimate, warnings=tuple(run.warnings), info=info)


def _checked(data: Any, solver: Solver, readout: Readout | None, comm: Communicator) -> Data:
    if not isinstance(data, Data):
        hint = "; read a file with mq.read(path)" if isinstance(data, str) or hasattr(data, "__fspath__") else ""
        raise InputError(
            f"data must be ShotData, ExpectationData, GlobalData or a Source, got {type(data).__name__}{hint}"
        )
    if readout is not None:
        if not isinstance(data, ShotData):
            raise InputError(f"readout errors are folded into the POVM of ShotData, and this is {type(data).__name__}")
        data = data.with_readout(readout)
    solver._check(data := data.over(comm))
    return data


def _suits_its_order(target: State | None) -> bool:
    """Whether the sites are in an order that keeps the target's bond small, so that no other need be looked for."""
    return target is not None and target.ket is not None and max(ranks_of(target.ket)) <= _MODEST_BOND


def _require_one_system(data: Data) -> None:
    shape = data.povm.vectors.shape if isinstance(data, ShotData) else ()
    kinds = set(data.gathered((type(data).__name__, data.n_sites, data.local_dim, shape)))
    if len(kinds) > 1:
        raise SharedInputError(f"every rank must hold data of one kind, size and POVM, got {sorted(kinds)}")


def _prepare(
    data: Data, solver: Solver, start: State | None, seed: Seed, order: Any, saver: Checkpoint | None
) -> Driver:
    """The run and its driver, fresh or where the checkpoint left them."""
    earlier = None if saver is None else saver.earlier
    run = Run.seeded(seed if earlier is None else earlier.info["seed"], solver, data, comparison=prefers)
    if data.share_index == 0:
        run.on_warning = announce
    if saver is not None and isinstance(data, Source):
        # With the same seed the fit retraces its path through the values kept, and measures nothing twice.
        data.keep_journal(saver.journal)
        earlier = None
    # The search for an order keeps no state that a checkpoint could hold, so it starts again.
    if earlier is not None and not (bookmark := earlier.info["checkpoint"]["bookmark"]).get("is_ordering"):
        run.init, run.order, run.models = earlier._state, earlier.order, list(earlier.models)
        run.resumed = {"models": earlier.models, **bookmark}
    else:
        if order is not None and isinstance(data, Source | GlobalData):
            raise InputError(f"the sites of {type(data).__name__} cannot be reordered")
        run.order = None if order is None else resolve_order(order, data)
        run.init = start if start is None or run.order is None else start.permuted(run.order)
    return Driver(run, data, () if earlier is None else earlier.history)
