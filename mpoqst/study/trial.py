"""One fit of a study, as a value that can be sent to another process."""

import importlib
import logging
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from mpoqst._support import interrupts
from mpoqst._support.errors import InputError, log
from mpoqst.api import reconstruct
from mpoqst.estimate import Estimate, Status
from mpoqst.estimate.result import estimate_for
from mpoqst.solvers import Solver
from mpoqst.study.request import Truth

# Fits import these when they first need them, which would count against the first method.
_LIBRARIES = "quimb.tensor", "scipy.optimize", "scipy.sparse.csgraph", "scipy.sparse.linalg", "scipy.special"


class Trial(NamedTuple):
    """It draws its own data, which the seed makes the same for every method, and which no other method can change."""

    truth: Truth
    method: Solver | Callable[[Any], Any]
    simulate: Callable[..., Any]
    shots: int
    seed: int
    time_limit: float | None
    threads: int | None

    def run(self) -> dict[str, Any]:
        """The results for its row. Only Ctrl-C raises."""
        thread = threading.get_ident()

        def is_from_elsewhere(record: logging.LogRecord) -> bool:
            return record.thread != thread

        log.addFilter(is_from_elsewhere)  # the warnings of this fit go to the table
        try:
            return self._results()
        except Exception as error:
            if interrupts.is_interrupt(error):
                raise KeyboardInterrupt from error
            return failure(error)
        finally:
            log.removeFilter(is_from_elsewhere)

    def _results(self, may_repeat: bool = True) -> dict[str, Any]:
        """The time leaves out what numba takes to compile kernels or to load them, which it does under one lock."""
        with interrupts.held():
            from numba.core import event

            for library in _LIBRARIES:
                importlib.import_module(library)
        data = self.simulate(self.truth.state, self.shots, seed=self.seed)
        compiling: list[float] = []
        with event.install_timer("numba:compiler_lock", compiling.append):
            started = time.perf_counter()
            if isinstance(self.method, Solver):
                options: dict[str, Any] = {"time_limit": self.time_limit, "threads": self.threads}
                result = reconstruct(data, self.method, seed=self.seed, progress=False, **options)
            else:
                result = self.method(data)
            seconds = time.perf_counter() - started
        estimate: Any = estimate_for(self.truth.state, result, "result of the method")
        if estimate._was_interrupted:
            raise KeyboardInterrupt
        if may_repeat and compiling and estimate.status == Status.TIME_LIMIT:  # compilation took some of its time
            return self._results(may_repeat=False)
        settings = getattr(data, "n_settings", getattr(data, "spent", None))  # a source counts the values asked of it
        return {"seconds": seconds - sum(compiling), "settings": settings, **self._scores(estimate)}

    def _scores(self, estimate: Estimate) -> dict[str, Any]:
        state, hamiltonian = self.truth
        scores = {
            "distance": estimate.distance(state, relative=True),
            "energy_error": None if hamiltonian is None else estimate.energy(hamiltonian) - state.energy(hamiltonian),
            "parameters": int(estimate._n_parameters),
            "model": estimate.model,
            "status": str(estimate.status),
            "warnings": " ".join(warning.code for warning in estimate.warnings),
        }
        if not estimate._state.is_positive:
            scores["message"] = "the estimate may not be positive, which can hide its infidelity; go by its distance"
        try:
            return scores | {"infidelity": 1 - estimate.fidelity(state)}
        except InputError as error:  # two large mixed states
            return scores | {"message": str(error)}


def failure(error: BaseException) -> dict[str, Any]:
    """The results of a fit that gave no estimate."""
    if isinstance(error, InputError):
        return {"status": "refused", "message": str(error)}
    return {"status": "failed", "message": f"{type(error).__name__}: {error}"}
