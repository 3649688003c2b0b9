"""The search among chains: bond, noise and Kraus dimension grow, each from the fit before."""

from typing import Any

from mpoqst.diagnostics.evidence import SIGN, nats_needed
from mpoqst.estimate import Status
from mpoqst.models import (
    MPS,
    Bursts,
    Depolarizing,
    IntermittentBursts,
    Model,
    Relaxation,
    RotatedTarget,
    Target,
    UniformDepolarizing,
    WhiteNoise,
)
from mpoqst.models.lpdo import BONDS
from mpoqst.models.noisy import reshaped
from mpoqst.selection.candidates import SEARCH, Candidates, Scored
from mpoqst.selection.look_ahead import look_ahead
from mpoqst.solvers.likelihood.first_order import KINDS
from mpoqst.solvers.likelihood.maximize import Fit, maximize
from mpoqst.solvers.likelihood.robust import fit_core, with_fitted_noise
from mpoqst.solvers.likelihood.stages import cold_start
from mpoqst.solvers.likelihood.starts import perturbed, product_start
from mpoqst.solvers.runtime.base import Stage

NOISY = (Depolarizing,)
DEVICE_NOISE = (Bursts, Relaxation)

# Above this bond, a pure core under weak noise is fitted about as well robustly as exactly, and far sooner.
EXACT_BOND = 4
# Bursts double the rank of the MPO, which above this bond would take gigabytes.
_LARGEST_BURST_BOND = 16
# Above this many errors in a shot, a robust fit learns from too few of the shots.
_MANY_ERRORS = 0.7
# Below this many, the noise may be no more than the core's own error.
_FEW_ERRORS = 0.1
_FIRST_ERRORS = 0.1
_SLIGHT = 0.05


