"""Checkpoints: ordinary estimate files that also say which fit they belong to and where it stood."""

import dataclasses
import hashlib
import time
from pathlib import Path

import numpy as np

from mpoqst._support.errors import InputError
from mpoqst._support.files import PathLike, require_writable
from mpoqst._support.mpi import Communicator
from mpoqst.estimate import Estimate, load
from mpoqst.measurements import Data, ExpectationData, GlobalData, ShotData
from mpoqst.solvers.runtime.base import Run, Solver
from mpoqst.solvers.runtime.driver import Progress

_INTERVAL_SECONDS = 2.0


class Checkpoint:
    """The file that one fit saves to and resumes from. Only rank 0 touches it."""

    def __init__(self, path: PathLike, data: Data, solver: Solver, comm: Communicator) -> None:
        self._comm = comm
        self._fit = hashlib.sha256(f"({_identity(solver)}, {data.gathered(_digest(data))})".encode()).hexdigest()
        self._due = 0.0  # the first save is at once, since it holds the seed
        earlier = None
        with comm.failing_together():
            if comm.rank == 0:
                require_writable(path)
                earlier = load(path) if Path(path).expanduser().exists() else None
                if earlier is not None and earlier.info.get("checkpoint", {}).get("fit") != self._fit:
                    raise InputError(
                        f"{path} is no checkpoint of this fit: its data, method or settings differ. "
                        "Choose another path, or delete it to start again"
                    )
        self.path = Path(path).expanduser()
        self.earlier = comm.from_first(earlier)

    @property
    def journal(self) -> Path:
        """Where the values of a Source are kept."""
        return self.path.with_name(self.path.name + ".values.csv")

    def watch(self, progress: Progress, run: Run) -> None:
        """Save if it is time, spending at most a twentieth of the fit on saving."""
        if self._comm.rank == 0 and (started := time.perf_counter()) >= self._due:
            self.save(progress.estimate, run)
            self._due = time.perf_counter() + max(_INTERVAL_SECONDS, 20 * (time.perf_counter() - started))

    def save(self, estimate: Estimate, run: Run) -> None:
        """Save now."""
        if self._comm.rank == 0:
            stamp = {"checkpoint": {"fit": self._fit, "bookmark": run.bookmark}}
            dataclasses.replace(estimate, info={**estimate.info, **stamp}).save(self.path)


def _identity(solver: Solver) -> str:
    """The solver's repr, less the settings that release 0.1.0 lacked and that are at their defaults."""
    settings = [(field, getattr(solver, field.name)) for field in dataclasses.fields(solver)]
    shown = [f"{f.name}={value!r}" for f, value in settings if not (f.metadata.get("is_added") and value == f.default)]
    return f"{type(solver).__qualname__}({', '.join(shown)})"


def _digest(data: Data) -> str:
    if isinstance(data, ShotData):
        parts = [data.labels, data.counts, data.povm.vectors.round(9) + 0.0]
    elif isinstance(data, ExpectationData):
        parts = [data.indices, data.values, data.variances]
    elif isinstance(data, GlobalData):
        parts = [data.counts]
    else:
        parts = [np.array([data.n_sites, data.local_dim, data.shots or 0])]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()
