"""Keeping the search from a model that has traded the coherence of a GHZ-like state for a better fit of its errors."""

import functools

from mpoqst.diagnostics.coherence import Coherence
from mpoqst.inference.search import Search
from mpoqst.models import Depolarizing, Model, UniformDepolarizing, WhiteNoise
from mpoqst.policy import POLICY


def hold_to_coherence(search: Search) -> Coherence | None:
    """The coherence that the shots show, if the selected model could have lost one.

    If the shots rule out the selected model, the best one that they allow is selected.
    """
    selected, everything = search.selected, search.candidates
    if _keeps_coherence(selected.fitted.model) or not search.whole.has_shots or search.whole.n_legs == 2:
        return None
    mixed = -search.held.total(search.held.frequencies @ search.held.log_mixed) if search.held else selected.score
    worst = selected.score + POLICY.near_share * (mixed - selected.score)
    near = [c for c in everything if c.score < worst and c.fitted.model.bond > 1]
    plain = (c for c in near if c.fitted.model.bond <= POLICY.exact_bond and _keeps_coherence(c.fitted.model))
    if (reference := min(plain, key=lambda c: c.score, default=None)) is None:
        return None
    coherence = Coherence.of(search.whole, reference.fitted.model)
    if coherence is None or coherence.allows(selected.fitted.model):
        return coherence
    if allowed := [c for c in near if coherence.allows(c.fitted.model)]:
        search.select(functools.reduce(search.run.better, allowed))
    return coherence


def _keeps_coherence(model: Model) -> bool:
    """Whether it is a pure core whose noise cannot dephase it without also changing what short strings show."""
    return model.has_pure_core and set(model.noises) <= {Depolarizing, UniformDepolarizing, WhiteNoise}
