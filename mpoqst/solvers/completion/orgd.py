"""Online Riemannian gradient descent, through `reconstruct` or step by step in a lab loop."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, Seed
from mpoqst._support.errors import InputError
from mpoqst._support.threads import using_threads
from mpoqst.estimate import Estimate, Status
from mpoqst.measurements import Data, ExpectationData, GlobalData, ShotData, Source
from mpoqst.measurements.expectations import checked_values
from mpoqst.models import as_state
from mpoqst.operators.basis import as_indices, local_dimension, site_count
from mpoqst.solvers.completion.online import online_fit
from mpoqst.solvers.completion.queries import Experiment, answered_by
from mpoqst.solvers.completion.rsgd import MinibatchCompletion
from mpoqst.solvers.runtime.base import Run, Step, Steps, one_of
from mpoqst.solvers.runtime.driver import Driver


@dataclass(frozen=True)
class ORGD(MinibatchCompletion):
    """Online Riemannian gradient descent (Cai et al., Algorithm 2), on a Source or on stored values.

    On a Source, start="auto" is TT-cross with probes.
    """

    _: KW_ONLY
    sampling: str = one_of("adaptive", "uniform")
    """How a Source's strings are drawn: by their leverage on the current estimate, or as in the paper."""
    step: float | None = None
    """On a Source, a fixed factor on the mean gradient instead of the automatic one."""
    reuse: bool = True
    """On a Source, end with a fit of all the values measured."""
    max_iterations: int | None = None
    """On a Source, a limit on the number of batches besides the budget."""

    _accepts = (Source, ExpectationData, ShotData, GlobalData)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha is not None and self.step is not None:
            raise InputError("give alpha or step, not both")

    def live(
        self,
        n_sites: int,
        *,
        init: Any = None,
        budget: int = 1_000_000,
        local_dim: int = 2,
        shots: int | None = None,
        seed: Seed = None,
    ) -> "LiveFit":
        """The same fit for a lab loop that you run yourself: ask, measure, tell."""
        shots = None if shots is None else checks.integer("shots", shots)
        experiment = Experiment(
            site_count(n_sites), local_dimension(local_dim), shots, checks.integer("budget", budget)
        )
        self._check_size(n_sites, local_dim)
        run = Run.seeded(seed, self)
        run.init = None if init is None else as_state(init, local_dim, n_sites, "start")
        return LiveFit(self, experiment, run)

    def _steps(self, data: Data, run: Run) -> Steps:
        if not isinstance(data, Source):
            return super()._steps(data, run)
        experiment = Experiment(data.n_sites, data.local_dim, data.shots, data.budget)
        if (collected := data.collected) is not None:
            experiment.cache.add(collected.indices, collected.values)
        return answered_by(data, online_fit(self, experiment, run))


class LiveFit:
    """An ORGD fit that waits for you. Make one with `ORGD.live`.

    ::

        while not fit.done:
            strings = fit.ask()
            fit.tell(strings, measure(strings))
    """

    def __init__(self, solver: ORGD, experiment: Experiment, run: Run) -> None:
        self._experiment, self._driver = experiment, Driver(run)
        self._coroutine = online_fit(solver, experiment, run)
        self._status = Status.RUNNING
        self._asked = np.empty((0, experiment.n_sites), np.uint8)
        self._advance(None)

    @property
    def done(self) -> bool:
        """Whether the fit has converged or spent its budget."""
        return self._status != Status.RUNNING

    @property
    def estimate(self) -> Estimate:
        """The best estimate so far."""
        return self._driver.estimate(self._status)

    def ask(self) -> Array:
        """The (B, n) basis indices to measure next; the same until they are told, and none once done."""
        return self._asked.astype(np.int64)

    def tell(self, strings: Any, values: Any) -> None:
        """Give the (B,) expectation values of the strings from `ask`, in any order. After an error, tell again."""
        if self.done:
            raise InputError("the fit is done and has asked for nothing")
        indices = as_indices("strings", strings, self._experiment.local_dim, self._experiment.n_sites)
        answer = checked_values("values", values, indices, self._experiment.local_dim)
        told, asked = np.lexsort(indices.T), np.lexsort(self._asked.T)
        if not np.array_equal(indices[told], self._asked[asked]):
            raise InputError(f"these {len(indices)} strings are not the {len(self._asked)} that ask() returned")
        self._advance(answer[told][np.argsort(asked)])

    def _advance(self, answer: Array | None) -> None:
        try:
            with using_threads(None):
                while isinstance(message := self._coroutine.send(answer), Step):
                    self._driver.record(message)
                    answer = None
            self._asked = message.indices
        except StopIteration as end:
            self._status, self._asked = end.value, self._asked[:0]
