"""A user's function from a few real numbers to a state."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError, log
from mpoqst.families.base import Family, Move, Problem
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Parametrized
from mpoqst.models.parametrized import STEP
from mpoqst.models.traced import BACKENDS, Traced, as_argument
from mpoqst.policy import POLICY
from mpoqst.solvers.likelihood.maximize import Fit, Rules, maximize
from mpoqst.solvers.likelihood.robust import mixture
from mpoqst.solvers.runtime.base import Run, Stage
from mpoqst.solvers.runtime.request import fingerprint


@dataclass(frozen=True, eq=False, repr=False)
class Ansatz(Family):
    """The states that your own function makes from a few real numbers, such as couplings, angles or a temperature.

    The fit finds the most likely numbers x near `start`, as `estimate.parameters`. `estimate.parameter_errors` are the
    roots of the diagonal of the inverse Fisher information, with c_i the count of an outcome of probability p_i:

        I = sum_i c_i (grad log p_i) (grad log p_i)^T

    They hold if the family holds the state, which the checks test as for any fit.

    Args:
        build: A function from (P,) real numbers to a quimb MPS or Hermitian MPO, of any norm and in any gauge. A step
            takes 2 P + 1 calls, or one if it is written in JAX or torch. It may raise ValueError outside its domain.
        start: The first numbers. For a function in torch, pass a tensor.

    Example:
        >>> def build(x):
        ...     return mq.states.ghz(4, phase=x[0])
        >>> data = mq.simulate_shots(build([0.7]), 10_000, seed=0)
        >>> estimate = mq.reconstruct(data, family=mq.families.Ansatz(build, [0.2]), seed=0)
        >>> estimate.parameters.round(1), estimate.parameter_errors.round(2)
        (array([0.7]), array([0.02]))
    """

    build: Callable[[Any], Any]
    start: Any

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise InputError(f"build must be a function from numbers to a state, got {type(self.build).__name__}")
        checks.real_array("start", self.start, 1)

    def __repr__(self) -> str:
        """A checkpoint knows its fit by this, so it shows what the function makes."""
        x = checks.real_array("start", self.start, 1)
        overlaps = [float(f"{value:.3g}") for value in fingerprint(self._at(x)) or ()]
        name = getattr(self.build, "__qualname__", type(self.build).__name__)
        return f"Ansatz({name}, start={x.tolist()}, overlaps={overlaps})"

    def _check(self, data: Any, run: Run) -> None:
        if run.order is not None:
            raise InputError(
                "an ansatz numbers its own sites, so leave out order; data.select(order) reorders the data"
            )

    def starts(self, problem: Problem) -> Iterator[Move]:
        yield Move("ansatz", self._fit)

    def _fit(self, problem: Problem) -> Stage[Fit]:
        x, outcomes = checks.real_array("start", self.start, 1), problem.outcomes
        if problem.run.init is not None:
            given = getattr(problem.run.init, "noiseless", problem.run.init).coordinates
            if given is None or len(given) != len(x):
                raise InputError("an ansatz begins at its own start, so init can only be an estimate of that ansatz")
            x = given
        problem.require_fitting(model := self._at(x))
        model = self._traced(_tuned(model, outcomes), outcomes, problem.rng)
        # Under white noise no outcome is nearly impossible, which smooths the way to the right basin.
        smooth = (yield from maximize(outcomes, mixture(model), "warm-up", Rules(0.1, 100))).model.noiseless
        assert isinstance(smooth, Parametrized)
        return (yield from problem.fit(_tuned(smooth, outcomes), may_stop_early=False))

    def _at(self, x: Array) -> Parametrized:
        is_foreign = type(self.start).__module__.startswith(tuple(BACKENDS))
        return Parametrized((lambda x: self.build(as_argument(x, self._like))) if is_foreign else self.build, x)

    @property
    def _like(self) -> Any:
        """An array of the library that the function works in."""
        import autoray

        array = self.start
        if autoray.infer_backend(array) not in BACKENDS:
            array = next(iter(getattr(self.build(np.array(array, float)), "arrays", ())), np.zeros(1))
        return autoray.do("real", array * 1.0)

    def _traced(self, model: Parametrized, outcomes: Outcomes, rng: np.random.Generator) -> Parametrized:
        """With the library's own gradient, if that agrees with differences. A detached tensor would lose it."""
        import autoray

        if (backend := autoray.infer_backend(like := self._like)) not in BACKENDS:
            return model
        scores = model.scores(outcomes)
        weights = (
            np.sign(rng.standard_normal(len(scores)) @ scores) * outcomes.counts / (1 + np.square(scores).sum(axis=0))
        )
        try:
            traced = Traced.of(model, self.build, like)
            found, expected = outcomes.summed(
                np.array([traced.log_gradient(outcomes, weights).gradient, scores @ weights])
            )
            if np.linalg.norm((found - expected) * model.steps) < 0.05 * np.linalg.norm(expected * model.steps):
                return traced
            fault = "it differs from that by differences"
        except Exception as error:  # whatever the library raises where it cannot follow the function
            fault = f"{type(error).__name__}: {str(error).splitlines()[0]:.200}"
        log.warning(f"mpoqst: the gradient by {backend} is not used ({fault}). Differences take its place.")
        return model


def _tuned(model: Parametrized, outcomes: Outcomes) -> Parametrized:
    """With the steps and the metric that suit the information here, whatever the units of its parameters."""
    logs = model.log_probabilities(outcomes)
    # An unlikely outcome has a huge score, but only over a short way.
    weights = outcomes.frequencies * np.exp(
        2 * (logs - np.logaddexp(logs, outcomes.log_mixed + np.log(POLICY.first_noise)))
    )
    model, largest = model.with_parameters(model.parameters), 100 * STEP * np.maximum(np.abs(model.parameters), 1)
    for _ in range(3):
        scores = model.scores(outcomes)
        if outcomes.total(not np.isfinite(scores).all()):
            raise InputError(f"build gives no state beside {model.parameters.tolist()}; start inside its domain")
        information = outcomes.summed(scores * weights @ scores.T) / outcomes.total(weights.sum())
        earlier, model.steps = model.steps, np.minimum(STEP / np.sqrt(information.diagonal() + 1e-300), largest)
        if np.abs(np.log10(model.steps / earlier)).max() < 2:
            break
    model.metric = information + 1e-3 * np.diag((STEP / model.steps) ** 2)
    return model
