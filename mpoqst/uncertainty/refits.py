"""The refits of one bootstrap: their seeds, their share among the ranks, and their time limit."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mpoqst._support.mpi import Communicator
from mpoqst.diagnostics.photons import excess_scatter
from mpoqst.estimate import Estimate, Status
from mpoqst.measurements import PhotonData, ShotData
from mpoqst.selection.comparison import prefers
from mpoqst.solvers.runtime.base import Run, Solver, Steps
from mpoqst.solvers.runtime.driver import Driver
from mpoqst.uncertainty.intervals import Bootstrap
from mpoqst.uncertainty.quick_refits import N_PILOTS, QuickRefits

_Fit = Callable[[Any, Run], Steps]
_MANY_SETTINGS = 500


class OutOfTime(Exception):
    """Unlike an error, this must not abort the other ranks."""


@dataclasses.dataclass(frozen=True)
class Refits:
    """Fits of `data`, which is in the order of the estimate's chain. The first seed is for the data as it is."""

    estimate: Any
    data: Any
    seeds: Sequence[int]
    ranks: Communicator
    """Those that each make some of the replicas."""
    started: float
    time_limit: float | None
    is_quick: bool
    """Whether the selected model has `QuickRefits`. Its rivals must see the same resamples."""

    def of_selected(self, solver: Solver, quick: QuickRefits | None, is_finished: bool) -> Bootstrap:
        """Replicas of the estimate, which is first taken to its end if it is not there."""
        return self._replicas(solver, quick, len(self.seeds) - 1, None if is_finished else solver._steps, N_PILOTS)

    def of_rival(self, solver: Solver, quick: QuickRefits | None, count: int) -> Bootstrap:
        """Another model, fitted to the data and to the first few of the same resamples."""
        return self._replicas(solver, quick, count, quick.settled if quick else solver._steps, 0)

    def new_run(self, solver: Solver, seed: int) -> Run:
        settings = {"order": self.estimate.order, "comparison": prefers, "resumed": {"is_refit": True}}
        return Run.seeded(seed, solver, self.data, **settings)

    def driven(self, steps: Steps, run: Run, may_give_up: bool = True) -> Estimate:
        driver = Driver(run, self.data, started=self.started)
        if (status := driver.drive(steps, time_limit=self.time_limit if may_give_up else None)) == Status.INTERRUPTED:
            raise KeyboardInterrupt
        if status == Status.TIME_LIMIT:
            raise OutOfTime
        return dataclasses.replace(driver.estimate(status), history=())

    def _replicas(
        self, solver: Solver, quick: QuickRefits | None, count: int, first: _Fit | None, n_pilots: int
    ) -> Bootstrap:
        def refit(fit: _Fit, seed: int, is_resampled: bool = True) -> Estimate:
            run = self.new_run(solver, seed)
            run.init = start._state if solver._refits_from_estimate else None
            return self.driven(fit(self._resample(run.local_rng) if is_resampled else self.data, run), run)

        start, seeds, fit = self.estimate, self.seeds, quick.refit if quick else solver._steps
        own: Any = None
        with contextlib.suppress(OutOfTime):
            if first is not None:
                start = dataclasses.replace(refit(first, seeds[0], is_resampled=False), info=start.info)
            if quick:
                for seed in seeds[1 : 1 + n_pilots]:
                    refit(quick.pilot, seed)
            control = refit(fit, seeds[0], is_resampled=False) if solver._refits_from_estimate else None
            own = [refit(fit, seed) for seed in seeds[1 + self.ranks.rank : 1 + count : self.ranks.size]]
        if None in (parts := self.ranks.gather(own)):
            raise OutOfTime
        return Bootstrap(start, tuple(parts[i % len(parts)][i // len(parts)] for i in range(count)), None, control)

    @functools.cached_property
    def _resample(self) -> Callable[..., Any]:
        if isinstance(self.data, PhotonData):
            return functools.partial(self.data.resample, scatter=excess_scatter(self.data, self.estimate._state))
        is_ample = self.is_quick and self.data.has_spare_settings and self.data.n_settings >= _MANY_SETTINGS
        return self._half if is_ample and self.data.n_shares == 1 else self.data.resample

    def _half(self, rng: np.random.Generator) -> ShotData:
        """A random half of the settings scatters a fit just as drawing them with replacement does, in fewer rows.

        A smaller share, scaled down, would overstate the bias.
        """
        return self.data.rows(
            np.flatnonzero((rng.permutation(self.data.n_settings) % 2 == 0)[self.data.setting_groups[1]])
        )
