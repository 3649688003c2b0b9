"""Array aliases and small array helpers."""

from collections.abc import Iterator
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | None


def dagger(matrices: Array) -> Array:
    """Conjugate transpose of the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def frozen(array: Array) -> Array:
    """Mark an array read-only, so that validated data stays valid."""
    array.flags.writeable = False
    return array


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Independent complex normal entries of unit variance."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def haar_unitaries(shape: tuple[int, ...], size: int, rng: np.random.Generator) -> Array:
    """Haar-random unitaries, (*shape, size, size)."""
    rows = complex_normal(rng, (*shape, size, size))
    # Gram-Schmidt across the whole batch; a batched QR calls LAPACK once for each small matrix.
    for i in range(size):
        row = rows[..., i, :]
        for j in range(i):
            row -= np.sum(rows[..., j, :].conj() * row, axis=-1, keepdims=True) * rows[..., j, :]
        row /= np.linalg.norm(row, axis=-1, keepdims=True)
    return rows


def label_dtype(size: int) -> np.dtype[Any]:
    """The smallest unsigned type that holds 0 .. size - 1."""
    return np.min_scalar_type(max(size - 1, 0))


def all_words(n_letters: int, length: int) -> Array:
    """Every row of numbers below `n_letters`, (n_letters^length, length), with the first the most significant."""
    return np.arange(n_letters**length)[:, None] // n_letters ** np.arange(length)[::-1] % n_letters


def columns_of(rows: Array) -> Array:
    """The contiguous transpose of an (M, n) array, made in blocks that stay in cache."""
    columns = np.empty(rows.shape[::-1], rows.dtype)
    for part in _blocks(len(rows)):
        columns[:, part] = rows[part].T
    return columns


def _blocks(length: int) -> Iterator[slice]:
    return (slice(start, start + 4096) for start in range(0, length, 4096))


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Group the equal rows of an (M, n) array of small non-negative integers.

    Returns the index of one row of each group, (G,), in lexicographic order, and each row's group, (M,).
    """
    keys, n_keys, n_leading = np.zeros(len(rows), np.int64), 1, 0
    for column in chain.from_iterable(columns_of(rows[:, k : k + 16]) for k in range(0, min(rows.shape[1], 64), 16)):
        if (n_keys := n_keys * (base := int(column.max(initial=0)) + 1)) >= 2**63:
            break
        keys *= base
        keys += column.astype(np.int64, copy=False)
        n_leading += 1
    # Asked for the first rows too, NumPy would use its stable sort, which is three times as slow.
    distinct, group = np.unique(keys, return_inverse=True)
    np.minimum.at(first := np.full(len(distinct), len(rows)), group, np.arange(len(rows)))
    # Longer rows often differ early if they differ at all, and integers sort many times faster than strings.
    are_equal = (np.array_equal(rows.take(first[group[part]], 0), rows[part]) for part in _blocks(len(rows)))
    if rows.shape[1] > n_leading and len(first) < len(rows) and not all(are_equal):
        # Big-endian bytes compare in the order of the numbers they spell.
        packed = np.ascontiguousarray(rows, dtype=label_dtype(int(rows.max()) + 1).newbyteorder(">"))
        keys = packed.view(f"V{packed.shape[1] * packed.itemsize}").ravel()
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return first, group


def groups_of(*columns: Array) -> Array:
    """The number of each row's group, (M,), among rows that agree in all these (M,) or (M, k) columns."""
    return distinct_rows(np.column_stack(columns))[1]


def distinct_vectors(vectors: Array) -> tuple[Array, Array]:
    """`distinct_rows` for (M, ...) real entries, which count as equal up to rounding error."""
    keys = vectors.reshape(len(vectors), -1).round(12) + 0.0
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return first, group.ravel()


def project_to_simplex(values: Array) -> Array:
    """The probability vector nearest to `values`, (K,), in Euclidean distance."""
    descending = np.sort(values)[::-1]
    shifts = (np.cumsum(descending) - 1) / np.arange(1, len(values) + 1)
    return np.maximum(values - shifts[descending > shifts][-1], 0)
