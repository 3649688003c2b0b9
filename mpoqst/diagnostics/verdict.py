"""All the checks that follow a fit."""

from mpoqst.diagnostics import goodness
from mpoqst.diagnostics.identifiability import check_identified
from mpoqst.diagnostics.positivity import check_positive
from mpoqst.diagnostics.purity import check_purity
from mpoqst.estimate import FitWarning
from mpoqst.measurements import Data, ExpectationData, GlobalData, ShotData, Source
from mpoqst.models import State

_MOST_ROWS = 500_000


def diagnose(data: Data, state: State) -> list[FitWarning]:
    """The warnings that a state earns against the data that it was fitted to."""
    found = [check_positive(state), None if isinstance(data, Source) else check_identified(data, state)]
    if isinstance(data, ShotData):
        if data.counts.mean() < 1.1:  # so many single shots show a misfit in any part of them
            data = data.sample(_MOST_ROWS)
        found += [goodness.check_shots(data, state), check_purity(data, state)]
    elif isinstance(data, ExpectationData):
        found.append(goodness.check_values(data, state))
    elif isinstance(data, GlobalData):
        found.append(goodness.check_global(data, state))
    elif (collected := data.collected) is not None:
        found.append(goodness.check_worst_value(collected, state.expectations(collected.indices)))
    return [warning for warning in found if warning is not None]
