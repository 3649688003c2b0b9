"""Keeping the search from a model that has traded the coherence of a GHZ-like state for a better fit of its errors."""

from mpoqst.diagnostics.coherence import Coherence
from mpoqst.models import Depolarizing, Model, UniformDepolarizing, WhiteNoise
from mpoqst.selection.candidates import Candidates, bond_of
from mpoqst.selection.noise import EXACT_BOND

# A chain that misses more than this share of what the selected model explains is of another state altogether.
_NEAR = 0.1


def question_coherence(candidates: Candidates) -> Coherence | None:
    """Hold the selected model to the coherence that the shots show, if it could have lost one. That is returned."""
    if _keeps_coherence(candidates.selected.fitted.model):
        return None
    worst = (1 - _NEAR) * candidates.selected.score + _NEAR * candidates.first.score
    near = [c for c in candidates.later if c.score < worst and bond_of(c) > 1]
    small = (c for c in near if bond_of(c) <= EXACT_BOND)
    reference = min((c for c in small if _keeps_coherence(c.fitted.model)), key=lambda c: c.score, default=None)
    coherence = None if reference is None else Coherence.of(candidates.whole, reference.fitted.model)
    if coherence is not None and not coherence.allows(candidates.selected.fitted.model):
        candidates.keep_only([c for c in near if coherence.allows(c.fitted.model)])
    return coherence


def _keeps_coherence(model: Model) -> bool:
    """Whether it is a pure core whose noise cannot dephase it without also changing what short strings show."""
    return model.noiseless.ket is not None and set(model.noises) <= {Depolarizing, UniformDepolarizing, WhiteNoise}
