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


def error_ratios(data: ShotData, ket: list[Array], longest: int) -> Array:
    """(M, n, longest): entry [m, k, l] is for the sites k to k + l, or to the end of the chain if that comes first."""
    assert data.amplitude_vectors is not None
    bras, cores = data.amplitude_vectors.alphabets, [core.astype(complex) for core in ket]
    ratios = np.empty((len(data.labels), data.n_sites, longest), np.float32)
    length = max(200, _CHUNK_ENTRIES // sum(core[0].size for core in cores))

    def fill(share: slice) -> None:
        for start in range(share.start, share.stop, length):
            rows = slice(start, min(start + length, share.stop))
            ratios[rows] = _ratios(cores, bras[np.arange(data.n_sites)[:, None], data.labels[rows].T], longest)

    in_parallel(fill, spans(len(ratios), sum(core.size for core in cores)))
    return ratios


def _ratios(cores: list[Array], bras: Array, longest: int) -> Array:
    """For (n, m, d) bras."""
    n, m, d = bras.shape
    left, opened = np.ones((m, 1), complex), []
    for core, bra in zip(cores, bras):
        opened.append((left @ core.reshape(len(core), -1)).reshape(m, d, -1))
        left = np.einsum("mi,mib->mb", bra, opened[-1])
        left /= np.abs(left).max(axis=1, keepdims=True) + 1e-150
    # rights[l], (m, d^l, bond), is what lies to the right with its first l sites open, and as if depolarized.
    ratios, rights, weights = (
        np.empty((m, n, longest)),
        [np.ones((m, 1, 1), complex)],
        _squares(bras.reshape(-1, d)).reshape(n, m) / d,
    )
    for k in reversed(range(n)):
        closed = [opened[k] @ right.swapaxes(1, 2) for right in rights]
        sums = np.column_stack([_squares(levels) for levels in closed]) * weights[k, :, None]
        pure = np.abs(np.einsum("mi,mi->m", bras[k], closed[0][..., 0])) ** 2
        ratios[:, k] = (
            sums[:, np.minimum(range(longest), len(rights) - 1)]
            / (pure + sums[:, -1] / _LARGEST_RATIO + 1e-300)[:, None]
        )
        matrix = cores[k].transpose(2, 1, 0).reshape(cores[k].shape[2], -1)
        wider = [
            (right.reshape(-1, len(matrix)) @ matrix).reshape(m, -1, len(cores[k]))
            for right in rights[: max(longest - 1, 1)]
        ]
        measured = np.einsum("mi,mia->ma", bras[k], wider[0])[:, None]
        scale = 1 / (np.abs(wider[0]).max(axis=(1, 2), keepdims=True) + 1e-150)
        rights = [measured * scale, *(part * (scale * np.sqrt(weights[k, :, None, None])) for part in wider)][:longest]
    return ratios


def _squares(array: Array) -> Array:
    """The squared norm of each entry along the first axis."""
    flat = np.ascontiguousarray(array).reshape(len(array), -1).view(float)
    return np.einsum("mx,mx->m", flat, flat)
