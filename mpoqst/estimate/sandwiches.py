"""The matrix elements <A psi| rho |B psi> of a state rho between local operators A and B applied to a ket psi.

::

    --[psi*]--[psi*]--[psi*]--
         |       |p      |
         |       |i      |          The four legs of each site in a window are left open. An operator on one site
    --[rho ]--[rho ]--[rho ]--      is the vector of its entries A[i, p], and one on two sites that of its entries
         |       |j      |          A[i, p, i', p'], so that the element is A^dagger X B for one matrix X.
         |       |q      |
    --[psi ]--[psi ]--[psi ]--
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst.models import State
from mpoqst.operators.basis import local_operators
from mpoqst.tt import cores as chain

Window = tuple[int, ...]
"""One site or two, in any order and at any distance."""
Scaled = tuple[Array, float]
"""An array, and the logarithm of a factor that it lacks."""

# Above this bond a pure state is contracted as a ket, since its train has the square of the bond as its rank.
_LARGE_BOND = 8
# Dense overlaps are right to about this, so smaller ones are raised to it.
_DENSE_ROUNDING = 1e-14


def sandwiches(state: State, ket: list[Array], windows: Sequence[Window], noise: float = 0.0) -> list[Scaled]:
    """The matrix X, (d^2w, d^2w), of each window of w sites, for a state of unit trace and a ket of unit norm.

    A state that is contracted as a train is first depolarized on each site with the strength `noise`.
    """
    n, d = state.n_sites, state.local_dim
    share, rest = state.white_part
    if share:
        parts = []
        for (first, log_first), white in zip(sandwiches(rest, ket, windows, noise), gram_matrices(ket, windows)):
            log_white = math.log(share) - n * math.log(d)
            log = max(log_first, log_white)
            parts.append(((1 - share) * math.exp(log_first - log) * first + math.exp(log_white - log) * white, log))
        return parts
    if state.is_dense:
        vector, factor = chain.contract(ket).reshape((d,) * n), state.factor
        return [(_dense_sandwich(factor, vector, window), 0.0) for window in windows]
    if (own := state.ket) is not None and max(chain.ranks_of(own)) > _LARGE_BOND:
        halves = _contracted(ket, lambda k: own[k][:, :, None], [np.ones((1, 1, 1))] * n, windows)
        return [(half @ dagger(half), 2 * log) for half, log in halves]
    cores, fading = state.train.cores, 1 - noise * (np.arange(d * d) > 0)
    return _contracted(
        ket, lambda k: local_operators(cores[k].swapaxes(1, 2) * fading).transpose(0, 2, 3, 1), ket, windows
    )


def gram_matrices(ket: list[Array], windows: Sequence[Window]) -> list[Array]:
    """The matrix X of each window for the identity in place of rho, which gives <A psi|B psi>."""
    identity = np.eye(ket[0].shape[1])[None, :, :, None]
    return [gram * math.exp(log) for gram, log in _contracted(ket, lambda k: identity, ket, windows)]


def identity_vector(local_dim: int, width: int) -> Array:
    """The entries of the identity on `width` sites, (d^2w,)."""
    entries = np.eye(local_dim).ravel()
    return entries if width == 1 else np.kron(entries, entries)


def _dense_sandwich(factor: Array, vector: Array, window: Window) -> Array:
    """For rho = U U^dagger with the (d^n, r) factor U, and psi as a (d, ..., d) array."""
    d, width = len(vector), len(window)
    front = list(range(width))
    bra = np.moveaxis(vector, window, front).reshape(d**width, -1).conj()
    columns = np.moveaxis(factor.reshape(*vector.shape, -1), window, front).reshape(d**width, bra.shape[1], -1)
    half = (bra @ columns).reshape(*(d,) * (2 * width), -1)  # (i, i', p, p', column)
    half = (half if width == 1 else half.swapaxes(1, 2)).reshape(d ** (2 * width), -1)
    # This adds a multiple of |psi><psi| to rho.
    own = (bra @ dagger(bra)).T.reshape((d,) * (2 * width))
    own = (own if width == 1 else own.swapaxes(1, 2)).ravel()
    return half @ dagger(half) + _DENSE_ROUNDING * np.outer(own, own.conj())


def _contracted(
    bra: list[Array], operator: Callable[[int], Array], ket: list[Array], windows: Sequence[Window]
) -> list[Scaled]:
    """One sweep each way. `operator(k)` makes the (left, row, column, right) core of site k when it is needed."""
    n, bra_mirrored, ket_mirrored = len(bra), chain.mirrored(bra)[::-1], chain.mirrored(ket)[::-1]

    def from_right(environment: Array, k: int, middle: Array, step: Callable[..., Array]) -> Array:
        return step(environment, bra_mirrored[k], middle.transpose(3, 1, 2, 0), ket_mirrored[k])

    right: dict[int, Scaled] = {n: (np.ones((1, 1, 1)), 0.0)}
    for k in range(n - 1, 0, -1):
        right[k] = _rescaled(from_right(right[k + 1][0], k, operator(k), _closed), right[k + 1][1])

    partners: dict[int, set[int]] = {}
    for window in windows:
        if len(window) == 2:
            partners.setdefault(min(window), set()).add(max(window))
    found: dict[Window, Scaled] = {}
    waiting: dict[int, Scaled] = {}  # environments with the first site of a pair left open
    left, log_left = np.ones((1, 1, 1)), 0.0
    for k in range(n):
        middle, (after, log_after) = operator(k), right.pop(k + 1)
        if ending := [first for first in waiting if k in partners[first]]:
            closing = from_right(after, k, middle, _opened)
            for first in ending:
                pair = np.tensordot(waiting[first][0], closing, ((2, 3, 4), (2, 3, 4)))
                shape, log = (len(pair) ** 2, -1), waiting[first][1] + log_after
                found[first, k] = pair.transpose(0, 2, 1, 3).reshape(shape), log
                found[k, first] = pair.transpose(2, 0, 3, 1).reshape(shape), log
        waiting = {
            first: _rescaled(_closed(environment, bra[k], middle, ket[k]), log)
            for first, (environment, log) in waiting.items()
            if max(partners[first]) > k
        }
        opened = _opened(left, bra[k], middle, ket[k])
        found[(k,)] = np.tensordot(opened, after, 3), log_left + log_after
        if k in partners:
            waiting[k] = opened, log_left
        rows, columns = (identity_vector(side[k].shape[1], 1) for side in (bra, ket))
        left, log_left = _rescaled(np.tensordot(np.outer(rows, columns), opened, 2), log_left)
    return [found[window] for window in windows]


def _closed(environment: Array, bra: Array, middle: Array, ket: Array) -> Array:
    """Take a (..., bra, operator, ket) environment across one site."""
    crossed = np.tensordot(environment, ket, 1)  # (..., bra, operator, j, ket)
    crossed = np.tensordot(crossed, middle, ((-3, -2), (0, 2)))  # (..., bra, ket, i, operator)
    return np.tensordot(crossed, bra.conj(), ((-4, -2), (0, 1))).swapaxes(-3, -1)


def _opened(environment: Array, bra: Array, middle: Array, ket: Array) -> Array:
    """The same with the site's legs left open: (i p, j q, bra, operator, ket)."""
    crossed = np.tensordot(environment, middle, (1, 0))  # (bra, ket, i, j, operator)
    crossed = np.tensordot(np.tensordot(crossed, bra.conj(), (0, 0)), ket, (0, 0))  # (i, j, operator, p, bra, q, ket)
    crossed = crossed.transpose(0, 3, 1, 5, 4, 2, 6)
    return crossed.reshape(bra.shape[1] ** 2, ket.shape[1] ** 2, *crossed.shape[4:])


def _rescaled(array: Array, log: float) -> Scaled:
    scaled, log_scale = chain.unit_scale(array)
    return scaled, log + (log_scale if math.isfinite(log_scale) else 0.0)
