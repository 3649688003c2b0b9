"""What a user has told of a chain: its symmetry, its charge, its unit cell and its bonds."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_RANK
from mpoqst.families.base import Problem
from mpoqst.families.bonds import MOST_INFORMATION, pruned
from mpoqst.models import MPS, Model
from mpoqst.models.symmetric import SymmetricLPDO, projected
from mpoqst.models.symmetry import AXES, NO_SYMMETRY, Symmetry
from mpoqst.policy import POLICY
from mpoqst.tt import cores as chain

# The lighter parity is tried too if it has this much of a start's weight.
_RIVAL_SHARE = 0.1


@dataclass(frozen=True)
class Structure:
    """A `bond_dim` is one size, or those of all n - 1 bonds."""

    symmetry: Symmetry = NO_SYMMETRY
    charge: float | None = None
    bond_dim: int | tuple[int, ...] | None = None
    unit_cell: int | None = None

    @classmethod
    def checked(
        cls, real: Any, group: Any, axis: Any, bond_dim: Any, charge: Any = None, unit_cell: Any = None
    ) -> "Structure":
        """From the arguments of a family."""
        if group is not None:
            group = checks.choice("symmetry", group.upper() if isinstance(group, str) else group, ("Z2", "U1"))
        axis = checks.choice("axis", axis.lower() if isinstance(axis, str) else axis, AXES)
        symmetry = Symmetry(checks.switch("real", real), group, axis if group else "z")
        if charge is not None:
            charge = checks.number("charge", charge)
            if group is None:
                raise InputError("a charge needs a symmetry: give symmetry='U1' or 'Z2' too")
            if group == "Z2" and abs(charge) != 1:
                raise InputError(f"the charge of Z2 is the parity, 1 or -1; got {charge:g}")
        if checks.is_collection(bond_dim):
            bond_dim = tuple(checks.integer("each bond_dim", size, 1, MAX_RANK) for size in bond_dim)
        elif bond_dim is not None:
            bond_dim = checks.integer("bond_dim", bond_dim, 1, MAX_RANK)
        if unit_cell is not None:
            unit_cell = checks.integer("unit_cell", unit_cell)
            if isinstance(bond_dim, tuple):
                raise InputError("with a unit_cell, bond_dim is one number")
            if symmetry.has_twins:
                raise InputError("a unit_cell cannot be both real and symmetric about y; leave out real=True")
        return cls(symmetry, charge, bond_dim, unit_cell)

    @property
    def is_plain(self) -> bool:
        """Whether a free chain of one bond is all that it asks for."""
        return not (self.symmetry.words or self.unit_cell or isinstance(self.bond_dim, tuple))

    @property
    def largest_bond(self) -> int | None:
        return max(self.bond_dim, default=1) if isinstance(self.bond_dim, tuple) else self.bond_dim

    def require_fitting(self, data: Any) -> None:
        """Refuse data that no such chain can describe."""
        n, d = data.n_sites, data.local_dim
        if data._is_channel and not self.is_plain:
            raise InputError("real, symmetry, unit_cell and a list of bonds are for states, and this is a channel")
        if isinstance(self.bond_dim, tuple) and len(self._inner(n)) != n - 1:
            raise InputError(f"{n} sites have {n - 1} bonds, but bond_dim lists {len(self.bond_dim)}")
        if self.unit_cell and n < 2 * self.unit_cell + 2:
            raise InputError(f"a unit_cell of {self.unit_cell} needs at least {2 * self.unit_cell + 2} sites, got {n}")
        spin, charge = n * (d - 1) / 2, self.charge if self.symmetry.group == "U1" else None
        if charge is not None and ((spin - charge) % 1 or abs(charge) > spin):
            raise InputError(
                f"the charge of U1 is the total spin along the axis, which goes from {-spin:g} to {spin:g} in steps of "
                f"1 on these sites; got {self.charge:g}"
            )

    def require_pure_member(self, data: Any) -> None:
        """Conjugation negates the spin along y."""
        is_half_integer = data.n_sites * (data.local_dim - 1) % 2
        if self.symmetry.has_twins and (is_half_integer or (self.symmetry.group == "U1" and self.charge)):
            raise InputError("no real state of these sites has this charge about y; leave out real=True")

    def limits(self, problem: Problem, kraus_dim: int = 1) -> tuple[int, ...]:
        """The largest size of each of the n + 1 bonds."""
        n, outcomes, limits = problem.n_sites, problem.outcomes, problem.limits
        is_dear = kraus_dim > 1 or outcomes.total(not (outcomes.has_amplitudes or outcomes.has_few_settings))
        most = self.bond_dim or (limits.max_mixed_bond_dim if is_dear else limits.max_bond_dim)
        sizes = most if isinstance(most, int) else (1, *self._inner(n), 1)
        return chain.feasible_ranks(n, problem.local_dim * kraus_dim, sizes)

    def parts_of(self, free: Model, problem: Problem, least_share: float = 0.0) -> Iterator[SymmetricLPDO]:
        """The projections of a chain's core on the sectors that are worth a fit, without what looks like noise."""
        n, d, symmetry = problem.n_sites, problem.local_dim, self.symmetry
        total = None if self.charge is None else symmetry.total(self.charge, n, d)
        parts = [projected(free, symmetry, total)]
        if (first := parts[0][0]) is None:
            parts = [projected(_spin_coherent(self, n, d), symmetry, total)]
        elif symmetry.group == "Z2" and total is None and first.charge and parts[0][1] < 1 - _RIVAL_SHARE:
            other = projected(free, symmetry, symmetry.total(-first.charge, n, d))
            parts += [other] * (other[1] > _RIVAL_SHARE)
        n_shots = min(problem.outcomes.n_shots, POLICY.warm_up_shots)
        for part, _ in parts if parts[0][1] >= least_share else ():
            assert part is not None
            yield pruned(part, MOST_INFORMATION * n_shots, self.limits(problem, part.kraus_dim))

    def _inner(self, n_sites: int) -> Sequence[int]:
        sizes = self.bond_dim
        assert isinstance(sizes, tuple)
        return sizes[1:-1] if len(sizes) == n_sites + 1 and sizes[0] == sizes[-1] == 1 else sizes


def _spin_coherent(structure: Structure, n_sites: int, d: int) -> Model:
    """A product state with weight in the given sector, for a start that has none."""
    is_spin = structure.symmetry.group == "U1" and structure.charge is not None
    up = 0.5 + (structure.charge or 0) / (n_sites * (d - 1)) * is_spin
    levels = np.sqrt([math.comb(d - 1, k) * up ** (d - 1 - k) * (1 - up) ** k for k in range(d)])
    return MPS.from_ket([(structure.symmetry.frame(d) @ levels)[None, :, None]] * n_sites)