class ChainSearch:
    """Adds chains to the candidates. `max_mixed_bond` bounds those whose cost grows as the bond's fourth power."""

    def __init__(self, candidates: Candidates, max_bond: int, max_mixed_bond: int) -> None:
        self._candidates, self._run = candidates, candidates.run
        self._max_bond, self._max_mixed_bond = max_bond, min(max_bond, max_mixed_bond)

    def search(self, start: Model | None, target: MPS | None = None) -> Stage[None]:
        """From a given state or from nothing, and from the target if there is one."""
        fit, better = self._candidates.fit, self._run.better
        freed = None if target is None else (yield from self._on_target(target))
        if start is not None:
            is_large = start.noises and start.noiseless.ket is not None and not self._is_exact(start)
            best = yield from self._noisy(start) if is_large else fit(start, None)
            if start.ket is not None:
                best = better(best, (yield from self._noisy(best.fitted.model)))
        else:
            best = yield from fit(product_start(self._candidates.kept.shots), NOISY)
            best = product = better(best, (yield from fit(best.fitted.model, ())))
            if self._max_bond > 1:
                # Growth goes on from bond 2 even if that loses, since some states show nothing below bond 4.
                best = better(best, (yield from self.cold(2)))
                if best is product and self._max_bond >= 4 and freed is None:
                    best = better(best, (yield from self.cold(4)))
        yield from self._climb(best if freed is None else better(best, freed))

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

        Where its bond is too large for that, the noise around it has been fitted to first order and has lost.
        """
        candidates, pure = self._candidates, self._candidates.selected.fitted.model
        if pure.is_dense or pure.ket is None or not self._is_exact(pure, self._max_mixed_bond):
            return

        def refit(model: Model, *noises: Any) -> Stage[Any]:
            return candidates.aside(maximize(candidates.whole, reshaped(model, self._run.rng, noises), "pure or not"))

        noisy = yield from refit(pure, UniformDepolarizing)
        # Noise leads past the barriers of the pure loss to better minima. Starting there, the pure fit gains that too.
        without = yield from refit(noisy.model)
        if (without.loss - noisy.loss) * candidates.whole.n_shots > nats_needed(SIGN):
            candidates.select((yield from candidates.fit(noisy.model.with_noiseless(pure), None)))

    def _on_target(self, target: MPS) -> Stage[Scored]:
        """Add the target under noise, as it is and rotated. Return the free chain that starts from it."""
        fixed = Target(target.cores)
        best = yield from self._noisy(fixed)
        if self._is_exact(fixed):
            best = self._run.better(best, (yield from self._candidates.fit(best.fitted.model, [UniformDepolarizing])))
        rotated = yield from self._noisy(best.fitted.model.with_noiseless(RotatedTarget(target.cores)))
        yield from self._refine_noise(self._run.better(best, rotated))
        return (yield from self._noisy(perturbed(rotated.fitted.model, 1e-2, self._run.rng)))

    def _climb(self, best: Scored) -> Stage[None]:
        fit, better = self._candidates.fit, self._run.better
        if not best.fitted.is_robust and _bond(best) > 1:
            best = yield from self.grow_bond(best)
        if best.fitted.model.ket is not None and _bond(best) > 2:
            noisy = yield from self._noisy(best.fitted.model)
            if self._run.prefers(noisy, best):
                best = noisy if noisy.fitted.is_robust else (yield from self.grow_bond(noisy))
        if best.fitted.model.ket is None and best.fitted.model.noiseless.ket is not None:
            best = yield from self._look_ahead(best)
            best = yield from self._refine_noise(best)
        elif (noisy_twin := self._candidates.find(NOISY, **best.fitted.model.sizes)) and noisy_twin.score < best.score:
            best = better(best, (yield from self._refine_noise(noisy_twin)))
        for bond_dim in (bond for bond in (2, EXACT_BOND) if bond < _bond(best)):
            # A larger bond can stand in for correlated errors, if it gained little beside all that the data shows.
            smaller = self._candidates.find(NOISY, bond_dim=bond_dim, kraus_dim=1)
            if smaller is not None and best.score < smaller.score < best.score + _SLIGHT * (
                self._candidates.first.score - best.score
            ):
                best = better(best, (yield from self._refine_noise(smaller)))
        mixed = best if best.fitted.is_robust else (yield from self._grow_kraus(best))
        if mixed is not best:
            mixed = yield from self.grow_bond(mixed)
            if _bond(mixed) > 2:  # a larger bond may only have stood in for the Kraus index
                yield from fit(mixed.fitted.model, NOISY, bond_dim=max(bond for bond in BONDS if bond < _bond(mixed)))
        if best.fitted.model.ket is None and _bond(best) > 1:
            # Noise also stands in for a bond that is too small, and a pure state may need none.
            pure = self._candidates.find((), bond_dim=_bond(best), kraus_dim=1)
            if pure is None and (not best.fitted.is_robust or _n_errors(best.fitted.model) < _FEW_ERRORS):
                pure = yield from fit(best.fitted.model, (), kraus_dim=1)
            if pure is not None and better(best, pure) is pure:
                yield from self.grow_bond(pure)

    def _look_ahead(self, best: Scored) -> Stage[Scored]:
        """A larger pure core under noise, if robust fits find one."""
        candidates, model = self._candidates, best.fitted.model
        if not candidates.selected.fitted.model.is_free and _bond(best) > EXACT_BOND:
            return best  # the target leaves nothing that would pay for so dear a search
        background = (
            candidates.find(NOISY, bond_dim=min(_bond(best), 2), kraus_dim=1) if best.fitted.is_robust else best
        )
        found = yield from look_ahead(candidates, model, (background or best).fitted.model, self._max_bond)
        if found is None:
            return best
        larger = yield from self._noisy(found.model.noiseless, found)
        if (
            larger.fitted.is_robust
            and _n_errors(larger.fitted.model) > _MANY_ERRORS
            and _bond(larger) <= self._max_mixed_bond
        ):
            larger = self._run.better(larger, (yield from candidates.fit(larger.fitted.model, NOISY)))
        return self._run.better(best, larger)

    def _refine_noise(self, best: Scored) -> Stage[Scored]:
        """From independent errors to those of a device."""
        fit, better = self._candidates.fit, self._run.better
        if best.fitted.is_robust or not self._is_exact(best.fitted.model, self._max_mixed_bond):
            return best
        best = better(best, (yield from fit(best.fitted.model, (*NOISY, WhiteNoise))))
        if _bond(best) > EXACT_BOND:
            return best
        white = (WhiteNoise,) * (WhiteNoise in best.fitted.model.noises)
        bursts = yield from fit(best.fitted.model, DEVICE_NOISE + white)
        if not self._run.prefers(bursts, best):
            return best
        if _bond(bursts) > 2:
            return bursts
        return better(bursts, (yield from fit(bursts.fitted.model, (IntermittentBursts, *DEVICE_NOISE[1:], *white))))

    def _noisy(self, start: Model, robust: Fit | None = None) -> Stage[Scored]:
        """A pure core under independent noise, fitted exactly if that is affordable. `robust` is its fit, if known."""
        candidates, core = self._candidates, start.noiseless
        if self._is_exact(start):
            # Under some noise, no outcome is nearly impossible even if the core is far off.
            first = start if start.noises else UniformDepolarizing(core, [min(_FIRST_ERRORS / start.n_sites, 0.1)])
            return (yield from candidates.fit(first, NOISY))
        if robust is None and core.n_parameters:
            stage = f"bond {core.sizes['bond_dim']}, robust"
            robust = yield from candidates.aside(fit_core(candidates.kept, core, stage, SEARCH, candidates.held))
        kinds = KINDS if core.sizes["bond_dim"] <= _LARGEST_BURST_BOND else KINDS[:-1]
        robust = robust or Fit(core, 0.0, Status.CONVERGED, 0.0)
        return candidates.add(*with_fitted_noise(robust, kinds, candidates.kept, candidates.held))

    def _is_exact(self, model: Model, bond_dim: int = EXACT_BOND) -> bool:
        """Whether the exact likelihood of this core under depolarizing noise is affordable."""
        kept = self._candidates.kept
        is_cheap = not kept.total(not UniformDepolarizing(model.noiseless, [0.0]).is_cheap(kept))
        return is_cheap or model.sizes["bond_dim"] <= min(bond_dim, self._max_mixed_bond)

    def _grow_kraus(self, best: Scored) -> Stage[Scored]:
        model = best.fitted.model
        values = model.larger("kraus_dim", model.local_dim**2) if _bond(best) <= self._max_mixed_bond else ()
        return self._candidates.grow(best, "kraus_dim", values, NOISY)

    def _largest_bond(self, model: Model) -> int:
        if not self._candidates.kept.total(not model.is_cheap(self._candidates.kept)):
            return self._max_bond
        # A pure core goes on in `look_ahead`.
        return (
            min(self._max_mixed_bond, EXACT_BOND)
            if model.noises and model.noiseless.ket is not None
            else self._max_mixed_bond
        )


def _n_errors(model: Model) -> float:
    """The mean number in a shot."""
    return float(sum(layer.error_rates.sum() for layer in model.layers))


def _bond(candidate: Scored) -> int:
    return candidate.fitted.model.sizes["bond_dim"]
