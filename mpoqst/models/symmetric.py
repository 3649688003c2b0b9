"""Chains that keep a symmetry, and a size and charges of their own on each bond, through every fit."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, dagger
from mpoqst._support.errors import InputError
from mpoqst.models.base import Batch, Blocks, Evaluated, Model, chained
from mpoqst.models.lpdo import LPDO, MPS
from mpoqst.models.state import Reader, State
from mpoqst.models.symmetry import AXES, GROUPS, Symmetry
from mpoqst.tt import cores as chain
from mpoqst.tt.cores import Stack
from mpoqst.tt.gradients import SquaredNorm, between
from mpoqst.tt.kernels.blocks import Pattern
from mpoqst.tt.sectors import Charged, Rule, polar_sweep, project

# Of the Schmidt vectors of an exact projection, those with less weight matter to no fit.
_FAINT = 1e-9
# No outcome is less likely than this, beside its probability in the maximally mixed state. That is above the rounding
# error of single precision, and so few true outcomes lie below it that it biases nothing.
_LOG_FLOOR = -14.0


@dataclass(frozen=True, eq=False)
class Layout:
    """Which entries of the padded (n, B, mode, B) cores are free. All models of one descent share it."""

    symmetry: Symmetry
    local_dim: int
    rule: Rule
    bonds: list[Array]
    """The charges of the n + 1 bonds."""
    mask: Array
    twins: Array | None
    """The flat place of each entry's twin."""
    unit_cell: int = 0
    """If not 0, all cores but the first and the last repeat with this period."""

    @classmethod
    def of(cls, symmetry: Symmetry, local_dim: int, kraus_dim: int, bonds: Sequence[Array], cell: int = 0) -> "Layout":
        rule = symmetry.rule(local_dim, kraus_dim)
        rows, mode = [rule.rows(left) for left in bonds[:-1]], len(rule.charges)
        blocks = [(own.charges[:, None] == right).reshape(-1, mode, len(right)) for own, right in zip(rows, bonds[1:])]
        mask, twins = Stack.of(blocks).array, None
        if rule.twins is not None:
            twins = np.arange(mask.size).reshape(mask.shape)
            for places, own, right in zip(twins.reshape(len(mask), -1, mask.shape[3]), rows, bonds[1:]):
                places[: len(own.charges), : len(right)] = places[own.twins][:, rule.twins_of(right)]
        return cls(symmetry, local_dim, rule, list(bonds), mask, twins, cell)

    @functools.cached_property
    def pattern(self) -> Pattern:
        return Pattern.of(self.mask, tuple(map(len, self.bonds)))

    def allowed(self, padded: Array) -> Array:
        """The orthogonal projection of cores, or of a gradient by them, onto those that obey the rule."""
        if self.twins is not None:
            padded = (padded + padded.ravel()[self.twins].conj()) / 2
        return self.tied((padded.real if self.rule.dtype is float else padded.astype(complex, copy=False)) * self.mask)

    def tied(self, array: Array) -> Array:
        """With the entries of the first axis averaged over the sites that have one core."""
        array = array.copy() if self.unit_cell else array
        for first in range(1, 1 + self.unit_cell):
            array[first : -1 : self.unit_cell] = array[first : -1 : self.unit_cell].mean(axis=0)
        return array

    def turned(self, padded: Array, is_back: bool = False) -> Array:
        """From the levels of the symmetry's frame to the computational ones, or back."""
        frame = self.symmetry.frame(self.local_dim)
        levels = padded.reshape(*padded.shape[:2], self.local_dim, -1)
        return ((dagger(frame) if is_back else frame) @ levels).reshape(padded.shape)


