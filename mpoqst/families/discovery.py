"""How the default call finds a symmetry or a unit cell that nobody has told it of.

A free fit of a symmetric state misses the symmetry only by its own error, so overlaps say which ones are worth a fit.
That fit must pass a score test, and then competes on held-out data like any other.
"""

import abc
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst.diagnostics.symmetry import symmetry_p_value
from mpoqst.estimate.profiles import local_tensors
from mpoqst.families.base import Family, Move, Problem
from mpoqst.families.lpdo import LPDO
from mpoqst.families.mps import MPS, has_all_links
from mpoqst.families.noise import shot_loss
from mpoqst.families.structure import Structure
from mpoqst.families.structured import StructuredCores
from mpoqst.models import Model
from mpoqst.models.overlaps import trace_product
from mpoqst.models.symmetric import SymmetricLPDO, projected
from mpoqst.models.symmetry import Symmetry
from mpoqst.models.uniform import shift_overlap, uniform_near
from mpoqst.operators.basis import tensor_to_matrix
from mpoqst.policy import POLICY
from mpoqst.solvers.likelihood.maximize import Fit
from mpoqst.solvers.runtime.base import Stage
from mpoqst.tt import cores as chain

# Real cores are cheapest about the first two.
_AXES = "z", "x", "y"
_UNIT_CELLS = 1, 2
# A shorter chain is mostly ends.
_FEWEST_CELLS = 8


def chain_families(problem: Problem) -> Iterator[Family]:
    """Free chains, and then symmetric ones. A symmetry that shows early may spare the widest and dearest free fits."""
    yield (narrow := _UntilSymmetric(noise=None))
    for paused in narrow.paused:
        yield _Symmetric(paused, refines_noise=True)
        best = problem.fits[0].model
        if not best.is_structured or best.n_errors > POLICY.few_errors:
            yield _Resumed(noise=None, first=paused)
    best = problem.fits[0].model
    if _is_chain(best) and best not in narrow.paused and not (best.is_structured and best.noiseless.symmetry.words):
        yield _Symmetric(best, refines_noise=False)
    if _is_chain(best := problem.fits[0].model) and not best.noises:
        yield _Uniform(best)


def plausible(model: Model, problem: Problem) -> list[Symmetry]:
    """The symmetries that its pure core has within its error."""
    ket, loss = model.noiseless.normalized().ket or [], _tolerable_loss(model, problem)

    def holds(unitary: Array | None) -> bool:
        image = [core.conj() if unitary is None else unitary @ core for core in ket]
        # A weight w in other sectors lowers this overlap by up to 2 w.
        return math.exp(chain.log_inner(ket, image)[1]) > 1 - 2 * loss

    return _symmetries(holds, model.local_dim)


def _plausible_on_pairs(model: Model) -> list[Symmetry]:
    """Those that the neighbours of a mixed state have, beside the size of their correlations."""
    d, tensors = model.local_dim, local_tensors(model, [(k, k + 1) for k in range(model.n_sites - 1)])
    pairs = np.array([tensor_to_matrix(tensor, 2, d) for tensor in tensors]) - np.eye(d * d) / d**2

    def holds(unitary: Array | None) -> bool:
        image = (
            pairs.conj() if unitary is None else np.kron(unitary, unitary) @ pairs @ dagger(np.kron(unitary, unitary))
        )
        return bool(np.linalg.norm(image - pairs) < 2 * (1 - POLICY.least_overlap) * np.linalg.norm(pairs))

    return _symmetries(holds, d)


def _symmetries(holds: Callable[[Array | None], bool], d: int) -> list[Symmetry]:
    """From a test of a unitary on every site, or of conjugation for None. Those with the fewest parameters come first."""

    def rotation(axis: str, angle: float) -> Array:
        frame = Symmetry(group="U1", axis=axis).frame(d)
        return (frame * np.exp(1j * angle * np.arange(d))) @ dagger(frame)

    real, parities = holds(None), [axis for axis in _AXES if holds(rotation(axis, math.pi))]
    groups = [("U1", axis) for axis in parities if holds(rotation(axis, math.pi / 2))][:1]
    groups += [("Z2", axis) for axis in parities[:1]]
    found = [Symmetry(real, *group) for group in groups] + [Symmetry(True)] * real
    return found + [Symmetry(False, *group) for group in groups[:1] if real]


@dataclass(frozen=True)
class _UntilSymmetric(MPS):
    """It leaves in `paused` the leader at which it has stopped early."""

    paused: list[Model] = field(default_factory=list)

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        if (
            model is problem.fits[0].model
            and not model.is_structured
            and has_all_links(model)
            and plausible(model, problem)
        ):
            self.paused.append(model)
        else:
            yield from super().moves(model, problem)


