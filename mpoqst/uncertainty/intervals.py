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
    """A quantity corrected for bias, its standard error and confidence interval, and the uncorrected value.

    Each field is a float, or an array if the quantity is one.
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
    """Refits of resampled data, from which any quantity gets an error bar."""

    estimate: Estimate
    """The estimate itself or, if its fit was unfinished, that fit taken to its end."""
    replicas: tuple[Estimate, ...]
    noisiest: Estimate | None = None
    """If "auto" picked a model with little room for noise: a fit with as much as the data still allows.

    For a chain that is the strongest uniform noise within two standard errors, and for a small matrix the fit at full
    rank. Replicas cannot show this, since they keep to the model.
    """
    control: Estimate | None = None
    """The data itself, refitted from the estimate as the replicas are. Their shift is measured from this."""
    rivals: tuple["Bootstrap", ...] = ()
    """Models that "auto" could not tell from the selected one, each refitted to the first few of the same resamples."""

    def interval(self, quantity: Callable[[Any], Any], level: float = 0.95) -> Interval:
        """The error bar of `quantity(estimate)`, a number or an array.

        Statistical error in any direction lowers a fidelity, so the plug-in value is biased. The replicas stand to the
        estimate as the estimate stands to the truth, and their mean shift is subtracted. The interval is not clipped.
        On its side, the gap to a rival model adds to the error in quadrature. It also reaches towards `noisiest`.
        """
        from scipy.special import ndtri, stdtrit

        if not callable(quantity):
            raise InputError("quantity must be a function of an estimate, such as lambda e: e.purity()")
        plug_in, shifts = self._shifts(quantity)
        value, spread = plug_in - shifts.mean(axis=0), shifts.std(axis=0, ddof=1) * np.sqrt(1 + 1 / len(shifts))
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
            hidden = (np.asarray(quantity(self.noisiest), dtype=float) - plug_in) / n_errors
            # A model with some noise may as well have too much of it. A channel at full rank always has more still.
            signs = (1,) if state.ket is not None or state.n_legs == 2 else (1, -1)
            ends = [plug_in + sign * ndtri(tail) * hidden for sign in signs]
            low, high, spread = np.min([low, *ends], 0), np.max([high, *ends], 0), np.maximum(spread, abs(hidden))
        return Interval(*(field if field.ndim else float(field) for field in (value, spread, low, high, plug_in)))

    def _shifts(self, quantity: Callable[[Estimate], Any]) -> tuple[Array, Array]:
        """The quantity of the estimate, and how far each replica's lies from the control's."""
        fits = self.estimate, self.control or self.estimate, *self.replicas
        plug_in, control, *values = (np.asarray(quantity(fit), dtype=float) for fit in fits)
        return plug_in, np.array(values) - control
