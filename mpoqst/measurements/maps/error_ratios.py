"""How much likelier each shot becomes if a few neighbouring sites of a pure state are depolarized.

The depolarized sites are left open between the shot's amplitudes on either side, and their squares are summed::

    left[k] --[A]--[A]-- right[k + 2]
               |    |

So all such bursts together cost a few times bond^2 for each shot and site, where the noisy state would cost bond^4.
"""

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.threads import in_parallel, spans
from mpoqst.measurements.shots import ShotData

_CHUNK_ENTRIES = 500_000
# Keeps the ratio of a shot that the pure state forbids finite.
_LARGEST_RATIO = 1e20
# Near the least square that single precision holds.
_TINY = 1e-36


def error_ratios(data: ShotData, ket: list[Array], longest: int) -> Array:
    """(M, n, longest): entry [m, k, l] is for the sites k to k + l, or to the end of the chain if that comes first."""
    assert data.amplitude_vectors is not None
    alphabets = data.amplitude_vectors.alphabets.swapaxes(1, 2).astype(np.complex64, order="C")
    cores, ratios = [core.astype(np.complex64) for core in ket], np.empty((*data.labels.shape, longest), np.float32)
    length = max(500, _CHUNK_ENTRIES // sum(core[0].size for core in cores))

    def fill(share: slice) -> None:
        for start in range(share.start, share.stop, length):
            rows = slice(start, min(start + length, share.stop))
            bras = [alphabet.take(column, axis=1) for alphabet, column in zip(alphabets, data.labels[rows].T)]
            ratios[rows] = _ratios(cores, bras, longest).transpose(2, 0, 1)

    in_parallel(fill, spans(len(ratios), sum(core.size for core in cores)))
    return ratios


def _ratios(cores: list[Array], bras: list[Array], longest: int) -> Array:
    """(n, longest, m), for (d, m) bras on each site. The shots are always the last axis, along which NumPy is quick."""
    d, m = bras[0].shape
    left, opened = np.ones((1, m), np.complex64), []
    for core, bra in zip(cores, bras):
        opened.append((core.reshape(len(core), -1).T @ left).reshape(d, -1, m))
        left = _measured(bra, opened[-1])
        left *= _inverse_norms(left)
    # rights[l], (d^l, bond, m), is what lies to the right with its first l sites open, and as if depolarized.
    ratios, rights = np.empty((len(cores), longest, m), np.float32), [np.ones((1, 1, m), np.complex64)]
    for k, (core, bra) in reversed(list(enumerate(zip(cores, bras)))):
        closed, weights = [(opened[k][:, None] * right).sum(axis=2) for right in rights], _squares(bra) / d
        sums, pure = np.array([_squares(levels) for levels in closed]) * weights, _squares(_measured(bra, closed[0]))
        ratios[k] = sums[np.minimum(range(longest), len(rights) - 1)] / (pure + sums[-1] / _LARGEST_RATIO + _TINY)
        matrix = core.swapaxes(0, 1).reshape(-1, core.shape[2])
        wider = [(matrix @ right).reshape(-1, len(core), m) for right in rights[: max(longest - 1, 1)]]
        scale = _inverse_norms(wider[0])
        rights = [_measured(bra, wider[0])[None] * scale]
        rights += (part * (scale * np.sqrt(weights)) for part in wider[: longest - 1])
    return ratios


def _measured(bra: Array, levels: Array) -> Array:
    """(bond, m), from a (d, m) bra and (d, bond, m) entries."""
    return (bra[:, None] * levels).sum(axis=0)


def _inverse_norms(array: Array) -> Array:
    return 1 / np.sqrt(_squares(array) + _TINY)


def _squares(array: Array) -> Array:
    """The squared norm of each shot's entries."""
    parts = array.reshape(-1, array.shape[-1]).view(np.float32)
    squares = np.einsum("xm,xm->m", parts, parts)
    return squares[::2] + squares[1::2]
