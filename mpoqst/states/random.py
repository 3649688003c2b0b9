"""Random states."""

from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Seed, complex_normal, haar_unitaries
from mpoqst._support.limits import MAX_DEPTH, MAX_RANK
from mpoqst.models import LPDO, from_coefficients
from mpoqst.operators.basis import local_dimension, site_count
from mpoqst.operators.bridge import read_cores
from mpoqst.states.exact import normalized_mps, product
from mpoqst.tt.cores import feasible_ranks


def random_mps(
    n: int, bond_dim: int = 2, *, local_dim: int = 2, distribution: str = "normal", seed: Seed = None
) -> Any:
    """An MPS with independent complex entries; its MPO has rank bond_dim^2.

    With distribution="uniform", real and imaginary parts lie in [0, 1], as in Cai et al., section V.
    """
    rng, d = checks.generator(seed), local_dimension(local_dim)
    ranks = feasible_ranks(site_count(n), d, checks.integer("bond_dim", bond_dim, 1, MAX_RANK))
    shapes = [(left, d, right) for left, right in zip(ranks, ranks[1:])]
    if checks.choice("distribution", distribution, ("normal", "uniform")) == "normal":
        return normalized_mps([complex_normal(rng, shape) for shape in shapes])
    return normalized_mps([rng.random(shape) + 1j * rng.random(shape) for shape in shapes])


def random_mpdo(n: int, bond_dim: int = 2, kraus_dim: int = 10, *, local_dim: int = 2, seed: Seed = None) -> Any:
    """The mixed state of Qin et al., eq. 30, as an MPO of rank bond_dim^2."""
    n, d = site_count(n), local_dimension(local_dim)
    bond_dim = checks.integer("bond_dim", bond_dim, 1, 64)
    kraus_dim = checks.integer("kraus_dim", kraus_dim, 1, MAX_RANK)
    return from_coefficients(random_purification(n, d, bond_dim, kraus_dim, checks.generator(seed)).train)


def random_purification(n: int, d: int, bond_dim: int, kraus_dim: int, rng: np.random.Generator) -> LPDO:
    """A normalized purification whose real and imaginary parts are uniform in [-1, 1]."""
    ranks = feasible_ranks(n, d * kraus_dim, bond_dim)
    shapes = [(left, d, kraus_dim, right) for left, right in zip(ranks, ranks[1:])]
    return LPDO.of([rng.uniform(-1, 1, s) + 1j * rng.uniform(-1, 1, s) for s in shapes]).normalized()


def random_circuit(n: int, depth: int, *, local_dim: int = 2, bond_dim: int | None = None, seed: Seed = None) -> Any:
    """|0...0> after `depth` brickwork layers of Haar-random two-site gates, truncated only if `bond_dim` is given."""
    rng, d = checks.generator(seed), local_dimension(local_dim)
    limit = None if bond_dim is None else checks.integer("bond_dim", bond_dim, 1, MAX_RANK)
    if limit is None:
        exact = d ** min(checks.integer("depth", depth, 0), site_count(n) // 2)
        checks.integer("the bond dimension of this circuit, unless bond_dim caps it,", exact, 1, MAX_RANK)
    state = product(np.eye(d)[[0] * site_count(n)])
    for layer in range(checks.integer("depth", depth, 0, MAX_DEPTH)):
        for site in range(layer % 2, n - 1, 2):
            state.canonicalize_(site)
            state.gate_split_(haar_unitaries((), d * d, rng), (site, site + 1), max_bond=limit, cutoff=1e-28)
    return normalized_mps(read_cores(state))
