"""When a model-free fidelity is good enough to be used."""

import math

from mpoqst.diagnostics.shadows import Measured

LARGEST_ERROR = 0.15
"""Beyond this standard error, the 95% interval of a fidelity spans most of its range."""

NEGLIGIBLE_BIAS = 0.01
"""A bound on the bias is accepted up to this size, or up to the statistical error."""

PLAN_ADVICE = "measure in the settings of `plan_settings(target, ...)`, or of `parity_settings` for a GHZ state"
UNDETERMINED = f"what was measured leaves part of the target unseen, and at best bounds the fidelity; {PLAN_ADVICE}"


def declined(reason: str) -> Measured:
    """No value, and why."""
    return Measured(math.nan, math.inf, reason)


def judged(value: float, error: float, bias: float = 0.0, limit: float = LARGEST_ERROR) -> Measured:
    """A value whose error includes a bound on its bias, with a caveat if either is too large."""
    if not bias <= max(min(error, limit), NEGLIGIBLE_BIAS):
        return declined(UNDETERMINED)
    if not math.isfinite(value + error):
        return declined("its variance is far too large")
    total = math.hypot(error, bias)
    return Measured(float(value), total, too_noisy(total) if total > limit else "")


def too_noisy(error: float) -> str:
    """The caveat for a standard error that is too large."""
    return f"its standard error is {error:.2g} or more; take more settings and shots, or rely on a fit"
