"""What the solvers on stored expectation values share: the start, the choice of rank, and the held-out verdict."""

import abc
import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from mpoqst._support.team import Team
from mpoqst.estimate import ModelScore, Status
from mpoqst.measurements import ExpectationData, GlobalData, ShotData, StoredData
from mpoqst.measurements.frames import to_expectations
from mpoqst.solvers.base import Run, Solver, Stage, Step, Steps, one_of
from mpoqst.solvers.completion import Samples, state_at
from mpoqst.solvers.start.spectral import Spectral
from mpoqst.solvers.start.trains import product_train, random_train
from mpoqst.tt import Frame

_HELD_OUT = 0.1
_MOST_HELD_OUT = 10_000

Judge = Callable[[Frame], float]

Descent = Iterator[tuple[Frame, float]]
"""Points and their relative residuals. It ends if it stalls, and yields an infinite residual if it diverges."""


class Completed(NamedTuple):
    """A fitted point, with its relative residual on the fitted values and on the held-out ones."""

    frame: Frame
    error: float
    held_out_error: float
    status: Status


@dataclass(frozen=True)
class TrainCompletion(Solver):
    """Least squares over trains. Counts of a small system are turned into expectation values first."""

    rank: int | None = None
    """The rank of the MPO. By default it grows while held-out values are predicted better."""
    _: KW_ONLY
    max_rank: int = 32
    """The limit of that growth."""
    start: str | Spectral = one_of("auto", "spectral", "product", "random", or_type=Spectral)
    """Used without `init`. "auto" is spectral where the data allows it, and else grows from a product state."""
    tolerance: float = 1e-8
    """Stop at this relative residual."""

    _accepts: ClassVar[tuple[type, ...]] = (ExpectationData, ShotData, GlobalData)
    _distributed = True

    @abc.abstractmethod
    def _descend(self, samples: Samples, frame: Frame, run: Run) -> Descent:
        """The algorithm itself."""

    @property
    @abc.abstractmethod
    def _limit(self) -> int:
        """The most points to take from one descent."""

    @property
    def _refits(self) -> bool:
        """Whether the held-out values may join at the end. A prescribed schedule must run just once."""
        return True

    def _steps(self, data: StoredData, run: Run) -> Steps:
        values = as_values(data, run)
        n_values = run.team.total(len(values))
        # No string of a complete set can be spared, and none needs predicting.
        can_hold_out = self._refits and n_values >= 50 * run.team.size and not is_complete(values, run.team)
        fraction = min(_HELD_OUT, _MOST_HELD_OUT / n_values)
        kept, held = values.split(fraction, run.local_rng) if can_hold_out else (values, values)
        fitted, held_out = Samples.of(kept, run.team), Samples.of(held, run.team, with_trace=False)
        optimism = 0.0 if can_hold_out else 2 * _noise_level(kept, fitted) ** 2 / n_values

        def judge(frame: Frame) -> float:
            """The held-out error, or else Mallows' estimate of it."""
            return math.sqrt(held_out.error(frame) ** 2 + optimism * frame.dimension)

        best = yield from self._search(kept, fitted, judge, run)
        if can_hold_out and best.status != Status.DIVERGED:
            _warn_if_unpredicted(best, held, held_out, run)
            if best.held_out_error > 10 * self.tolerance:
                best = yield from self._fit(Samples.of(values, run.team), judge, best.frame, run, "all values")
        yield Step(best.error, state_at(best.frame), "done")
        return best.status

    def _search(self, data: ExpectationData, fitted: Samples, judge: Judge, run: Run) -> Stage[Completed]:
        """Fit from the first start, and if that leaves a large residual, by growth from a product state too."""
        n_values, final_rank = run.team.total(len(data)), self.rank or self.max_rank
        is_spectral = self.start == "spectral" or isinstance(self.start, Spectral)
        fits = []
        if run.init is not None:
            frame = Frame.at(run.init.train, final_rank)
        elif self.start == "random":
            frame = Frame.at(random_train(data.n_sites, data.local_dim, self.rank or 1, run.rng))
        elif is_spectral or (self.start == "auto" and Spectral.suits(data.n_sites, data.local_dim, n_values)):
            spectral = self.start if isinstance(self.start, Spectral) else Spectral()
            frame = Frame.at(spectral.estimate(data, self.rank or 1, team=run.team))
        else:
            frame = None
        if frame is not None:
            frame = frame.widened(self.rank or 1, run.rng)
            fits.append((yield from self._grow(fitted, judge, frame, run)))
        may_retry = run.init is None and self.start == "auto" and self._refits
        if not fits or (may_retry and fits[0].held_out_error > 1e-3 + 1.2 * _noise_level(data, fitted)):
            fits.append((yield from self._grow(fitted, judge, Frame.at(product_train(data, run.team)), run)))
        best = min(fits, key=lambda fit: fit.held_out_error)
        run.models[:] = [model._replace(chosen=model.score == best.held_out_error) for model in run.models]
        return best

    def _grow(self, fitted: Samples, judge: Judge, frame: Frame, run: Run) -> Stage[Completed]:
        """Fit at rising ranks: up to `rank`, or without one until two in a row predict no better."""
        n_values, final_rank = run.team.total(len(fitted)), self.rank or self.max_rank
        rank, best, misses = max(frame.ranks), None, 0
        while True:
            is_last = rank >= final_rank or frame.widened(rank + 1, run.rng).ranks == frame.ranks
            fit = yield from self._fit(fitted, judge, frame, run, f"rank {rank}", brief=not is_last)
            if self.rank is None:
                run.models.append(ModelScore(f"MPO, rank {rank}", frame.dimension, fit.held_out_error, False))
            is_better = best is None or self.rank is not None or fit.held_out_error < 0.98 * best.held_out_error
            best, misses = (fit, 0) if is_better else (best, misses + 1)
            assert best is not None
            if is_last or misses == 2 or fit.status == Status.DIVERGED or fit.error <= self.tolerance:
                return best
            rank = min(rank + max(1, rank // 3), final_rank)
            frame = fit.frame.widened(rank, run.rng)
            if self.rank is None and frame.dimension > n_values:
                return best

    def _fit(
        self, samples: Samples, judge: Judge, frame: Frame, run: Run, stage: str, brief: bool = False
    ) -> Stage[Completed]:
        """Follow one descent until the residual is small or no longer falls."""
        best, errors, status = (frame, math.inf), [], Status.CONVERGED
        for point, error in self._descend(samples, frame, run):
            if not math.isfinite(error):
                status = Status.DIVERGED
                break
            best = (point, error) if error < best[1] else best
            yield Step(error, state_at(best[0]), stage)
            errors.append(best[1])
            has_stalled = self._refits and len(errors) > 10 and errors[-1] > errors[-11] * (0.95 if brief else 0.999)
            if error <= self.tolerance or has_stalled:
                break
            if len(errors) > self._limit:
                status = Status.MAX_ITERATIONS
                break
        return Completed(*best, judge(best[0]), status)


def is_complete(data: ExpectationData, team: Team) -> bool:
    """Whether every string but the identity has a value."""
    n_strings = data.local_dim ** (2 * data.n_sites) - 1
    if team.total(len(data)) < n_strings:
        return False
    seen = np.bincount(
        np.ravel_multi_index(tuple(data.indices.T), (data.local_dim**2,) * data.n_sites), minlength=n_strings + 1
    )
    return bool(team.sum(seen)[1:].all())


def as_values(data: StoredData, run: Run) -> ExpectationData:
    """This rank's share of the data as expectation values."""
    if isinstance(data, ExpectationData):
        return data
    return to_expectations(data, run.team).rows(slice(run.team.rank, None, run.team.size))


def _noise_level(data: ExpectationData, samples: Samples) -> float:
    """The relative residual that shot noise alone leaves."""
    return samples.relative(samples.team.total(samples.weights[: len(data)] @ data.variances))


def _warn_if_unpredicted(fit: Completed, held: ExpectationData, judge: Samples, run: Run) -> None:
    noise = _noise_level(held, judge)
    if judge.size < 1e-20 or (fit.held_out_error > 1.2 * noise + 1e-3 and fit.held_out_error > 3 * fit.error):
        found = "are all zero" if judge.size < 1e-20 else f"are missed by {fit.held_out_error:.2g} of their size"
        run.warn(
            "unidentified",
            f"held-out values {found}, so the fitted ones do not fix the state. Uniformly drawn strings stop working "
            "near 12 qubits: measure more, lower the rank, or use a Source with adaptive sampling.",
        )
