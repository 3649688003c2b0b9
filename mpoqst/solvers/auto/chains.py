"""The search among purified states: bond, noise and Kraus size grow, each from the fit before."""

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.diagnostics.purity import check_purity
from mpoqst.measurements import ShotData
from mpoqst.measurements.ordering import arrange, correlation_weights, disentangling_order, stretch
from mpoqst.operators import PurifiedState
from mpoqst.operators.purification import Depolarized
from mpoqst.solvers.auto.contest import SIGN_OF_NOISE, Contest, Entry
from mpoqst.solvers.base import Run, Stage
from mpoqst.solvers.maximize import Rules
from mpoqst.solvers.purified_fit import cold_start, fit_purified
from mpoqst.solvers.purified_loss import PurifiedLoss
from mpoqst.solvers.purified_routes import has_few_settings
from mpoqst.solvers.start.purified import product_start, reshaped
from mpoqst.solvers.weak_noise import gain_from_noise
from mpoqst.tt import cores as chain

HEDGE = 40.0

_BONDS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_SEARCH = Rules(tolerance=1e-2, max_iterations=300)
_MOST_SITES_TO_REORDER = 128

Chain = Entry[PurifiedState]


class ChainSearch:
    """Enters purified models, fitted to `kept`, in a contest on `held`."""

    def __init__(
        self, kept: ShotData, held: ShotData, contest: Contest, run: Run, max_bond: int, max_mixed_bond: int
    ) -> None:
        self._given = self._kept, self._held = kept, held
        self._contest, self._run = contest, run
        self._max_bond, self._max_mixed_bond = max_bond, min(max_bond, max_mixed_bond)
        self._pure_fits: dict[tuple[tuple[int, ...] | None, int], Chain] = {}

    def search(self, start: PurifiedState | None) -> Stage[None]:
        """From a given state, or from nothing."""
        if start is not None:
            best = yield from self._fit(start, start.bond_dim, start.kraus_dim, start.depolarized)
            if start.ket is not None:
                best = self._better(best, (yield from self._fit(best.state, start.bond_dim, 1, True)))
        else:
            product = product_start(self._kept, self._run.team)
            best = yield from self._fit(product, 1, 1, True)
            best = self._better(best, (yield from self._fit(best.state, 1, 1, False)))
            if self._max_bond > 1:
                # Growth goes on from bond 2 even if that loses, since some states show nothing below bond 4.
                entangled = yield from self._cold(2)
                if self._run.may_reorder and 2 < self._kept.n_sites <= _MOST_SITES_TO_REORDER:
                    entangled = yield from self._try_other_order(entangled)
                if not self._contest.beats(entangled, best) and self._max_bond >= 4:
                    entangled = self._better(entangled, (yield from self._cold(4)))
                if not self._contest.beats(entangled, best):
                    return
                best = entangled
        yield from self._climb(best)

    def question_purity(self, whole: ShotData) -> Stage[None]:
        """A pure champion must pass the sharpest test of noise there is: one parameter, and all the shots.

        If its bond is too large for a noisy fit, the held-out shots can still earn it a warning.
        """
        champion = self._contest.best
        pure = champion.state
        if not isinstance(pure, PurifiedState) or pure.ket is None:
            return
        self._use_order(champion.order)
        if pure.bond_dim > self._largest_bond(1, True):
            # To held-out shots the fit's own error looks like noise too, of somewhat less than this share.
            excused = 2 * pure.n_parameters / self._contest.n_fitted
            if warning := check_purity(self._held, pure, self._run.team, excused):
                self._run.warn(*warning)
            return
        whole = whole if champion.order is None else whole.select(champion.order)
        gain, noisy = yield from self._contest.aside(gain_from_noise(whole, pure, self._run))
        if gain > SIGN_OF_NOISE:
            start = PurifiedState(pure.cores, noisy.noise)
            self._contest.crown((yield from self._fit(start, pure.bond_dim, 1, "uniform")))

    def _climb(self, best: Chain) -> Stage[None]:
        best = yield from self._grow_bond(best)
        if best.state.ket is not None and best.state.bond_dim <= self._max_mixed_bond:
            if best.state.bond_dim > 2 and self._contest.beats(noisy := (yield from self._noisy(best)), best):
                best = yield from self._grow_bond(noisy)
            else:
                best = yield from self._grow_kraus(best)
        if best.state.ket is not None:
            return
        mixed = yield from self._grow_kraus(best)
        if mixed is not best:
            mixed = yield from self._grow_bond(mixed)
            if mixed.state.bond_dim > 2:  # a larger bond may only have stood in for the Kraus index
                smaller = _BONDS[_BONDS.index(_rounded_up(mixed.state.bond_dim)) - 1]
                yield from self._fit(mixed.state, smaller, mixed.state.kraus_dim, True)
        # Noise also stands in for a bond that is too small, and pure states can afford far larger ones.
        pure = self._pure_fits.get((best.order, best.state.bond_dim))
        yield from self._grow_bond(pure or (yield from self._fit(best.state, best.state.bond_dim, 1, False)))

    def _noisy(self, entry: Chain) -> Stage[Chain]:
        return self._fit(entry.state, entry.state.bond_dim, 1, True)

    def _grow_bond(self, best: Chain) -> Stage[Chain]:
        state = best.state
        limit = self._largest_bond(state.kraus_dim, state.depolarized)
        largest = max(chain.feasible_ranks(state.n_sites, state.local_dim * state.kraus_dim, limit))
        for bond_dim in sorted({min(bond, largest) for bond in _BONDS if min(bond, largest) > state.bond_dim}):
            wider = yield from self._fit(best.state, bond_dim, state.kraus_dim, state.depolarized)
            if not self._contest.beats(wider, best):
                break
            gain, best = self._contest.margin(wider, best).gain, wider
            if 3 * gain < self._contest.margin(self._contest.best, best).gain:  # it will never catch up
                break
        return best

    def _largest_bond(self, kraus_dim: int, depolarized: Depolarized) -> int:
        has_amplitudes = not depolarized and self._kept.povm.bras is not None
        is_cheap = kraus_dim == 1 and (has_amplitudes or has_few_settings(self._kept))
        return self._max_mixed_bond if self._run.team.total(not is_cheap) else self._max_bond

    def _grow_kraus(self, best: Chain) -> Stage[Chain]:
        d, state = best.state.local_dim, best.state
        for kraus_dim in sorted({2, d, d * d}):
            if kraus_dim > state.kraus_dim and state.bond_dim <= self._max_mixed_bond:
                opened = yield from self._fit(best.state, state.bond_dim, kraus_dim, True)
                if not self._contest.beats(opened, best):
                    break
                best = opened
        return best

    def _cold(self, bond_dim: int) -> Stage[Chain]:
        cold = yield from self._contest.aside(cold_start(self._kept, bond_dim, self._run))
        pure = yield from self._fit(cold.pure.state, bond_dim, 1, False)
        noisy = yield from self._fit((cold.noisy if cold.needs_noise else pure).state, bond_dim, 1, True)
        return self._better(pure, noisy)

    def _try_other_order(self, best: Chain) -> Stage[Chain]:
        """Fit in the order that the correlations suggest, and go on in it if that predicts better."""
        weights = correlation_weights(self._kept, self._run.team)
        neighbours = np.trace(weights, 1) + np.trace(weights, 2)
        # Most of the weight is already between near sites, or it is spread too evenly for any order to help.
        if 2 * neighbours >= 0.8 * weights.sum():
            return best
        order = tuple(arrange(weights))
        if stretch(weights, order) > 0.85 * stretch(weights, range(len(order))):
            return best
        self._use_order(order)
        best = self._better(best, (yield from self._cold(2)))
        for _ in range(3):
            if best.order is None:
                break
            previous = best
            best = yield from self._disentangle(best)
            best = yield from self._rejoin(best)
            if best is previous:
                break
        self._use_order(best.order)
        return best

    def _disentangle(self, best: Chain) -> Stage[Chain]:
        """A wider pure fit holds the entanglement that this order stretches out, and so shows a better one."""
        self._use_order(best.order)
        wider = yield from self._fit(best.state, min(4, self._max_bond), 1, False)
        if self._contest.beats(wider, best):
            wider = self._better(wider, (yield from self._fit(wider.state, min(8, self._max_bond), 1, False)))
        if (moves := disentangling_order(wider.state.fused)) in (sorted(moves), sorted(moves)[::-1]):
            return best
        return (yield from self._try_moves(best, wider.state, moves))

    def _rejoin(self, best: Chain) -> Stage[Chain]:
        """Where the fit finds almost no entanglement, the two parts may have been joined at the wrong ends."""
        weights = [np.square(values[1:]).sum() for values in chain.truncate(best.state.fused).spectra]
        sites, winner = list(range(best.state.n_sites)), best
        for cut in np.argsort(weights)[:2] + 1:
            left, right = sites[:cut], sites[cut:]
            for moves in (left[::-1] + right, left + right[::-1], right + left) if weights[cut - 1] < 0.01 else ():
                winner = self._better(winner, (yield from self._try_moves(best, best.state, moves)))
        return winner

    def _try_moves(self, best: Chain, state: PurifiedState, moves: list[int]) -> Stage[Chain]:
        assert best.order is not None
        self._use_order(tuple(best.order[place] for place in moves))
        start = PurifiedState.from_ket(chain.truncate(chain.permute(state.fused, moves), 2, 0.2).cores)
        moved = yield from self._fit(start, 2, 1, best.state.depolarized)
        gain, error = self._contest.margin(moved, best)
        return moved if gain > error else best

    def _use_order(self, order: tuple[int, ...] | None) -> None:
        self._contest.order = order
        self._kept, self._held = (data if order is None else data.select(order) for data in self._given)

    def _fit(self, start: PurifiedState, bond_dim: int, kraus_dim: int, depolarized: Depolarized) -> Stage[Chain]:
        state = reshaped(start, bond_dim, kraus_dim, depolarized, self._run.rng)
        held = PurifiedLoss(self._held, state, self._run.team)

        def log_probabilities(state: PurifiedState) -> Array:
            return held.log_probabilities(held.pack(state))

        def referee(state: PurifiedState) -> float:
            return self._contest.score(log_probabilities(state))

        stage = f"bond {bond_dim}, " + ("pure" if state.ket is not None else f"Kraus {kraus_dim} and noise")
        steps = fit_purified(self._kept, state, self._run, stage, _SEARCH, referee, hedge=HEDGE)
        entry = yield from self._contest.enter(steps, log_probabilities)
        if state.ket is not None:
            self._pure_fits[entry.order, state.bond_dim] = entry
        return entry

    def _better(self, first: Chain, second: Chain) -> Chain:
        return second if self._contest.beats(second, first) else first


def _rounded_up(bond_dim: int) -> int:
    return min((bond for bond in _BONDS if bond >= bond_dim), default=_BONDS[-1])
