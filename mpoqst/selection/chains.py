"""The search among chains: bond, noise and Kraus dimension grow, each from the fit before."""

from typing import Any

from mpoqst.diagnostics.evidence import SIGN, nats_needed
from mpoqst.diagnostics.purity import check_purity
from mpoqst.models import Depolarizing, Model, UniformDepolarizing
from mpoqst.models.lpdo import BONDS
from mpoqst.models.noisy import reshaped
from mpoqst.selection.candidates import Candidates, Scored
from mpoqst.solvers.likelihood.maximize import maximize
from mpoqst.solvers.likelihood.stages import cold_start
from mpoqst.solvers.likelihood.starts import product_start
from mpoqst.solvers.runtime.base import Stage

NOISY = (Depolarizing,)


class ChainSearch:
    """Adds chains to the candidates. `max_mixed_bond` bounds those whose cost grows as the bond's fourth power."""

    def __init__(self, candidates: Candidates, max_bond: int, max_mixed_bond: int) -> None:
        self._candidates, self._run = candidates, candidates.run
        self._max_bond, self._max_mixed_bond = max_bond, min(max_bond, max_mixed_bond)

    def search(self, start: Model | None) -> Stage[None]:
        """From a given state, or from nothing."""
        fit, better = self._candidates.fit, self._run.better
        if start is not None:
            best = yield from fit(start, None)
            if start.ket is not None:
                best = better(best, (yield from fit(best.fitted.model, NOISY)))
        else:
            best = yield from fit(product_start(self._candidates.kept.shots), NOISY)
            best = better(best, (yield from fit(best.fitted.model, ())))
            if self._max_bond > 1:
                # Growth goes on from bond 2 even if that loses, since some states show nothing below bond 4.
                entangled = yield from self.cold(2)
                if not self._run.prefers(entangled, best) and self._max_bond >= 4:
                    entangled = better(entangled, (yield from self.cold(4)))
                if not self._run.prefers(entangled, best):
                    return
                best = entangled
        yield from self._climb(best)

    def cold(self, bond_dim: int) -> Stage[Scored]:
        """The better of a pure and a depolarized chain of this bond, from no start."""
        cold = yield from self._candidates.aside(cold_start(self._candidates.kept, bond_dim, self._run))
        pure = yield from self._candidates.fit(cold.pure.model, ())
        noisy = yield from self._candidates.fit((cold.noisy if cold.needs_noise else pure.fitted).model, NOISY)
        return self._run.better(pure, noisy)

    def grow_bond(self, best: Scored) -> Stage[Scored]:
        """As far as a model like this one can afford."""
        model = best.fitted.model
        return self._candidates.grow(best, "bond_dim", model.larger("bond_dim", self._largest_bond(model)))

    def question_purity(self) -> Stage[None]:
        """A pure selected model must pass the sharpest test of noise there is: one parameter, and all the shots.

        If its bond is too large for a noisy fit, the held-out shots can still earn it a warning.
        """
        candidates, pure = self._candidates, self._candidates.selected.fitted.model
        if pure.is_dense or pure.ket is None:
            return
        if pure.sizes["bond_dim"] > self._largest_bond(UniformDepolarizing(pure, [0.0])):
            # To held-out shots the fit's own error looks like noise too, of somewhat less than this share.
            if warning := check_purity(candidates.held.shots, pure, 2 * pure.n_parameters / candidates.kept.n_shots):
                self._run.warn(*warning)
            return

        def refit(model: Model, *noises: Any) -> Stage[Any]:
            return candidates.aside(maximize(candidates.whole, reshaped(model, self._run.rng, noises), "pure or not"))

        noisy = yield from refit(pure, UniformDepolarizing)
        # Noise leads past the barriers of the pure loss to better minima. Starting there, the pure fit gains that too.
        without = yield from refit(noisy.model)
        if (without.loss - noisy.loss) * candidates.whole.n_shots > nats_needed(SIGN):
            candidates.select((yield from candidates.fit(noisy.model.with_noiseless(pure), None)))

    def _climb(self, best: Scored) -> Stage[None]:
        fit = self._candidates.fit
        best = yield from self.grow_bond(best)
        if best.fitted.model.ket is not None and _bond(best) <= self._max_mixed_bond:
            if _bond(best) > 2 and self._run.prefers(noisy := (yield from fit(best.fitted.model, NOISY)), best):
                best = yield from self.grow_bond(noisy)
            else:
                best = yield from self._grow_kraus(best)
        if best.fitted.model.ket is not None:
            return
        mixed = yield from self._grow_kraus(best)
        if mixed is not best:
            mixed = yield from self.grow_bond(mixed)
            if _bond(mixed) > 2:  # a larger bond may only have stood in for the Kraus index
                yield from fit(mixed.fitted.model, NOISY, bond_dim=max(bond for bond in BONDS if bond < _bond(mixed)))
        # Noise also stands in for a bond that is too small, and pure states can afford far larger ones.
        pure = self._candidates.find((), bond_dim=_bond(best), kraus_dim=1)
        yield from self.grow_bond(pure or (yield from fit(best.fitted.model, (), kraus_dim=1)))

    def _grow_kraus(self, best: Scored) -> Stage[Scored]:
        model = best.fitted.model
        values = model.larger("kraus_dim", model.local_dim**2) if _bond(best) <= self._max_mixed_bond else ()
        return self._candidates.grow(best, "kraus_dim", values, NOISY)

    def _largest_bond(self, model: Model) -> int:
        kept = self._candidates.kept
        return self._max_mixed_bond if kept.total(not model.is_cheap(kept)) else self._max_bond


def _bond(candidate: Scored) -> int:
    return candidate.fitted.model.sizes["bond_dim"]
