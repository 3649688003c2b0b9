"""The error bars that a report or a command makes without being asked."""

from typing import Any

from mpoqst._support import interrupts
from mpoqst.estimate import Status
from mpoqst.estimate.summary import Result
from mpoqst.inference.bootstrap import bootstrap
from mpoqst.inference.intervals import Bootstrap

TURNED_OFF = "they were turned off"

# The bootstrap would first take such a fit to its end, and then describe another state than the one that is shown.
_CUT_SHORT = (Status.TIME_LIMIT, Status.INTERRUPTED, Status.STOPPED, Status.RUNNING, Status.DIVERGED)


def default_error_bars(
    estimate: Result, data: Any, seed: int | None = None, seconds_left: float | None = None, **options: Any
) -> Bootstrap | str:
    """The bootstrap with its default replicas, or the reason why there is none. Only Ctrl-C is raised.

    Without a seed it takes that of the fit, so that one estimate always gets the same error bars.
    """
    if estimate.method == "given":
        return "the estimate was given, not fitted"
    if data is None:
        return "they need the data"
    if estimate.status in _CUT_SHORT:
        return f"the fit did not finish (its status is {estimate.status})"
    seed = estimate.info.get("seed", 0) if seed is None else seed
    try:
        limit = None if seconds_left is None else max(seconds_left, 0)
        return bootstrap(estimate, data, seed=seed, time_limit=limit, **options)
    except TimeoutError:
        return "they did not end within the time limit"
    except Exception as error:  # nobody asked for them, so they must not cost the rest
        if interrupts.is_interrupt(error):
            raise
        return f"the refits failed ({str(error) or type(error).__name__})"
