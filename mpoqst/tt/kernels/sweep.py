"""The compiled evaluate-and-pull-back kernel.

Each product vector picks one matrix from each of G tables. Its value is the product of those matrices, and its
share of the gradient of table g is an outer product of what lies to the left and to the right::

    left[g] --[table g]-- right[g]          gradient[g, label] += weight * outer(left[g], right[g])

Vectors go through in blocks, one table at a time, so that the table stays in cache. Its entries are picked at
random, which the processor cannot foresee, so each table is prefetched while the one before it is in use.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.jit import kernel
from mpoqst.tt.kernels.widths import for_each_width

# What is made of each value v, and which weight is pulled back, given the arrays `slope` and `offset`:
LINEAR = 0  # returns v, pulls back slope * v + offset
LOG = 1  # returns log v, pulls back the derivative of slope * log v
LOG_MODULUS = 2  # v is complex; returns log |v|^2, pulls back the derivative of slope * log |v|^2

# A partial product is rescaled when it leaves this range, which is checked every few tables.
TOO_SMALL, TOO_LARGE = 1e-40, 1e40
_CHECK_EVERY = 4

# Stands for the logarithm of a value that is zero, or negative by rounding.
LOG_OF_ZERO = -700.0


@kernel
def finish(
    rule: int, real: float, imag: float, log_scale: float, slope: float, offset: float
) -> tuple[float, float, float]:
    """Apply a rule to the value (real + i imag) * exp(log_scale): the result, and the weight to pull back."""
    if rule == LINEAR:
        scale = math.exp(log_scale)
        return real * scale, (slope * real * scale + offset) * scale, 0.0
    size = real if rule == LOG else real * real + imag * imag
    power = 1.0 if rule == LOG else 2.0
    if size <= 1e-300:
        return LOG_OF_ZERO + power * log_scale, 0.0, 0.0
    if rule == LOG:
        return math.log(size) + log_scale, slope / size, 0.0
    return math.log(size) + 2 * log_scale, 2 * slope * real / size, 2 * slope * imag / size


@for_each_width
def compiled_sweep(lanes: int, simd: Any) -> Callable[..., None]:
    """The kernel for tables of one width."""

    def sweep(
        labels: Array,  # (G, M)
        first: int,  # the vectors from this one on, as many as there are results
        tables: Array,  # (G, L, R, R)
        transposed: Array,  # (G, L, R, R): the tables of the way back, or empty for values alone
        rule: int,
        slope: Array,  # (m,)
        offset: Array,  # (m,)
        results: Array,  # (m,): comes in as the log of the scale so far
        gradient: Array,  # (G, L, R, R), added to
        left: Array,  # (G + 2, block, R), scratch, or (2, block, R) for values alone
    ) -> None:
        n_vectors, n_tables = len(results), len(labels)
        n_labels, block = tables.shape[1], left.shape[1]
        rank = lanes if lanes > 0 else tables.shape[2]
        forward, backward, pulled = tables.reshape(-1), transposed.reshape(-1), gradient.reshape(-1)
        rows, right, at_right = left.reshape(-1), left[-1], (len(left) - 1) * block * rank
        table_size = n_labels * rank * rank
        n_lines = table_size // 8
        boosts = np.empty((n_tables // _CHECK_EVERY + 1, block))
        log_scales = np.empty(block)
        # With no way back, one slice is updated in place.
        stride = 1 if len(transposed) else 0
        last = left[n_tables * stride]

        for start in range(0, n_vectors, block):
            size = min(block, n_vectors - start)
            for b in range(size):
                log_scales[b] = results[start + b]
                for i in range(rank):
                    left[0, b, i] = i == 0
            boosted = False

            for g in range(n_tables):
                picks, extended = labels[g, first + start : first + start + size], left[(g + 1) * stride]
                if lanes > 0:
                    for b in range(size):
                        if b < n_lines:
                            simd.prefetch(forward, (g + 1) * table_size + 8 * b)
                        at = (g * stride * block + b) * rank
                        matrix = (g * n_labels + picks[b]) * rank * rank
                        simd.row_times_matrix(rows, at + stride * block * rank, rows, at, forward, matrix, lanes)
                else:
                    _multiply_by_label(picks, left[g * stride], tables[g], extended)
                if g % _CHECK_EVERY == _CHECK_EVERY - 1:
                    for b in range(size):
                        magnitude = 0.0
                        for i in range(rank):
                            magnitude += abs(extended[b, i])
                        boosts[g // _CHECK_EVERY, b] = 1.0
                        if 1e-300 < magnitude < TOO_SMALL or magnitude > TOO_LARGE:
                            boosted = True
                            boosts[g // _CHECK_EVERY, b] = 1 / magnitude
                            log_scales[b] += math.log(magnitude)
                            for i in range(rank):
                                extended[b, i] /= magnitude

            right[:] = 0.0
            for b in range(size):
                m = start + b
                results[m], right[b, 0], right[b, 1] = finish(
                    rule, last[b, 0], last[b, 1], log_scales[b], slope[m], offset[m]
                )
            if len(transposed) == 0:
                continue

            for g in range(n_tables - 1, -1, -1):
                picks = labels[g, first + start : first + start + size]
                if boosted and g % _CHECK_EVERY == _CHECK_EVERY - 1:
                    for b in range(size):
                        for i in range(rank):
                            right[b, i] *= boosts[g // _CHECK_EVERY, b]
                if lanes > 0:
                    for b in range(size):
                        if b < n_lines:
                            simd.prefetch(backward, (g - 1) * table_size + 8 * b)
                            simd.prefetch(pulled, (g - 1) * table_size + 8 * b)
                        at = at_right + b * rank
                        matrix = (g * n_labels + picks[b]) * rank * rank
                        simd.add_outer_product(pulled, matrix, rows, (g * block + b) * rank, rows, at, lanes)
                        simd.row_times_matrix(rows, at, rows, at, backward, matrix, lanes)
                else:
                    _pull_back_by_label(picks, left[g], right, transposed[g], gradient[g])

    return sweep


@kernel
def _sort_by_label(picks: Array, n_labels: int) -> tuple[Array, Array]:
    """A counting sort: the order of the picks, and where each label's run begins."""
    bounds = np.zeros(n_labels + 2, np.int64)
    for label in picks:
        bounds[label + 2] += 1
    for label in range(2, n_labels + 2):
        bounds[label] += bounds[label - 1]
    order = np.empty(len(picks), np.int64)
    for b, label in enumerate(picks):
        order[bounds[label + 1]] = b
        bounds[label + 1] += 1
    return order, bounds


