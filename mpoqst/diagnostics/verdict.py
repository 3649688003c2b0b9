"""All the checks that follow a fit."""

import numpy as np

from mpoqst._support.team import ALONE, Team
from mpoqst.diagnostics import goodness
from mpoqst.diagnostics.identifiability import check_identified
from mpoqst.diagnostics.positivity import check_positive
from mpoqst.diagnostics.purity import check_purity
from mpoqst.estimate import FitWarning
from mpoqst.measurements import Data, ExpectationData, GlobalData, ShotData, Source
from mpoqst.operators import State

_MOST_ROWS = 500_000


def diagnose(data: Data, state: State, team: Team = ALONE) -> list[FitWarning]:
    """The warnings that a state earns against the data that it was fitted to."""
    found = [check_positive(state), None if isinstance(data, Source) else check_identified(data, state, team)]
    if isinstance(data, ShotData):
        if len(data.labels) > _MOST_ROWS and data.counts.mean() < 1.1:
            # So many single shots show a misfit in any part of them.
            data = data.rows(np.random.default_rng(0).choice(len(data.labels), _MOST_ROWS, replace=False))
        found += [goodness.check_shots(data, state, team), check_purity(data, state, team)]
    elif isinstance(data, ExpectationData):
        found.append(goodness.check_values(data, state, team))
    elif isinstance(data, GlobalData):
        found.append(goodness.check_global(data, state))
    elif (collected := data.collected) is not None:
        found.append(goodness.check_worst_value(collected, state.expectations(collected.indices), team))
    return [warning for warning in found if warning is not None]
