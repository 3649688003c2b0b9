"""The search for the noise around a pure core: whether there is any, and of which kinds."""

from collections.abc import Sequence
from typing import Any

from mpoqst.diagnostics.evidence import CLEAR, SIGN, nats_needed
from mpoqst.models import Bursts, Depolarizing, IntermittentBursts, Model, Relaxation, UniformDepolarizing, WhiteNoise
from mpoqst.models.noisy import reshaped
from mpoqst.selection.candidates import SEARCH, Candidates, Scored
from mpoqst.selection.comparison import margin
from mpoqst.solvers.likelihood.first_order import KINDS
from mpoqst.solvers.likelihood.maximize import Fit, maximize
from mpoqst.solvers.likelihood.robust import fit_core, with_fitted_noise
from mpoqst.solvers.runtime.base import Stage

NOISY = (Depolarizing,)
DEVICE_NOISE = WhiteNoise, Bursts, IntermittentBursts, Relaxation
_PLAIN = UniformDepolarizing, WhiteNoise

EXACT_BOND = 4
"""Above this bond, a pure core under noise is searched for with robust fits, which are far quicker than exact ones."""

# Bursts double the rank of the MPO, which above this bond would take gigabytes.
_LARGEST_BURST_BOND = 16
# The errors in a shot that a fit starts with. Under those, no outcome is nearly impossible even if the core is far off.
_FIRST_ERRORS = 0.1
# A guess at relaxation gains at least this share of what its fit would.
_SHARE_GUESSED = 0.3


class NoiseSearch:
    """Adds noisy versions of a pure core to the candidates. No exact fit has a bond above `max_mixed_bond`."""

    def __init__(self, candidates: Candidates, max_mixed_bond: int) -> None:
        self._candidates, self._run, self._max_mixed_bond = candidates, candidates.run, max_mixed_bond

    def is_exact(self, model: Model, bond_dim: int = EXACT_BOND) -> bool:
        """Whether the exact likelihood of this core under depolarizing noise is affordable."""
        kept = self._candidates.kept
        is_cheap = not kept.total(not UniformDepolarizing(model.noiseless, [0.0]).is_cheap(kept))
        return is_cheap or model.sizes["bond_dim"] <= min(bond_dim, self._max_mixed_bond)

    def add(self, start: Model, robust: Fit | None = None) -> Stage[Scored]:
        """The core under depolarizing noise or, if that is too dear, to first order. `robust` is its fit, if known."""
        candidates, core, bond_dim = self._candidates, start.noiseless, start.sizes["bond_dim"]
        if self.is_exact(start):
            first = start if start.noises else UniformDepolarizing(core, [_FIRST_ERRORS / start.n_sites])
            return (yield from candidates.fit(first, NOISY))
        if robust is None:
            steps = fit_core(candidates.kept, core, f"bond {bond_dim}, robust", SEARCH, candidates.held)
            robust = yield from candidates.aside(steps)
        kinds = KINDS if bond_dim <= _LARGEST_BURST_BOND else KINDS[:-1]
        return candidates.add(*with_fitted_noise(robust, kinds, candidates.kept, candidates.held))

    def refine(self, best: Scored, kinds: Sequence[Any] = DEVICE_NOISE) -> Stage[Scored]:
        """From independent errors to those of a device, one kind at a time."""
        # Noise has too few parameters to overfit, so only a core that needed an early stop needs one again.
        may_stop_early = best.fitted.stopped_at is not None
        for kind in kinds if self.is_exact(best.fitted.model) else ():
            model = best.fitted.model
            if kind in model.noises or (noises := self._extended(model, kind)) is None:
                continue
            refined = self._candidates.find(noises, **model.sizes) if model.is_free else None
            if refined is None:
                refined = yield from self._candidates.fit(model, noises, may_stop_early=may_stop_early)
            best = self._run.better(best, refined)
        noises = best.fitted.model.noises
        if kinds is DEVICE_NOISE and WhiteNoise in noises and noises != _PLAIN and not best.fitted.is_robust:
            # White noise may have left the sites none of their own, and needless strengths can only err upwards.
            plain = self._candidates.fit(best.fitted.model, _PLAIN, may_stop_early=may_stop_early)
            best = self._run.better(best, (yield from plain))
        return (yield from self._question_isotropy(best)) if kinds is DEVICE_NOISE else best

    def _question_isotropy(self, best: Scored) -> Stage[Scored]:
        """Relaxation around a large core is dear to fit, so a guess at it must first gain on the held-out shots."""
        model, held = best.fitted.model, self._candidates.held
        if self.is_exact(model) or Relaxation in model.noises or model.sizes["bond_dim"] > self._max_mixed_bond:
            return best
        guesses = [_half_relaxed(model, shares) for shares in ((1, 0), (0, 1))]
        gains = [held.total(held.counts @ (guess.log_probabilities(held) + best.losses)) for guess in guesses]
        if max(gains) < max(nats_needed(CLEAR), _SHARE_GUESSED * margin(self._candidates.selected, best).gain):
            return best
        start = guesses[gains.index(max(gains))]
        return self._run.better(best, (yield from self._candidates.fit(start, None)))

    def question_purity(self) -> Stage[None]:
        """A pure selected model must pass the sharpest test of noise there is: one parameter, and all the shots.

        Where its bond is too large for that, the noise around it has been fitted to first order and has lost.
        """
        candidates, pure = self._candidates, self._candidates.selected.fitted.model
        if pure.is_dense or pure.ket is None or not self.is_exact(pure, self._max_mixed_bond):
            return

        def refit(model: Model, *noises: Any) -> Stage[Fit]:
            return candidates.aside(maximize(candidates.whole, reshaped(model, self._run.rng, noises), "pure or not"))

        noisy = yield from refit(pure, UniformDepolarizing)
        # Noise leads past the barriers of the pure loss to better minima. Starting there, the pure fit gains that too.
        without = yield from refit(noisy.model)
        if (without.loss - noisy.loss) * candidates.whole.n_shots > nats_needed(SIGN):
            candidates.select((yield from candidates.fit(noisy.model.with_noiseless(pure), None)))

    def _extended(self, model: Model, kind: Any) -> tuple[Any, ...] | None:
        """The model's kinds of noise with this one among them, or None if that is not worth its cost."""
        (first, *others), bond_dim = model.noises, model.sizes["bond_dim"]
        if kind is Bursts:
            return (kind, *others) if bond_dim <= EXACT_BOND else None
        if kind is IntermittentBursts:
            return (kind, *others) if first is Bursts and bond_dim <= 2 else None
        return (first, *others, kind) if kind is WhiteNoise else (first, kind, *others)


def _half_relaxed(model: Model, shares: tuple[float, float]) -> Model:
    """With half of its local noise turned into these shares of dephasing and decay, at the same mean contrast."""
    rates = model.layers[0].error_rates
    kind = UniformDepolarizing if UniformDepolarizing in model.noises else Depolarizing
    relaxed = Relaxation(kind.around(model.noiseless, rates / 2), [0.75 * rates.mean() * share for share in shares])
    return WhiteNoise(relaxed, model.layers[-1].strengths) if WhiteNoise in model.noises else relaxed
