"""Drawing entries by how much they can move a train.

The leverage of the index s is the sum over sites k of |L_k(s)|^2 |R_k(s)|^2, where L_k and R_k are the orthogonal
interface vectors on the two sides of k. It bounds the squared norm of the tangent part of the unit tensor at s,
and it sums over all s to the number of entries in the cores.
"""

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.threads import in_parallel, spans
from mpoqst.tt.kernels.leverage import compiled_leverage, compiled_walk
from mpoqst.tt.kernels.widths import padded_width
from mpoqst.tt.manifold import TangentSpace


def log_leverage(space: TangentSpace, indices: Array) -> Array:
    """The logarithm of the leverage of each of (M, n) indices, (M,)."""
    left, right = _slices(space.left.array, 1), _slices(space.right.array, 3)
    rows = np.require(indices, np.uint8, ["C", "W"])
    shares = spans(len(rows), 2 * left.size)
    return np.concatenate(in_parallel(lambda share: compiled_leverage(left.shape[2], left, right, rows[share]), shares))


def draw_by_leverage(space: TangentSpace, count: int, rng: np.random.Generator) -> Array:
    """(count, n) indices, each with probability leverage / space.n_entries."""
    ranks = np.array(space.ranks)
    sizes = ranks[:-1] * ranks[1:]
    sites = rng.choice(len(sizes), count, p=sizes / sizes.sum())
    indices = np.zeros((count, len(sizes)), np.uint8)
    indices[np.arange(count), sites] = rng.integers(space.mode, size=count)
    # Walking away from the chosen site, each orthogonal core is a conditional distribution.
    uniforms = rng.random(indices.shape)
    _walk(_slices(space.left.array, 3), sites, -1, rng.integers(ranks[sites]), uniforms, indices)
    _walk(_slices(space.right.array, 1), sites, 1, rng.integers(ranks[sites + 1]), uniforms, indices)
    return indices


def draw_by_square(space: TangentSpace, count: int, rng: np.random.Generator) -> Array:
    """(count, n) indices, each with probability proportional to its squared entry."""
    indices, first = np.zeros((count, len(space.left.array)), np.uint8), np.zeros(count, np.int64)
    _walk(_slices(space.right.array, 1), first - 1, 1, first, rng.random(indices.shape), indices)
    return indices


def _slices(cores: Array, entering: int) -> Array:
    """(n, mode, width, width) matrices whose rows are the cores' axis `entering`."""
    n_sites, rank, mode, _ = cores.shape
    slices = np.zeros((n_sites, mode, padded_width(rank), padded_width(rank)))
    slices[:, :, :rank, :rank] = cores.transpose(0, 2, entering, 4 - entering)
    return slices


def _walk(slices: Array, sites: Array, direction: int, bonds: Array, uniforms: Array, indices: Array) -> None:
    def walk_share(share: slice) -> None:
        compiled_walk(slices.shape[2], slices, sites[share], direction, bonds[share], uniforms[share], indices[share])

    in_parallel(walk_share, spans(len(sites), slices.size))
