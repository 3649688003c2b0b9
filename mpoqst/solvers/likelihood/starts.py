"""Starts for a likelihood fit, of a state or of a channel."""

import math

import numpy as np

from mpoqst._support.arrays import Array, complex_normal
from mpoqst._support.errors import InputError
from mpoqst.measurements.frames import dual_alphabets
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import LPDO, MPS, DenseFactor, Depolarizing, Model, RotatedTarget, State, Target, WhiteNoise
from mpoqst.models.channels import ChannelChain, choi_state
from mpoqst.models.channels.chain import chain_like
from mpoqst.models.eigen import dominant_ket
from mpoqst.models.overlaps import is_pure
from mpoqst.operators.basis import local_operators
from mpoqst.operators.choi import from_gell_mann
from mpoqst.policy import POLICY
from mpoqst.tt import cores as chain

TARGET_CORES = {kind.name: kind for kind in (Target, RotatedTarget)}
STRUCTURED = "structured"

# The norm of what may be cut from a target; its square is the fidelity lost.
_TARGET_TOLERANCE = 0.02
# Of the new half of a doubled bond.
_DOUBLED_WEIGHT = 0.1


def product_start(outcomes: Outcomes) -> Model:
    """On each site the likeliest vector, or the unitary that is nearest to its own channel, heavily depolarized."""
    n = outcomes.n_sites
    if outcomes.n_legs == 1:
        vectors = np.linalg.eigh(local_operators(outcomes.site_sums))[1][:, :, -1]
        return Depolarizing(MPS(list(vectors[:, None, :, None, None])), np.full(n, POLICY.first_noise))
    shots, d = outcomes.shots, math.isqrt(outcomes.local_dim)
    sums = shots.summed(np.einsum("nl,nls->ns", shots.label_counts, dual_alphabets(shots)))
    vectors = np.linalg.eigh(local_operators(sums @ from_gell_mann(d)))[1][:, :, -1]
    left, _, right = np.linalg.svd(vectors.reshape(-1, d, d))
    unitary = ChannelChain(MPS(list((left @ right).reshape(-1, 1, d * d, 1, 1)))).normalized()
    return Depolarizing(unitary, np.full(n, POLICY.first_noise))


def maximally_mixed(outcomes: Outcomes) -> Model:
    """The model with no parameters: a chain, unless the system is so small that no other chain would be fitted."""
    n, d = outcomes.n_sites, outcomes.local_dim
    if outcomes.n_legs == 2:
        return Depolarizing(product_start(outcomes).noiseless, np.ones(n))
    if outcomes.suits_chains and d**n > POLICY.small_dim:
        return Depolarizing(MPS.from_ket([np.eye(d, 1)[None]] * n), np.ones(n))
    return WhiteNoise(DenseFactor(np.eye(d**n, 1, dtype=complex), d), [1.0])


def as_chain(state: State, bond_dim: int) -> Model:
    """A chain near any state or channel: itself, or its dominant eigenvector under noise that matches its purity."""
    if isinstance(state, Model) and state.purification is not None and state.sizes:
        return state
    if isinstance(state, Model) and state.noises and (ket := state.noiseless.ket) is not None:
        # Far more is cut than making a small channel preserve the trace exactly has added to its bonds.
        core = MPS.from_ket(chain.truncate(ket, bond_dim, _TARGET_TOLERANCE / 20).cores)
        return state.with_noiseless(chain_like(state, core).normalized())
    noise = min(-state.log_purity() / (1.5 * state.n_sites), 0.9)
    pure = chain_like(state, MPS.from_ket(dominant_ket(choi_state(state), bond_dim)))
    return Depolarizing(pure, np.full(state.n_sites, noise)) if noise > 1e-9 else pure


def target_core(target: State, bond_dim: int, kind: type[Target] = Target) -> Model:
    """The target's dominant eigenvector, at the least bond up to `bond_dim` that loses no fidelity worth measuring."""
    ket = chain.truncate(dominant_ket(choi_state(target), bond_dim), tolerance=_TARGET_TOLERANCE).cores
    return chain_like(target, kind.from_ket(ket).normalized())


def core_of(model: Model) -> str:
    """The setting `core` of the solver that fits this chain."""
    if model.is_free:
        return STRUCTURED if model.is_structured else "free"
    return (RotatedTarget if model.noiseless.n_parameters else Target).name


def on_target(core: str, bond_dim: int, resumed: Model | None, target: State | None) -> Model:
    """The start of a solver whose `core` is a key of `TARGET_CORES`."""
    if resumed is not None and not resumed.is_free:
        return resumed
    source = target if resumed is None else resumed.noiseless
    if source is None or (source.n_legs == 2 and not is_pure(source)):
        raise InputError(f"core={core!r} needs the intended state or unitary; pass it to reconstruct as target=")
    start = target_core(source, bond_dim, TARGET_CORES[core])
    return start if resumed is None else resumed.with_noiseless(start)


def truncated(model: Model, bond_dim: int | tuple[int, ...]) -> Model:
    """A pure core within this bond, or within one for each cut, and without its noise."""
    ket = chain.truncate(model.noiseless.ket or [], bond_dim).cores
    return chain_like(model, MPS.from_ket(ket)).normalized()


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
    return model.with_noiseless(chain_like(model, LPDO.of(changed)).normalized())


def doubled_start(model: Model, suspicion: Array, rng: np.random.Generator) -> MPS:
    """A pure chain of twice the bond: the model's core, with random changes on pairs of its sites.

    Between the two sites of a pair the new half of the bond repeats the core, so it carries a signal at any distance.
    That is what a missing gate between distant sites needs, and random new directions forget within a few sites.
    The changes gather at and beside the sites whose (n,) `suspicion`, between 0 and 1, is high.
    """
    shares = (1 / model.n_sites + (suspicion + 1e-9) / (suspicion + 1e-9).sum()) / 2
    nearby, cores = np.convolve(suspicion, np.ones(3))[1:-1].clip(max=1), []
    for core, share, change in zip(model.noiseless.normalized().ket or (), shares, nearby):
        there, back, other = complex_normal(rng, (3, *core.shape)) / math.sqrt(core[0].size)
        hop, repeated = (
            math.sqrt(math.sqrt(2 * _DOUBLED_WEIGHT) * share),
            (core + math.sqrt(change) * other) / math.sqrt(1 + change),
        )
        cores.append(
            np.concatenate([np.concatenate([core, hop * there], 2), np.concatenate([hop * back, repeated], 2)])
        )
    cores[0], cores[-1] = cores[0][:1], cores[-1][..., :1]
    return MPS.from_ket(chain.truncate(cores).cores).normalized()
