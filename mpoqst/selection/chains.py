"""The search among chains: bond, noise and Kraus dimension grow, each from the fit before."""

from mpoqst.models import MPS, Bursts, Depolarizing, Model, RotatedTarget, Target, UniformDepolarizing, WhiteNoise
from mpoqst.models.lpdo import BONDS
from mpoqst.selection.candidates import Candidates, Scored, bond_of
from mpoqst.selection.comparison import margin
from mpoqst.selection.look_ahead import look_ahead
from mpoqst.selection.noise import EXACT_BOND, NOISY, NoiseSearch
from mpoqst.solvers.likelihood.stages import cold_start
from mpoqst.solvers.likelihood.starts import perturbed, product_start
from mpoqst.solvers.runtime.base import Stage, relabelled

# In a shot. With fewer errors, the noise may be no more than the core's own error; with more, the state may be so
# mixed that Kraus operators suit it better than a large pure core.
_FEW_ERRORS, _MANY_ERRORS = 0.1, 0.5
# A larger bond may only stand in for correlated errors if it gained less than this share of all that the data shows.
_SLIGHT_GAIN = 0.05


class ChainSearch:
    """Adds chains to the candidates. `max_mixed_bond` bounds those whose cost grows as the bond's fourth power."""

    def __init__(self, candidates: Candidates, max_bond: int, max_mixed_bond: int) -> None:
        self._candidates, self._run = candidates, candidates.run
        self._max_bond, self._max_mixed_bond = max_bond, min(max_bond, max_mixed_bond)
        self.noise = NoiseSearch(candidates, self._max_mixed_bond)

    def search(self, start: Model | None, target: MPS | None) -> Stage[None]:
        """From a given state or from nothing, and from the target if there is one."""
        fit, better = self._candidates.fit, self._run.better
        freed = None if target is None else (yield from self._on_target(target))
        if start is not None:
            is_large = _is_noisy_core(start) and not self.noise.is_exact(start)
            best = yield from self.noise.add(start) if is_large else fit(start, None)
            if start.ket is not None:
                best = better(best, (yield from self.noise.add(best.fitted.model)))
        else:
            best = yield from fit(product_start(self._candidates.kept.shots), NOISY)
            if best.fitted.model.n_errors < _MANY_ERRORS:
                best = better(best, (yield from fit(best.fitted.model, ())))
            product = best
            if self._max_bond > 1:
                best = better(best, (yield from self.cold(2)))
            if best is product and self._max_bond >= 4 and freed is None:  # some states show nothing below bond 4
                best = better(best, (yield from self.cold(4)))
        small = yield from self._grow_core(best if freed is None else better(best, freed))
        best, shows_more = yield from self._look_ahead(small)
        best = yield from self._refine_noise(best)
        if shows_more and bond_of(best) == EXACT_BOND and not best.fitted.is_robust:
            best = yield from self._confirm_larger(best)
        is_large = best.fitted.is_robust or (
            _is_noisy_core(best.fitted.model) and not self.noise.is_exact(best.fitted.model)
        )
        if not is_large or (best.fitted.model.n_errors > _MANY_ERRORS and not small.fitted.is_robust):
            yield from self._grow_kraus(small if is_large else best)
        if best.fitted.model.ket is None and bond_of(best) > 1:
            yield from self._drop_noise(best, may_fit=not is_large or best.fitted.model.n_errors < _FEW_ERRORS)

    def cold(self, bond_dim: int) -> Stage[Scored]:
        """The better of a pure and a depolarized chain of this bond, from no start."""
        cold = yield from self._candidates.aside(cold_start(self._candidates.kept, bond_dim, self._run))
        pure = yield from self._candidates.fit(cold.pure.model, ())
        steps = self._candidates.fit((cold.noisy if cold.needs_noise else pure.fitted).model, NOISY)
        # Noise that gains a nat for each strength is the better answer if the search is stopped before it is scored.
        if cold.noise_gain > cold.pure.model.n_sites and self._candidates.selected is pure:
            steps = relabelled(steps, lambda step: step._replace(state=lambda: cold.noisy.model))
        return self._run.better(pure, (yield from steps))

    def grow_bond(self, best: Scored) -> Stage[Scored]:
        """As far as a model like this one can afford. A pure core under noise goes on in `look_ahead`."""
        model, kept = best.fitted.model, self._candidates.kept
        dear = min(self._max_mixed_bond, EXACT_BOND) if _is_noisy_core(model) else self._max_mixed_bond
        limit = dear if kept.total(not model.is_cheap(kept)) else self._max_bond
        return self._candidates.grow(best, "bond_dim", model.larger("bond_dim", limit))

    def _on_target(self, target: MPS) -> Stage[Scored]:
        """Add the target under noise, as it is and rotated. Return the free chain that starts from it."""
        best = yield from self.noise.add(Target(target.cores))
        if not best.fitted.is_robust:
            best = self._run.better(best, (yield from self._candidates.fit(best.fitted.model, [UniformDepolarizing])))
        rotated = yield from self.noise.add(best.fitted.model.with_noiseless(RotatedTarget(target.cores)))
        yield from self.noise.refine(self._run.better(best, rotated))
        return (yield from self.noise.add(perturbed(rotated.fitted.model, 1e-2, self._run.rng)))

    def _grow_core(self, best: Scored) -> Stage[Scored]:
        """Grow the bond step by step, and then give a pure state noise."""
        if not best.fitted.is_robust and bond_of(best) > 1:
            if best.fitted.model.noises:  # a larger bond would stand in for white noise
                best = yield from self.noise.refine(best, [WhiteNoise])
            best = yield from self.grow_bond(best)
        if best.fitted.model.ket is not None and bond_of(best) > 2:
            noisy = yield from self.noise.add(best.fitted.model)
            if self._run.prefers(noisy, best):
                return noisy if noisy.fitted.is_robust else (yield from self.grow_bond(noisy))
        return best

    def _look_ahead(self, best: Scored) -> Stage[tuple[Scored, bool]]:
        """A larger pure core under noise, if robust fits find one, and whether their fitted shots showed one."""
        candidates = self._candidates
        if not _is_noisy_core(best.fitted.model):
            return best, False
        if not candidates.selected.fitted.model.is_free and bond_of(best) > EXACT_BOND:
            return best, False  # the target leaves nothing that would pay for so dear a search
        background = (best.fitted.is_robust and candidates.find(NOISY, bond_dim=2, kraus_dim=1)) or best
        outlook = yield from look_ahead(candidates, best.fitted.model, background.fitted.model, self._max_bond)
        if (found := outlook.found) is None:
            return best, outlook.shows_more
        larger = yield from self.noise.add(found.model.noiseless, found)
        model = larger.fitted.model
        if larger.fitted.is_robust and bond_of(larger) <= self._max_mixed_bond and model.n_errors > _FEW_ERRORS:
            # The exact likelihood also learns from the shots with errors.
            noises = [Depolarizing if kind is Bursts else kind for kind in model.noises]
            larger = self._run.better(larger, (yield from candidates.fit(model, noises)))
        return self._run.better(best, larger), False

    def _confirm_larger(self, best: Scored) -> Stage[Scored]:
        """The next bond, fitted exactly. Robust fits learn nothing from the shots with errors, and miss weak links."""
        candidates = self._candidates
        if not (bonds := best.fitted.model.larger("bond_dim", self._max_mixed_bond)):
            return best
        larger = yield from candidates.fit(best.fitted.model, None, bond_dim=bonds[0])
        if margin(larger, best).gain <= 0:
            return best
        if candidates.selected is best:  # a robust fit has passed Akaike's test, which this one may stop too early for
            candidates.select(larger)
        return larger

    def _refine_noise(self, best: Scored) -> Stage[Scored]:
        """Try the noise of devices on the best chain, and on those that a lack of it may have held back."""
        candidates = self._candidates
        if _is_noisy_core(best.fitted.model):
            best = yield from self.noise.refine(best)
        elif (noisy := candidates.find(NOISY, **best.fitted.model.sizes)) and noisy.score < best.score:
            best = self._run.better(best, (yield from self.noise.refine(noisy)))
        smallest, gain = candidates.find(NOISY, bond_dim=2, kraus_dim=1), candidates.first.score - best.score
        if bond_of(best) > 2 and smallest is not None and smallest.score < best.score + _SLIGHT_GAIN * gain:
            best = self._run.better(best, (yield from self.noise.refine(smallest)))
        return best

    def _grow_kraus(self, best: Scored) -> Stage[None]:
        model = best.fitted.model
        values = model.larger("kraus_dim", model.local_dim**2) if bond_of(best) <= self._max_mixed_bond else ()
        if (mixed := (yield from self._candidates.grow(best, "kraus_dim", values, NOISY))) is best:
            return
        mixed = yield from self.grow_bond(mixed)
        if bond_of(mixed) > 2:  # a larger bond may only have stood in for the Kraus index
            smaller = max(bond for bond in BONDS if bond < bond_of(mixed))
            yield from self._candidates.fit(mixed.fitted.model, NOISY, bond_dim=smaller)

    def _drop_noise(self, best: Scored, may_fit: bool) -> Stage[None]:
        """Noise also stands in for a bond that is too small, and a pure state may need none."""
        pure = self._candidates.find((), bond_dim=bond_of(best), kraus_dim=1)
        if pure is None and may_fit:
            pure = yield from self._candidates.fit(best.fitted.model, (), kraus_dim=1)
        if pure is not None and self._run.prefers(pure, best):
            yield from self.grow_bond(pure)


def _is_noisy_core(model: Model) -> bool:
    return bool(model.noises) and model.noiseless.ket is not None
