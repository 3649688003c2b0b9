"""How much noise the data could hide from a model that "auto" selected. Replicas keep to that model and cannot tell."""

import math

from mpoqst.diagnostics.evidence import LIKELY, nats_needed
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Model, UniformDepolarizing
from mpoqst.solvers.likelihood.maximize import maximize
from mpoqst.solvers.runtime.base import Stage

_STAGE = "hidden noise"
_MOST_FITS = 8


def noisiest_allowed(outcomes: Outcomes, fitted: Model) -> Stage[Model]:
    """The best pure chain under the strongest uniform depolarizing noise that the profile likelihood allows."""
    first, allowed_nats = (yield from maximize(outcomes, fitted, _STAGE)), nats_needed(LIKELY)
    extra, allowed, rejected = 0.02 / outcomes.n_sites, 0.0, math.inf
    for _ in range(_MOST_FITS):
        fit = yield from maximize(outcomes.blurred(1 - (tried := extra)), first.model, _STAGE)
        cost = (fit.loss - first.loss) * outcomes.n_shots
        if abs(cost / allowed_nats - 1) < 0.2:
            break
        allowed, rejected = (extra, rejected) if cost < allowed_nats else (allowed, extra)
        if rejected == math.inf:
            extra = min(2 * extra, (1 + extra) / 2)
        else:
            extra = (allowed + rejected) / 2 if allowed else extra * (allowed_nats / cost) ** 0.75
    return UniformDepolarizing(fit.model, [tried])
