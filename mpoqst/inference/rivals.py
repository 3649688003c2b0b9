"""The fits that a search could not tell from the selected one. An error bar allows for them."""

from collections.abc import Callable, Sequence

from mpoqst.inference.comparison import margin, passes_akaike
from mpoqst.inference.search import Scored
from mpoqst.models import Model
from mpoqst.policy import POLICY
from mpoqst.solvers.likelihood.maximize import Fit


def rivals(selected: Scored, candidates: Sequence[Scored], can_follow: Callable[[Fit], bool]) -> list[Fit]:
    """The best smaller and the best larger fit, if any.

    The bootstrap, which knows no target, must be able to fit a rival from the selected model: `can_follow`. Further
    noise always seems to lower a fidelity, since no strength is negative, so it must have predicted better. A wider
    pure core that passes Akaike's test comes first, whatever its noise: ours may stand in for its bond.
    """
    own, smaller, wider, larger = selected.fitted.model, [], [], []
    for candidate in sorted(candidates, key=lambda candidate: candidate.score):
        (gain, error), model = margin(selected, candidate), candidate.fitted.model
        if gain > POLICY.significance * error or not (model.is_free and can_follow(candidate.fitted)):
            continue
        if model.is_structured and not (own.is_structured and _core_size(model) == _core_size(own)):
            continue  # no setting of a solver leads from one structure to another
        is_noisier = model.noises != own.noises or model.sizes.get("kraus_dim", model.sizes.get("kraus_rank")) != 1
        if 0 < candidate.n_parameters < selected.n_parameters:
            smaller.append(candidate.fitted)
        elif model.n_legs == 1 and model.has_pure_core and model.bond > own.bond and passes_akaike(candidate, selected):
            wider.append(candidate.fitted)
        elif (gain <= 0 or not is_noisier) and candidate.n_parameters > selected.n_parameters:
            larger.append(candidate.fitted)
    return smaller[:1] + (wider + larger)[:1]


def _core_size(model: Model) -> tuple[str, int]:
    return model.noiseless.description, model.noiseless.n_parameters
