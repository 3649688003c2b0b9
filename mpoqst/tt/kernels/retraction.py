"""The compiled TT-SVD retraction.

At small ranks a LAPACK call costs more than its arithmetic, so the two factorizations are written out here.
Both work on rows, which are contiguous.
"""

import math

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.jit import kernel


@kernel
def _dot(a: Array, i: int, b: Array, j: int) -> float:
    total = 0.0
    for c in range(a.shape[1]):
        total += a[i, c] * b[j, c]
    return total


@kernel
def _orthonormalize(rows: Array) -> Array:
    """Factor rows = lower @ orthonormal rows, in place, by repeated Gram-Schmidt; return `lower`.

    A row that adds nothing is replaced by a new direction, or by zeros when none is left.
    """
    count, length = rows.shape
    lower = np.zeros((count, count))
    found = 0
    for i in range(count):
        size = _reduce(rows, i, lower[i]) if found < length else _reduce(rows, i, lower[i]) * 0.0
        lower[i, i] = size
        if size == 0 and found < length:
            emptiest, least = 0, np.inf
            for c in range(length):
                taken = 0.0
                for j in range(i):
                    taken += rows[j, c] ** 2
                if taken < least:
                    emptiest, least = c, taken
            rows[i] = 0.0
            rows[i, emptiest] = 1.0
            size = _reduce(rows, i, np.zeros(count))
        found += size != 0
        for c in range(length):
            rows[i, c] = rows[i, c] / size if size != 0 else 0.0
    return lower


@kernel
def _reduce(rows: Array, i: int, coefficients: Array) -> float:
    """Remove from row i its parts along the rows before it; return the norm left, or 0 if that is noise."""
    before = _dot(rows, i, rows, i)
    for _ in range(3):
        for j in range(i):
            overlap = _dot(rows, i, rows, j)
            coefficients[j] += overlap
            for c in range(rows.shape[1]):
                rows[i, c] -= overlap * rows[j, c]
        after = _dot(rows, i, rows, i)
        if not after < 0.25 * before:
            return 0.0 if after < 1e-280 else math.sqrt(after)
        before = after
    return 0.0


@kernel
def _leading_rows(rows: Array, count: int) -> Array:
    """The `count` leading right singular vectors of `rows`, by one-sided Jacobi rotations."""
    work = rows.copy()
    n_rows, length = work.shape
    sizes = np.empty(n_rows)
    for _ in range(40):
        for i in range(n_rows):
            sizes[i] = _dot(work, i, work, i)
        order = np.argsort(-sizes)
        negligible, worst = 1e-32 * sizes[order[0]], 0.0
        # Only the kept rows must be orthogonal to the others, but the others converge faster when sorted too.
        for place, i in enumerate(order):
            for j in order[place + 1 :]:
                overlap = _dot(work, i, work, j)
                larger = max(sizes[i], sizes[j])
                if larger <= negligible or overlap**2 <= 1e-28 * larger * larger:
                    continue
                if place < count:
                    worst = max(worst, abs(overlap) / larger)
                gap = (sizes[i] - sizes[j]) / 2
                tangent = overlap / (gap + math.copysign(math.sqrt(gap * gap + overlap * overlap), gap))
                cosine = 1 / math.sqrt(1 + tangent * tangent)
                for c in range(length):
                    a, b = work[i, c], work[j, c]
                    work[i, c], work[j, c] = cosine * (a + tangent * b), cosine * (b - tangent * a)
                sizes[i] += tangent * overlap
                sizes[j] -= tangent * overlap
        if not worst > 1e-9:  # convergence is quadratic, so this sweep has finished the job
            break
    leading = np.empty((count, length))
    for place, i in enumerate(np.argsort(-sizes)[:count]):
        for c in range(length):
            leading[place, c] = work[i, c]
    _orthonormalize(leading)
    return leading


@kernel
def _times_right(core: Array, n_left: int, n_right: int, factor: Array) -> Array:
    """core[:n_left, :, :n_right] @ factor, as (n_left, mode * columns)."""
    mode, columns = core.shape[1], factor.shape[1]
    rows = np.zeros((n_left, mode * columns))
    for a in range(n_left):
        for s in range(mode):
            for b in range(n_right):
                entry = core[a, s, b]
                if entry != 0:
                    for c in range(columns):
                        rows[a, s * columns + c] += entry * factor[b, c]
    return rows


@kernel
def right_orthogonal(cores: Array, ranks: Array) -> tuple[Array, float]:
    """A stack with every core right-orthogonal and unit norm, and the norm taken out."""
    result = np.zeros_like(cores)
    mode = cores.shape[2]
    carry = np.ones((1, 1))
    for k in range(len(cores) - 1, -1, -1):
        rows = _times_right(cores[k], ranks[k], ranks[k + 1], carry)
        carry = _orthonormalize(rows)
        for a in range(ranks[k]):
            for s in range(mode):
                for b in range(ranks[k + 1]):
                    result[k, a, s, b] = rows[a, s * ranks[k + 1] + b]
    return result, carry[0, 0]


@kernel
def truncated(cores: Array, ranks: Array, targets: Array) -> tuple[Array, float]:
    """TT-SVD of a right-orthogonal stack to feasible target ranks: left-orthogonal cores, and the norm."""
    n_sites, mode, width = len(cores), cores.shape[2], targets.max()
    result = np.zeros((n_sites, width, mode, width))
    carry = np.ones((1, 1))
    for k in range(n_sites):
        # The transposed unfolding, (old right bond, new left bond * mode).
        unfolding, row = np.empty((ranks[k + 1], targets[k] * mode)), np.zeros(ranks[k + 1])
        for a in range(targets[k]):
            for s in range(mode):
                for old in range(ranks[k]):
                    entry = carry[a, old]
                    for b in range(len(row)):
                        row[b] += entry * cores[k, old, s, b]
                for b in range(len(row)):
                    unfolding[b, a * mode + s], row[b] = row[b], 0.0
        basis = _leading_rows(unfolding, targets[k + 1])
        carry = np.empty((targets[k + 1], ranks[k + 1]))
        for c in range(targets[k + 1]):
            for b in range(ranks[k + 1]):
                carry[c, b] = _dot(basis, c, unfolding, b)
            for a in range(targets[k]):
                for s in range(mode):
                    result[k, a, s, c] = basis[c, a * mode + s]
    return result, carry[0, 0]


@kernel
def tangent_cores(left: Array, right: Array, tangent: Array, ranks: Array) -> tuple[Array, Array]:
    """A tangent vector as a train of twice the rank, with cores [[left, tangent], [0, right]]."""
    n_sites, width, mode, _ = left.shape
    cores = np.zeros((n_sites, 2 * width, mode, 2 * width))
    for k in range(n_sites):
        shift = ranks[k + 1] if k < n_sites - 1 else 0
        for a in range(ranks[k]):
            for s in range(mode):
                for b in range(ranks[k + 1]):
                    cores[k, a, s, shift + b] = tangent[k, a, s, b]
                    if k < n_sites - 1:
                        cores[k, a, s, b] = left[k, a, s, b]
                    if k > 0:
                        cores[k, ranks[k] + a, s, shift + b] = right[k, a, s, b]
    doubled = 2 * ranks
    doubled[0] = doubled[n_sites] = 1
    return cores, doubled
