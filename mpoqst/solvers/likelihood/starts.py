"""Starts for the likelihood fit on a chain."""

import math

import numpy as np

from mpoqst._support.arrays import Array, complex_normal
from mpoqst.measurements import ShotData
from mpoqst.models import LPDO, MPS, Depolarizing, Model, State
from mpoqst.models.eigen import dominant_ket
from mpoqst.operators.basis import local_operators
from mpoqst.tt import cores as chain

# Under this much noise no outcome is nearly impossible, so the loss has none of the barriers that trap a pure fit.
_FIRST_NOISE = 0.3

# The norm of what may be cut from a target; its square is the fidelity lost.
_TARGET_TOLERANCE = 0.02


def product_start(data: ShotData) -> Model:
    """The product of the most likely vector of each site, heavily depolarized."""
    sums = np.einsum("nl,nls->ns", data.label_counts, data.alphabets)
    vectors = np.linalg.eigh(local_operators(data.summed(sums)))[1][:, :, -1]
    return Depolarizing(MPS(list(vectors[:, None, :, None, None])), np.full(data.n_sites, _FIRST_NOISE))


def as_chain(state: State, bond_dim: int) -> Model:
    """A chain near any state: itself, or its dominant eigenvector under as much noise as matches its purity."""
    if isinstance(state, Model) and not state.is_dense:
        return state
    noise = min(-state.log_purity() / (1.5 * state.n_sites), 0.9)
    pure = MPS.from_ket(dominant_ket(state, bond_dim))
    return Depolarizing(pure, np.full(state.n_sites, noise)) if noise > 1e-9 else pure


def target_core(target: State, bond_dim: int) -> MPS:
    """The target's dominant eigenvector, at the least bond up to `bond_dim` that loses no fidelity worth measuring."""
    return MPS.from_ket(chain.truncate(dominant_ket(target, bond_dim), tolerance=_TARGET_TOLERANCE).cores).normalized()


def freed(model: Model) -> Model:
    """The same state, with all of its core as parameters."""
    return model.with_noiseless(LPDO.of(model.purification or ()))


def persistent_start(product: Model, bond_dim: int, rng: np.random.Generator) -> Model:
    """A product state with further bond directions that repeat it, and so carry a signal along the whole chain.

    Random directions forget within a few sites, and never find weak correlations of long range, as a W state has.
    """
    cores = []
    for core in product.purification or ():
        hops = complex_normal(rng, (bond_dim, product.local_dim, 1, bond_dim)) / math.sqrt(product.n_sites)
        cores.append(np.eye(bond_dim)[:, None, None] * core + np.triu(np.ones(bond_dim), 1)[:, None, None] * hops)
    cores[0], cores[-1] = cores[0][:1], cores[-1][..., -1:] + 0.3 * cores[-1][..., :1]
    return product.with_noiseless(MPS(cores).normalized())


def perturbed(model: Model, size: float, rng: np.random.Generator) -> Model:
    """The chain with a random change of this relative size on each core, so that no outcome is impossible."""
    cores = model.normalized().purification or ()
    changed = [core + size * complex_normal(rng, core.shape) / math.sqrt(core[0].size) for core in cores]
    return model.with_noiseless(LPDO.of(changed).normalized())


def doubled_start(model: Model, weight: float, suspicion: Array, rng: np.random.Generator) -> MPS:
    """A pure chain of twice the bond: the model's core, with this weight of random changes on pairs of its sites.

    Between the two sites of a pair the new half of the bond repeats the core, so it carries a signal at any distance.
    That is what a missing gate between distant sites needs, and random new directions forget within a few sites.
    The changes gather at and beside the sites whose (n,) `suspicion`, between 0 and 1, is high.
    """
    shares = (1 / model.n_sites + (suspicion + 1e-9) / (suspicion + 1e-9).sum()) / 2
    nearby, cores = np.convolve(suspicion, np.ones(3))[1:-1].clip(max=1), []
    for core, share, change in zip(model.noiseless.normalized().ket or (), shares, nearby):
        there, back, other = complex_normal(rng, (3, *core.shape)) / math.sqrt(core[0].size)
        hop, repeated = (
            math.sqrt(math.sqrt(2 * weight) * share),
            (core + math.sqrt(change) * other) / math.sqrt(1 + change),
        )
        cores.append(
            np.concatenate([np.concatenate([core, hop * there], 2), np.concatenate([hop * back, repeated], 2)])
        )
    cores[0], cores[-1] = cores[0][:1], cores[-1][..., :1]
    return MPS.from_ket(chain.truncate(cores).cores).normalized()
