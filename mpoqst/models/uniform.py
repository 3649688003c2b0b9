"""Uniform matrix product states: between two free end cores, one cell of cores repeats."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from mpoqst._support.arrays import Array, complex_normal, dagger
from mpoqst.models.symmetric import Layout, SymmetricLPDO, SymmetricMPS
from mpoqst.tt import cores as chain
from mpoqst.tt.cores import Stack
from mpoqst.tt.gradients import SquaredNorm

# New directions need some weight, since the gradient vanishes on those that have none.
_NEW_AMPLITUDE = 0.05
# A singular value below this share of the largest is the error of the fit.
_UNSEEN = 1e-4


class UniformMPS(SymmetricMPS):
    """`Layout.allowed` ties its cores together, so no change of gauge is open to it."""

    name = "uniform MPS"

    @property
    def description(self) -> str:
        return f"{super().description}, unit cell {self.layout.unit_cell}"

    @property
    def n_parameters(self) -> int:
        cell, bonds = self.layout.unit_cell, self.layout.bonds
        gauge = sum(int((bond[:, None] == bond).sum()) for bond in bonds[1 : 1 + cell])
        entries = int(self.layout.mask[[*range(1 + cell), -1]].sum())
        return max((1 if self.symmetry.real else 2) * (entries - gauge - 3), 1)

    @property
    def parameter_sites(self) -> Array:
        return np.full(len(self.parameters), -1)

    def normalized(self) -> Self:
        return type(self)(self.layout, self.framed.array * np.exp(-self._norm.log / (2 * self.n_sites)))

    def gauged(self) -> Self:
        return self.normalized()

    def widened(self, most: int, rng: np.random.Generator) -> "UniformMPS":
        """With one more state of each charge that the bond before can reach, the heaviest first, up to this bond."""
        layout, cell, old = self.layout, self.layout.unit_cell, self.layout.bonds
        shift, new = old[1 + cell][0] - old[1][0], []
        for k in range(1, 1 + cell):
            reached = layout.rule.rows(old[k + cell - 1]).charges
            charges, counts = np.unique(layout.rule.reduced(reached - shift), return_counts=True)
            new.append(charges[np.argsort(-counts, kind="stable")][: max(most - len(old[k]), 0)])
        inner = [
            np.r_[old[k], layout.rule.reduced(new[(k - 1) % cell] + (k - 1) // cell * shift)]
            for k in range(1, self.n_sites)
        ]
        wide = Layout.of(self.symmetry, self.local_dim, 1, [old[0], *inner, old[-1]], cell)
        padded = complex_normal(rng, wide.mask.shape) * _NEW_AMPLITUDE * np.abs(self.framed.array[1]).max()
        padded[1:-1] = np.resize(padded[1 : 1 + cell], padded[1:-1].shape)
        for target, core in zip(padded, self.framed.cores()):
            target[: len(core), :, : core.shape[2]] = core
        return UniformMPS(wide, padded).normalized()

    @property
    def _environments(self) -> tuple[Array, Array, Array]:
        left, right, traces = super()._environments
        return self.layout.tied(left), self.layout.tied(right), self.layout.tied(traces)


def uniform_near(model: SymmetricLPDO, unit_cell: int) -> UniformMPS:
    """A cell from the middle of a chain, between the end cores that bring it nearest to that chain.

    The chain's overlap with itself a cell further gives the change of gauge from one end of the cell to the other.
    """
    model, n = model.gauged(), model.n_sites
    cores, rule, bonds = model.framed.cores(), model.layout.rule, model.layout.bonds
    places = range(1, n - unit_cell, unit_cell)
    middle = sorted(places, key=lambda k: abs(2 * k + unit_cell - n))[: 1 + len(places) // 3]
    first = min(middle, key=lambda k: sum(model.ranks[k : k + unit_cell + 1]))
    overlap = _shifted(cores[: first + unit_cell], unit_cell)[0]
    shifts = rule.reduced(bonds[first + unit_cell][:, None] - bonds[first])
    shift = max(np.unique(shifts), key=lambda each: np.linalg.norm(overlap[shifts == each]))
    u, values, vh = chain.svd(overlap * (shifts == shift))
    cell = cores[first : first + unit_cell]
    cell[-1] = cell[-1] @ (u * (values > _UNSEEN * values[0])) @ vh
    inner = [cell[k % unit_cell] for k in range(n - 2)]
    weights = SquaredNorm(model.framed.array).right[first - 1, : len(cell[0]), : len(cell[0])]
    start = _end_core(chain.mirrored(cores[:first]), chain.mirrored(inner[: first - 1]), weights)
    end = _end_core(cores[first:], inner[first - 1 :], np.eye(len(weights)))
    charges = [rule.reduced(bonds[first + k % unit_cell] + k // unit_cell * shift) for k in range(1 - first, n - first)]
    layout = Layout.of(model.symmetry, model.local_dim, 1, [bonds[0], *charges, bonds[-1]], unit_cell)
    return UniformMPS(layout, Stack.of([*chain.mirrored([start]), *inner, end]).array)


def _end_core(cores: Sequence[Array], others: Sequence[Array], weights: Array) -> Array:
    """What must follow `others` to come nearest to `cores`, by least squares. Both begin at a bond of these weights."""
    gram = overlap = weights
    for core, other in zip(cores, others):
        gram, overlap = (_extended(side, other, ket) for side, ket in ((gram, other), (overlap, core)))
        gram, overlap = (side / (np.abs(gram).max() + 1e-300) for side in (gram, overlap))
    return np.tensordot(np.linalg.pinv(gram, _UNSEEN) @ overlap, cores[-1], 1)


def _extended(overlap: Array, bra: Array, ket: Array) -> Array:
    """A (bra, ket) overlap, one site further."""
    return dagger(bra.reshape(-1, bra.shape[2])) @ (overlap @ ket.reshape(len(ket), -1)).reshape(-1, ket.shape[2])


def shift_overlap(ket: Sequence[Array], unit_cell: int) -> float:
    """The overlap of the middle of a chain with itself a cell further, for each site. It is 1 for a uniform state."""
    sizes, n = _shifted(chain.left_orthogonalize(ket)[0], unit_cell)[1], len(ket)
    return float(np.median(sizes[n // 4 : n - n // 4 - unit_cell]))


def _shifted(cores: Sequence[Array], unit_cell: int) -> tuple[Array, list[float]]:
    """The (later, earlier) overlap of left-orthogonal cores with those a cell further, and its factor on each site."""
    overlap, sizes = np.sqrt(np.arange(1.0, 1 + len(cores[unit_cell])))[:, None], []
    for earlier, later in zip(cores, cores[unit_cell:]):
        overlap = _extended(overlap, later, earlier)
        sizes.append(float(np.linalg.norm(overlap, 2)))
        overlap = overlap / (sizes[-1] + 1e-300)
    return overlap, sizes
