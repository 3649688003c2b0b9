"""Online Riemannian gradient descent on a live experiment (Cai et al., Algorithm 2).

Each residual is weighted by 1 / (B q), where q is the chance of drawing its string, so a batch estimates the whole
error and its tangent part. The two halves of a batch have independent noise; their inner product over the squared
norm of their mean is the share of the gradient that is signal, which is the best step. While that share is small,
further batches are averaged in before moving. Steps therefore slow down by themselves under shot noise or
truncation, and noise alone never moves a good start.
"""

import itertools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst._support.errors import InputError
from mpoqst.estimate import Status
from mpoqst.models.state import string_vectors
from mpoqst.solvers.completion.cross import cross_start
from mpoqst.solvers.completion.least_squares import Samples, conjugate_gradients, moved_by, state_at
from mpoqst.solvers.completion.queries import Coroutine, Experiment
from mpoqst.solvers.completion.rsgd import paper_step
from mpoqst.solvers.completion.spectral import Spectral
from mpoqst.solvers.completion.starts import product_of, random_train
from mpoqst.solvers.runtime.base import Run, Step
from mpoqst.tt import TangentSpace, TensorTrain
from mpoqst.tt.leverage import draw_by_leverage, log_leverage

if TYPE_CHECKING:
    from mpoqst.solvers.completion.orgd import ORGD

_LEAST_SIGNAL = 0.3
_LEAST_BATCH = 200
# Once this many batches' worth shows no signal, what is left of the error is truncation.
_PLATEAU_BATCHES = 12
_NOISY_FLOOR = 0.3
# So few strings are simply all measured.
_ALL_STRINGS = 256


class _Batch(NamedTuple):
    """The gradients of the two halves, (2, n, R, mode, R), and the squared error that the batch shows."""

    halves: Array
    squared_error: float
    size: int


def online_fit(solver: "ORGD", experiment: Experiment, run: Run) -> Coroutine[Status]:
    """The whole online fit: start, descent, and a last fit of everything measured."""
    n, d = experiment.n_sites, experiment.local_dim
    blank = TangentSpace.at(product_of(np.zeros((n, d * d))) if run.init is None else run.init.train, solver.rank)
    yield Step(1.0, state_at(blank), "start")
    expected = blank.widened(solver.rank or 4, run.rng).dimension
    floor = _warn_of_noise_floor(experiment, expected, 1.0 if run.init is None else blank.norm, run)
    is_small = experiment.shots is None and d ** (2 * n) <= min(_ALL_STRINGS, experiment.budget + 1)
    if is_small and run.init is None and solver.start == "auto":
        values = yield from experiment.measure(np.indices((d * d,) * n, np.uint8).reshape(n, -1).T)
        train = TensorTrain.from_dense(values.reshape((d * d,) * n) / d ** (n / 2), solver.rank, 1e-12)
        yield Step(0.0, state_at(TangentSpace.at(train)), "all strings", experiment.cache.used)
        return Status.CONVERGED
    frame = blank if run.init is not None else (yield from _start(solver, experiment, run))
    frame = frame.widened(solver.rank or 1, run.rng)

    frame, error, status = yield from _descend(solver, experiment, frame, floor, run)
    if status == Status.DIVERGED:
        return status
    if solver.reuse and solver.alpha is None and error > solver.tolerance and experiment.cache.used > 100:
        frame = yield from _fit_everything(experiment, frame, run)
    yield Step(error, state_at(frame), "done", experiment.cache.used)
    run.info.update(values_used=experiment.cache.used)
    if solver.sampling == "uniform" and experiment.shots is None and error > 1e-3:
        run.warn(
            "not_converged",
            f"the last values are missed by {error:.2g} of their size, and uniform strings see little of a large "
            "state. Use sampling='adaptive', or raise the rank or the budget.",
        )
    elif experiment.shots is None and error > 0.05:
        run.warn(
            "underfit" if status == Status.CONVERGED else "not_converged",
            f"the last values are missed by {error:.2g} of their size. Raise the rank or the budget, or give a start.",
        )
    return status


