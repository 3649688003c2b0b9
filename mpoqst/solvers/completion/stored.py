"""What the solvers on stored expectation values share: the start, the choice of rank, and the held-out check."""

import abc
import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from mpoqst.estimate import Status
from mpoqst.measurements import ExpectationData, GlobalData, ShotData, StoredData, draws
from mpoqst.measurements.frames import as_values
from mpoqst.models import State
from mpoqst.solvers.completion.least_squares import Descent, Samples, require_train_memory, state_at
from mpoqst.solvers.completion.spectral import Spectral
from mpoqst.solvers.completion.starts import product_train, random_train
from mpoqst.solvers.runtime.base import Run, Solver, Stage, Step, Steps, one_of
from mpoqst.solvers.runtime.candidate import Candidate, by_residual
from mpoqst.tt import TangentSpace

_HELD_OUT = 0.1
_MOST_HELD_OUT = 10_000

Score = Callable[[TangentSpace], float]


class Completed(NamedTuple):
    """A fitted point, with its relative residual on the fitted values and on the held-out ones."""

    point: TangentSpace
    error: float
    held_out_error: float
    status: Status


@dataclass(frozen=True)
class TrainCompletion(Solver):
    """Least squares over trains. Counts of a small system are turned into expectation values first.

    Args:
        rank: The rank of the MPO. By default it grows while held-out values are predicted better.
        max_rank: The limit of that growth.
        start: Used without `init`: "spectral" or a `Spectral` with its settings, "product", "random" or "auto". On
            stored values "auto" is spectral where there are enough of them, and else grows from a product state.
        tolerance: Stop at this root-mean-square residual, relative to the size of the values.
    """

    rank: int | None = None
    _: KW_ONLY
    max_rank: int = 32
    start: str | Spectral = one_of("auto", "spectral", "product", "random", or_type=Spectral)
    tolerance: float = 1e-8

    _accepts: ClassVar[tuple[type, ...]] = (ExpectationData, ShotData, GlobalData)
    _distributed = True

    @abc.abstractmethod
    def _descend(self, samples: Samples, point: TangentSpace, run: Run) -> Descent:
        """The algorithm itself."""

    @property
    @abc.abstractmethod
    def _is_automatic(self) -> bool:
        """Whether the fit may hold values out, restart and stop early. A paper's schedule runs once, on all values."""

    @property
    def _spectral(self) -> Spectral:
        return self.start if isinstance(self.start, Spectral) else Spectral()

    def _check_size(self, n_sites: int, local_dim: int) -> None:
        require_train_memory(n_sites, local_dim, self.rank)

    def _held_to(self, state: State) -> Solver:
        return replace(self, rank=state.train.rank)

    def _steps(self, data: StoredData, run: Run) -> Steps:
        values = as_values(data)
        n_values = data.total(len(values))
        # No string of a complete set can be spared, and none needs predicting.
        can_hold_out = self._is_automatic and n_values >= 50 * data.n_shares and not is_complete(values)
        fraction = min(_HELD_OUT, _MOST_HELD_OUT / n_values)
        kept, held = draws.split(values, fraction, run.local_rng)[:2] if can_hold_out else (values, values)
        fitted, held_out = Samples.of(kept), Samples.of(held, with_trace=False)
        optimism = 0.0 if can_hold_out else 2 * _noise_level(kept, fitted) ** 2 / n_values

        def score(point: TangentSpace) -> float:
            """The held-out error, or else Mallows' estimate of it."""
            return math.sqrt(held_out.error(point) ** 2 + optimism * point.dimension)

        best = yield from self._search(kept, fitted, score, run)
        if can_hold_out and best.status != Status.DIVERGED:
            _warn_if_unpredicted(best, held, held_out, run)
            if best.held_out_error > 10 * self.tolerance:
                best = yield from self._fit(Samples.of(values), score, best.point, run, "all values")
            _warn_if_unseen_weight(best, run)
        yield Step(best.error, state_at(best.point), "done")
        return best.status

    def _search(self, data: ExpectationData, fitted: Samples, score: Score, run: Run) -> Stage[Completed]:
        """Fit from the first start, and if that leaves a large residual, by growth from a product state too."""
        n, d, rank, start = data.n_sites, data.local_dim, self.rank or 1, None
        has_enough = Spectral.suits(n, d, data.total(len(data)))
        if run.init is not None:
            start = TangentSpace.at(run.init.train, self.rank or run.resumed.get("rank", self.max_rank))
        elif self.start == "random":
            start = TangentSpace.at(random_train(n, d, rank, run.rng))
        elif self.start != "product" and (self.start != "auto" or has_enough):
            start = TangentSpace.at(self._spectral.estimate(data, rank))
        grow = functools.partial(self._grow, fitted, score, candidates := list[Candidate[Completed]](), run)
        may_retry = run.resumed.get("may_retry", run.init is None) and self.start == "auto" and self._is_automatic
        run.bookmark["may_retry"] = may_retry
        best = None if start is None else (yield from grow(start.widened(rank, run.rng)))
        if best is None or (may_retry and best.score > 1e-3 + 1.2 * _noise_level(data, fitted)):
            products = [product_train(data)]
            if has_enough and rank > 1 and self.start == "auto":  # a uniform sample holds few of the one-site values
                products.append(self._spectral.estimate(data, 1))
            grown = yield from grow(min(map(TangentSpace.at, products), key=fitted.error))
            best = grown if best is None else run.better(best, grown)
        run.list_models(candidates if self.rank is None else (), best)
        run.bookmark.update(may_retry=False, rank=max(best.fitted.point.ranks))
        return best.fitted

    def _grow(
        self, fitted: Samples, score: Score, candidates: list[Candidate[Completed]], run: Run, point: TangentSpace
    ) -> Stage[Candidate[Completed]]:
        """Fit at rising ranks: up to `rank`, or without one until two in a row predict no better."""
        n_values, final_rank = fitted.total(len(fitted)), self.rank or self.max_rank
        rank, best, misses = max(point.ranks), None, 0
        while True:
            is_last = rank >= final_rank or point.widened(rank + 1, run.rng).ranks == point.ranks
            fit = yield from self._fit(fitted, score, point, run, f"rank {rank}", brief=not is_last)
            candidates.append(latest := by_residual(fit, f"MPO, rank {rank}", point.dimension, fit.held_out_error))
            misses += 1
            if best is None or self.rank is not None or run.prefers(latest, best):
                best, misses = latest, 0
            run.bookmark["rank"] = max(best.fitted.point.ranks)  # higher ones are trials, and a resumed fit leaves them
            run.list_models(candidates if self.rank is None else (), best)
            if is_last or misses == 2 or fit.status == Status.DIVERGED or fit.error <= self.tolerance:
                return best
            rank = min(rank + max(1, rank // 3), final_rank)
            point = fit.point.widened(rank, run.rng)
            if self.rank is None and point.dimension > n_values:
                return best

    def _fit(
        self, samples: Samples, score: Score, start: TangentSpace, run: Run, stage: str, brief: bool = False
    ) -> Stage[Completed]:
        """Follow one descent until the residual is small or no longer falls; a `brief` one gives up sooner."""
        descent, best, lowest, status = self._descend(samples, start, run), start, [math.inf], Status.CONVERGED
        try:
            while True:
                point, error = next(descent)
                best = point if error < lowest[-1] else best
                lowest.append(min(lowest[-1], error))
                yield Step(error, state_at(best), stage)
                is_level = len(lowest) > 11 and lowest[-1] > lowest[-11] * (0.95 if brief else 0.999)
                if error <= self.tolerance or (is_level and self._is_automatic):
                    break
        except StopIteration as end:
            status = end.value
        return Completed(best, lowest[-1], score(best), status)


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


def _warn_if_unseen_weight(fit: Completed, run: Run) -> None:
    """No state has a norm above 1, so the excess bounds an error that held-out values can miss."""
    if (excess := fit.point.norm - 1) > 3 * fit.error + 1e-4:
        run.warn(
            "unidentified",
            f"the estimate is at least {excess:.2g} from every state, though it misses the values by only "
            f"{fit.error:.2g} of their size, so it may be far off on strings that were not measured. Measure more, "
            "lower the rank, or try another seed.",
        )
