"""The headline quantities of an estimate, each beside its model-free value."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support.errors import InputError
from mpoqst.diagnostics.shadows import Measured, Shadows
from mpoqst.estimate import Estimate, ProcessEstimate
from mpoqst.inference.intervals import Bootstrap, Interval
from mpoqst.measurements import ShotData, StoredData
from mpoqst.models import as_state
from mpoqst.models.channels import as_channel
from mpoqst.models.overlaps import MAX_UHLMANN_SIZE, is_pure
from mpoqst.report.wording import rounded


class Quantity(NamedTuple):
    """One row of a summary. `key` is its name in JSON."""

    key: str
    name: str
    value: float
    interval: Interval | None
    model_free: Measured | None = None
    limits: tuple[float, float] = (0.0, 1.0)
    """The range that it has in any state. What is shown keeps to that, though an interval need not."""

    @property
    def best(self) -> float:
        """The value to quote: with error bars, the one corrected for bias."""
        return self.value if self.interval is None else float(np.clip(self.interval.value, *self.limits))

    @property
    def ends(self) -> tuple[float, float]:
        """Its interval within the limits. One that lies wholly beyond them reaches back to the fitted value."""
        if self.interval is None:
            return self.value, self.value
        (least, most), low, high = self.limits, self.interval.low, self.interval.high
        return max(low if low < most else min(self.value, most), least), min(high if high > least else self.value, most)

    def show(self, value: float) -> str:
        """A value of this quantity, to the digits that its error bar supports."""
        return rounded(value, self.interval and self.interval.error)

    @property
    def span(self) -> str:
        """Its interval in words, or nothing."""
        return "" if self.interval is None else " to ".join(map(self.show, self.ends))

    @property
    def free_text(self) -> str:
        """Its model-free value and standard error, or nothing if there is no usable one."""
        if (free := self.model_free) is None or not free.useful:
            return ""
        return f"{rounded(free.value, free.error)} \N{PLUS-MINUS SIGN} {rounded(free.error, free.error)}"

    def __str__(self) -> str:
        return self.show(self.best) + (self.span and f" (95% interval {self.span})")

    @property
    def disagrees(self) -> bool:
        """Whether a usable model-free value is over four errors away, and by enough to matter."""
        free = self.model_free
        return free is not None and free.useful and abs(free.value - self.value) > 4 * free.error + 0.05


def interval_of(errors: Bootstrap | None, quantity: Callable[[Any], Any]) -> Interval | None:
    """None if there are no error bars, or if one of the models behind them is too large for this quantity."""
    try:
        return None if errors is None else errors.interval(quantity)
    except (InputError, MemoryError):
        return None


def headline(estimate: Any, data: Any, target: Any, errors: Bootstrap | None) -> list[Quantity]:
    """What a summary of a state or a channel shows."""
    if isinstance(estimate, ProcessEstimate):
        return _of_channel(estimate, target, errors)
    return _of_state(estimate, data, target, errors)


def _of_channel(estimate: ProcessEstimate, target: Any, errors: Bootstrap | None) -> list[Quantity]:
    """Likeness to the target, and how unitary the channel is."""
    rows: list[tuple[str, str, Callable[[Any], float]]] = []
    if target is not None:
        gate = as_channel(target, estimate.local_dim, estimate.n_sites, "target")
        if is_pure(gate) or estimate.local_dim ** (2 * estimate.n_sites) <= MAX_UHLMANN_SIZE:
            rows.append(("fidelity", "process fidelity", lambda e: e.fidelity(gate)))
        else:
            rows.append(("distance", "relative distance from target", lambda e: e.distance(gate, relative=True)))
        if is_pure(gate):
            rows.append(("average_gate_fidelity", "average gate fidelity", lambda e: e.average_gate_fidelity(gate)))
            rows.append(("coherent_share", "coherent share of the error", lambda e: e.coherent_share(gate)))
    rows += [
        ("unitarity", "unitarity", lambda e: e.unitarity()),
        ("trace_error", "trace error", lambda e: e.trace_error),
    ]
    return [Quantity(key, name, of(estimate), interval_of(errors, of), None, _limits(key)) for key, name, of in rows]


def _of_state(estimate: Estimate, data: StoredData | None, target: Any, errors: Bootstrap | None) -> list[Quantity]:
    """Likeness to the target, purities, and one local observable."""
    n, d = estimate.n_sites, estimate.local_dim
    shadows = Shadows(data) if isinstance(data, ShotData) else None
    quantities = []

    def add(key: str, name: str, of_model: Callable[[Estimate], float], of_shots: Callable | None = None) -> None:
        value, model_free = of_model(estimate), of_shots(shadows) if shadows and of_shots else None
        quantities.append(Quantity(key, name, value, interval_of(errors, of_model), model_free, _limits(key, d)))

    if target is not None:
        state = as_state(target, d, n, "target")
        # The fidelity can be computed for a small system, or if either state is pure.
        if d**n <= MAX_UHLMANN_SIZE or is_pure(state) or abs(estimate.purity() - 1) < 1e-9:
            add("fidelity", "fidelity with the target", lambda e: e.fidelity(state))
            if data is not None:
                from mpoqst.diagnostics.fidelity.direct import direct_fidelity

                quantities[-1] = quantities[-1]._replace(model_free=direct_fidelity(data, state))
        else:
            add("normalized_overlap", "normalized overlap with the target", lambda e: e.normalized_overlap(state))
    add("purity", "purity", lambda e: e.purity(), lambda s: s.purity())
    if n > 1:
        block = range(min(n // 2, 5 if d == 2 else 2))
        sites = "site 0" if len(block) == 1 else f"sites 0 to {block[-1]}"
        add("block_purity", f"purity of {sites}", lambda e: e.purity(block), lambda s: s.purity(block))
        string = np.where(np.isin(np.arange(n), (n // 2 - 1, n // 2)), d * d - 1, 0)
        name = f"<{'Z Z' if d == 2 else f'G{d * d - 1} G{d * d - 1}'}> on sites {n // 2 - 1} and {n // 2}"
        add("middle_correlation", name, lambda e: e.expectation(string), lambda s: s.expectation(string))
    return quantities


def _limits(key: str, local_dim: int = 2) -> tuple[float, float]:
    if key == "middle_correlation":
        return 1.0 - local_dim, local_dim - 1.0
    return 0.0, math.inf if key in ("distance", "trace_error") else 1.0
