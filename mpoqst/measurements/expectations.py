"""Expectation values of basis strings."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, distinct_rows, frozen
from mpoqst._support.errors import InputError
from mpoqst.measurements.distributed import Distributed
from mpoqst.operators import gell_mann
from mpoqst.operators.basis import as_indices, local_dimension

# Mitigated values may pass the largest eigenvalue, but not by this factor.
_SLACK = 2.0


class ExpectationData(Distributed):
    """m values tr(G_s rho), for (m, n) basis indices or m Pauli strings.

    `shots` is the number of shots behind every value, or (m,) numbers, or None if they are exact. Standard
    `errors`, one number or (m,), may stand in for them; `shots` then holds the weights 1 / errors^2.
    """

    def __init__(self, indices: Any, values: Any, local_dim: int = 2, shots: Any = None, *, errors: Any = None) -> None:
        self.local_dim = local_dimension(local_dim)
        self.indices = frozen(as_indices("indices", indices, local_dim))
        self.values = frozen(checked_values("values", values, self.indices, local_dim))
        if shots is not None and errors is not None:
            raise InputError("give shots or errors, not both; errors are the better weights where both are known")
        self._has_errors = errors is not None
        self.shots: Array | None = None if shots is None else _positive("shots", shots, len(self))
        if errors is not None:
            self.shots = frozen(_positive("errors", errors, len(self)).clip(1e-100, 1e100) ** -2)

    @classmethod
    def unchecked(
        cls, indices: Array, values: Array, local_dim: int, shots: Array | None, has_errors: bool = False
    ) -> "ExpectationData":
        """From arrays of the engine's own making, whose noise may carry a value beyond any eigenvalue."""
        data = cls.__new__(cls)
        data.indices, data.values, data.local_dim, data.shots = (frozen(indices), frozen(values), local_dim, shots)
        data._has_errors = has_errors
        return data

    @property
    def errors(self) -> Array | None:
        """The standard errors, (m,), if they were given."""
        return self.shots**-0.5 if self._has_errors and self.shots is not None else None

    @property
    def trials(self) -> Array | None:
        """The number of shots of a Pauli string that would leave each value as uncertain as it is, (m,).

        N shots give the variance (1 - value^2) / N. Near +-1 the error itself bounds how close the truth can be.
        """
        if (errors := self.errors) is None:
            return self.shots
        return np.maximum(1 - self.values**2, errors.clip(max=1)) / errors**2

    @property
    def n_sites(self) -> int:
        return self.indices.shape[1]

    @property
    def variances(self) -> Array:
        """The shot noise of each value, (m,), as it is for a value near zero."""
        return np.zeros(len(self)) if self.shots is None else self.indices.any(axis=1) / self.shots

    def __len__(self) -> int:
        return len(self.values)

    def rows(self, which: Array | slice) -> "ExpectationData":
        """Some of the values."""
        values = checks.rows_of(self.values, which)
        shots = None if self.shots is None else self.shots[which]
        return self.as_share(self.unchecked(self.indices[which], values, self.local_dim, shots, self._has_errors))

    def share(self, rank: int, size: int) -> "ExpectationData":
        """One of `size` disjoint parts, for one MPI rank."""
        checks.integer("rank", rank, 0, checks.integer("the number of ranks, for this data,", size, 1, len(self)) - 1)
        return self.rows(np.arange(rank, len(self), size))

    def select(self, sites: Iterable[int]) -> "ExpectationData":
        """The strings that act on these sites alone, with the sites in the order given."""
        chosen = checks.site_list(sites, self.n_sites)
        inside = np.count_nonzero(np.delete(self.indices, chosen, axis=1), axis=1) == 0
        if not inside.any():
            raise InputError(f"no string acts on the sites {chosen} alone")
        kept = self.rows(inside)
        return self.as_share(
            self.unchecked(kept.indices[:, chosen], kept.values, self.local_dim, kept.shots, self._has_errors)
        )

    def merge(self, *others: "ExpectationData") -> "ExpectationData":
        """These values and others of the same system."""
        parts = [self, *others]
        for other in others:
            if not isinstance(other, ExpectationData) or other._kind != self._kind:
                raise InputError(f"cannot merge {self!r} with {other!r:.100}: they differ in kind or in size")
        shots = [part.shots for part in parts if part.shots is not None]
        indices, values = map(np.concatenate, zip(*((part.indices, part.values) for part in parts)))
        has_errors = any(part._has_errors for part in parts)
        return self.unchecked(indices, values, self.local_dim, np.concatenate(shots) if shots else None, has_errors)

    def averaged(self) -> "ExpectationData":
        """Each string once, with the mean of its values weighted by their shots."""
        first, group = distinct_rows(self.indices)
        weights = np.ones(len(self)) if self.shots is None else self.shots
        totals = np.bincount(group, weights)
        means = np.bincount(group, weights * self.values) / totals
        shots = None if self.shots is None else totals
        return self.unchecked(self.indices[first], means, self.local_dim, shots, self._has_errors)

    def split(self, fraction: float, rng: np.random.Generator) -> tuple["ExpectationData", "ExpectationData"]:
        """The rest, and about this fraction of the values."""
        fraction, rng = checks.number("fraction", fraction, 0, 1), checks.random_source(rng)
        held = rng.permutation(len(self)) < fraction * len(self)
        return self.rows(~held), self.rows(held)

    def resample(self, rng: np.random.Generator) -> "ExpectationData":
        """A bootstrap copy, with the strings drawn with replacement."""
        return self.rows(checks.generator(rng).integers(len(self), size=len(self)))

    @property
    def _kind(self) -> tuple[int, int, bool]:
        return self.n_sites, self.local_dim, self.shots is None

    def __repr__(self) -> str:
        noise = "exact" if self.shots is None else "with errors" if self._has_errors else "with shot noise"
        return f"ExpectationData(n_sites={self.n_sites}, local_dim={self.local_dim}, {len(self)} values, {noise})"


def _positive(name: str, value: Any, length: int) -> Array:
    array = checks.real_array(name, value, (0, 1))
    if array.shape not in ((), (length,)):
        raise InputError(f"{name} has {len(array)} entries for {length} values")
    if array.min() <= 0:
        raise InputError(f"{name} must be positive, got {array.min():g}")
    return np.broadcast_to(array, (length,))


def checked_values(name: str, values: Any, indices: Array, local_dim: int) -> Array:
    """(m,) finite real numbers that can be the expectation values of (m, n) indices."""
    array = checks.real_array(name, values, 1)
    if len(array) != len(indices):
        raise InputError(f"{name} has {len(array)} entries for {len(indices)} strings")
    log_norms = np.log(np.abs(np.linalg.eigvalsh(gell_mann(local_dim))).max(axis=1))
    large = np.flatnonzero(np.abs(array) > _SLACK)
    impossible = large[np.log(np.abs(array[large]) / _SLACK) > log_norms[indices[large]].sum(axis=1)]
    if len(impossible):
        raise InputError(
            f"{name} entry {impossible[0]} is {array[impossible[0]]:g}, far beyond the largest eigenvalue of its "
            "string; give plain expectation values tr(G rho), so that the identity has the value 1"
        )
    return array
