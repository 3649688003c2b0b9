"""Looking past the bond at which growth stopped paying, with robust pure fits that can afford to.

Some entanglement pays only once the bond has doubled along the whole chain, as the edge that closes a ring does, or
doubled several times, as in a grid. Until then the sites that it joins look depolarized.
"""

from mpoqst.models import MPS, Model
from mpoqst.models.lpdo import BONDS
from mpoqst.models.overlaps import trace_product
from mpoqst.selection.candidates import SEARCH, Candidates, Scored
from mpoqst.solvers.likelihood.maximize import Fit, maximize
from mpoqst.solvers.likelihood.robust import MOST_BACKGROUND, against, mixture
from mpoqst.solvers.likelihood.starts import doubled_start
from mpoqst.solvers.runtime.base import Stage
from mpoqst.tt import cores as chain

_NEW_WEIGHT = 0.1
# A site with more noise than this may be half of an entangled pair that the model lacks.
_STRONG_NOISE = 0.3
# Rows x sites x bond^2 that a fit may cost when the one before it gained nothing.
_MOST_BLIND_WORK = 1e9
_SHOTS_PER_PARAMETER = 4


def look_ahead(candidates: Candidates, best: Model, background: Model, max_bond: int) -> Stage[Fit | None]:
    """A robust fit of a larger bond than that of `best`, if one predicts held-out shots better."""
    run, core = candidates.run, MPS(best.purification or ())
    if not core.larger("bond_dim", max_bond):
        return None
    kept, held = (against(part, background) for part in (candidates.kept, candidates.held))
    trials = Candidates(kept, kept, held, candidates.held_out.groups, run.quiet())

    def fit(start: MPS) -> Stage[Scored]:
        steps = maximize(kept, mixture(start), f"bond {start.bond_dim}, robust", SEARCH, held)
        return trials.add((yield from candidates.aside(steps)))

    first = latest = yield from fit(core)
    n_pairs = int(sum((layer.error_rates > _STRONG_NOISE).sum() for layer in best.layers) + 1) // 2
    while (start := _truncated(doubled_start(latest.fitted.model, _NEW_WEIGHT, run.rng), max_bond)).bond_dim > _bond(
        latest
    ):
        is_unexplained = latest.fitted.model.white_part[0] > 0.9 * MOST_BACKGROUND
        is_cheap = kept.total(len(kept.counts)) * core.n_sites * start.bond_dim**2 <= _MOST_BLIND_WORK
        may_go_blind = is_unexplained and is_cheap and start.bond_dim <= core.bond_dim * core.local_dim**n_pairs
        if _SHOTS_PER_PARAMETER * start.n_parameters > kept.n_shots or not (latest is trials.selected or may_go_blind):
            break
        latest = yield from fit(start)

    # The best bond may lie between two doublings, and a wide fit has left the local minima of a tight one.
    found = _bond(trials.selected)
    for bond in sorted(
        (b for b in BONDS if max(found / 2, core.bond_dim, 4) < b < _bond(latest) or b == found > core.bond_dim),
        reverse=True,
    ):
        start = _truncated(latest.fitted.model, bond)
        if bond < _bond(latest) and bond < 2 * found and trace_product(start, latest.fitted.model.noiseless) > 0.8:
            yield from fit(start)
    return None if trials.selected is first else trials.selected.fitted


def _truncated(model: Model, bond_dim: int) -> MPS:
    return MPS.from_ket(chain.truncate(model.noiseless.ket or [], bond_dim).cores).normalized()


def _bond(candidate: Scored) -> int:
    return candidate.fitted.model.sizes["bond_dim"]