class SymmetricLPDO(LPDO):
    """A mixed state that commutes with a symmetry, since its purification has a definite charge.

    Its parameters are the padded cores in the symmetry's frame, of which `Layout.allowed` alone has any effect.
    """

    name, is_structured, format_version = "symmetric purification", True, 3

    def __init__(self, layout: Layout, padded: Array) -> None:
        self.layout, self.symmetry = layout, layout.symmetry
        self.framed = Stack(layout.allowed(padded), tuple(map(len, layout.bonds)))
        """The cores in the symmetry's frame."""
        self.n_sites, self.local_dim, self.ranks = len(padded), layout.local_dim, self.framed.ranks
        self.kraus_dim, self.bond_dim = padded.shape[2] // self.local_dim, padded.shape[1]
        self.sizes = {"bond_dim": self.bond_dim, "kraus_dim": self.kraus_dim}

    @functools.cached_property
    def cores(self) -> list[Array]:  # type: ignore[override]
        return [core.reshape(len(core), self.local_dim, self.kraus_dim, -1) for core in self._stack.cores()]

    @property
    def charge(self) -> float | None:
        """The total spin along the axis or the parity, if it is a pure state that has one."""
        if self.symmetry.group is None or self.kraus_dim > 1:
            return None
        return self.symmetry.charge(int(self.layout.bonds[-1][0]), self.n_sites, self.local_dim)

    @property
    def description(self) -> str:
        sector = [] if self.charge is None else [f"charge {self.charge:g}"]
        return ", ".join([super().description, *self.symmetry.words, *sector])

    @property
    def n_parameters(self) -> int:
        """The free entries, less the gauge freedom within each sector of a bond or a Kraus index."""
        parts = 1 if self.symmetry.real else 2
        gauge = sum(int((bond[:, None] == bond).sum()) for bond in self.layout.bonds[1:])
        kraus = self.layout.rule.charges[: self.kraus_dim]
        turns = int((kraus[:, None] == kraus).sum())
        turns = (turns - self.kraus_dim) // 2 if self.symmetry.real else turns - 1
        return max(parts * (int(self.layout.mask.sum()) - gauge) - self.n_sites * turns, 1)

    def with_charged(self, charged: Charged) -> "SymmetricLPDO":
        """The chain of this symmetry with other cores and bonds, and no unit cell."""
        return symmetric_chain(self.symmetry, self.local_dim, charged)

    def with_fused(self, cores: Sequence[Array]) -> Any:
        return self.freed().with_fused(cores)

    def freed(self) -> LPDO:
        return LPDO.of(self.cores)

    def normalized(self) -> Self:
        return self._with_framed(chain.mirrored(polar_sweep(chain.mirrored(self.framed.cores()))))

    def gauged(self) -> Self:
        return self._with_framed(polar_sweep(self.framed.cores()))

    def resized(self, rng: np.random.Generator, spare_noise: Array, **sizes: Any) -> tuple[Model, Array | float]:
        """Other sizes than its own make it a free chain."""
        return (self, 0.0) if self.sizes | sizes == self.sizes else self.freed().resized(rng, spare_noise, **sizes)

    def stored(self) -> tuple[list[str], dict[str, Array]]:
        real, group, axis = self.symmetry
        arrays = {f"charges/{k}": bond for k, bond in enumerate(self.layout.bonds[1:])}
        arrays["symmetry"] = np.array([real, GROUPS.index(group), AXES.index(axis), self.layout.unit_cell])
        return [self.name], super().stored()[1] | arrays

    @classmethod
    def from_stored(cls, read: Reader, n_sites: int, local_dim: int) -> State:
        free = LPDO.of(LPDO.from_stored(read, n_sites, local_dim).purification or ())
        codes, *bonds = read(["symmetry", *(f"charges/{k}" for k in range(n_sites))])
        limits = 1, len(GROUPS) - 1, len(AXES) - 1, max(n_sites - 2, 0)
        real, group, axis, cell = (checks.integer("symmetry", *each) for each in zip(codes, [0] * 4, limits))
        if [bond.shape for bond in bonds] != [(rank,) for rank in free.ranks[1:]]:
            raise InputError("the charges do not fit the bonds of the cores")
        symmetry, bonds = Symmetry(bool(real), GROUPS[group], AXES[axis]), [np.zeros(1, int), *bonds]
        layout = Layout.of(symmetry, local_dim, free.kraus_dim, [bond.astype(int) for bond in bonds], cell)
        model = cls(layout, Stack.of(framed_cores(free, symmetry)).array)
        if (free.kraus_dim == 1) != isinstance(model, MPS) or not np.allclose(model._stack.array, free._stack.array):
            raise InputError("the cores do not have the structure that the file states")
        return model

    @property
    def parameters(self) -> Array:
        return _flat(self.framed.array)

    def with_parameters(self, x: Array) -> Self:
        return type(self)(self.layout, self.padded(x))

    def padded(self, x: Array) -> Array:
        """A (P,) vector, such as a gradient, shaped like the padded cores."""
        return np.ascontiguousarray(x).view(self.layout.rule.dtype).reshape(self.layout.mask.shape)

    @property
    def normalization(self) -> tuple[float, Array]:
        return self._norm.log, _flat(self.layout.tied(self._norm.gradient))

    def precondition(self, vector: Array) -> Array:
        left, kraus, right = self._inverse_metric
        scaled = between(left, self.padded(vector), right)
        return _flat(scaled if kraus is None else kraus[:, None] @ self._by_kraus(scaled))

    def _by_parameters(self, by_cores: Array) -> Array:
        return _flat(self.layout.allowed(self.layout.turned(by_cores.reshape(self.layout.mask.shape), is_back=True)))

    def _with_framed(self, cores: Sequence[Array]) -> Self:
        return type(self)(self.layout, Stack.of(cores).array)

    @functools.cached_property
    def _stack(self) -> Stack:
        return Stack(self.layout.turned(self.framed.array).astype(complex, copy=False), self.ranks)

    @functools.cached_property
    def _norm(self) -> SquaredNorm:
        return SquaredNorm(self.framed.array)


