"""Which expectation values to ask a live experiment for."""

import numpy as np

from mpoqst._support.arrays import Array, all_words
from mpoqst.models import Model, State
from mpoqst.tt import TangentSpace, TensorTrain
from mpoqst.tt.leverage import draw_by_leverage

# Three sites show the stabilizers of a cluster state, of which two show nothing.
_WIDEST = 3
# Factors on the identity, which favour short strings. Long ones have small values, and drown in the same noise.
_TILTS = 1.0, 1.5, 2.0, 2.5
_RANK = 16
_EXPLORING_SHARE = 0.2


def short_strings(n_sites: int, local_dim: int, budget: int) -> Array:
    """All (m, n) strings on one and two neighbours, as far as the budget goes, and on three if half of it is enough."""
    mode, found = local_dim**2, list[Array]()
    for width in range(1, min(_WIDEST, n_sites) + 1):
        count = sum(map(len, found)) + (n_sites - width + 1) * (mode - 1) ** min(width, 2) * mode ** max(width - 2, 0)
        if width > 2 and 2 * count > budget:
            break
        words = all_words(mode, width).astype(np.uint8)
        words = words[(words[:, 0] > 0) & (words[:, -1] > 0)]
        for first in range(min(n_sites - width + 1, budget // len(words) + 1)):
            found.append(np.pad(words, ((0, 0), (first, n_sites - width - first))))
    return np.concatenate(found)[:budget]


def telling_strings(state: State, count: int, rng: np.random.Generator) -> Array:
    """(count, n) strings: most by their leverage on the state inside any noise, and some blindly.

    That state claims more coherence than the noisy one, so its strings put every such claim to the test.
    """
    core = state.noiseless if isinstance(state, Model) else state
    train = core.train.round(_RANK, 1e-3)
    rates = sum((layer.error_rates for layer in getattr(state, "layers", ())), np.zeros(state.n_sites))
    spaces = [TangentSpace.at(_tilted(train, tilt)) for tilt in _TILTS]
    strings = np.empty((0, state.n_sites), np.uint8)
    while len(strings) < count:
        size = int((1 - _EXPLORING_SHARE) * count / len(spaces)) + 1
        drawn = [draw_by_leverage(space, size, rng) for space in spaces]
        drawn.append(_blind_strings(rates, state.local_dim, int(_EXPLORING_SHARE * count) + 1, rng))
        strings = np.concatenate([strings, *(part[part.any(axis=1)] for part in drawn)])
    return rng.permutation(strings)[:count]


def _tilted(train: TensorTrain, tilt: float) -> TensorTrain:
    factors = np.r_[1.0, np.full(train.mode - 1, 1 / tilt)][:, None]
    return TensorTrain(core * factors / np.linalg.norm(core * factors) for core in train.cores)


def _blind_strings(rates: Array, local_dim: int, count: int, rng: np.random.Generator) -> Array:
    """Random letters on two short stretches. They gather where the (n,) noise is, which may hide a distant link."""
    n, suspicion = len(rates), rates**2 + 1e-4
    widths = rng.integers(1, _WIDEST + 1, size=(count, 2, 1))
    firsts = rng.choice(n, (count, 2, 1), p=suspicion / suspicion.sum()) - rng.integers(widths)
    places = np.arange(n) - firsts.clip(0, np.maximum(n - widths, 0))
    is_inside = ((places >= 0) & (places < widths)).any(axis=1)
    return rng.integers(local_dim**2, size=(count, n), dtype=np.uint8) * is_inside
