"""Starts for the fit of a channel."""

import numpy as np

from mpoqst.measurements.frames import dual_alphabets
from mpoqst.measurements.maps.process import ProcessOutcomes
from mpoqst.models import MPS, Depolarizing, Model, State
from mpoqst.models.channels import ChannelChain, DenseChannel, TargetChannel, choi_state
from mpoqst.models.noisy import reshaped
from mpoqst.models.target import Target
from mpoqst.operators.basis import local_operators
from mpoqst.operators.choi import from_gell_mann
from mpoqst.solvers.likelihood import starts
from mpoqst.solvers.likelihood.maximize import Rules, maximize
from mpoqst.solvers.runtime.base import Run, Stage
from mpoqst.tt import cores as chain

# Under this much noise no outcome is nearly impossible, so the loss has none of the barriers that trap a unitary.
_WARM_UP_NOISE = 0.5
_COLD_WEIGHT = 0.3
WARM_UP_SHOTS = 30_000
# Several times the weight that a needless Schmidt vector takes, in units of the bond over the shots.
_CHANCE_WEIGHT = 25.0
# Far more than making a small chain preserve the trace exactly adds to its bonds.
_ROUNDING = 1e-3


def product_start(outcomes: ProcessOutcomes) -> Model:
    """On each site the unitary that is nearest to that site's own channel, heavily depolarized."""
    shots, d = outcomes.shots, outcomes.data.local_dim
    coefficients = shots.summed(np.einsum("nl,nls->ns", shots.label_counts, dual_alphabets(shots)))
    kraus = np.linalg.eigh(local_operators(coefficients @ from_gell_mann(d)))[1][:, :, -1]
    left, _, right = np.linalg.svd(kraus.reshape(-1, d, d))
    unitary = ChannelChain(MPS(list((left @ right).reshape(-1, 1, d * d, 1, 1)))).normalized()
    return Depolarizing(unitary, np.full(shots.n_sites, 0.6 * _WARM_UP_NOISE))


def warm_up(outcomes: ProcessOutcomes, start: Model, bond_dim: int, run: Run) -> Stage[Model]:
    """Find the basin of a unitary of this bond: fit it under heavy noise, with large random new directions."""
    outcomes = outcomes.sample(max(WARM_UP_SHOTS, 100 * outcomes.n_sites * bond_dim**2), run.local_rng)
    core = reshaped(start, run.rng, (), new_weight=_COLD_WEIGHT, bond_dim=bond_dim, kraus_dim=1)
    limited = Depolarizing(core, np.full(core.n_sites, 0.6 * _WARM_UP_NOISE), _WARM_UP_NOISE)
    return (yield from maximize(outcomes, limited, f"warm-up, bond {bond_dim}", Rules(3e-2, 200))).model


def dense_start(outcomes: ProcessOutcomes) -> DenseChannel:
    """The positive part of the classical shadow of the Choi state."""
    shots = outcomes.shots
    tensor = next(outcomes.contraction.combine_each(outcomes.frequencies, [dual_alphabets(shots)]))
    return DenseChannel.nearest(outcomes.summed(tensor), shots.n_sites, outcomes.data.local_dim)


def as_chain(channel: State, bond_dim: int) -> Model:
    """A chain near any channel: itself, or its leading Kraus operator under noise."""
    if isinstance(channel, Model) and not channel.is_dense:
        return channel
    if isinstance(channel, Model) and channel.noiseless.ket is not None:
        ket = chain.truncate(channel.noiseless.ket, bond_dim, _ROUNDING).cores
        return channel.with_noiseless(ChannelChain(MPS.from_ket(ket)).normalized())
    found = starts.as_chain(choi_state(channel), bond_dim)
    return Depolarizing(
        ChannelChain(found.noiseless), sum((layer.error_rates for layer in found.layers), np.zeros(channel.n_sites))
    )


def pruned(model: Model, n_shots: float) -> Model | None:
    """The unitary without the Schmidt values that this many shots would give by chance, if it has any."""
    ket, least = model.noiseless.ket or [], _CHANCE_WEIGHT * model.sizes["bond_dim"] / n_shots
    ranks = (1, *(max(int((values**2 > least).sum()), 1) for values in chain.truncate(ket).spectra), 1)
    if ranks == chain.ranks_of(ket):
        return None
    return model.with_noiseless(ChannelChain(MPS.from_ket(chain.truncate(ket, ranks).cores)).normalized())


def as_dense(channel: State) -> Model:
    """A dense model of any channel, which keeps its noise if it has some."""
    if isinstance(channel, Model):
        return channel.with_noiseless(DenseChannel.of(channel.noiseless))
    return DenseChannel.of(channel)


def target_core(target: State, bond_dim: int) -> TargetChannel:
    """The target's leading Kraus operator, at the least bond up to `bond_dim` that holds it."""
    return TargetChannel(Target(starts.target_core(choi_state(target), bond_dim).cores))