def _start(solver: "ORGD", experiment: Experiment, run: Run) -> Coroutine[TangentSpace]:
    n, d = experiment.n_sites, experiment.local_dim
    if solver.start == "auto":
        return (yield from cross_start(experiment, solver.rank or _affordable_rank(solver, experiment), run.rng))
    if solver.start == "random":
        return TangentSpace.at(random_train(n, d, solver.rank or 1, run.rng))
    if solver.start == "product":
        return (yield from cross_start(experiment, 1, run.rng))
    if not Spectral.suits(n, d, count := min(experiment.budget // 2, 100 * d**n)):
        raise InputError(
            f"the spectral start at {n} sites needs a budget of over {2 * d**n:,} values; use start='auto'"
        )
    yield from experiment.measure(run.rng.integers(d * d, size=(count, n), dtype=np.uint8))
    spectral = solver.start if isinstance(solver.start, Spectral) else Spectral()
    return TangentSpace.at(spectral.estimate(experiment.data(), solver.rank or 4))


def _affordable_rank(solver: "ORGD", experiment: Experiment) -> int:
    """The largest rank whose parameters the budget covers some fifteen times."""
    return max(
        2, min(solver.max_rank, math.isqrt(experiment.budget // (15 * experiment.n_sites * experiment.local_dim**2)))
    )


def _warn_of_noise_floor(experiment: Experiment, dimension: int, norm: float, run: Run) -> float:
    """The relative error that shot noise leaves after the whole budget: sqrt(dimension d^n / (values shots))."""
    if experiment.shots is None:
        return 0.0
    log_size = experiment.n_sites * math.log(experiment.local_dim)
    log_floor = (math.log(dimension / (experiment.budget * experiment.shots)) + log_size) / 2 - math.log(norm)
    floor = math.exp(min(log_floor, 300))
    if floor > _NOISY_FLOOR:
        run.warn(
            "noise_floor",
            f"with {experiment.shots:,} shots a value, noise on {experiment.n_sites} sites allows a relative error "
            f"of about {floor:.2g} from the whole budget, so the result rests mostly on the start. Record whole bit "
            "strings and fit them with Likelihood, whose error grows only with the number of sites.",
        )
    return floor


def _descend(
    solver: "ORGD", experiment: Experiment, frame: TangentSpace, floor: float, run: Run
) -> Coroutine[tuple[TangentSpace, float, Status]]:
    pending: list[_Batch] = []
    error, drawn, rank = 1.0, 0, max(frame.ranks)
    for iteration in itertools.count():
        size = min(solver.batch_size or max(2 * frame.dimension, _LEAST_BATCH), experiment.remaining)
        # Known strings are free, so on a small system the budget alone would never end the fit.
        if size < 1 or drawn > 5 * experiment.budget:
            return frame, error, Status.BUDGET_SPENT
        if solver.max_iterations is not None and iteration >= solver.max_iterations:
            break
        pending.append((yield from _measure_batch(solver, experiment, frame, size, run.rng)))
        drawn += size
        sizes = np.array([batch.size for batch in pending])
        squared_error = float(np.average([batch.squared_error for batch in pending], weights=sizes))
        if sizes.sum() >= min(solver.batch_size or _LEAST_BATCH, _LEAST_BATCH):  # the budget's last few say little
            error = math.sqrt(max(squared_error, 0)) / frame.norm
        yield Step(min(error, 1e300), state_at(frame), f"rank {max(frame.ranks)}", experiment.cache.used)
        if experiment.shots is None and error <= solver.tolerance and sizes.sum() >= frame.dimension:
            return frame, error, Status.CONVERGED

        halves = np.average([batch.halves for batch in pending], axis=0, weights=sizes)
        length = _step_length(solver, halves, frame, int(sizes.sum()))
        if length > 0:
            if (moved := moved_by(frame, -length * halves.mean(axis=0), solver.trim)) is None:
                return frame, error, Status.DIVERGED
            frame, pending = moved, []
        elif len(pending) > 8:  # keep the memory bounded
            pending = [_Batch(halves, squared_error, int(sizes.sum()))]

        if pending and sizes.sum() >= _PLATEAU_BATCHES * max(2 * frame.dimension, _LEAST_BATCH):
            rank = min(rank + max(1, rank // 2), solver.max_rank)
            wider = frame.widened(rank, run.rng)
            can_grow = (
                solver.rank is None and wider.ranks != frame.ranks and experiment.remaining > 30 * wider.dimension
            )
            if can_grow and error > 3 * floor:
                frame, pending = wider, []
            elif experiment.shots is None or floor > 3:
                return frame, error, Status.CONVERGED
    return frame, error, Status.MAX_ITERATIONS


def _step_length(solver: "ORGD", halves: Array, frame: TangentSpace, n_values: int) -> float:
    """The factor on the mean gradient, or 0 to wait for more values."""
    if solver.alpha is not None or solver.step is not None:
        return solver.step or 1.0
    first, second = halves.reshape(2, -1) / (np.abs(halves).max() or 1)
    signal = float(4 * (first @ second) / (np.square(first + second).sum() or 1))
    # A batch far smaller than the manifold can never be mostly signal; it takes the step that suits exact values.
    exact_step = n_values / (n_values + frame.n_entries)
    if exact_step < 1.5 * _LEAST_SIGNAL:
        return 0.0
    return min(signal, 1.2 * exact_step, 1.0) if signal > _LEAST_SIGNAL else 0.0


def _measure_batch(
    solver: "ORGD", experiment: Experiment, frame: TangentSpace, size: int, rng: np.random.Generator
) -> Coroutine[_Batch]:
    n, d = experiment.n_sites, experiment.local_dim
    log_dim = n * math.log(d)
    if solver.sampling == "adaptive":
        indices = draw_by_leverage(frame, size, rng)
        log_weights = math.log(frame.n_entries / size) - log_leverage(frame, indices) - log_dim
    else:
        indices = rng.integers(d * d, size=(size, n), dtype=np.uint8)
        log_weights = np.full(size, log_dim - math.log(size))
    weights = steps = np.exp(log_weights.clip(max=600))
    if solver.alpha is not None:
        steps = weights * paper_step(solver.alpha, 1, n, 1)
    elif solver.sampling == "uniform":  # no string may move the train further than to its own value
        steps = np.exp(np.minimum(log_weights, -log_leverage(frame, indices) - log_dim).clip(max=600))

    values = yield from experiment.measure(indices)
    halves, squared_error = [], 0.0
    for half in (slice(0, size // 2), slice(size // 2, size)):
        residuals, gradient = frame.residual_gradient(string_vectors(indices[half], d), values[half], 2 * steps[half])
        halves.append(gradient)
        squared_error += weights[half] @ (residuals**2 - experiment.variance)
    if solver.sampling == "uniform" and experiment.shots is None:
        # Uniform strings can miss all the weight of a state. What they show is measured against what they see.
        seen = weights @ values**2
        squared_error = squared_error / seen * frame.norm**2 if seen > 1e-20 else frame.norm**2
    return _Batch(np.array(halves), float(squared_error), size)


def _fit_everything(experiment: Experiment, frame: TangentSpace, run: Run) -> Coroutine[TangentSpace]:
    """Fit all values at once, for as long as a tenth of them, held out, is predicted better."""
    data = experiment.data()
    # A residual is shot noise plus the model's own error, which is spread about as the leverage is.
    log_spread = log_leverage(frame, data.indices) + experiment.n_sites * math.log(experiment.local_dim)
    spread = np.exp((log_spread - np.median(log_spread.clip(min=-1e4))).clip(-3, 300))
    if experiment.shots is not None:
        spread = experiment.variance + 1e-3 * np.exp(log_spread.clip(max=300)) * frame.norm**2 / frame.n_entries
    first, group = distinct_rows(data.indices)
    copies = np.bincount(group)
    vectors = string_vectors(data.indices[first], data.local_dim)
    samples = Samples(vectors, np.bincount(group, data.values) / copies, copies / spread[first])

    held = run.rng.random(len(samples)) < 0.1
    held_out, best, best_error, waited = samples[held], frame, math.inf, 0
    for point, _ in itertools.islice(conjugate_gradients(samples[~held], frame), 200):
        error = held_out.error(point)
        waited = 0 if error < 0.99 * best_error else waited + 1
        if error < best_error:
            best, best_error = point, error
        yield Step(error, state_at(best), "all values", experiment.cache.used)
        if waited >= 6 or error < 1e-13:
            break
    return best
