"""The candidates of a search on counts: each is fitted to most of the shots and scored on the rest."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

from mpoqst._support.arrays import Array
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Model
from mpoqst.models.noisy import reshaped
from mpoqst.selection.comparison import SIGNIFICANT, UNFINISHED_NATS, margin, passes_akaike
from mpoqst.solvers.likelihood.maximize import Fit, Rules, maximize
from mpoqst.solvers.runtime.base import Result, Run, Stage, Step, relabelled
from mpoqst.solvers.runtime.candidate import Candidate, HeldOut

REGULARIZATION = 40.0
"""During the search; see `Likelihood.regularization`."""

SEARCH = Rules(UNFINISHED_NATS, 300, REGULARIZATION)

SHORT_REFIT = 8
"""Iterations on all the shots after an early stop: only well-determined directions should take in the held-out ones."""

# Growth is given up when this many more steps like its last would not reach the selected model.
_STEPS_TO_CATCH_UP = 4

# With this many shots for each parameter, a loss that is lower by this share is beyond overfitting, and beyond the
# luck of a fit on a sample.
_AMPLE_SHOTS, _FAR_BETTER = 50, 0.005

Scored: TypeAlias = Candidate[Fit]


def bond_of(candidate: Scored) -> int:
    """The bond of a chain. A dense model has none, and counts as 1."""
    return candidate.fitted.model.sizes.get("bond_dim", 1)


def early_stop(fit: Fit) -> dict[str, Any]:
    """An early stop is part of the estimator, so a solver's settings say how far it went in all."""
    return {} if fit.stopped_at is None else {"max_iterations": fit.stopped_at + SHORT_REFIT}


def _shows_wider_core(candidate: Scored, rival: Scored) -> bool:
    model, other = candidate.fitted.model, rival.fitted.model
    is_state = model.n_legs == 1 and not model.is_dense and model.noiseless.ket is not None
    return is_state and model.sizes["bond_dim"] > other.sizes["bond_dim"] and passes_akaike(candidate, rival)


