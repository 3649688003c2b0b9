"""Chains whose indices carry charges, so that their cores are block sparse.

::

    a --[ A ]-- b        A[a, s, b] may be nonzero only if charge(a) + charge(s) = charge(b).
          |s

A bond's charge is thus the sum of all to its left, and the last one is the total. Cores stay dense arrays.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst.tt import cores as chain

# A direction with less of a state's weight is rounding error.
_NO_WEIGHT = 1e-13


class Rule(NamedTuple):
    """What the cores of a chain obey."""

    charges: Array
    """(mode,) integers."""
    modulus: int
    """Charges add modulo this, or as they are if it is 0."""
    is_real: bool = False
    twins: Array | None = None
    """(mode,). If given, conjugation negates every charge and so exchanges each state with its twin. A real state then
    has complex cores, which equal their conjugates with every index replaced by its twin."""

    @property
    def dtype(self) -> type:
        return float if self.is_real and self.twins is None else complex

    def reduced(self, charges: Array) -> Array:
        return charges % self.modulus if self.modulus else charges

    def rows(self, left: Array) -> "Rule":
        """The same for the joint index (left, mode), given the (left,) charges of a bond."""
        charges = self.reduced(left[:, None] + self.charges).ravel()
        if self.twins is None:
            return self._replace(charges=charges)
        return self._replace(
            charges=charges, twins=(self.twins_of(left)[:, None] * len(self.twins) + self.twins).ravel()
        )

    def twins_of(self, charges: Array) -> Array:
        """On a bond, the j-th state of each charge is the twin of the j-th state of the opposite one."""
        twins = np.empty(len(charges), int)
        twins[np.argsort(charges, kind="stable")] = np.argsort(self.reduced(-charges), kind="stable")
        return twins


class Basis(NamedTuple):
    """Orthonormal columns, (rows, r), with their (r,) charges in rising order and their (r,) weights."""

    vectors: Array
    charges: Array
    weights: Array


def leading_basis(
    density: Array, rule: Rule, least: float = 0.0, per_row: float = 0.0, most: int | None = None
) -> Basis:
    """The heaviest eigenvectors of the part of a density matrix that obeys a rule, at most `most` of them.

    One is kept if its weight is above `least`, and above `per_row` for each row of its sector that no heavier one has
    used up. That is how the noise in the singular values of a matrix grows with its size.
    """
    if rule.is_real:
        density = density.real if rule.twins is None else (density + density[rule.twins][:, rule.twins].conj()) / 2
    sectors: dict[int, tuple[Array, Array]] = {}
    for charge in np.unique(rule.charges).tolist():
        opposite = int(rule.reduced(-charge))
        if rule.twins is not None and opposite in sectors:
            sectors[charge] = sectors[opposite][0], sectors[opposite][1][rule.twins].conj()
            continue
        inside = np.eye(len(density), dtype=density.dtype)[:, rule.charges == charge]
        if is_own_twin := rule.twins is not None and opposite == charge:
            inside = ((1 - 1j) * inside + (1 + 1j) * inside[rule.twins]) / 2  # in which the block is real
        block = dagger(inside) @ density @ inside
        values, turns = np.linalg.eigh(block.real if is_own_twin else block)
        sectors[charge] = values[::-1], inside @ turns[:, ::-1]
    weights, vectors = (np.concatenate(parts, axis=-1) for parts in zip(*sectors.values()))
    is_kept = [values > np.maximum(least, per_row * np.arange(len(values), 0, -1)) for values, _ in sectors.values()]
    kept = np.flatnonzero(np.concatenate([np.logical_and.accumulate(part) for part in is_kept]))
    if most is not None and len(kept) > most:
        order = np.argsort(-weights[kept], kind="stable")
        # Twins have one weight, and stay or go together.
        kept = np.sort(kept[order[:most]]) if rule.twins is None else kept[weights[kept] > weights[kept[order[most]]]]
    return Basis(vectors[:, kept], np.sort(rule.charges)[kept], weights[kept])


class Charged(NamedTuple):
    """(left, mode, right) cores, and the charges of their n + 1 bonds."""

    cores: list[Array]
    bonds: list[Array]


def project(
    cores: Sequence[Array],
    rule: Rule,
    most: Sequence[int],
    least: float = _NO_WEIGHT,
    per_row: float = 0.0,
    total: int | None = None,
) -> tuple[Charged, float]:
    """TT-SVD onto the chains that obey a rule: left-orthogonal cores, and the share of the squared norm that they hold.

    Each bond keeps the `leading_basis` within its entry of `most`, (n + 1,). The charge is `total`, or else the
    heaviest. The share is 0, and the chain unfinished, if nothing is left.
    """
    carry, share, result = np.ones((1, 1)), 1.0, Charged([], [np.zeros(1, int)])
    for k, core in enumerate(chain.right_orthogonalize(cores)[0], 1):
        rows, own = (carry @ core.reshape(len(core), -1)).reshape(-1, core.shape[2]), rule.rows(result.bonds[-1])
        if k == len(cores):
            is_allowed = np.ones(len(rows), bool) if total is None else own.charges == total
            rows = rows * (is_allowed & (own.twins is None or own.charges == own.reduced(-own.charges)))[:, None]
        density = rows @ dagger(rows)
        basis = leading_basis(density, own, least, per_row, most[k])
        if not len(basis.charges):  # the heaviest, with any twin
            basis = leading_basis(density, own, leading_basis(density, own).weights.max(initial=1e-300) * (1 - 1e-9))
        if not len(basis.charges):
            return result, 0.0
        kept = slice(1 if k == len(cores) else None)
        result.cores.append(basis.vectors[:, kept].reshape(len(carry), core.shape[1], -1))
        result.bonds.append(basis.charges[kept])
        carry = dagger(basis.vectors[:, kept]) @ rows
        share *= (weight := float(np.vdot(carry, carry).real))
        carry = carry / np.sqrt(weight)
    return result, share


def polar_sweep(cores: Sequence[Array]) -> list[Array]:
    """Left-orthogonal cores of unit norm. Unlike QR's, the polar factors keep every bond's charges and twins."""
    result, carry = [], np.ones((1, 1))
    for core in cores:
        u, values, vh = chain.svd((carry @ core.reshape(len(core), -1)).reshape(-1, core.shape[2]))
        result.append((u @ vh).reshape(core.shape))
        carry = (dagger(vh) * (values / values[0])) @ vh
    return result
