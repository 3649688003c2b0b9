"""An online fit for a lab loop that the user runs: ask, measure, tell."""

import abc
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array, Seed
from mpoqst._support.errors import InputError
from mpoqst._support.threads import using_threads
from mpoqst.diagnostics import diagnose_estimate
from mpoqst.estimate import Estimate, Status
from mpoqst.measurements import Source
from mpoqst.measurements.expectations import checked_values
from mpoqst.models import as_state
from mpoqst.operators.basis import as_indices
from mpoqst.solvers.completion.queries import Querying
from mpoqst.solvers.runtime.base import Run, Solver, Step
from mpoqst.solvers.runtime.driver import UNFINISHED, Driver, announce


class Online(Solver):
    """A solver that can choose its own strings."""

    @abc.abstractmethod
    def _queries(self, source: Source, run: Run) -> Querying[Status]:
        """Its whole fit of a live experiment, one batch at a time."""

    def live(
        self,
        n_sites: int,
        *,
        init: Any = None,
        budget: int = 1_000_000,
        local_dim: int = 2,
        shots: int | None = None,
        seed: Seed = None,
        target: Any = None,
    ) -> "LiveFit":
        """Start the same fit for a lab loop that you run yourself: ask, measure, tell.

        Args:
            n_sites: The number of sites.
            init: A start, as for `reconstruct`.
            budget: The most values to ask for.
            local_dim: The number of levels of each site.
            shots: The shots behind each value, or None if the values are exact.
            seed: Fixes which strings are asked for.
            target: As for `reconstruct`.

        Returns:
            A `LiveFit` that waits for its first values.

        Example:
            >>> fit = mq.solvers.ORGD(4).live(6, budget=5000, seed=0)
            >>> fit.done, fit.ask().shape[1]
            (False, 6)
        """
        source = Source(lambda _: None, n_sites, budget, local_dim, shots)  # `tell` supplies each answer
        self._check_size(n_sites, local_dim)
        run = Run.seeded(seed, self)
        run.init = None if init is None else as_state(init, local_dim, n_sites, "start")
        run.target = None if target is None else as_state(target, local_dim, n_sites, "target")
        return LiveFit(self, source, run)


class LiveFit:
    """A fit that waits for you to measure. Make one with `Auto.live` or `ORGD.live`.

    Attributes:
        done: Whether the fit has ended.
        estimate: The best estimate so far.

    Example:
        >>> device = mq.Estimate.from_state(mq.states.ghz(6, phase=0.5))
        >>> fit = mq.solvers.ORGD(4).live(6, seed=0)
        >>> while not fit.done:
        ...     strings = fit.ask()
        ...     fit.tell(strings, device.expectations(strings))
        >>> fit.estimate.distance(device) < 1e-6
        True
    """

    def __init__(self, solver: Online, source: Source, run: Run) -> None:
        self._source, self._driver, self._status = source, Driver(run), Status.RUNNING
        self._fit, run.on_warning = solver._queries(source, run), announce
        self._advance()

    @property
    def done(self) -> bool:
        """Whether the fit has converged or spent its budget."""
        return self._status != Status.RUNNING

    @property
    def estimate(self) -> Estimate:
        """The best estimate so far. Once the fit is done, it has the warnings that `reconstruct` would give."""
        return self._driver.estimate(self._status)

    def ask(self) -> Array:
        """The strings to measure next. They stay the same until their values are told.

        Returns:
            Basis indices, (B, n); for qubits 0 to 3 stand for I, X, Y, Z. Once the fit is done, B is 0.

        Example:
            >>> mq.solvers.ORGD().live(1).ask().ravel()
            array([1, 2, 3])
        """
        return self._asked.astype(np.int64)

    def tell(self, strings: Any, values: Any) -> None:
        """Give the measured values, and let the fit run until it needs more.

        Args:
            strings: Those from `ask`, in any order: (B, n) basis indices, or Pauli strings.
            values: Their expectation values, (B,).

        Raises:
            InputError: If the fit is done, the strings are others, or a value is impossible. You may then tell again.

        Example:
            >>> fit = mq.solvers.ORGD().live(1)
            >>> fit.tell(["Z", "X", "Y"], [0.6, 0.8, 0.0])
            >>> fit.done, round(fit.estimate.expectation("X"), 6)
            (True, 0.8)
        """
        if self.done:
            raise InputError("the fit is done and has asked for nothing")
        indices = as_indices("strings", strings, self._source.local_dim, self._source.n_sites)
        answer = checked_values("values", values, indices, self._source.local_dim)
        told, asked = np.lexsort(indices.T), np.lexsort(self._asked.T)
        if not np.array_equal(indices[told], self._asked[asked]):
            raise InputError(f"these {len(indices)} strings are not the {len(self._asked)} that ask() returned")
        self._source.measure = lambda _: answer[told][np.argsort(asked)]
        self._advance()

    def _advance(self) -> None:
        """Run until the fit needs values, or else to its end and its checks."""
        with using_threads(None), np.errstate(over="ignore", invalid="ignore"):
            try:
                while isinstance(message := next(self._fit), Step):
                    self._driver.record(message)
                self._asked = message
            except StopIteration as end:
                self._status, self._asked = end.value, np.empty((0, self._source.n_sites), np.uint8)
                if self._status in UNFINISHED:
                    self._driver.run.warn("not_converged", UNFINISHED[self._status])
                for warning in diagnose_estimate(self.estimate, self._source, self._driver.run.target):
                    self._driver.run.warn(*warning)
