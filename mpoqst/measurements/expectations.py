"""Expectation values of basis strings."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, distinct_rows, frozen
from mpoqst._support.errors import InputError
from mpoqst.measurements.base import Table
from mpoqst.measurements.counts import MAX_COUNT
from mpoqst.operators import gell_mann
from mpoqst.operators.basis import PAULI_LETTERS, as_indices, local_dimension

# Mitigated values may pass the largest eigenvalue, but not by this factor.
_SLACK = 2.0
_LONGEST_NAME = 12


class ExpectationData(Table):
    """Measured expectation values of m strings of local basis operators.

        value = tr(rho G[s_1] x ... x G[s_n])

    G is the basis `gell_mann`, which for qubits is I, X, Y, Z, so the identity has the value 1. Values with neither
    `shots` nor `errors` are taken as exact.

    Args:
        indices: m Pauli strings such as "XIZ", or (m, n) indices s from 0 to d^2 - 1. Site 0 is leftmost.
        values: (m,) real values.
        local_dim: The number d of levels of each site.
        shots: The shots behind each value: one number, or (m,).
        errors: Standard errors in place of `shots`: one number, or (m,). The attribute `shots` then holds the weights
            1 / errors^2.

    Raises:
        InputError: If both `shots` and `errors` are given, or a value is over twice the largest eigenvalue of its
            string.

    Example:
        >>> data = mq.ExpectationData(["XX", "YY", "ZI"], [0.96, -0.94, 0.02], shots=1000)
        >>> data
        ExpectationData(n_sites=2, local_dim=2, 3 values, with shot noise)
        >>> data.indices.tolist()
        [[1, 1], [2, 2], [3, 0]]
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
        """Wrap arrays that are known to be valid, with no checks. Noise may carry a value beyond any eigenvalue.

        Args:
            indices: (m, n) basis indices.
            values: (m,) values.
            local_dim: The number of levels of each site.
            shots: (m,) shots, or None for exact values.
            has_errors: Whether `shots` holds the weights 1 / errors^2.

        Returns:
            The data.

        Example:
            >>> mq.ExpectationData.unchecked(np.array([[3, 3]]), np.array([2.5]), 2, None).values
            array([2.5])
        """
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
    def is_binomial(self) -> bool:
        """Whether each value can be the mean of so many `shots` of +1 and -1. Other noise is taken as Gaussian."""
        is_counted = self.shots is not None and not self._has_errors
        return is_counted and self.local_dim == 2 and bool(np.abs(self.values).max() <= 1 + 1e-9)

    @property
    def n_sites(self) -> int:  # type: ignore[override]
        """The number n of sites."""
        return self.indices.shape[1]

    @property
    def variances(self) -> Array:
        """The shot noise 1 / shots of each value, (m,), as it is near zero. The identity and exact values have none."""
        return np.zeros(len(self)) if self.shots is None else self.indices.any(axis=1) / self.shots

    def __len__(self) -> int:
        return len(self.values)

    _n_rows = property(__len__)

    def rows(self, which: Array | slice) -> "ExpectationData":
        """Keep some of the values.

        Args:
            which: A slice, an array of row numbers, or an (m,) boolean mask.

        Returns:
            The data of those rows.

        Example:
            >>> data = mq.ExpectationData(["XX", "YY", "ZI"], [0.96, -0.94, 0.02])
            >>> data.rows(abs(data.values) > 0.5).values
            array([ 0.96, -0.94])
        """
        values = checks.rows_of(self.values, which)
        shots = None if self.shots is None else self.shots[which]
        return self._with(self.indices[which], values, shots, self.taken[which])

    def share(self, rank: int, size: int) -> "ExpectationData":
        """One of several disjoint parts, for one MPI rank.

        Args:
            rank: Which part, from 0 to size - 1.
            size: The number of parts, at most the number of values.

        Returns:
            The values at rank, rank + size, and so on.

        Example:
            >>> mq.ExpectationData(["X", "Y", "Z"], [0.1, 0.2, 0.3]).share(0, 2).values
            array([0.1, 0.3])
        """
        checks.integer("rank", rank, 0, checks.integer("the number of ranks, for this data,", size, 1, len(self)) - 1)
        return self.rows(np.arange(rank, len(self), size))

    def select(self, sites: Iterable[int]) -> "ExpectationData":
        """Keep the strings that act on some sites alone, which gives the data of their reduced state.

        Args:
            sites: Distinct sites, in the order that the result should have them.

        Returns:
            The strings that are the identity everywhere else, cut down to those sites.

        Raises:
            InputError: If there is no such string.

        Example:
            >>> part = mq.ExpectationData(["XIZ", "XYZ"], [0.5, 0.1]).select([2, 0])
            >>> part.indices.tolist(), part.values
            ([[3, 1]], array([0.5]))
        """
        chosen = checks.site_list(sites, self.n_sites)
        inside = np.count_nonzero(np.delete(self.indices, chosen, axis=1), axis=1) == 0
        if not inside.any():
            raise InputError(f"no string acts on the sites {chosen} alone")
        kept = self.rows(inside)
        return self._with(kept.indices[:, chosen], kept.values, kept.shots, kept._taken)

    def merge(self, *others: "ExpectationData") -> "ExpectationData":
        """Join these values and others of the same system. Repeated strings stay apart; see `averaged`.

        Args:
            *others: More `ExpectationData`.

        Returns:
            All the values, in the order given.

        Raises:
            InputError: If they differ in size, or some are exact and others are not.

        Example:
            >>> mq.ExpectationData(["X"], [0.6]).merge(mq.ExpectationData(["Z"], [0.8])).values
            array([0.6, 0.8])
        """
        parts = self._parts(others, ExpectationData)
        shots = [part.shots for part in parts if part.shots is not None]
        indices, values = map(np.concatenate, zip(*((part.indices, part.values) for part in parts)))
        has_errors = any(part._has_errors for part in parts)
        merged = self.unchecked(indices, values, self.local_dim, np.concatenate(shots) if shots else None, has_errors)
        return merged._taken_in_turn(parts)

    def averaged(self) -> "ExpectationData":
        """Average the values of each string, weighted by their shots, which add up.

        Returns:
            Data with each string once.

        Example:
            >>> mean = mq.ExpectationData(["Z", "Z"], [0.2, 0.6], shots=[300, 100]).averaged()
            >>> mean.values, mean.shots
            (array([0.3]), array([400.]))
        """
        first, group = distinct_rows(self.indices)
        weights = np.ones(len(self)) if self.shots is None else self.shots
        totals = np.bincount(group, weights)
        means = np.bincount(group, weights * self.values) / totals
        return self._with(self.indices[first], means, None if self.shots is None else totals, self._earliest(group))

    def split(self, fraction: float, rng: np.random.Generator) -> tuple["ExpectationData", "ExpectationData"]:
        """Hold out some of the values at random.

        Args:
            fraction: The share to hold out, between 0 and 1.
            rng: A NumPy generator.

        Returns:
            The rest, and the part that is held out.

        Example:
            >>> data = mq.ExpectationData(["XX", "YY", "ZZ", "ZI"], [1, -1, 1, 0])
            >>> [len(part) for part in data.split(0.25, np.random.default_rng(0))]
            [3, 1]
        """
        fraction, rng = checks.number("fraction", fraction, 0, 1), checks.random_source(rng)
        held = rng.permutation(len(self)) < fraction * len(self)
        return self.rows(~held), self.rows(held)

    def resample(self, rng: np.random.Generator) -> "ExpectationData":
        """Draw a bootstrap copy.

        Args:
            rng: A NumPy generator.

        Returns:
            The same strings, with their noise drawn anew around these values. Exact values have none, so as many rows
            are drawn from them with replacement.

        Example:
            >>> len(mq.ExpectationData(["X", "Y", "Z"], [0.1, 0.2, 0.3]).resample(np.random.default_rng(0)))
            3
        """
        rng = checks.generator(rng)
        if self.shots is None:
            return self.rows(rng.integers(len(self), size=len(self)))
        if self.is_binomial:
            shots = np.rint(self.shots).clip(1, MAX_COUNT).astype(np.int64)
            values = 2 * rng.binomial(shots, (1 + self.values.clip(-1, 1)) / 2) / shots - 1
        else:
            values = self.values + np.sqrt(self.variances) * rng.standard_normal(len(self))
        return self._with(self.indices, values, self.shots, self._taken)

    def _with(self, indices: Array, values: Array, shots: Array | None, taken: Array | None) -> "ExpectationData":
        """Other rows of the same experiment."""
        data = self.as_share(self.unchecked(indices, values, self.local_dim, shots, self._has_errors))
        data._taken = taken
        return data

    @property
    def _kind(self) -> tuple[object, ...]:
        return *super()._kind, self.shots is None

    @property
    def _has_likelihood(self) -> bool:
        return self.shots is not None

    @property
    def _contents(self) -> list[Array]:
        return [self.indices, self.values, self.variances]

    @property
    def _amount(self) -> str:
        return f"{len(self):,} expectation values"

    def _first_rows(self, count: int) -> dict[str, list[str]]:
        names = [string_name(range(self.n_sites), row, self.local_dim) for row in self.indices[:count].tolist()]
        return {"string": names, "value": [f"{value:.4f}" for value in self.values[:count]]}

    def __repr__(self) -> str:
        noise = "exact" if self.shots is None else "with errors" if self._has_errors else "with shot noise"
        return f"ExpectationData(n_sites={self.n_sites}, local_dim={self.local_dim}, {len(self)} values, {noise})"


