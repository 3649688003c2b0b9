"""The one loop that runs every solver: history, progress, callbacks, time limit, checkpoints and Ctrl-C."""

import dataclasses
import functools
import logging
import math
import time
from collections.abc import Callable, Sequence

from mpoqst.estimate import Estimate, FitWarning, Record, Status
from mpoqst.measurements.distributed import Distributed
from mpoqst.solvers.runtime.base import Run, Step, Steps

_log = logging.getLogger("mpoqst")

UNFINISHED = {
    Status.MAX_ITERATIONS: "the fit reached its limit of iterations. Raise the limit, or go on with init=estimate.",
    Status.TIME_LIMIT: "the fit reached its time limit. Allow more time, or go on with init=estimate.",
    Status.INTERRUPTED: "the fit was interrupted. Go on with init=estimate.",
    Status.STOPPED: "the callback stopped the fit. Go on with init=estimate.",
    Status.STALLED: "no step lowered the loss, though its gradient is not zero. Try another seed or start.",
    Status.DIVERGED: "the fit diverged, and this is its last finite state. Use the automatic step, or a smaller one.",
}


class Progress:
    """What a callback is given after each iteration: the fields of a history record, and the estimate so far."""

    def __init__(self, record: Record, snapshot: Callable[[], Estimate]) -> None:
        self.iteration, self.seconds, self.loss, self.stage, self.values = record
        self._snapshot = snapshot

    @functools.cached_property
    def estimate(self) -> Estimate:
        """The best estimate so far, made only when it is asked for."""
        return self._snapshot()


Watcher = Callable[[Progress], object]
"""Called after each iteration; a true result stops the fit."""


class Driver:
    """Runs the steps of one fit and keeps its record."""

    def __init__(self, run: Run, data: Distributed = Distributed(), history: Sequence[Record] = ()) -> None:
        self.run, self._data, self.history = run, data, list(history)
        self._latest: Callable[[Status], Estimate] | None = None
        self._started = time.perf_counter()
        self._earlier = history[-1].seconds if history else 0.0

    def drive(self, steps: Steps, watchers: Sequence[Watcher] = (), time_limit: float | None = None) -> Status:
        """Run to the end, and say which end it was."""
        try:
            while True:
                try:
                    step = next(steps)
                except StopIteration as end:
                    return end.value
                if self._latest is not None and not math.isfinite(step.loss):
                    return Status.DIVERGED
                progress = self.record(step)
                is_stopped = sum(bool(watch(progress)) for watch in watchers) > 0
                is_late = time_limit is not None and time.perf_counter() - self._started > time_limit
                # Ranks have their own clocks and callbacks, and must stop together.
                if self._data.total(is_stopped or is_late):
                    return Status.STOPPED if self._data.total(is_stopped) else Status.TIME_LIMIT
        except (KeyboardInterrupt, SystemError) as error:
            if self._latest is None or not _is_interrupt(error):
                raise
            return Status.INTERRUPTED
        finally:
            steps.close()

    def record(self, step: Step) -> Progress:
        """Take a step into the history."""
        seconds = self._earlier + time.perf_counter() - self._started
        self.history.append(Record(len(self.history), seconds, float(step.loss), step.stage, step.values))
        self._latest = functools.partial(self._estimate, step, self.run.order, len(self.history))
        return Progress(self.history[-1], functools.partial(self._latest, Status.RUNNING))

    def estimate(self, status: Status) -> Estimate:
        """The best estimate so far."""
        assert self._latest is not None
        return self._latest(status)

    def _estimate(self, step: Step, order: tuple[int, ...] | None, n_records: int, status: Status) -> Estimate:
        run = self.run
        return Estimate(
            step.state(),
            method=run.solver.name,
            status=status,
            settings=dataclasses.asdict(run.solver),
            history=tuple(self.history[:n_records]),
            warnings=tuple(run.warnings),
            models=tuple(run.models),
            info=dict(run.info),
            order=None if order is None or list(order) == sorted(order) else order,
        )


def _is_interrupt(error: BaseException | None) -> bool:
    # Ctrl-C during a compiled kernel can surface as a SystemError with the interrupt as its cause.
    return error is not None and (isinstance(error, KeyboardInterrupt) or _is_interrupt(error.__cause__))


def announce(warning: FitWarning) -> None:
    _log.warning("mpoqst warning, %s", warning)
