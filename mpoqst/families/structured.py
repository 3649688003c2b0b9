"""The search among chains with a symmetry, a unit cell, or a size of their own on each bond."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mpoqst.families.base import Family, Move, Problem
from mpoqst.families.bonds import MOST_INFORMATION, expanded, information, pruned
from mpoqst.families.doubling import exact_start
from mpoqst.families.noise import against_background, is_exact, refinements, shows_noise, under_noise
from mpoqst.families.structure import Structure
from mpoqst.models import Model
from mpoqst.models.noisy import start_near
from mpoqst.models.symmetric import symmetric_core
from mpoqst.models.uniform import UniformMPS, uniform_near
from mpoqst.policy import POLICY
from mpoqst.solvers.likelihood.maximize import Fit, Rules, maximize
from mpoqst.solvers.likelihood.robust import mixture
from mpoqst.solvers.runtime.base import Stage

# For a fit whose result is only a start.
_ROUGH = Rules(10 * POLICY.tolerance, 100, POLICY.regularization)
# The factors by which the information on a faint direction may fall short of the mean.
_DOUBTS = 3, 10, 30


@dataclass(frozen=True)
class StructuredCores(Family):
    """Pure cores of one structure, from the projections of the chain that `source` fits. `noise` is as for `MPS`."""

    structure: Structure
    source: Callable[[Problem], Stage[Model]]
    noise: bool | None

    def starts(self, problem: Problem) -> Iterator[Move]:
        others: list[Model] = []

        def first(problem: Problem) -> Stage[Fit]:
            free = yield from self.source(problem)
            others.extend(map(free.with_noiseless, self.structure.parts_of(free, problem)))
            return (yield from fit_core_and_noise(others.pop(0), self.structure, self.noise, problem))

        yield Move("from a free chain", first)
        if others:
            yield Move("the other parity", lambda _: fit_core_and_noise(others[0], self.structure, self.noise, problem))

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        yield from refinements(model, problem) if self.noise is not False else ()


def fit_core_and_noise(start: Model, structure: Structure, noise: bool | None, problem: Problem) -> Stage[Fit]:
    """Choose the bonds of a structured core, and then fit it alone or under noise, that of `start` if it can."""
    return (yield from with_any_noise(start, (yield from best_core(start, structure, problem)), noise, problem))


def best_core(start: Model, structure: Structure, problem: Problem) -> Stage[Fit]:
    """By robust fits, which cost only amplitudes, and which shots with errors do not lead to a wider bond."""
    changes = against_background(start, problem) if problem.outcomes.has_shots else {}
    wrapped = mixture if changes else lambda core: core
    core = start.noiseless
    if structure.unit_cell and not isinstance(core, UniformMPS):
        free = Structure(structure.symmetry, bond_dim=structure.bond_dim)
        found = (yield from problem.search([Bonds(wrapped(core), free)], **changes))[0]
        core = uniform_near(symmetric_core(found.model), structure.unit_cell)
    return (yield from best_bonds(wrapped(core), structure, problem, **changes))


def with_any_noise(start: Model, found: Fit, noise: bool | None, problem: Problem) -> Stage[Fit]:
    """The last fit of a `best_core`."""
    core, has_shots = found.model.noiseless, problem.outcomes.has_shots
    if noise is False or (noise is None and not (shows_noise(core, problem) if has_shots else start.noises)):
        return (yield from problem.fit(core))
    model = start.with_noiseless(core)
    if start.noises and is_exact(model, problem):
        return (yield from problem.fit(start_near(model, problem.rng, None)))
    is_affordable = is_exact(model, problem, problem.limits.max_mixed_bond_dim)
    fit = yield from under_noise(model, problem, found if has_shots else None, is_rough=is_affordable)
    if fit.is_robust and is_affordable and fit.model.n_errors > POLICY.few_errors:
        return (yield from problem.fit(exact_start(fit.model, problem)))
    return fit


def best_bonds(start: Model, structure: Structure, problem: Problem, **changes: object) -> Stage[Fit]:
    """The fit of a structured chain in any noise, at the bonds that the data chooses or that the user gave."""
    found = (yield from problem.search([Bonds(start, structure)], **changes))[0]
    if structure.bond_dim is None:
        return found
    return (yield from problem.search([_Filled(found.model, structure)], **changes))[0]


@dataclass(frozen=True)
class Bonds(Family):
    """Sweeps that resize all the bonds of the `first` chain, for as long as they gain on held-out data."""

    first: Model
    structure: Structure

    def starts(self, problem: Problem) -> Iterator[Move]:
        yield Move.to(self.first)

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        core = symmetric_core(model)
        most = self.structure.limits(problem, core.kraus_dim)
        if not isinstance(core, UniformMPS):
            yield Move(f"other bonds than {core.ranks}", lambda _: _sweep(model, most, problem))
            yield Move(f"narrower bonds than {core.ranks}", lambda _: _narrowed(model, problem))
        elif (wider := core.widened(max(most), problem.rng)).n_parameters > core.n_parameters:
            yield Move.to(model.with_noiseless(wider))


def _sweep(model: Model, most: tuple[int, ...], problem: Problem) -> Stage[Fit | None]:
    """New directions where the gradient shows them, a fit, and a fit without those that have stayed faint."""
    outcomes, ranks = problem.outcomes, symmetric_core(model).ranks
    per_shot = information(model, outcomes)
    wide = model.with_noiseless(expanded(model, outcomes, per_shot, most, fills=False))
    if symmetric_core(wide).ranks != ranks:
        wide = (yield from maximize(outcomes, wide, wide.description, _ROUGH)).model
    narrow = pruned(symmetric_core(wide), per_shot * outcomes.n_shots, most)
    return None if narrow.ranks == ranks else (yield from problem.fit(wide.with_noiseless(narrow), is_patient=True))


def _narrowed(model: Model, problem: Problem) -> Stage[Fit | None]:
    """Some directions are seen less well than the mean, above all in a mixed state, and noise makes those heavier."""
    core, total = symmetric_core(model), information(model, problem.outcomes) * problem.outcomes.n_shots
    for doubt in _DOUBTS:
        if (narrow := pruned(core, total / doubt, core.ranks)).ranks != core.ranks:
            return (yield from problem.fit(model.with_noiseless(narrow)))
    return None


class _Filled(Bonds):
    """The one chain that has the given bonds, as far as its symmetry can fill them."""

    def starts(self, problem: Problem) -> Iterator[Move]:
        yield Move("the given bonds", self._fit)

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        yield from ()

    def _fit(self, problem: Problem) -> Stage[Fit]:
        model, most = self.first, self.structure.limits(problem, self.first.sizes["kraus_dim"])
        for _ in range(max(most)):
            if isinstance(core := symmetric_core(model), UniformMPS):
                wide = model.with_noiseless(core.widened(max(most), problem.rng))
            else:
                wide = model.with_noiseless(expanded(model, problem.outcomes, MOST_INFORMATION, most, fills=True))
            if symmetric_core(wide).ranks == core.ranks:
                break
            model = (yield from maximize(problem.outcomes, wide, wide.description, _ROUGH)).model
        return (yield from problem.fit(model))
