"""Starts for the likelihood fit, and ways to carry a fitted state into a larger family."""

import math

import numpy as np

from mpoqst._support.arrays import Array, complex_normal
from mpoqst._support.team import Team
from mpoqst.measurements import ShotData
from mpoqst.operators import PurifiedState, State, gell_mann
from mpoqst.operators.basis import local_operators
from mpoqst.operators.eigen import dominant_ket
from mpoqst.operators.purification import Depolarized
from mpoqst.states.random import haar_unitaries
from mpoqst.tt import cores as chain

# Under this much noise no outcome is nearly impossible, so the loss has none of the walls that trap a pure fit.
_FIRST_NOISE = 0.3

# New directions need some weight, since the gradient vanishes on those that have none.
_NEW_WEIGHT = 3e-3


def product_start(data: ShotData, team: Team) -> PurifiedState:
    """The product of the most likely vector of each site, heavily depolarized."""
    sums = np.einsum("nl,nls->ns", data.label_counts, data.alphabets)
    vectors = np.linalg.eigh(local_operators(team.sum(sums)))[1][:, :, -1]
    return PurifiedState(list(vectors[:, None, :, None, None]), np.full(data.n_sites, _FIRST_NOISE))


def as_purification(state: State, bond_dim: int) -> PurifiedState:
    """A purification near any state: itself, or its dominant eigenvector under as much noise as matches its purity."""
    if isinstance(state, PurifiedState):
        return state
    noise = min(-state.log_purity() / (1.5 * state.n_sites), 0.9)
    ket = PurifiedState.from_ket(dominant_ket(state, bond_dim))
    return PurifiedState(ket.cores, np.full(state.n_sites, noise)) if noise > 1e-9 else ket


def reshaped(
    state: PurifiedState,
    bond_dim: int,
    kraus_dim: int,
    depolarized: Depolarized,
    rng: np.random.Generator,
    new_weight: float = _NEW_WEIGHT,
) -> PurifiedState:
    """A state of the given family near `state`. Noise and Kraus operators stand in for each other."""
    n, d, noise = state.n_sites, state.local_dim, state.site_noise
    cores = state.normalized().cores
    if kraus_dim < state.kraus_dim:
        cores, lost = _fewer_kraus(cores, kraus_dim)
        noise = np.minimum(noise + lost, 0.9)
    elif kraus_dim > state.kraus_dim:
        moved = noise / 2 if depolarized else noise
        cores, noise = (
            [_more_kraus(c, kraus_dim, max(p, _NEW_WEIGHT), rng) for c, p in zip(cores, moved)],
            noise - moved,
        )
    fused = chain.right_orthogonalize(chain.truncate(PurifiedState(cores).fused, bond_dim, 1e-6).cores)[0]
    ranks = chain.feasible_ranks(n, d * kraus_dim, bond_dim)
    widened = [_widened(core, left, right, new_weight, rng) for core, left, right in zip(fused, ranks, ranks[1:])]
    if depolarized == "uniform":
        noise = noise.mean(keepdims=True)
    return PurifiedState.from_fused(widened, d, noise.clip(_NEW_WEIGHT / 3, 0.99) if depolarized else None).normalized()


def persistent_start(product: PurifiedState, bond_dim: int, rng: np.random.Generator) -> PurifiedState:
    """A product state with further bond directions that repeat it, and so carry a signal along the whole chain.

    Random directions forget within a few sites, and never find weak correlations of long range, as a W state has.
    """
    cores = []
    for core in product.cores:
        hops = complex_normal(rng, (bond_dim, product.local_dim, 1, bond_dim)) / math.sqrt(product.n_sites)
        cores.append(np.eye(bond_dim)[:, None, None] * core + np.triu(np.ones(bond_dim), 1)[:, None, None] * hops)
    cores[0], cores[-1] = cores[0][:1], cores[-1][..., -1:] + 0.3 * cores[-1][..., :1]
    return PurifiedState(cores, product.noise).normalized()


def shaken(state: PurifiedState, size: float, rng: np.random.Generator) -> PurifiedState:
    """The state with a random change of this relative size on each core, so that no outcome is impossible."""
    cores = [
        core + size * complex_normal(rng, core.shape) / math.sqrt(core[0].size) for core in state.normalized().cores
    ]
    return PurifiedState(cores, state.noise).normalized()


def _widened(core: Array, left: int, right: int, weight: float, rng: np.random.Generator) -> Array:
    """A right-orthogonal core, with new rows of full size that new columns of small size lead into."""
    result = complex_normal(rng, (left, core.shape[1], right)) / math.sqrt(core.shape[1] * right)
    result[: len(core)] *= math.sqrt(weight)
    result[: len(core), :, : core.shape[2]] = core
    return result


def _more_kraus(core: Array, kraus_dim: int, noise: float, rng: np.random.Generator) -> Array:
    """Add errors on top of the core; d^2 - 1 of them on a pure core make exactly depolarizing noise."""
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
