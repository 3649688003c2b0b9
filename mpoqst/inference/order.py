"""The search for an order of the sites, before any model is selected."""

from typing import NamedTuple

import numpy as np

from mpoqst.families.base import Limits
from mpoqst.families.mps import cold
from mpoqst.families.noise import without_noise
from mpoqst.inference.comparison import margin
from mpoqst.inference.search import Scored, Search
from mpoqst.measurements import ShotData, draws
from mpoqst.measurements.design.ordering import arrange, correlation_weights, disentangling_order, stretch
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import MPS, Model
from mpoqst.models.noisy import start_near
from mpoqst.policy import POLICY
from mpoqst.solvers.runtime.base import Run, Stage, Step, relabelled
from mpoqst.tt import cores as chain

_MOST_SITES = 128
# Rows x sites. A wrong order costs nats in every shot, so a part of large data shows it.
_MOST_LABELS = 5_000_000


class _Ordered(NamedTuple):
    order: tuple[int, ...]
    candidate: Scored


def choose_order(data: ShotData, limits: Limits, held_out: float, run: Run) -> Stage[None]:
    """Set `run.order` if correlations suggest an order in which a chain of bond 2 predicts held-out shots better."""
    if (
        data.local_dim**data.n_sites <= POLICY.small_dim
        or not 2 < data.n_sites <= _MOST_SITES
        or limits.max_bond_dim < 2
    ):
        return
    data = draws.sample(data.compressed(), _MOST_LABELS // data.n_sites, np.random.default_rng(0))
    weights = draws.of_whole(data, correlation_weights)
    # Most of the weight is already between near sites, or it is spread too evenly for any order to help.
    if 2 * (np.trace(weights, 1) + np.trace(weights, 2)) >= 0.8 * weights.sum():
        return
    suggested = tuple(arrange(weights))
    if stretch(weights, suggested) > 0.85 * stretch(weights, range(data.n_sites)):
        return

    whole = Outcomes.of(data)
    given = Search(whole, *whole.split(held_out, run.local_rng), limits, run.quiet())
    if given.held is None:
        return
    plain = yield from _narrow_chain(given)
    search = _OrderSearch(given).improve(suggested, plain)
    best = yield from relabelled(search, lambda step: step._replace(state=lambda: plain.fitted.model))
    run.interim = (plain if best is None else best.candidate).fitted.model
    if best is not None:
        run.order = best.order
        yield Step(best.candidate.score, lambda: best.candidate.fitted.model, "order of the sites")


def _narrow_chain(search: Search) -> Stage[Scored]:
    """The better of a depolarized and a pure chain of bond 2."""
    yield from search.attempt(cold(2))
    yield from search.attempt(without_noise(search.selected.fitted.model))
    return search.selected


class _OrderSearch:
    """Fits in other orders, all scored on the same held-out rows."""

    def __init__(self, given: Search) -> None:
        self._given, self._run, self._max_bond = given, given.run, given.limits.max_bond_dim

    def improve(self, order: tuple[int, ...], plain: Scored) -> Stage[_Ordered | None]:
        best = _Ordered(order, (yield from _narrow_chain(self._in_order(order))))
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
        wider = yield from self._fit(best.order, best.candidate.fitted.model, (), 4)
        if self._run.prefers(wider, best.candidate):
            wider = self._run.better(wider, (yield from self._fit(best.order, wider.fitted.model, (), 8)))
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
        moved = yield from self._fit(order, start, best.candidate.fitted.model.noises, 2)
        gain, error = margin(moved, best.candidate)
        return _Ordered(order, moved) if gain > error else best

    def _fit(self, order: tuple[int, ...], start: Model, noises: tuple[type, ...], bond_dim: int) -> Stage[Scored]:
        search = self._in_order(order)
        return search.add(
            (yield from search.fit(start_near(start, search.rng, noises, bond_dim=min(bond_dim, self._max_bond))))
        )

    def _in_order(self, order: tuple[int, ...]) -> Search:
        assert self._given.held is not None
        kept, held = (Outcomes.of(part.shots.select(order)) for part in (self._given.outcomes, self._given.held))
        held.clusters = self._given.held.clusters
        return Search(kept, kept, held, self._given.limits, self._run)


def _ket(model: Model) -> list[np.ndarray]:
    return model.noiseless.ket or []
