"""From refits of resampled data to the error bar of any quantity."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, complex_normal
from mpoqst._support.errors import InputError
from mpoqst.diagnostics.evidence import LIKELY
from mpoqst.estimate import Estimate
from mpoqst.inference.checked_fit import CENTRE, CheckedFit, View
from mpoqst.inference.model_free import N_DRAWS, ModelFree
from mpoqst.models import MPS, State
from mpoqst.tt.cores import feasible_ranks

# Of signs, for a quantity that combines several open values.
_N_PATTERNS = 12


class Interval(NamedTuple):
    """A quantity with its error bar. Each field is a float, or an array if the quantity is one.

    Attributes:
        value: The quantity, corrected for bias, or its model-free value.
        error: Its standard error.
        low: The lower end of the confidence interval, which need not be symmetric.
        high: Its upper end.
        plug_in: The quantity of the estimate itself, without the correction.
    """

    value: Any
    error: Any
    low: Any
    high: Any
    plug_in: Any

    def __str__(self) -> str:
        return f"{self.value:.4f} +- {self.error:.4f}" if np.ndim(self.value) == 0 else repr(self)


@dataclass(frozen=True)
class Bootstrap:
    """Refits of resampled data, from which any quantity gets an error bar. `mq.bootstrap` makes one.

    Attributes:
        estimate: The estimate itself or, if its fit was unfinished, that fit taken to its end.
        replicas: The fit to each resample.
        noisiest: If "auto" picked a model with little room for noise, a fit with as much as the data still allows.
            For a pure chain that is the strongest uniform noise within two standard errors, and for a small matrix the
            fit at full rank. Replicas cannot show this, since they keep to the model.
        control: The data itself, refitted from the estimate as the replicas are. Their shift is measured from this.
        rivals: Empty. Release 0.2.0 kept refits of other models here.
        stopped_early: Whether "auto" stopped the fit of a chain before the likelihood's maximum, where it overfits.
    """

    estimate: Estimate
    replicas: tuple[Estimate, ...]
    noisiest: Estimate | None = None
    control: Estimate | None = None
    rivals: tuple["Bootstrap", ...] = ()
    stopped_early: bool = False
    _: KW_ONLY
    _doubt: float = 0.0
    """The bias that the model may have, over the root-mean-square error of its fit."""
    _resolution: float = 0.0
    """What one shot can show."""
    _is_open: bool = False
    _free: ModelFree | None = field(default=None, repr=False, compare=False)

    def interval(self, quantity: Callable[[Any], Any], level: float = 0.95, *, assume_model: bool = False) -> Interval:
        """The error bar of any quantity of the estimate.

        Statistical error in any direction lowers a fidelity, so the plug-in value is biased. The B replicas stand to
        the estimate as the estimate stands to the truth, so with s_b = q(replica b) - q(control),

            value = q(estimate) - mean(s),    error = std(s) sqrt(1 + 1 / B),

        and the interval is Student's, with B - 1 degrees of freedom. Replicas share the bias of their model, though.
        If a search chose that model, two more things are done.

        - Wherever q calls for an expectation value, an energy, a correlation, a small reduced state, a purity or a
          fidelity, it gets the model-free value if that is precise enough, with its own error.
        - For the rest, the bias is taken to be as large as the fit's own error: mean(s^2) adds to the variance.

        If the data does not fix the state, what has no model-free value is left open: those quantities then have their
        whole range, and any other an infinite interval. An interval is not clipped, so that of a fidelity may pass 1.

        Args:
            quantity: The function q, from an estimate to a real number or an array.
            level: The confidence level.
            assume_model: Take no model-free values. The interval is often far narrower, and may then miss the truth.

        Returns:
            An `Interval` with `value`, `error`, `low`, `high` and `plug_in`, each of the quantity's shape.

        Raises:
            InputError: If the quantity refuses the estimate or a replica.

        Example:
            >>> data = mq.simulate_shots(mq.states.depolarize(mq.states.ghz(2), 0.1), 5000, seed=0)
            >>> refits = mq.bootstrap(mq.reconstruct(data, "densemle", seed=0), data, seed=0)
            >>> refits.interval(lambda estimate: estimate.expectations(["XX", "YY"])).value.round(1)
            array([ 0.8, -0.8])
        """
        from scipy.special import ndtri, stdtrit

        if not callable(quantity):
            raise InputError("quantity must be a function of an estimate, such as lambda e: e.purity()")
        if checks.switch("assume_model", assume_model):
            return replace(self, _free=None).interval(quantity, level)
        tail = (1 + checks.number("level", level, 0.01, 0.9999)) / 2
        of, n_errors, plug_in = self._checked(quantity), float(ndtri(tail)), _real(quantity(self.estimate))
        centre, control = of(self.estimate), of(self.control or self.estimate)
        shifts = np.array([of(replica) for replica in self.replicas]) - control
        value, variance = centre - shifts.mean(axis=0), shifts.var(axis=0, ddof=1) * (1 + 1 / len(shifts))
        variance = variance + self._doubt**2 * (variance + shifts.mean(axis=0) ** 2)
        of_data = np.zeros(centre.shape)
        if self._free is not None and self._free.has_taken:
            of_data = np.var([of(self.estimate, View(draw)) for draw in range(N_DRAWS)], axis=0, ddof=1)
        # Refits that all agree, as at the edge of a range, still cannot rule out what a few shots would have shown.
        floor = self._resolution * np.where(np.abs(value) < 1e-12, 1, np.abs(value).clip(max=1))
        reach = np.sqrt(stdtrit(len(shifts) - 1, tail) ** 2 * variance + n_errors**2 * of_data)
        reach = np.maximum(reach, -math.log(2 - 2 * tail) * floor)
        ends = [value - reach, value + reach, *self._other_values(of, centre, n_errors)]
        low, high = np.min(ends, axis=0), np.max(ends, axis=0)
        if self._is_open:
            low, high = (
                np.where(is_unknown := self._rests_on_model(of, centre), -np.inf, low),
                np.where(is_unknown, np.inf, high),
            )
        error = np.maximum(np.sqrt(variance + of_data), (np.maximum(value - low, high - value) - reach) / n_errors)
        fields = value, np.maximum(error, floor), low, high, plug_in
        return Interval(*(np.asarray(each) if each.ndim else float(each) for each in map(np.asarray, fields)))

    def is_model_free(self, quantity: Callable[[Any], Any]) -> Any:
        """Whether the `interval` of a quantity rests on the data alone, and not on the model.

        Args:
            quantity: A function from an estimate to a real number or an array.

        Returns:
            True or False, or an array of those in the quantity's shape.

        Example:
            >>> data = mq.simulate_shots(mq.states.depolarize(mq.states.w(3), 0.1), 5000, seed=0)
            >>> refits = mq.bootstrap(mq.reconstruct(data, seed=0), data, 3, seed=0)
            >>> refits.is_model_free(lambda e: e.expectation("ZZI")), refits.is_model_free(lambda e: e.negativity(0))
            (True, False)
        """
        of = self._checked(quantity)
        centre = of(self.estimate)
        is_free = ~self._rests_on_model(of, centre)
        if self._free is not None:
            is_free &= (of(self.estimate, View(0)) != of(self.estimate, View(1))) & _is_same(
                of(self.replicas[0]), centre
            )
        return is_free if is_free.ndim else bool(is_free)

    def _checked(self, quantity: Callable[[Any], Any]) -> Callable[..., Array]:
        """The quantity of a fit, with model-free values in the place of its own."""
        memo: dict[Any, Any] = {}

        def of(fit: Estimate, view: View = CENTRE, state: State | None = None) -> Array:
            return _real(quantity(fit if self._free is None else CheckedFit.of(fit, self._free, view, state, memo)))

        return of

    def _other_values(self, of: Callable[..., Array], centre: Array, n_errors: float) -> Iterator[Array]:
        """What else the data allows: the ends of model-free values, those of open ones, and more noise."""
        for pattern in range(0 if self._free is None else _N_PATTERNS if self._is_open else 1):
            yield from (of(self.estimate, View(None, end, pattern)) for end in (-n_errors, n_errors))
        with contextlib.suppress(InputError):  # an entropy of many sites needs a pure state
            if self.noisiest is not None:
                # A fit at full rank is only a best guess, with an error of its own of about the size of this shift.
                yield centre + (of(self.noisiest) - centre) * n_errors / (
                    1 if self.noisiest._state.is_dense else LIKELY
                )

    def _rests_on_model(self, of: Callable[..., Array], centre: Array) -> Array:
        """Whether a value changes if the fit answers only for what can be model-free, and any state for the rest."""
        if self._free is not None:
            other = MPS.from_ket(_any_ket(self.estimate.n_sites, self.estimate.local_dim)).normalized()
            with contextlib.suppress(InputError, AttributeError, TypeError, IndexError, ValueError):
                return ~_is_same(of(self.estimate, state=other), centre)
        return np.ones(centre.shape, bool)


def _any_ket(n_sites: int, d: int) -> list[Array]:
    ranks, rng = feasible_ranks(n_sites, d, 2), np.random.default_rng(0)
    return [complex_normal(rng, (left, d, right)) for left, right in itertools.pairwise(ranks)]


def _is_same(first: Array, second: Array) -> Array:
    return np.isclose(first, second, rtol=1e-9, atol=1e-12)


def _real(value: Any) -> Array:
    if np.iscomplexobj(value):
        raise InputError("the quantity is complex; ask for the interval of its .real and of its .imag")
    return np.asarray(value, dtype=float)