class Candidates:
    """All the models fitted to `kept` so far, and the one that `held` prefers. `whole` has the shots of both."""

    _allowed: Sequence[Scored] = ()
    """Those that are left, once a test has ruled out the others."""

    def __init__(self, whole: Outcomes, kept: Outcomes, held: Outcomes, groups: Array | None, run: Run) -> None:
        self.whole, self.kept, self.held, self.run = whole, kept, held, run
        self.held_out = HeldOut("likelihood", held.counts, groups, held.total)
        self._all: list[Scored] = []
        self.selected: Scored
        self._leading: Step

    def add(self, fit: Fit, logs: Array | None = None) -> Scored:
        """Score a finished fit. `logs` are its (M,) held-out log-probabilities, if they are known."""
        model, n_shots = fit.model, self.kept.n_shots
        description = model.description + ("" if fit.stopped_at is None else ", stopped early")
        losses = -(model.log_probabilities(self.held) if logs is None else logs)
        nats, n_strengths = (fit.loss * n_shots, fit.final_loss * n_shots), sum(len(n.strengths) for n in model.layers)
        self._all.append(
            latest := Candidate(fit, description, model.n_parameters, self.held_out, losses, *nats, n_strengths)
        )
        self.select(self.run.better(self.selected, latest) if len(self._all) > 1 else latest)
        return latest

    @property
    def first(self) -> Scored:
        return self._all[0]

    @property
    def later(self) -> list[Scored]:
        """All but the first."""
        return self._all[1:]

    def select(self, candidate: Scored) -> None:
        """Make this the selected model, whatever the comparison says."""
        self.selected, self._leading = candidate, Step(math.inf, lambda: candidate.fitted.model)
        self.run.list_models(self._all, candidate)
        self.run.bookmark["stopped_at"] = candidate.fitted.stopped_at
        self.run.bookmark["is_robust"] = candidate.fitted.is_robust

    def keep_only(self, allowed: list[Scored]) -> None:
        """Select the best of these, if there are any, and let no other be a rival."""
        if allowed:
            self._allowed = allowed
            self.select(functools.reduce(self.run.better, allowed))

    def fit(
        self, start: Model, noises: Sequence[Any] | None, *, may_stop_early: bool = True, **sizes: Any
    ) -> Stage[Scored]:
        """Fit and score a model near `start`, with these sizes and kinds of noise; None keeps its own noise."""
        model = reshaped(start, self.run.rng, noises, **sizes)
        stage = ", ".join(f"{name.removesuffix('_dim').replace('_', ' ')} {size}" for name, size in model.sizes.items())
        held = self.held if may_stop_early else None
        to_beat = next((earlier.score for earlier in self._all if earlier.fitted.model is start), math.inf)
        steps = maximize(
            self.kept, model, stage + " and noise" * bool(model.noises), SEARCH._replace(to_beat=to_beat), held
        )
        return self.add((yield from self.aside(steps)))

    def grow(
        self, best: Scored, size: str, values: Iterable[int], noises: Sequence[Any] | None = None, patience: int = 1
    ) -> Stage[Scored]:
        """Raise a size through these values, each fit from the one before, until `patience` in a row are no better."""
        latest, misses = best, 0
        for value in values:
            latest = yield from self.fit(latest.fitted.model, noises, may_stop_early=True, **{size: value})
            gain = margin(latest, best).gain
            best, misses = (latest, 0) if self.run.prefers(latest, best) else (best, misses + 1)
            if misses == patience or _STEPS_TO_CATCH_UP * gain < margin(self.selected, best).gain > 0:
                break
        return best

    def find(self, noises: tuple[Any, ...], **sizes: int) -> Scored | None:
        """The latest free candidate of this family, if there is one."""
        return next(
            (
                c
                for c in self._all[::-1]
                if (c.fitted.model.noises, c.fitted.model.sizes) == (noises, sizes) and c.fitted.model.is_free
            ),
            None,
        )

    def rivals(self, can_follow: Callable[[Model, Model], bool]) -> list[Fit]:
        """The best smaller and the best larger fit that held-out shots cannot tell from the selected one, if any.

        The bootstrap, which knows no target, must be able to fit a rival from the selected model: `can_follow(both)`.
        Further noise always seems to lower a fidelity, since no strength is negative. It must have predicted better.
        A wider pure core that passes Akaike's test comes first, whatever its noise: ours may stand in for its bond.
        """
        selected, smaller, wider, larger = self.selected, [], [], []
        for candidate in sorted(self._allowed or self._all, key=lambda candidate: candidate.score):
            (gain, error), model = margin(selected, candidate), candidate.fitted.model
            if not (gain <= SIGNIFICANT * error and model.is_free and can_follow(model, selected.fitted.model)):
                continue
            is_noisier = model.noises != selected.fitted.model.noises or model.noiseless.ket is None
            if 0 < candidate.n_parameters < selected.n_parameters:
                smaller.append(candidate.fitted)
            elif _shows_wider_core(candidate, selected):
                wider.append(candidate.fitted)
            elif (gain <= 0 or not is_noisier) and candidate.n_parameters > selected.n_parameters:
                larger.append(candidate.fitted)
        return smaller[:1] + (wider + larger)[:1]

    def aside(self, stage: Stage[Result]) -> Stage[Result]:
        """Run a stage. The best estimate so far stays the selected model, until some iterate is far better."""
        # Any fit in progress is better than a model with no parameters.
        if not self._all or not (selected := self.selected.fitted).model.n_parameters:
            return stage
        is_ample = self.kept.n_shots > _AMPLE_SHOTS * selected.model.n_parameters

        def best_so_far(step: Step) -> Step:
            if step.loss < self._leading.loss:
                self._leading = step
            is_ahead = self._leading.loss < selected.loss - _FAR_BETTER * abs(selected.loss)
            return step._replace(state=self._leading.state if is_ahead and is_ample else lambda: selected.model)

        return relabelled(stage, best_so_far)
