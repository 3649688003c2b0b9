"""How the default call finds a symmetry or a unit cell that nobody has told it of.

A free fit of a symmetric state misses the symmetry only by its own error, so overlaps say which ones are worth a fit.
That fit must pass a score test, and then competes on held-out data like any other.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mpoqst.diagnostics.symmetry import symmetry_p_value
from mpoqst.families.base import Family, Move, Problem
from mpoqst.families.mps import MPS, has_all_links
from mpoqst.families.noise import shot_loss
from mpoqst.families.structure import Structure
from mpoqst.families.structured import StructuredCores
from mpoqst.models import Model
from mpoqst.models.overlaps import trace_product
from mpoqst.models.symmetric import SymmetricLPDO, projected
from mpoqst.models.symmetry import Symmetry
from mpoqst.models.uniform import shift_overlap, uniform_near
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
    """The symmetries that its pure core has within its error, those that leave the fewest parameters first."""
    ket, least = model.noiseless.normalized().ket or [], 1 - _tolerable_loss(model, problem)

    def holds(image: list[np.ndarray]) -> bool:
        # A part of weight w in other sectors lowers this overlap by up to 2 w.
        return bool(math.exp(chain.log_inner(ket, image)[1]) > 2 * least - 1)

    def turned(axis: str, angle: float) -> list[np.ndarray]:
        frame = Symmetry(group="U1", axis=axis).frame(model.local_dim)
        rotation = (frame * np.exp(1j * angle * np.arange(model.local_dim))) @ frame.conj().T
        return [rotation @ core for core in ket]

    real = holds([core.conj() for core in ket])
    parities = [axis for axis in _AXES if holds(turned(axis, math.pi))]
    groups = [("U1", axis) for axis in parities if holds(turned(axis, math.pi / 2))][:1]
    groups += [("Z2", axis) for axis in parities[:1]]
    found = [Symmetry(real, *group) for group in groups] + [Symmetry(True)] * real
    return found + [Symmetry(False, *group) for group in groups[:1] if real]


@dataclass(frozen=True)
class _UntilSymmetric(MPS):
    """It leaves in `paused` the leader at which it has stopped early."""

    paused: list[Model] = field(default_factory=list)

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        if model is problem.fits[0].model and not model.is_structured and has_all_links(model) and plausible(model, problem):
            self.paused.append(model)
        else:
            yield from super().moves(model, problem)


@dataclass(frozen=True, kw_only=True)
class _Resumed(MPS):
    first: Model

    def starts(self, problem: Problem) -> Iterator[Model]:  # type: ignore[override]
        yield self.first


@dataclass(frozen=True)
class _Symmetric(Family):
    """The most that the shots allow of what is plausible for a fitted chain."""

    free: Model
    refines_noise: bool

    def starts(self, problem: Problem) -> Iterator[Move]:
        n_fits = len(problem.fits)
        for symmetry in plausible(self.free, problem):
            yield Move(", ".join(symmetry.words), functools.partial(self._fit, Structure(symmetry)))
            if len(problem.fits) > n_fits:
                return

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        yield from ()

    def _fit(self, structure: Structure, problem: Problem) -> Stage[Fit | None]:
        def source(_: Problem) -> Stage[Model]:
            yield from ()
            return self.free

        if projected(self.free, structure.symmetry)[1] < 1 - _tolerable_loss(self.free, problem):
            return None
        family = (StructuredCores if self.refines_noise or not self.free.noises else _UnderKnownNoise)(structure, source, None)
        return _unless_broken((yield from problem.search([family]))[0], problem)


class _UnderKnownNoise(StructuredCores):
    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        yield from ()


@dataclass(frozen=True)
class _Uniform(Family):
    """The shortest unit cell by which a fitted pure chain can be shifted, within its error."""

    fitted: Model

    def starts(self, problem: Problem) -> Iterator[Move]:
        core, loss = self.fitted, _tolerable_loss(self.fitted, problem)
        symmetry = core.symmetry if isinstance(core, SymmetricLPDO) else Symmetry()
        cells = (cell for cell in _UNIT_CELLS if problem.n_sites >= _FEWEST_CELLS * cell and not symmetry.has_twins)
        for cell in cells:
            if problem.n_sites * (1 - shift_overlap(core.ket, cell)) < loss:
                yield Move(f"unit cell {cell}", functools.partial(self._fit, Structure(symmetry, unit_cell=cell)))
                return

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        yield from ()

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
