"""What the solvers on stored expectation values share: the start, the choice of rank, and the held-out verdict."""

import abc
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from mpoqst.estimate import Status
from mpoqst.measurements import ExpectationData, GlobalData, ShotData, StoredData
from mpoqst.measurements.frames import as_values
from mpoqst.models import State
from mpoqst.solvers.completion.least_squares import Samples, state_at
from mpoqst.solvers.completion.spectral import Spectral
from mpoqst.solvers.completion.starts import product_train, random_train
from mpoqst.solvers.runtime.base import Run, Solver, Stage, Step, Steps, one_of
from mpoqst.solvers.runtime.candidate import Candidate, by_residual
from mpoqst.tt import TangentSpace

_HELD_OUT = 0.1
_MOST_HELD_OUT = 10_000

Score = Callable[[TangentSpace], float]

Descent = Iterator[tuple[TangentSpace, float]]
"""Points and their relative residuals. It ends if it stalls, and yields an infinite residual if it diverges."""


class Completed(NamedTuple):
    """A fitted point, with its relative residual on the fitted values and on the held-out ones."""

    frame: TangentSpace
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
    def _descend(self, samples: Samples, frame: TangentSpace, run: Run) -> Descent:
        """The algorithm itself."""

    @property
    @abc.abstractmethod
    def _limit(self) -> int:
        """The most points to take from one descent."""

    @property
    def _refits(self) -> bool:
        """Whether the held-out values may join at the end. A prescribed schedule must run just once."""
        return True

    def _held_to(self, state: State) -> Solver:
        return replace(self, rank=state.train.rank)

    def _steps(self, data: StoredData, run: Run) -> Steps:
        values = as_values(data)
        n_values = data.total(len(values))
        # No string of a complete set can be spared, and none needs predicting.
        can_hold_out = self._refits and n_values >= 50 * data.n_shares and not is_complete(values)
        fraction = min(_HELD_OUT, _MOST_HELD_OUT / n_values)
        kept, held = values.split(fraction, run.local_rng) if can_hold_out else (values, values)
        fitted, held_out = Samples.of(kept), Samples.of(held, with_trace=False)
        optimism = 0.0 if can_hold_out else 2 * _noise_level(kept, fitted) ** 2 / n_values

        def score(frame: TangentSpace) -> float:
            """The held-out error, or else Mallows' estimate of it."""
            return math.sqrt(held_out.error(frame) ** 2 + optimism * frame.dimension)

        best = yield from self._search(kept, fitted, score, run)
        if can_hold_out and best.status != Status.DIVERGED:
            _warn_if_unpredicted(best, held, held_out, run)
            if best.held_out_error > 10 * self.tolerance:
                best = yield from self._fit(Samples.of(values), score, best.frame, run, "all values")
        yield Step(best.error, state_at(best.frame), "done")
        return best.status

    def _search(self, data: ExpectationData, fitted: Samples, score: Score, run: Run) -> Stage[Completed]:
        """Fit from the first start, and if that leaves a large residual, by growth from a product state too."""
        n_values, final_rank = data.total(len(data)), self.rank or self.max_rank
        is_spectral = self.start == "spectral" or isinstance(self.start, Spectral)
        fits = []
        if run.init is not None:
            frame = TangentSpace.at(run.init.train, final_rank)
        elif self.start == "random":
            frame = TangentSpace.at(random_train(data.n_sites, data.local_dim, self.rank or 1, run.rng))
        elif is_spectral or (self.start == "auto" and Spectral.suits(data.n_sites, data.local_dim, n_values)):
            spectral = self.start if isinstance(self.start, Spectral) else Spectral()
            frame = TangentSpace.at(spectral.estimate(data, self.rank or 1))
        else:
            frame = None
        candidates: list[Candidate[Completed]] = []
        if frame is not None:
            fits.append((yield from self._grow(fitted, score, frame.widened(self.rank or 1, run.rng), candidates, run)))
        may_retry = run.init is None and self.start == "auto" and self._refits
        if not fits or (may_retry and fits[0].score > 1e-3 + 1.2 * _noise_level(data, fitted)):
            fits.append((yield from self._grow(fitted, score, TangentSpace.at(product_train(data)), candidates, run)))
        best = functools.reduce(run.better, fits)
        run.list_models(candidates if self.rank is None else (), best)
        return best.fitted

    def _grow(
        self, fitted: Samples, score: Score, frame: TangentSpace, candidates: list[Candidate[Completed]], run: Run
    ) -> Stage[Candidate[Completed]]:
        """Fit at rising ranks: up to `rank`, or without one until two in a row predict no better."""
        n_values, final_rank = fitted.total(len(fitted)), self.rank or self.max_rank
        rank, best, misses = max(frame.ranks), None, 0
        while True:
            is_last = rank >= final_rank or frame.widened(rank + 1, run.rng).ranks == frame.ranks
            fit = yield from self._fit(fitted, score, frame, run, f"rank {rank}", brief=not is_last)
            candidates.append(latest := by_residual(fit, f"MPO, rank {rank}", frame.dimension, fit.held_out_error))
            is_better = best is None or self.rank is not None or run.prefers(latest, best)
            best, misses = (latest, 0) if is_better else (best, misses + 1)
            assert best is not None
            run.list_models(candidates if self.rank is None else (), best)
            if is_last or misses == 2 or fit.status == Status.DIVERGED or fit.error <= self.tolerance:
                return best
            rank = min(rank + max(1, rank // 3), final_rank)
            frame = fit.frame.widened(rank, run.rng)
            if self.rank is None and frame.dimension > n_values:
                return best

    def _fit(
        self, samples: Samples, score: Score, frame: TangentSpace, run: Run, stage: str, brief: bool = False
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
        return Completed(*best, score(best[0]), status)


def is_complete(data: ExpectationData) -> bool:
    """Whether every string but the identity has a value."""
    n_strings = data.local_dim ** (2 * data.n_sites) - 1
    if data.total(len(data)) < n_strings:
        return False
    seen = np.bincount(
        np.ravel_multi_index(tuple(data.indices.T), (data.local_dim**2,) * data.n_sites), minlength=n_strings + 1
    )
    return bool(data.summed(seen)[1:].all())


def _noise_level(data: ExpectationData, samples: Samples) -> float:
    """The relative residual that shot noise alone leaves."""
    return samples.relative(samples.total(samples.weights[: len(data)] @ data.variances))


def _warn_if_unpredicted(fit: Completed, held: ExpectationData, samples: Samples, run: Run) -> None:
    noise = _noise_level(held, samples)
    if samples.size < 1e-20 or (fit.held_out_error > 1.2 * noise + 1e-3 and fit.held_out_error > 3 * fit.error):
        found = "are all zero" if samples.size < 1e-20 else f"are missed by {fit.held_out_error:.2g} of their size"
        run.warn(
            "unidentified",
            f"held-out values {found}, so the fitted ones do not fix the state. Uniformly drawn strings stop working "
            "near 12 qubits: measure more, lower the rank, or use a Source with adaptive sampling.",
        )
