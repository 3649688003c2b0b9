"""From refits of resampled data to the error bar of any quantity."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.diagnostics.evidence import LIKELY
from mpoqst.estimate import Estimate


class Interval(NamedTuple):
    """A quantity with its error bar. Each field is a float, or an array if the quantity is one.

    Attributes:
        value: The quantity, corrected for bias.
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
            For a chain that is the strongest uniform noise within two standard errors, and for a small matrix the fit
            at full rank. Replicas cannot show this, since they keep to the model.
        control: The data itself, refitted from the estimate as the replicas are. Their shift is measured from this.
        rivals: Models that "auto" could not tell from the selected one, each refitted to the first few of the same
            resamples.
        stopped_early: Whether "auto" stopped the fit of a chain before the likelihood's maximum, where it overfits.
    """

    estimate: Estimate
    replicas: tuple[Estimate, ...]
    noisiest: Estimate | None = None
    control: Estimate | None = None
    rivals: tuple["Bootstrap", ...] = ()
    stopped_early: bool = False

    def interval(self, quantity: Callable[[Any], Any], level: float = 0.95) -> Interval:
        """The error bar of any quantity of the estimate.

        Statistical error in any direction lowers a fidelity, so the plug-in value is biased. The B replicas stand to
        the estimate as the estimate stands to the truth, so with s_b = q(replica b) - q(control),

            value = q(estimate) - mean(s),    error = std(s) sqrt(1 + 1 / B),

        and the interval is Student's, with B - 1 degrees of freedom. On its side, the gap to a rival model adds to the
        error in quadrature. If the fit `stopped_early`, the bias is only roughly known, and |mean(s)| / 2 adds to the
        error; after a robust fit, all of |mean(s)| does. The interval also reaches towards `noisiest` and, at full
        rank, covers that of the plug-in value.
        It is not clipped, so that of a fidelity may pass 1. If all replicas are pure, that of a purity or a unitarity
        collapses, though N shots cannot rule out an error of a few times 1 / N.

        Args:
            quantity: The function q, from an estimate to a real number or an array.
            level: The confidence level.

        Returns:
            An `Interval` with `value`, `error`, `low`, `high` and `plug_in`, each of the quantity's shape.

        Raises:
            InputError: If the quantity refuses any of the fits. The von Neumann entropy of over 12 qubits does so for
                `noisiest`, even if the estimate is pure.

        Example:
            >>> data = mq.simulate_shots(mq.states.depolarize(mq.states.ghz(2), 0.1), 5000, seed=0)
            >>> refits = mq.bootstrap(mq.reconstruct(data, "densemle", seed=0), data, seed=0)
            >>> refits.interval(lambda estimate: estimate.expectations(["XX", "YY"])).value.round(1)
            array([ 0.8, -0.8])
        """
        from scipy.special import ndtri, stdtrit

        if not callable(quantity):
            raise InputError("quantity must be a function of an estimate, such as lambda e: e.purity()")
        plug_in, shifts = self._shifts(quantity)
        value, spread = plug_in - shifts.mean(axis=0), shifts.std(axis=0, ddof=1) * np.sqrt(1 + 1 / len(shifts))
        if self.estimate.settings.get("robust"):  # its noise rests on held-out shots, which no replica has
            spread = spread + abs(value - plug_in)
        elif self.stopped_early:
            spread = spread + abs(value - plug_in) / LIKELY
        # Each rival's own bias is measured against the selected model's on the same resamples, whose noise cancels.
        others = [rival._shifts(quantity) for rival in self.rivals]
        gaps = [0 * spread, *(other - plug_in - (moves - shifts[: len(moves)]).mean(axis=0) for other, moves in others)]
        tail = (1 + checks.number("level", level, 0.01, 0.9999)) / 2
        reach, below, above = spread * stdtrit(len(shifts) - 1, tail), -np.min(gaps, axis=0), np.max(gaps, axis=0)
        low, high = value - np.hypot(reach, ndtri(tail) * below), value + np.hypot(reach, ndtri(tail) * above)
        spread = np.hypot(spread, np.maximum(below, above))
        if (state := self.estimate._state).is_unconstrained:
            # Where positivity clips eigenvalues the bias changes abruptly, so its correction may be wrong.
            # A channel has so many of them that the correction is often only half of the bias.
            for centre in (plug_in, 2 * value - plug_in)[: state.n_legs]:
                low, high = np.minimum(low, centre - reach), np.maximum(high, centre + reach)
        if self.noisiest is not None:
            # A fit at full rank is only a best guess, with an error of its own of about the size of this shift.
            n_errors = 1.0 if state.is_dense else LIKELY
            hidden = (_real(quantity(self.noisiest)) - plug_in) / n_errors
            # A model with some noise may as well have too much of it. A channel at full rank always has more still.
            signs = (1,) if state.ket is not None or state.n_legs == 2 else (1, -1)
            ends = [plug_in + sign * ndtri(tail) * hidden for sign in signs]
            low, high, spread = np.min([low, *ends], 0), np.max([high, *ends], 0), np.maximum(spread, abs(hidden))
        return Interval(*(field if field.ndim else float(field) for field in (value, spread, low, high, plug_in)))

    def _shifts(self, quantity: Callable[[Estimate], Any]) -> tuple[Array, Array]:
        """The quantity of the estimate, and how far each replica's lies from the control's."""
        fits = self.estimate, self.control or self.estimate, *self.replicas
        plug_in, control, *values = (_real(quantity(fit)) for fit in fits)
        return plug_in, np.array(values) - control


def _real(value: Any) -> Array:
    if np.iscomplexobj(value):
        raise InputError("the quantity is complex; ask for the interval of its .real and of its .imag")
    return np.asarray(value, dtype=float)
