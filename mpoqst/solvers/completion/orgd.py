"""Online Riemannian gradient descent on a live experiment (Cai et al., Algorithm 2).

Each residual is weighted by 1 / (B q), where q is the chance of drawing its string, so a batch estimates the whole
error and its tangent part. The two halves of a batch have independent noise; their inner product over the squared
norm of their mean is the share of the gradient that is signal, which is the best step. While that share is small,
further batches are averaged in before moving. Steps therefore slow down by themselves under shot noise or
truncation, and noise alone never moves a good start.
"""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support.arrays import Array, all_words, distinct_rows
from mpoqst._support.errors import InputError
from mpoqst.estimate import Status
from mpoqst.measurements import ExpectationData, GlobalData, ShotData, Source
from mpoqst.models.state import string_vectors
from mpoqst.solvers.completion.cross import cross_start
from mpoqst.solvers.completion.least_squares import Samples, conjugate_gradients, moved_by, state_at
from mpoqst.solvers.completion.live import Online
from mpoqst.solvers.completion.noise_floor import (
    DOUBTFUL_FLOOR,
    NOISY_FLOOR,
    predicted_floor,
    simulated_floor,
    warn_of_floor,
)
from mpoqst.solvers.completion.queries import Experiment, Querying, within_budget
from mpoqst.solvers.completion.rsgd import MinibatchCompletion
from mpoqst.solvers.completion.spectral import Spectral
from mpoqst.solvers.completion.starts import product_of, random_train
from mpoqst.solvers.completion.uniform import descend_uniformly, uniform_squared_error
from mpoqst.solvers.runtime.base import Run, Step, Steps, one_of
from mpoqst.tt import TangentSpace, TensorTrain
from mpoqst.tt.leverage import draw_by_leverage, log_leverage

_LEAST_SIGNAL = 0.3
_LEAST_BATCH = 200
# If the mean gradient of this many batches is still noise, the remaining error is that of the rank.
_PLATEAU_BATCHES = 12
# A system with at most this many strings has them all measured.
_ALL_STRINGS = 256


@dataclass(frozen=True)
class ORGD(MinibatchCompletion, Online):
    """Online Riemannian gradient descent (Cai et al., Algorithm 2), on a live `Source` or on stored expectation values.

    Each iteration measures the values y_s of a batch of basis strings G_s, and takes the step

        rho -> TT-SVD(rho - eta P[sum_s w_s (tr(G_s rho) - y_s) G_s]),

    where P projects on the tangent space of the MPOs of this rank, and w_s undoes the chance of drawing s. On a
    `Source`, start="auto" is TT-cross guided by probes. The result has unit trace, but need not be positive.

    Args:
        sampling: How the strings of a `Source` are drawn: "adaptive", by their leverage on the current estimate, or
            "uniform", as in the paper. Beyond 12 qubits, uniform strings take millions of values. With `alpha` they
            do not depend on the fit, so a long run asks its `Source` for several batches at once.
        step: On a `Source`, a fixed factor on the mean gradient instead of the automatic one.
        reuse: On a `Source`, end with a fit of all the values measured.
        max_iterations: On a `Source`, a limit on the number of batches besides its budget.

    Raises:
        InputError: If both `alpha` and `step` are given.

    Example:
        >>> state = mq.states.ghz(8, phase=0.5)
        >>> estimate = mq.reconstruct(mq.simulate_source(state, 10_000), mq.solvers.ORGD(4), seed=0)
        >>> round(estimate.fidelity(state), 6)
        1.0
    """

    _: KW_ONLY
    sampling: str = one_of("adaptive", "uniform")
    step: float | None = None
    reuse: bool = True
    max_iterations: int | None = None

    _accepts = (Source, ExpectationData, ShotData, GlobalData)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha is not None and self.step is not None:
            raise InputError("give alpha or step, not both")

    def _queries(self, source: Source, run: Run) -> Querying[Status]:
        return _online_fit(self, Experiment(source, may_ask_ahead=False), run)

    def _steps(self, data: Any, run: Run) -> Steps:
        if not data._is_live:
            return super()._steps(data, run)
        return within_budget(data, _online_fit(self, Experiment(data), run))