class SymmetricMPS(SymmetricLPDO, MPS):
    """A pure state of definite charge."""

    name = "symmetric MPS"

    def _evaluate(self, batch: Batch, weights: Array | None) -> Evaluated:
        """Charges forbid some outcomes exactly. One such shot must not outweigh thousands of others."""
        if not batch.has_amplitudes:
            return super()._evaluate(batch, weights)
        log_floor = batch.log_mixed + (self._norm.log + _LOG_FLOOR)
        layout, found = self.layout, None
        if layout.rule.dtype is float:
            ket = Blocks(self.framed.array, layout.pattern, self.symmetry.frame(self.local_dim))
            found = batch.on_blocks(ket, weights, log_floor)
        if found is None:
            logs, gradient = chained(batch.on_train(self._stack, weights, log_floor), self._by_parameters)
        else:
            logs, gradient = chained(found, lambda by_cores: _flat(layout.tied(by_cores)))
        return Evaluated(np.logaddexp(logs, log_floor), gradient)


def symmetric_chain(symmetry: Symmetry, local_dim: int, charged: Charged) -> SymmetricLPDO:
    """From (left, level * kraus, right) cores in the symmetry's frame."""
    kraus_dim = charged.cores[0].shape[1] // local_dim
    layout = Layout.of(symmetry, local_dim, kraus_dim, charged.bonds)
    return (SymmetricMPS if kraus_dim == 1 else SymmetricLPDO)(layout, Stack.of(charged.cores).array)


def symmetric_core(model: Model) -> SymmetricLPDO:
    """The chain inside the noise of a structured model."""
    assert isinstance(model.noiseless, SymmetricLPDO)
    return model.noiseless


def framed_cores(model: Model, symmetry: Symmetry) -> list[Array]:
    """The (left, level * kraus, right) cores of any chain's purification, in the frame of a symmetry."""
    back, d = dagger(symmetry.frame(model.local_dim)), model.local_dim
    cores = model.purification or ()
    return [(back @ core.reshape(len(core), d, -1)).reshape(len(core), -1, core.shape[3]) for core in cores]


def projected(model: Model, symmetry: Symmetry, total: int | None = None) -> tuple[SymmetricLPDO | None, float]:
    """The part of a chain's core that has a symmetry and this `Symmetry.total`, or the heaviest; and its weight."""
    rule, bond = symmetry.rule(model.local_dim, model.sizes["kraus_dim"]), model.bond
    # Every charge that is reached needs the whole bond, and so do the real and the imaginary part.
    most = [1, *[8 * bond + 8] * (model.n_sites - 1), 1]
    charged, share = project(framed_cores(model, symmetry), rule, most, _FAINT, total=total)
    if share < _FAINT:
        return None, 0.0
    return symmetric_chain(symmetry, model.local_dim, project(charged.cores, rule, most, _FAINT)[0]), share


def _flat(padded: Array) -> Array:
    return np.ascontiguousarray(padded).reshape(-1).view(float)