@dataclass(frozen=True, kw_only=True)
class _Resumed(MPS):
    first: Model

    def starts(self, problem: Problem) -> Iterator[Model]:  # type: ignore[override]
        yield self.first


class _Discovery(Family):
    """Of some moves, the first that finds anything."""

    @abc.abstractmethod
    def attempts(self, problem: Problem) -> Iterator[Move]: ...

    def starts(self, problem: Problem) -> Iterator[Move]:
        n_fits = len(problem.fits)
        for move in self.attempts(problem):
            yield move
            if len(problem.fits) > n_fits:
                return

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        yield from ()


class SymmetricMixtures(_Discovery):
    """A symmetric LPDO, where the best chain has a Kraus index or much noise, which may stand in for a temperature."""

    def attempts(self, problem: Problem) -> Iterator[Move]:
        def fit(symmetry: Symmetry, problem: Problem) -> Stage[Fit | None]:
            family = LPDO(real=symmetry.real, symmetry=symmetry.group, axis=symmetry.axis)
            found = (yield from problem.search([family]))[0]
            is_hopeless = (found.loss - best.loss) * problem.outcomes.n_shots > 2 * best.model.n_parameters
            return None if is_hopeless else _unless_broken(found, problem)

        model = (best := problem.fits[0]).model
        is_mixed = model.n_errors > POLICY.few_errors or not model.has_pure_core
        if is_mixed and model.is_free and model.n_parameters and model.bond <= problem.limits.max_mixed_bond_dim:
            for symmetry in _plausible_on_pairs(model)[:1]:
                yield Move(", ".join(symmetry.words), functools.partial(fit, symmetry))


@dataclass(frozen=True)
class _Symmetric(_Discovery):
    """The most that the shots allow of what is plausible for a fitted chain."""

    free: Model
    refines_noise: bool

    def attempts(self, problem: Problem) -> Iterator[Move]:
        for symmetry in plausible(self.free, problem):
            yield Move(", ".join(symmetry.words), functools.partial(self._fit, Structure(symmetry)))

    def _fit(self, structure: Structure, problem: Problem) -> Stage[Fit | None]:
        def source(_: Problem) -> Stage[Model]:
            yield from ()
            return self.free

        if projected(self.free, structure.symmetry)[1] < 1 - _tolerable_loss(self.free, problem):
            return None
        family = (StructuredCores if self.refines_noise or not self.free.noises else _UnderKnownNoise)(
            structure, source, None
        )
        return _unless_broken((yield from problem.search([family]))[0], problem)


class _UnderKnownNoise(StructuredCores):
    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        yield from ()


@dataclass(frozen=True)
class _Uniform(_Discovery):
    """The shortest unit cell by which a fitted pure chain can be shifted, within its error."""

    fitted: Model

    def attempts(self, problem: Problem) -> Iterator[Move]:
        core, loss = self.fitted, _tolerable_loss(self.fitted, problem)
        symmetry = core.symmetry if isinstance(core, SymmetricLPDO) else Symmetry()
        cells = (cell for cell in _UNIT_CELLS if problem.n_sites >= _FEWEST_CELLS * cell and not symmetry.has_twins)
        for cell in cells:
            if problem.n_sites * (1 - shift_overlap(core.ket, cell)) < loss:
                yield Move(f"unit cell {cell}", functools.partial(self._fit, Structure(symmetry, unit_cell=cell)))

    def _fit(self, structure: Structure, problem: Problem) -> Stage[Fit | None]:
        start = self.fitted if self.fitted.is_structured else next(structure.parts_of(self.fitted, problem))
        fit = yield from problem.fit(uniform_near(start, structure.unit_cell), is_patient=True)
        is_near = trace_product(fit.model, self.fitted) > 1 - _tolerable_loss(self.fitted, problem)
        return _unless_broken(fit, problem) if is_near else None


def _unless_broken(fit: Fit, problem: Problem) -> Fit | None:
    return fit if symmetry_p_value(problem.whole.shots, fit.model) > POLICY.false_vetoes else None


def _tolerable_loss(model: Model, problem: Problem) -> float:
    return min(POLICY.slack * shot_loss(model, problem), 1 - POLICY.least_overlap)


def _is_chain(model: Model) -> bool:
    """Whether it is a pure core with entanglement, which the data alone has decided."""
    return model.has_pure_core and model.is_free and model.bond > 1