class _Batch(NamedTuple):
    """The gradients of the two halves, (2, n, R, mode, R), and the squared error that the batch shows."""

    halves: Array
    squared_error: float
    size: int

    def joined(self, other: "_Batch") -> "_Batch":
        size = self.size + other.size
        halves = (self.size * self.halves + other.size * other.halves) / size
        return _Batch(halves, (self.size * self.squared_error + other.size * other.squared_error) / size, size)


def _online_fit(solver: ORGD, experiment: Experiment, run: Run) -> Querying[Status]:
    """The whole online fit: start, descent, and a last fit of everything measured."""
    n, d = experiment.n_sites, experiment.local_dim
    first_guess = TangentSpace.at(product_of(np.zeros((n, d * d))) if run.init is None else run.init.train, solver.rank)
    yield Step(1.0, state_at(first_guess), "start")
    expected, is_uniform = first_guess.widened(solver.rank or 4, run.rng), solver.sampling == "uniform"
    # Without a start, adaptive strings depend on a state of which nothing is known yet.
    floor = predicted_floor(experiment, expected, solver.sampling, 1.0 if run.init is None else None)
    if is_noisy := floor > NOISY_FLOOR and (is_uniform or run.init is not None):
        warn_of_floor(experiment, floor, run)
    is_small = experiment.shots is None and d ** (2 * n) <= min(_ALL_STRINGS, experiment.budget + 1)
    if is_small and run.init is None and solver.start == "auto":
        values = yield from experiment.measure(all_words(d * d, n).astype(np.uint8))
        train = TensorTrain.from_dense(values.reshape((d * d,) * n) / d ** (n / 2), solver.rank, 1e-12)
        yield Step(0.0, state_at(TangentSpace.at(train)), "all strings", experiment.used)
        return Status.CONVERGED
    point = first_guess if run.init is not None else (yield from _start(solver, experiment, run))
    point = point.widened(solver.rank or 1, run.rng)

    size = solver.batch_size or max(2 * point.dimension, _LEAST_BATCH)
    if is_uniform and solver.alpha is not None and solver._is_compiled(point, size):
        limits = solver.max_iterations, solver.tolerance
        point, error, status = yield from descend_uniformly(experiment, point, size, solver.alpha, *limits, run.rng)
    else:
        point, error, status = yield from _descend(solver, experiment, point, run)
    if status == Status.DIVERGED:
        return status
    is_solved = experiment.shots is None and error <= solver.tolerance  # under shot noise, `error` is often zero
    if solver.reuse and solver.alpha is None and not is_solved and experiment.used > 100:
        point, share_left = yield from _fit_everything(experiment, point, run)
        error *= share_left if solver.sampling == "adaptive" else 1.0  # uniform strings can miss all of a state
    if not is_noisy and not is_uniform:
        is_noisy = yield from _check_floor(experiment, point, error, run)
    if is_noisy and status == Status.CONVERGED:
        status = Status.STALLED
    yield Step(error, state_at(point), "done", experiment.used)
    run.info.update(values_used=experiment.used)
    if experiment.shots is None and error > (1e-3 if is_uniform else 0.05):
        start = "give a start" if run.init is None else "give a nearer start"
        remedy = "use sampling='adaptive', which sees more of a large state" if is_uniform else start
        run.warn(
            "underfit" if status == Status.CONVERGED and not is_uniform else "not_converged",
            f"the last values are missed by {error:.2g} of their size. Raise the rank or the budget, or {remedy}.",
        )
    return status


