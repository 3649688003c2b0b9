"""The one loop that runs every solver: history, progress, callbacks, time limit, checkpoints and Ctrl-C."""

import functools
import math
import time
from collections.abc import Callable, Sequence

from mpoqst._support import interrupts
from mpoqst._support.errors import log
from mpoqst.estimate import Estimate, FitWarning, Record, Status, estimate_of
from mpoqst.measurements.distributed import Distributed
from mpoqst.solvers.runtime.base import Run, Solver, Step, Steps

UNFINISHED = {
    Status.MAX_ITERATIONS: "the fit reached its limit of iterations. Raise the limit, or go on with init=estimate.",
    Status.TIME_LIMIT: "the fit reached its time limit. Allow more time, or go on with init=estimate.",
    Status.INTERRUPTED: "the fit was interrupted. Go on with init=estimate.",
    Status.STOPPED: "the callback stopped the fit. Go on with init=estimate.",
    Status.STALLED: "no step lowered the loss, though its gradient is not zero. Try another seed or start.",
    Status.DIVERGED: "the fit diverged, and this is its last finite state. Use the automatic step, or a smaller one.",
}


class Progress:
    """What the `callback` of `reconstruct` is given after each iteration.

    Attributes:
        iteration: The number of this record in the history, from 0.
        seconds: The time since the fit began, with any before a checkpoint.
        loss: The solver's own loss. For a likelihood it is the negative log-likelihood per shot, plus any penalty.
        stage: The part of the fit that is running, in words.
        values: The measured values that an online solver has used so far.
        seconds_left: The time until the `time_limit`, or None if there is none.

    Example:
        >>> data = mq.simulate_shots(mq.states.ghz(2), 1000, seed=0)
        >>> estimate = mq.reconstruct(data, "densemle", seed=0, callback=lambda progress: progress.iteration == 3)
        >>> estimate.status == "stopped", len(estimate.history)
        (True, 4)
    """

    def __init__(self, record: Record, snapshot: Callable[[], Estimate], seconds_left: float | None = None) -> None:
        self.iteration, self.seconds, self.loss, self.stage, self.values = record
        self._snapshot, self.seconds_left = snapshot, seconds_left

    @functools.cached_property
    def estimate(self) -> Estimate:
        """The best estimate so far, made only when it is asked for."""
        return self._snapshot()


Watcher = Callable[[Progress], object]
"""Called after each iteration; a true result stops the fit."""


class Driver:
    """Runs the steps of one fit and keeps its record."""

    def __init__(
        self, run: Run, data: Distributed = Distributed(), history: Sequence[Record] = (), started: float | None = None
    ) -> None:
        self.run, self._data, self.history = run, data, list(history)
        self._latest: Callable[[Status], Estimate] | None = None
        self.started = time.perf_counter() if started is None else started
        """When the call began. A time limit counts from here."""
        self._earlier = history[-1].seconds if history else 0.0

    def drive(self, steps: Steps, watchers: Sequence[Watcher] = (), time_limit: float | None = None) -> Status:
        """Run to the end, and say which end it was."""
        try:
            with interrupts.allowed():
                status = self._follow(steps, watchers, time_limit)
        except (KeyboardInterrupt, SystemError) as error:
            if self._latest is None or not interrupts.is_interrupt(error):
                raise
            status = Status.INTERRUPTED
        finally:
            steps.close()
        return status

    def _follow(self, steps: Steps, watchers: Sequence[Watcher], time_limit: float | None) -> Status:
        retraced = None
        while True:
            try:
                with self.run.descents.in_use():
                    step = next(steps)
            except StopIteration as end:
                if retraced is not None and self._latest is None:
                    self.record(retraced)
                return end.value
            if self._latest is not None and not math.isfinite(step.loss):
                return Status.DIVERGED
            if self.run.descents.ahead:  # the estimate from before the stop is better than this step's
                retraced = step
                continue
            progress, is_stopped, is_interrupted = self.record(step, time_limit), False, False
            try:
                is_stopped = sum(bool(watch(progress)) for watch in watchers) > 0
            except KeyboardInterrupt:
                is_interrupted = True
            reasons = {
                Status.INTERRUPTED: interrupts.take() or is_interrupted,
                Status.STOPPED: is_stopped,
                Status.TIME_LIMIT: time_limit is not None and self._end_of_next_step() > time_limit,
            }
            # Ranks have their own clocks, callbacks and signals, and must stop together.
            if self._data.total(any(reasons.values())):
                return next(status for status, holds in reasons.items() if self._data.total(holds))

    def _end_of_next_step(self) -> float:
        """At the earliest, in seconds from the start. One slow step may only have been compiling."""
        times = [record.seconds for record in self.history[-3:]]
        duration = min(times[1] - times[0], times[2] - times[1]) if len(times) == 3 else 0.0
        return time.perf_counter() - self.started + duration

    def record(self, step: Step, time_limit: float | None = None) -> Progress:
        """Take a step into the history."""
        seconds = self._earlier + time.perf_counter() - self.started
        self.history.append(Record(len(self.history), seconds, float(step.loss), step.stage, step.values))
        # Ctrl-C may come when the run has moved on from this step.
        searcher = self.run.solver if self.run.is_searching and self.run.given else None
        self._latest = functools.partial(self._estimate, step, self.run.order, searcher, len(self.history))
        left = None if time_limit is None else max(time_limit + self._earlier - seconds, 0.0)
        return Progress(self.history[-1], functools.partial(self._latest, Status.RUNNING), left)

    def estimate(self, status: Status) -> Estimate:
        """The best estimate so far."""
        assert self._latest is not None
        return self._latest(status)

    def _estimate(
        self, step: Step, order: tuple[int, ...] | None, searcher: Solver | None, n_records: int, status: Status
    ) -> Estimate:
        run = self.run
        solver = run.solver if searcher is None or status == Status.CONVERGED else searcher
        is_open = searcher is not None and status != Status.CONVERGED
        return estimate_of(
            step.state(),
            method=solver.name,
            status=status,
            settings=solver._settings,
            history=tuple(self.history[:n_records]),
            warnings=tuple(run.warnings),
            models=tuple(run.models),
            info=run.info | ({"search": run.given} if is_open else {}),
            _descents=dict(run.descents.results) if is_open else {},
            order=None if order is None or list(order) == sorted(order) else order,
        )


def announce(warning: FitWarning) -> None:
    log.warning("mpoqst warning, %s", warning)
