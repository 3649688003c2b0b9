"""The checks of an estimate, whose chain may have the sites in another order than the user's."""

from collections.abc import Callable

from mpoqst.diagnostics.findings import Diagnosis
from mpoqst.diagnostics.verdict import diagnose
from mpoqst.estimate.summary import Result, along
from mpoqst.measurements import Data
from mpoqst.models import State


def diagnose_estimate(
    estimate: Result, data: Data, target: State | None = None, is_late: Callable[[], bool] = lambda: False
) -> Diagnosis:
    """`diagnose`, for data and a target in the user's order."""
    order = estimate.order
    return diagnose(data.in_order(order), estimate._state, order, along(target, order), is_late)