def string_name(sites: Any, letters: Any, local_dim: int) -> str:
    """Such as 'X3 Z4' or, for qudits, 'G8(3) G1(4)'."""
    names = [f"{PAULI_LETTERS[s]}{k}" if local_dim == 2 else f"G{s}({k})" for k, s in zip(sites, letters) if s]
    return " ".join(names[:_LONGEST_NAME] + ["..."] * (len(names) > _LONGEST_NAME)) or "identity"


def _positive(name: str, value: Any, length: int) -> Array:
    array = checks.real_array(name, value, (0, 1))
    if array.shape not in ((), (length,)):
        raise InputError(f"{name} has {len(array)} entries for {length} values")
    if array.min() <= 0:
        raise InputError(f"{name} must be positive, got {array.min():g}")
    return np.broadcast_to(array, (length,))


def largest_eigenvalues(indices: Array, local_dim: int) -> Array:
    """The largest size, (m,), that the value of each of (m, n) strings can have."""
    log_norms = np.log(np.abs(np.linalg.eigvalsh(gell_mann(local_dim))).max(axis=1))
    return np.exp(log_norms[indices].sum(axis=1).clip(max=100))


def checked_values(name: str, values: Any, indices: Array, local_dim: int) -> Array:
    """(m,) finite real numbers that can be the expectation values of (m, n) indices."""
    array = checks.real_array(name, values, 1)
    if len(array) != len(indices):
        raise InputError(f"{name} has {len(array)} entries for {len(indices)} strings")
    large = np.flatnonzero(np.abs(array) > _SLACK)
    impossible = large[np.abs(array[large]) > _SLACK * largest_eigenvalues(indices[large], local_dim)]
    if len(impossible):
        raise InputError(
            f"{name} entry {impossible[0]} is {array[impossible[0]]:g}, far beyond the largest eigenvalue of its "
            "string; give plain expectation values tr(G rho), so that the identity has the value 1"
        )
    return array
