"""How the default call finds a symmetry or a unit cell that nobody has told it of.

A free fit of a symmetric state misses the symmetry only by its own error, so overlaps say which ones are worth a fit.
That fit must pass a score test, and then competes on held-out data like any other.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst.diagnostics.fisher import weak_phase
from mpoqst.diagnostics.identifiability import TOLERABLE_LOSS, hidden_on_pairs
from mpoqst.diagnostics.symmetry import imposes_symmetry, symmetry_p_value
from mpoqst.estimate.profiles import local_tensors
from mpoqst.families.base import Family, Move, Problem
from mpoqst.families.doubling import wider_cores
from mpoqst.families.lpdo import LPDO
from mpoqst.families.mps import MPS, has_all_links, narrow_under_bursts
from mpoqst.families.noise import is_exact, may_be_pure, shot_loss
from mpoqst.families.structure import Structure
from mpoqst.families.structured import fit_core_and_noise
from mpoqst.measurements.maps.values import ValueOutcomes
from mpoqst.models import Bursts, Model, Relaxation
from mpoqst.models.noisy import start_near
from mpoqst.models.overlaps import trace_product
from mpoqst.models.symmetric import SymmetricLPDO
from mpoqst.models.symmetry import NO_SYMMETRY, Symmetry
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
# On each site: far more than the gates of a device leave.
_WARM_NOISE = 0.05


class Chains(MPS):
    """Free chains, until one that has all its links shows a symmetry. That spares the widest and dearest free fits."""

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        if model.is_structured:
            yield from narrow_under_bursts(model, problem)
            if model.n_errors > POLICY.few_errors and model.bond <= POLICY.exact_bond:
                yield from wider_cores(model.freed(), problem)  # two-site updates cannot find a distant link
        elif has_all_links(model) and model.bond <= POLICY.exact_bond and shows_pairs(problem):
            yield from _to_symmetric(model, problem)[:1]
        yield from super().moves(model, problem)

    def _uneven(self, model: Model, problem: Problem) -> Iterator[Move]:
        if not model.noises and model.bond > 1 and shows_pairs(problem):
            yield from _to_symmetric(model, problem)[:1]
        yield from super()._uneven(model, problem)


def discoveries(problem: Problem) -> Iterator[Family]:
    """What may improve on the best chain of any kind."""
    best = problem.fits[0].model
    if best.is_free and best.purification and best.n_parameters and shows_pairs(problem):
        core = next((fit.model for fit in problem.fits if fit.model.has_pure_core and fit.model.is_free), best)
        if core.has_pure_core and core.bond > 1 and not imposes_symmetry(core):
            is_affordable = core is best and core.bond <= problem.limits.max_mixed_bond_dim
            yield _FirstOf(_to_symmetric(core, problem) if is_affordable or may_be_pure(core, problem) else [])
        yield _FirstOf(_to_dephased(problem.fits[0].model, problem))
        best = problem.fits[0].model
        yield _FirstOf(_to_mixture(best, problem) if best.ket is None else _to_uniform(best, problem))


def shows_pairs(problem: Problem) -> bool:
    """Settings that hide some operators on most pairs of neighbours cannot tell that a symmetry makes them vanish."""
    if isinstance(whole := problem.whole, ValueOutcomes):
        indices = whole.values.indices
        on_pairs = (np.count_nonzero(indices, axis=1) == 2) & (indices[:, :-1] * indices[:, 1:].astype(int)).any(axis=1)
        return bool(2 * on_pairs.sum() > (problem.n_sites - 1) * (problem.local_dim**2 - 1) ** 2)
    return problem.local_dim > 4 or bool(hidden_on_pairs(problem.whole.shots)[0].any(axis=1).mean() < 0.5)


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
        both = np.eye(d * d) if unitary is None else np.kron(unitary, unitary)
        image = both @ (pairs.conj() if unitary is None else pairs) @ dagger(both)
        return bool(np.linalg.norm(image - pairs) < 2 * (1 - POLICY.least_overlap) * np.linalg.norm(pairs))

    return _symmetries(holds, d)


def _symmetries(holds: Callable[[Array | None], bool], d: int) -> list[Symmetry]:
    """From a test of a unitary on every site, or of conjugation for None. The fewest parameters come first."""

    def rotation(axis: str, angle: float) -> Array:
        frame = Symmetry(group="U1", axis=axis).frame(d)
        return (frame * np.exp(1j * angle * np.arange(d))) @ dagger(frame)

    real, parities = holds(None), [axis for axis in _AXES if holds(rotation(axis, math.pi))]
    groups = [("U1", axis) for axis in parities if holds(rotation(axis, math.pi / 2))][:1]
    groups += [("Z2", axis) for axis in parities[:1]]
    found = [Symmetry(real, *group) for group in groups] + [Symmetry(True)] * real
    return found + [Symmetry(False, *group) for group in groups[:1] if real]


@dataclass(frozen=True)
class _FirstOf(Family):
    """Of some moves, the first that finds anything."""

    attempts: list[Move]

    def starts(self, problem: Problem) -> Iterator[Move]:
        n_fits = len(problem.fits)
        yield from itertools.takewhile(lambda _: len(problem.fits) == n_fits, self.attempts)

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        yield from ()


def _to_symmetric(free: Model, problem: Problem) -> list[Move]:
    """From a pure core under any noise, which is kept if the data still shows it."""

    def fit(structure: Structure, problem: Problem) -> Stage[Fit | None]:
        fits = []
        for part in structure.parts_of(free, problem, 1 - _tolerable_loss(free, problem)):
            fits.append((yield from fit_core_and_noise(free.with_noiseless(part), structure, None, problem)))
        return _unless_broken(min(fits, key=lambda fit: fit.loss), problem) if fits else None

    return [Move(", ".join(each.words), functools.partial(fit, Structure(each))) for each in plausible(free, problem)]


def _to_dephased(pure: Model, problem: Problem) -> list[Move]:
    """In few bases another phase can mimic dephasing, which the tests of a pure fit for noise then miss."""

    def fit(problem: Problem) -> Stage[Fit | None]:
        found = yield from problem.fit(start_near(pure, problem.rng, [Relaxation]))
        return found if -found.model.log_purity() > 2 * _tolerable_loss(pure, problem) else None

    return [Move("dephased", fit)] if pure.ket is not None and not pure.is_dense and is_exact(pure, problem) else []


def _to_uniform(pure: Model, problem: Problem) -> list[Move]:
    """With the unit cells by which it can be shifted, within its error."""
    n, loss = problem.n_sites, _tolerable_loss(pure, problem)
    symmetry = pure.symmetry if isinstance(pure, SymmetricLPDO) else NO_SYMMETRY

    def fit(cell: int, problem: Problem) -> Stage[Fit | None]:
        start = pure if isinstance(pure, SymmetricLPDO) else next(Structure().parts_of(pure, problem))
        found = yield from problem.fit(uniform_near(start, cell))
        return _unless_broken(found, problem) if trace_product(found.model, pure) > 1 - loss else None

    cells = [cell for cell in _UNIT_CELLS if n >= _FEWEST_CELLS * cell and pure.bond > 1 and not symmetry.has_twins]
    cells = [cell for cell in cells if n * (1 - shift_overlap(pure.ket or [], cell)) < loss]
    return [Move(f"unit cell {cell}", functools.partial(fit, cell)) for cell in cells]


def _to_mixture(mixed: Model, problem: Problem) -> list[Move]:
    """A Kraus index, correlated errors or very many may all stand in for a temperature.

    A state with a hidden phase between its branches is left alone, since a mixture would just give up its coherence.
    """

    def fit(symmetry: Symmetry, problem: Problem) -> Stage[Fit | None]:
        family, best = LPDO(real=symmetry.real, symmetry=symmetry.group, axis=symmetry.axis), problem.fits[0]
        limits = problem.limits._replace(max_mixed_bond_dim=min(POLICY.exact_bond, problem.limits.max_mixed_bond_dim))
        found = (yield from problem.search([family], limits=limits))[0]
        is_hopeless = (found.loss - best.loss) * problem.outcomes.n_shots > 2 * best.model.n_parameters
        return None if is_hopeless else _unless_broken(found, problem)

    is_warm = mixed.n_errors > _WARM_NOISE * mixed.n_sites or any(issubclass(kind, Bursts) for kind in mixed.noises)
    symmetries = _plausible_on_pairs(mixed)[:1] if is_warm or not mixed.has_pure_core else []
    cores = [each.model for each in problem.fits if each.model.has_pure_core and symmetries][:1]
    if not problem.whole.has_shots or any(weak_phase(problem.whole.shots, core.noiseless) for core in cores):
        return []
    return [Move(", ".join(each.words), functools.partial(fit, each)) for each in symmetries]


def _unless_broken(fit: Fit, problem: Problem) -> Fit | None:
    return fit if symmetry_p_value(problem.whole, fit.model) > POLICY.false_vetoes else None


def _tolerable_loss(model: Model, problem: Problem) -> float:
    """The loss P / 2N is that of whole shots. Values may lose anything that goes unwarned."""
    own = shot_loss(model, problem) if problem.whole.has_shots else TOLERABLE_LOSS
    return min(POLICY.slack * own, 1 - POLICY.least_overlap)
