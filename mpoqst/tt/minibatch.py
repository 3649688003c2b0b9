"""Many Riemannian gradient steps of a fixed length in one compiled loop (Cai et al., Algorithm 2).

On a small batch, one call of `TangentSpace.residual_gradient` and `retract` costs several times its arithmetic.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.jit import kernel
from mpoqst.tt.cores import Stack
from mpoqst.tt.kernels.retraction import right_orthogonal, tangent_cores, truncated
from mpoqst.tt.kernels.widths import for_each_width, padded_width
from mpoqst.tt.manifold import TangentSpace

LARGEST_NORM = 1e3
"""A step or a point beyond this has diverged, since no state has a norm above 1."""

# Beyond these, the threads and matrix products of `ProductVectors` gain more than its calls cost.
_MOST_RANK, _MOST_BATCH = 16, 2000


class Walk(NamedTuple):
    """The start and the later points, or only the last; and the (M,) residuals, each before its batch's step."""

    points: list[TangentSpace]
    residuals: Array
    has_diverged: bool


def suits(point: TangentSpace, batch_size: float) -> bool:
    """Whether `walk` is the faster way to take steps of this size."""
    return max(point.ranks) <= _MOST_RANK and batch_size <= _MOST_BATCH


def walk(
    point: TangentSpace, indices: Array, values: Array, weights: Array, ends: Array, scale: float, keep_all: bool
) -> Walk:
    """For each batch in turn, step against the gradient of sum_m w_m (scale^n point[s_m] - y_m)^2 / 2, and retract.

    The (M, n) indices s, (M,) values y and (M,) weights w are cut into batches before the (K,) positions `ends`.
    """
    slots = len(ends) + 1 if keep_all else 1
    lefts, rights = (np.empty((slots, *point.left.array.shape)) for _ in range(2))
    norms, residuals = np.empty(slots), np.zeros(len(values))
    lefts[0], rights[0], norms[0] = point.left.array, point.right.array, point.norm
    arrays = zip((indices, values, weights, ends, point.ranks), (np.uint8, float, float, np.int64, np.int64))
    batches = [np.require(array, kind, ["C", "W"]) for array, kind in arrays]
    done = _compiled_walk(padded_width(max(point.ranks)), lefts, rights, norms, residuals, *batches, float(scale))
    points = [
        TangentSpace(Stack(left, point.ranks), Stack(right, point.ranks), norm)
        for left, right, norm in zip(lefts[: done + 1], rights, norms.tolist())
    ]
    return Walk(points, residuals, done < len(ends))


@for_each_width
def _compiled_walk(lanes: int, simd: Any) -> Callable[..., int]:
    """Writes the point after step t to the slot t + 1, or to the only one. Returns the number of steps taken."""

    def steps(
        lefts: Array,
        rights: Array,
        norms: Array,
        residuals: Array,
        indices: Array,
        values: Array,
        weights: Array,
        ends: Array,
        ranks: Array,
        scale: float,
    ) -> int:
        slots, n_sites, rank, mode, _ = lefts.shape
        size, square = 64, lanes * lanes  # strings go through in blocks, site by site, so that their steps overlap
        before, after = np.zeros((n_sites + 1) * size * lanes), np.zeros(size * lanes)
        before[: size * lanes : lanes] = 1.0
        slices = np.zeros((3, n_sites, mode, lanes, lanes))
        forward, backward, pulled = slices[0].reshape(-1), slices[1].reshape(-1), slices[2].reshape(-1)
        for step in range(len(ends)):
            left, right, norm = lefts[step % slots], rights[step % slots], norms[step % slots]
            pulled[:] = 0.0
            for k in range(n_sites):
                for a in range(rank):
                    for s in range(mode):
                        for c in range(rank):
                            slices[0, k, s, a, c] = scale * left[k, a, s, c]
                            slices[1, k, s, c, a] = scale * right[k, a, s, c]
            for first in range(ends[step - 1] if step else 0, ends[step], size):
                count = min(size, ends[step] - first)
                for k in range(n_sites):
                    for b in range(count):
                        at, matrix = (k * size + b) * lanes, (k * mode + indices[first + b, k]) * square
                        simd.row_times_matrix(before, at + size * lanes, before, at, forward, matrix, lanes)
                after[:] = 0.0
                for b in range(count):
                    residuals[first + b] = norm * before[(n_sites * size + b) * lanes] - values[first + b]
                    after[b * lanes] = -scale * weights[first + b] * residuals[first + b]
                for k in range(n_sites - 1, -1, -1):
                    for b in range(count):
                        at, matrix = (k * size + b) * lanes, (k * mode + indices[first + b, k]) * square
                        for a in range(lanes):
                            simd.add_scaled(pulled, matrix + a * lanes, after, b * lanes, lanes, before[at + a])
                        simd.row_times_matrix(after, b * lanes, after, b * lanes, backward, matrix, lanes)
            moved_left, moved_right, moved_norm = _moved(left, right, norm, ranks, slices[2])
            if not 0 < moved_norm < LARGEST_NORM:
                return step
            slot = (step + 1) % slots
            _copy(moved_left.reshape(-1), lefts[slot].reshape(-1))
            _copy(moved_right.reshape(-1), rights[slot].reshape(-1))
            norms[slot] = moved_norm
        return len(ends)

    return steps


@kernel
def _copy(source: Array, target: Array) -> None:
    """numba takes seconds to compile an assignment of one array to another."""
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def _moved(left: Array, right: Array, norm: float, ranks: Array, pulled: Array) -> tuple[Array, Array, float]:
    """`TangentSpace.retract` of the tangent part of (n, mode, width, width) slices. A wild step gives the norm 0."""
    n_sites, rank, mode, _ = left.shape
    tangent, overlaps, peak = np.zeros_like(left), np.zeros((rank, rank)), norm
    for k in range(n_sites):
        overlaps[:] = 0.0
        for a in range(rank if k < n_sites - 1 else 0):
            for s in range(mode):
                for b in range(rank):
                    for c in range(rank):
                        overlaps[b, c] += left[k, a, s, b] * pulled[k, s, a, c]
        for a in range(ranks[k]):
            for s in range(mode):
                for c in range(ranks[k + 1]):
                    entry = pulled[k, s, a, c]
                    for b in range(rank):
                        entry -= left[k, a, s, b] * overlaps[b, c]
                    if not abs(entry) < LARGEST_NORM:
                        return tangent, tangent, 0.0
                    tangent[k, a, s, c] = entry + (norm * left[k, a, s, c] if k == n_sites - 1 else 0.0)
                    peak = max(peak, abs(entry))
    entries = tangent.reshape(-1)
    for i in range(len(entries)):
        entries[i] /= peak
    cores, doubled = tangent_cores(left, right, tangent, ranks)
    orthogonal, size = right_orthogonal(cores, doubled)
    moved, kept = truncated(orthogonal, doubled, ranks)
    if kept < 0:
        last = moved[n_sites - 1].reshape(-1)
        for i in range(len(last)):
            last[i] = -last[i]
    return moved, right_orthogonal(moved, ranks)[0], peak * size * abs(kept)
