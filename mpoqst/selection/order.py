"""The search for an order of the sites, before any model is selected."""

from typing import NamedTuple

import numpy as np

from mpoqst.measurements import ShotData, draws
from mpoqst.measurements.design.ordering import arrange, correlation_weights, disentangling_order, stretch
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import MPS, Model
from mpoqst.selection.candidates import Candidates, Scored
from mpoqst.selection.chains import ChainSearch
from mpoqst.selection.comparison import margin
from mpoqst.selection.counts import ONLY_DENSE_DIM, Limits, split
from mpoqst.solvers.runtime.base import Run, Stage, Step, relabelled
from mpoqst.tt import cores as chain

_MOST_SITES = 128
# Rows x sites. A wrong order costs nats in every shot, so a part of large data shows it.
_MOST_LABELS = 5_000_000


class _Ordered(NamedTuple):
    order: tuple[int, ...]
    candidate: Scored


def choose_order(data: ShotData, limits: Limits, run: Run) -> Stage[None]:
    """Set `run.order` if correlations suggest an order in which a chain of bond 2 predicts held-out shots better."""
    if data.local_dim**data.n_sites <= ONLY_DENSE_DIM or not 2 < data.n_sites <= _MOST_SITES or limits.max_bond_dim < 2:
        return
    data = draws.sample(data.compressed(), _MOST_LABELS // data.n_sites, np.random.default_rng(0))
    weights = draws.of_whole(data, correlation_weights)
    # Most of the weight is already between near sites, or it is spread too evenly for any order to help.
    if 2 * (np.trace(weights, 1) + np.trace(weights, 2)) >= 0.8 * weights.sum():
        return
    suggested = tuple(arrange(weights))
    if stretch(weights, suggested) > 0.85 * stretch(weights, range(data.n_sites)):
        return

    given = split(data, limits.held_out, run.quiet())
    plain = yield from ChainSearch(given, 2, 2).cold(2)
    search = _OrderSearch(given, limits.max_bond_dim).improve(suggested, plain)
    best = yield from relabelled(search, lambda step: step._replace(state=lambda: plain.fitted.model))
    if best is not None:
        run.order = best.order
        yield Step(best.candidate.score, lambda: best.candidate.fitted.model, "order of the sites")


class _OrderSearch:
    """Fits in other orders, all scored on the same held-out rows."""

    def __init__(self, given: Candidates, max_bond: int) -> None:
        self._given, self._run, self._max_bond = given, given.run, max_bond

    def improve(self, order: tuple[int, ...], plain: Scored) -> Stage[_Ordered | None]:
        best = _Ordered(order, (yield from ChainSearch(self._in_order(order), 2, 2).cold(2)))
        if not self._run.prefers(best.candidate, plain):
            return None
        for _ in range(3):
            previous = best
            best = yield from self._disentangle(best)
            if (best := (yield from self._rejoin(best))) is previous:
                break
        return best

    def _disentangle(self, best: _Ordered) -> Stage[_Ordered]:
        """A wider pure fit holds the entanglement that this order stretches out, and so shows a better one."""
        fit = self._in_order(best.order).fit
        wider = yield from fit(best.candidate.fitted.model, (), bond_dim=min(4, self._max_bond))
        if self._run.prefers(wider, best.candidate):
            wider = self._run.better(wider, (yield from fit(wider.fitted.model, (), bond_dim=min(8, self._max_bond))))
        if (moves := disentangling_order(_ket(wider.fitted.model))) in (sorted(moves), sorted(moves)[::-1]):
            return best
        return (yield from self._try_moves(best, wider.fitted.model, moves))

    def _rejoin(self, best: _Ordered) -> Stage[_Ordered]:
        """Where the fit finds almost no entanglement, the two parts may have been joined at the wrong ends."""
        model, winner = best.candidate.fitted.model, best
        weights = [np.square(values[1:]).sum() for values in chain.truncate(_ket(model)).spectra]
        for cut in np.argsort(weights)[:2] + 1:
            left, right = list(range(cut)), list(range(cut, model.n_sites))
            for moves in (left[::-1] + right, left + right[::-1], right + left) if weights[cut - 1] < 0.01 else ():
                moved = yield from self._try_moves(best, model, moves)
                winner = moved if self._run.prefers(moved.candidate, winner.candidate) else winner
        return winner

    def _try_moves(self, best: _Ordered, model: Model, moves: list[int]) -> Stage[_Ordered]:
        order = tuple(best.order[place] for place in moves)
        start = MPS.from_ket(chain.truncate(chain.permute(_ket(model), moves), 2, 0.2).cores)
        moved = yield from self._in_order(order).fit(start, best.candidate.fitted.model.noises, bond_dim=2)
        gain, error = margin(moved, best.candidate)
        return _Ordered(order, moved) if gain > error else best

    def _in_order(self, order: tuple[int, ...]) -> Candidates:
        kept, held = (Outcomes.of(part.shots.select(order)) for part in (self._given.kept, self._given.held))
        return Candidates(kept, kept, held, self._given.held_out.groups, self._run)


def _ket(model: Model) -> list[np.ndarray]:
    return model.noiseless.ket or []
