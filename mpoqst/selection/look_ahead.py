"""Looking past the bond at which growth stopped paying, with robust pure fits that can afford to.

Some entanglement pays only once the bond has doubled along the whole chain, as the edge that closes a ring does, or
doubled several times, as in a grid. Until then the sites that it joins look depolarized.
"""

from typing import NamedTuple

import numpy as np

from mpoqst.models import MPS, Model
from mpoqst.models.lpdo import BONDS
from mpoqst.models.overlaps import trace_product
from mpoqst.selection.candidates import SEARCH, Candidates, Scored, bond_of
from mpoqst.selection.comparison import SIGNIFICANT, margin, passes_akaike
from mpoqst.selection.noise import EXACT_BOND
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
# A core that leaves the background this many of the shots may have missed something, and a doubling is tried again.
_UNEXPLAINED = 0.6 * MOST_BACKGROUND
_RETRIES, _LARGEST_RETRY = 3, 8
# A truncation that keeps less of the state is not worth fitting.
_LEAST_KEPT = 0.8


class Outlook(NamedTuple):
    """What the larger bonds showed."""

    found: Fit | None = None
    """A fit that predicts the held-out shots better."""
    shows_more: bool = False
    """Whether one gained more on the fitted shots than its parameters explain."""


def look_ahead(candidates: Candidates, best: Model, background: Model, max_bond: int) -> Stage[Outlook]:
    """Robust fits of larger bonds than that of `best`."""
    run, core = candidates.run, MPS(best.purification or ())
    # Doubling the bond at least triples the parameters.
    if not core.larger("bond_dim", max_bond) or 3 * _SHOTS_PER_PARAMETER * core.n_parameters > candidates.kept.n_shots:
        return Outlook()
    kept, held = (against(part, background) for part in (candidates.kept, candidates.held))
    trials = Candidates(kept, kept, held, candidates.held_out.groups, run.quiet())

    def fit(start: MPS, is_first: bool = False) -> Stage[Scored]:
        # A missing link takes long to emerge, and meanwhile the fit only seems to overfit.
        rules = SEARCH if is_first or n_pairs else SEARCH._replace(to_beat=trials.selected.score)
        steps = maximize(kept, mixture(start), f"bond {start.bond_dim}, robust", rules, held)
        return trials.add((yield from candidates.aside(steps)))

    def doubled(model: Model) -> MPS:
        return _truncated(doubled_start(model, _NEW_WEIGHT, rates**2, run.rng), max_bond)

    rates = np.max([layer.error_rates for layer in best.layers], axis=0)
    n_pairs, retries = int((rates > _STRONG_NOISE).sum() + 1) // 2, _RETRIES
    first = previous = latest = yield from fit(core, is_first=True)
    while (start := doubled(latest.fitted.model)).bond_dim > bond_of(latest):
        # Further parameters cost this much of the held-out likelihood by overfitting, and gains fall as the bond grows.
        cost = (start.n_parameters - latest.n_parameters) / 2 * held.n_shots / kept.n_shots
        may_pay = latest is first or margin(latest, previous).gain > cost
        is_unexplained = n_pairs > 0 and latest.fitted.model.white_part[0] > _UNEXPLAINED
        is_cheap = kept.total(len(kept.counts)) * core.n_sites * start.bond_dim**2 <= _MOST_BLIND_WORK
        may_be_hidden = is_unexplained and is_cheap and start.bond_dim <= core.bond_dim * core.local_dim**n_pairs
        if _SHOTS_PER_PARAMETER * start.n_parameters <= kept.n_shots and (may_pay or may_be_hidden):
            previous, latest = latest, (yield from fit(start))
        elif is_unexplained and retries and bond_of(latest) == 2 * bond_of(previous) <= _LARGEST_RETRY:
            base = core if previous is first and retries % 2 else previous.fitted.model
            latest, retries = (yield from fit(doubled(base))), retries - 1
        else:
            break

    # The best bond may lie between two doublings, and a wide fit has left the local minima of a tight one.
    found, widest = bond_of(trials.selected), latest.fitted.model.noiseless
    for bond in (
        bond for bond in reversed(BONDS) if max(found / 2, core.bond_dim) < bond < min(2 * found, bond_of(latest))
    ):
        start = _truncated(widest, bond)
        if (bond > EXACT_BOND or bond == found) and trace_product(start, widest) > _LEAST_KEPT:
            before, between = trials.selected, (yield from fit(start))
            # What a bond leaves out is lost twice, in the core and again as noise, so a tie goes to the larger one.
            gain, error = margin(between, before)
            if EXACT_BOND < bond < bond_of(before) and gain <= SIGNIFICANT * error:
                trials.select(before)
    shows_more = any(passes_akaike(larger, first) for larger in trials.later)
    return Outlook(None if trials.selected is first else trials.selected.fitted, shows_more)


def _truncated(model: Model, bond_dim: int) -> MPS:
    return MPS.from_ket(chain.truncate(model.noiseless.ket or [], bond_dim).cores).normalized()