def _start(solver: ORGD, experiment: Experiment, run: Run) -> Querying[TangentSpace]:
    n, d = experiment.n_sites, experiment.local_dim
    if solver.start == "random":
        return TangentSpace.at(random_train(n, d, solver.rank or 1, run.rng))
    if solver.start in ("auto", "product"):
        # By default, the largest rank whose parameters the budget covers some fifteen times.
        rank = solver.rank or max(2, min(solver.max_rank, math.isqrt(experiment.budget // (15 * n * d * d))))
        return (yield from cross_start(experiment, rank if solver.start == "auto" else 1, run.rng))
    if not Spectral.suits(n, d, count := min(experiment.budget // 2, 100 * d**n)):
        raise InputError(
            f"the spectral start at {n} sites needs a budget of over {2 * d**n:,} values; use start='auto'"
        )
    yield from experiment.measure(run.rng.integers(d * d, size=(count, n), dtype=np.uint8))
    return TangentSpace.at(solver._spectral.estimate(experiment.data(), solver.rank or 4))


def _check_floor(experiment: Experiment, point: TangentSpace, error: float, run: Run) -> Querying[bool]:
    """Warn if the strings that were measured leave much noise. Those of a cross can say far more than drawn ones."""
    if not experiment.used or predicted_floor(experiment, point, "adaptive") <= DOUBTFUL_FLOOR:
        return False
    samples, copies = _all_values(experiment, point)
    wider = point.widened(max(point.ranks), run.rng)  # noise may have hidden what the narrow bonds lack
    meanwhile = Step(error, state_at(point), "noise floor", experiment.used)
    floor, is_harmless = yield from simulated_floor(samples, experiment.variance / copies, wider, meanwhile)
    if not is_harmless:
        warn_of_floor(experiment, floor, run)
    return not is_harmless


def _descend(
    solver: ORGD, experiment: Experiment, point: TangentSpace, run: Run
) -> Querying[tuple[TangentSpace, float, Status]]:
    pending: _Batch | None = None  # the mean of the batches since the last step
    error, drawn, rank, iteration = 1.0, 0, max(point.ranks), 0
    while True:
        size = min(solver.batch_size or max(2 * point.dimension, _LEAST_BATCH), experiment.remaining)
        # Cached values are free, so on a small system the budget alone would never end the fit.
        if size < 1 or drawn > 5 * experiment.budget:
            return point, error, Status.BUDGET_SPENT
        if iteration == solver.max_iterations:
            return point, error, Status.MAX_ITERATIONS
        batch = yield from _measure_batch(solver, experiment, point, size, run.rng)
        pending, drawn, iteration = batch if pending is None else pending.joined(batch), drawn + size, iteration + 1
        if pending.size >= min(solver.batch_size or _LEAST_BATCH, _LEAST_BATCH):  # too few values show no error
            error = math.sqrt(max(pending.squared_error, 0)) / point.norm
        yield Step(min(error, 1e300), state_at(point), f"rank {max(point.ranks)}", experiment.used)
        if experiment.shots is None and error <= solver.tolerance and pending.size >= point.dimension:
            return point, error, Status.CONVERGED

        if (length := _step_length(solver, pending, point)) > 0:
            if (moved := moved_by(point, -length * pending.halves.mean(axis=0), solver.trim)) is None:
                return point, error, Status.DIVERGED
            point, pending = moved, None
        elif pending.size >= _PLATEAU_BATCHES * max(2 * point.dimension, _LEAST_BATCH):
            rank = min(rank + max(1, rank // 2), solver.max_rank)
            wider, floor = point.widened(rank, run.rng), predicted_floor(experiment, point, solver.sampling)
            can_grow = (
                solver.rank is None and wider.ranks != point.ranks and experiment.remaining > 30 * wider.dimension
            )
            if can_grow and error > 3 * floor:
                point, pending = wider, None
            elif experiment.shots is None or floor > 1:
                return point, error, Status.CONVERGED


def _step_length(solver: ORGD, batch: _Batch, point: TangentSpace) -> float:
    """The factor on the mean gradient, or 0 to wait for more values."""
    if solver.alpha is not None or solver.step is not None:
        return solver.step or 1.0
    first, second = batch.halves.reshape(2, -1) / (np.abs(batch.halves).max() or 1)
    signal = float(4 * (first @ second) / (np.square(first + second).sum() or 1))
    # The best step for exact values. A batch far smaller than the manifold's dimension is never mostly signal.
    exact_step = batch.size / (batch.size + point.n_entries)
    if exact_step < 1.5 * _LEAST_SIGNAL:
        return 0.0
    return min(signal, 1.2 * exact_step, 1.0) if signal > _LEAST_SIGNAL else 0.0


def _measure_batch(
    solver: ORGD, experiment: Experiment, point: TangentSpace, size: int, rng: np.random.Generator
) -> Querying[_Batch]:
    n, d = experiment.n_sites, experiment.local_dim
    log_dim = n * math.log(d)
    if solver.sampling == "adaptive":
        indices = draw_by_leverage(point, size, rng)
        log_weights = math.log(point.n_entries / size) - log_leverage(point, indices) - log_dim
    else:
        indices = rng.integers(d * d, size=(size, n), dtype=np.uint8)
        log_weights = np.full(size, log_dim - math.log(size))
    weights = steps = np.exp(log_weights.clip(max=600))
    if solver.alpha is not None:
        steps = weights * (solver.alpha / n**2)
    elif solver.sampling == "uniform":  # no string may move the train further than to its own value
        steps = np.exp(np.minimum(log_weights, -log_leverage(point, indices) - log_dim).clip(max=600))

    values = yield from experiment.measure(indices)
    parts = slice(0, size // 2), slice(size // 2, size)
    residuals, halves = zip(
        *(point.residual_gradient(string_vectors(indices[half], d), values[half], 2 * steps[half]) for half in parts)
    )
    if solver.sampling == "uniform":
        squared_error = uniform_squared_error(experiment, point, np.concatenate(residuals), values)
    else:
        squared_error = weights @ (np.concatenate(residuals) ** 2 - experiment.variance)
    return _Batch(np.array(halves), float(squared_error), size)


def _all_values(experiment: Experiment, point: TangentSpace) -> tuple[Samples, Array]:
    """The weighted mean of each string measured, and the (m,) numbers of values behind them."""
    data = experiment.data()
    # A residual is shot noise plus the model's own error, which is spread about as the leverage is.
    log_spread = log_leverage(point, data.indices) + experiment.n_sites * math.log(experiment.local_dim)
    spread = np.exp((log_spread - np.median(log_spread.clip(min=-1e4))).clip(-3, 300))
    if experiment.shots is not None:
        spread = experiment.variance + 1e-3 * np.exp(log_spread.clip(max=300)) * point.norm**2 / point.n_entries
    first, group = distinct_rows(data.indices)
    copies = np.bincount(group)
    vectors = string_vectors(data.indices[first], data.local_dim)
    return Samples(vectors, np.bincount(group, data.values) / copies, copies / spread[first]), copies


def _fit_everything(experiment: Experiment, point: TangentSpace, run: Run) -> Querying[tuple[TangentSpace, float]]:
    """Fit all values at once, for as long as a tenth of them, held out, is predicted better.

    Also returns the share of the held-out error that is left, or 1 if too few values are held out to tell.
    """
    samples = _all_values(experiment, point)[0]
    held = run.rng.random(len(samples)) < 0.1
    held_out, best, best_error, waited = samples[held], point, math.inf, 0
    least_gain = 0.99 if experiment.shots is None else 1.0  # shot noise is most of the held-out error, and stays
    for refitted, _ in conjugate_gradients(samples[~held], point, 200):
        error = held_out.error(refitted)
        waited = 0 if error < least_gain * best_error else waited + 1
        if error < best_error:
            best, best_error = refitted, error
        yield Step(error, state_at(best), "all values", experiment.used)
        if waited >= 6 or error < 1e-13:
            break
    return best, min(best_error / (held_out.error(point) or 1), 1.0) if held.sum() >= _LEAST_BATCH else 1.0
