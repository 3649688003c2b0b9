"""Operators on one site, from matrices or names, and their products with Jordan-Wigner strings.

A spin's levels run from m = S down to -S. A site of fermions has the levels empty, full; or empty, up, down; or empty,
up, down, full, where full is Cup+ Cdown+ on empty.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, dagger
from mpoqst._support.errors import InputError
from mpoqst.operators.basis import gell_mann
from mpoqst.operators.paulis import PAULI_LETTERS


class LocalOperator(NamedTuple):
    """A (d, d) matrix, and whether it is odd in fermion operators, so that it anticommutes with others that are."""

    matrix: Array
    is_odd: bool = False


def local_operator(name: str, value: Any, d: int) -> LocalOperator:
    """From a matrix, an index into `gell_mann`, or a name. Several names with spaces between them are multiplied."""
    if isinstance(value, str):
        known, words = _named(d), value.split()
        if not words or not known.keys() >= set(words):
            listed = ", ".join(word for word in known if not word.islower())
            raise InputError(f"{name} is {value!r:.80}, but sites of {d} levels know only {listed}; or pass a matrix")
        matrices, are_odd = zip(*(known[word] for word in words))
        return LocalOperator(functools.reduce(np.matmul, matrices), sum(are_odd) % 2 == 1)
    if isinstance(value, int | np.integer):
        return LocalOperator(gell_mann(d)[checks.integer(f"{name}, as an index,", value, 0, d * d - 1)])
    matrix = checks.numeric_array(name, value, 2)
    if matrix.shape != (d, d):
        raise InputError(f"{name} must have the shape {(d, d)}, since sites have {d} levels; got {matrix.shape}")
    return LocalOperator(matrix.astype(complex))


def site_matrices(factors: Iterable[tuple[int, LocalOperator]]) -> dict[int, Array]:
    """The matrix on each site of a product, given from left to right. An odd factor puts the parity on lower sites."""
    matrices: dict[int, Array] = {}
    for site, (matrix, is_odd) in factors:
        string = dict.fromkeys(range(site), fermion_parity(len(matrix))) if is_odd else {}
        for k, factor in (string | {site: matrix}).items():
            matrices[k] = matrices[k] @ factor if k in matrices else factor
    return matrices


def fermion_parity(d: int) -> Array:
    """(-1)^N on a site of fermions, (d, d)."""
    return np.diag([1.0, -1, -1, 1][:d])


def are_adjoint(first: Array, second: Array) -> bool:
    """Whether each matrix is the adjoint of the other, but for rounding error."""
    return bool(np.abs(first - dagger(second)).max() <= 1e-13 * np.abs(first).max())


@functools.cache
def _named(d: int) -> dict[str, LocalOperator]:
    m = (d - 1) / 2 - np.arange(d)
    up = np.diag(np.sqrt(m[0] * (m[0] + 1) - m[1:] * (m[1:] + 1)), k=1)
    even = {"I": np.eye(d), "S+": up, "S-": up.T, "Sx": (up + up.T) / 2, "Sy": (up - up.T) / 2j, "Sz": np.diag(m)}
    for axis in "xyz":
        values, vectors = np.linalg.eigh(even[f"S{axis}"])
        even[f"R{axis}"] = (vectors * np.exp(1j * np.pi * values)) @ dagger(vectors)
    if d == 2:
        even |= dict(zip(PAULI_LETTERS + PAULI_LETTERS.lower(), [*gell_mann(2)] * 2))
    lowering = {"": np.eye(2, k=1)} if d == 2 else {}
    if d in (3, 4):
        lowering = {"up": np.diag([1.0, 0, 1], k=1)[:d, :d], "down": np.diag([1.0, -1], k=2)[:d, :d]}
    named = {word: LocalOperator(matrix) for word, matrix in even.items()}
    for spin, c in lowering.items():
        named[f"C{spin}"], named[f"C{spin}+"] = LocalOperator(c, True), LocalOperator(c.T, True)
        named[f"N{spin}"] = LocalOperator(c.T @ c)
    return named
