"""Carrying a purification, as (left, level, kraus, right) cores, to another bond or Kraus dimension."""

import math
from collections.abc import Sequence

import numpy as np

from mpoqst._support.arrays import Array, complex_normal, haar_unitaries
from mpoqst.operators import gell_mann
from mpoqst.tt import cores as chain

# New directions need some weight, since the gradient vanishes on those that have none.
_NEW_WEIGHT = 3e-3


def fused(cores: Sequence[Array]) -> list[Array]:
    """The cores as (left, level * kraus, right)."""
    return [core.reshape(len(core), -1, core.shape[3]) for core in cores]


def unfused(cores: Sequence[Array], local_dim: int) -> list[Array]:
    """The inverse of `fused`."""
    return [core.reshape(len(core), local_dim, -1, core.shape[2]) for core in cores]


def resized(
    cores: list[Array],
    rng: np.random.Generator,
    spare_noise: Array,
    bond_dim: int,
    kraus_dim: int,
    new_weight: float = _NEW_WEIGHT,
) -> tuple[list[Array], Array | float]:
    """`Model.resized` for right-orthogonal cores. Kraus operators and depolarizing noise stand in for each other."""
    d, old_kraus = cores[0].shape[1:3]
    change: Array | float = 0.0
    if kraus_dim < old_kraus:
        cores, change = _fewer_kraus(cores, kraus_dim)
    elif kraus_dim > old_kraus:
        cores, change = more_kraus(cores, kraus_dim, spare_noise, rng), -spare_noise
    kept = chain.right_orthogonalize(chain.truncate(fused(cores), bond_dim, 1e-6).cores)[0]
    ranks = chain.feasible_ranks(len(cores), d * kraus_dim, bond_dim)
    widened = [_widened(core, left, right, new_weight, rng) for core, left, right in zip(kept, ranks, ranks[1:])]
    return unfused(widened, d), change


def _widened(core: Array, left: int, right: int, weight: float, rng: np.random.Generator) -> Array:
    """A right-orthogonal core, with new rows of full size that new columns of small size lead into."""
    result = complex_normal(rng, (left, core.shape[1], right)) / math.sqrt(core.shape[1] * right)
    result[: len(core)] *= math.sqrt(weight)
    result[: len(core), :, : core.shape[2]] = core
    return result


def more_kraus(cores: Sequence[Array], kraus_dim: int, noise: Array, rng: np.random.Generator) -> list[Array]:
    """Add errors with these (n,) chances; d^2 - 1 of them on a pure core make exactly depolarizing noise."""
    return [_more_kraus(core, kraus_dim, max(p, _NEW_WEIGHT), rng) for core, p in zip(cores, noise)]


def _more_kraus(core: Array, kraus_dim: int, noise: float, rng: np.random.Generator) -> Array:
    d, added = core.shape[1], kraus_dim - core.shape[2]
    mixing = np.concatenate([haar_unitaries((), d * d - 1, rng) for _ in range(math.ceil(added / (d * d - 1)))])
    errors = np.tensordot(mixing[:added], gell_mann(d)[1:], 1)
    strongest = core[:, :, np.linalg.norm(core, axis=(0, 3)).sum(axis=0).argmax()]
    weight = noise * (1 - 1 / d**2)
    new = np.einsum("kij,ajb->aikb", errors, strongest) * math.sqrt(weight / added)
    return np.concatenate([core * math.sqrt(1 - weight), new], axis=2)


def _fewer_kraus(cores: list[Array], kraus_dim: int) -> tuple[list[Array], Array]:
    """Keep the heaviest Kraus directions of right-orthogonal cores; also return the weight lost on each site."""
    kept, lost, carry = [], [], np.ones((1, 1))
    for core in cores:
        centre = np.tensordot(carry, core, 1)
        weights, vectors = np.linalg.eigh(np.einsum("aikb,ailb->kl", centre.conj(), centre))
        lost.append(max(1 - weights[-kraus_dim:].sum() / weights.sum(), 0))
        centre = np.einsum("aikb,kl->ailb", centre, vectors[:, ::-1][:, :kraus_dim])
        q, carry = np.linalg.qr(centre.reshape(-1, centre.shape[3]) / np.linalg.norm(centre))
        kept.append(q.reshape(*centre.shape[:3], -1))
    return kept, np.array(lost)