@kernel
def _gather(rows: Array, members: Array) -> Array:
    gathered = np.empty((len(members), rows.shape[1]))
    for j, member in enumerate(members):
        for i in range(rows.shape[1]):
            gathered[j, i] = rows[member, i]
    return gathered


@kernel
def _scatter(gathered: Array, members: Array, rows: Array) -> None:
    for j, member in enumerate(members):
        for i in range(rows.shape[1]):
            rows[member, i] = gathered[j, i]


@kernel
def _multiply_by_label(picks: Array, rows: Array, table: Array, out: Array) -> None:
    order, bounds = _sort_by_label(picks, len(table))
    for label in range(len(table)):
        members = order[bounds[label] : bounds[label + 1]]
        if len(members):
            _scatter(_gather(rows, members) @ table[label], members, out)


@kernel
def _pull_back_by_label(picks: Array, left: Array, right: Array, transposed: Array, gradient: Array) -> None:
    order, bounds = _sort_by_label(picks, len(transposed))
    for label in range(len(transposed)):
        members = order[bounds[label] : bounds[label + 1]]
        if len(members):
            gathered = _gather(right, members)
            product = _gather(left, members).T @ gathered
            for i in range(product.shape[0]):
                for j in range(product.shape[1]):
                    gradient[label, i, j] += product[i, j]
            _scatter(gathered @ transposed[label], members, right)
