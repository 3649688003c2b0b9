"""What a state may be known to obey: real amplitudes, and a parity or a total spin along an axis.

The levels of a site are those of a spin S, from m = S down to -S. In its frame, the eigenbasis of the spin along the
axis, a level has the charge 2 m. U(1) conserves their sum, and Z2 conserves it modulo 4.
"""

import functools
from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.operators.local import local_operator
from mpoqst.tt.sectors import Rule, leading_basis

GROUPS, AXES = (None, "Z2", "U1"), ("x", "y", "z")
_MODULI = {None: 1, "Z2": 4, "U1": 0}


class Symmetry(NamedTuple):
    """Whether the state is real in the computational basis, and its group of rotations about an axis."""

    real: bool = False
    group: str | None = None
    axis: str = "z"

    @property
    def words(self) -> list[str]:
        return ["real"] * self.real + [f"{self.group} about {self.axis}"] * bool(self.group)

    @property
    def has_twins(self) -> bool:
        """S_y is imaginary, so conjugation negates its charges."""
        return self.real and self.group is not None and self.axis == "y"

    def frame(self, d: int) -> Array:
        """A (d, d) unitary whose columns have definite charges."""
        return _levels(self, d)[0]

    def rule(self, d: int, kraus_dim: int = 1) -> Rule:
        """For the joint index (level, Kraus). A Kraus index has the levels' opposite charges, as often as it can."""
        levels = _levels(self, d)[1]
        if kraus_dim == 1:
            return levels
        kraus = levels.reduced(np.resize(-levels.charges, kraus_dim))
        twins = None if levels.twins is None else (levels.twins[:, None] * kraus_dim + levels.twins_of(kraus)).ravel()
        return levels._replace(charges=levels.reduced(levels.charges[:, None] + kraus).ravel(), twins=twins)

    def total(self, charge: float, n_sites: int, d: int) -> int:
        """The sum of the levels' charges in a state of this total spin or, for Z2, this parity."""
        return round(2 * charge) if self.group == "U1" else round(n_sites * (d - 1) + charge - 1) % 4

    def charge(self, total: int, n_sites: int, d: int) -> float:
        """The inverse of `total`."""
        return total / 2 if self.group == "U1" else 1 - (n_sites * (d - 1) - total) % 4


NO_SYMMETRY = Symmetry()


@functools.cache
def _levels(symmetry: Symmetry, d: int) -> tuple[Array, Rule]:
    rule = Rule(np.arange(d - 1, -d, -2), _MODULI[symmetry.group], symmetry.real)
    rule = rule._replace(charges=rule.reduced(rule.charges))
    if symmetry.group is None or symmetry.axis == "z":
        return np.eye(d), rule
    spin = local_operator("axis", f"S{symmetry.axis}", d).matrix
    frame = np.linalg.eigh(spin if symmetry.axis == "y" else spin.real)[1][:, ::-1]
    if not symmetry.has_twins:
        return frame, rule
    frame = frame * np.exp(-1j * np.angle(frame[:1]))  # the columns of m and -m are then conjugates
    basis = leading_basis(np.eye(d, dtype=complex), rule._replace(twins=np.arange(d)[::-1]))
    return frame @ basis.vectors, rule._replace(charges=basis.charges, twins=rule.twins_of(basis.charges))
