"""A channel on a chain: its Choi state is an LPDO, so it is completely positive by construction.

::

        |out          |
    --[ A ]--     --[ A ]--      A has the axes (left, out * in, kraus, right).
     in| |kraus      | |         With a Kraus axis of size 1, the channel is a unitary MPO.

No local condition makes such a chain preserve the trace. Its likelihood is therefore conditional on the input,
p(outcome, input) / p(input), and the squared trace error is its `violation`, which a fit drives to zero.
"""

import functools
import math
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.models.base import Batch, Evaluated, Model, PullBack, chained
from mpoqst.models.channels.base import Channel
from mpoqst.models.lpdo import LPDO
from mpoqst.models.state import State
from mpoqst.models.target import RotatedTarget, Target
from mpoqst.operators.choi import from_gell_mann
from mpoqst.tt.cores import Stack
from mpoqst.tt.gradients import SquaredNorm
from mpoqst.tt.train import TensorTrain


class ChannelChain(Channel):
    """A locally purified channel. `choi` is an `LPDO`, or an `MPS` for a unitary."""

    name, _form = "channel chain", LPDO

    @property
    def description(self) -> str:
        bond, kraus = self.sizes["bond_dim"], self.sizes["kraus_dim"]
        return f"unitary MPO, bond {bond}" if kraus == 1 else f"purified channel, Kraus {kraus}, bond {bond}"

    @property
    def n_parameters(self) -> int:
        """Unitarity fixes half of the parameters of an operator. Beside those of a Kraus axis, it fixes few."""
        return self.choi.n_parameters // (2 if self.choi.kraus_dim == 1 else 1)

    @property
    def ket(self) -> list[Array] | None:
        return self.choi.ket

    @property
    def purification(self) -> list[Array]:
        return self.choi.purification

    @functools.cached_property
    def train(self) -> TensorTrain:
        return self.choi.train.apply(from_gell_mann(self.local_dim))

    def log_trace(self) -> tuple[float, float]:
        return self.choi.log_trace()

    def log_purity(self) -> float:
        return self.choi.log_purity()

    @property
    def normalization(self) -> tuple[float, Array]:
        return self.choi.normalization

    @property
    def violation(self) -> tuple[float, Array]:
        """log(1 + trace error^2), which is how much purer than the maximally mixed state the input legs are."""
        (train, pull_back), (log_trace, by_trace) = self._on_input_legs, self.normalization
        norm = SquaredNorm(train.array)
        excess = norm.log - 2 * log_trace + self.n_sites * math.log(self.local_dim)
        return excess, pull_back(norm.gradient) - 2 * by_trace

    def differentiable_train(self) -> tuple[Stack, PullBack]:
        (cores, ranks), pull_back = self.choi.differentiable_train()
        change = from_gell_mann(self.local_dim)
        return Stack(change @ cores, ranks), lambda gradient: pull_back(change.T @ gradient)

    def larger(self, size: str, limit: int) -> list[int]:
        return self.choi.larger(size, limit)

    def resized(self, rng: np.random.Generator, spare_noise: Array, **sizes: Any) -> tuple[Model, Array | float]:
        """At its own sizes it stays as it is, and so keeps the bonds that were found to need less."""
        if self.sizes | sizes == self.sizes:
            return self, 0.0
        choi, change = LPDO.of(self.purification).resized(rng, spare_noise, **sizes)
        return ChannelChain(choi), change

    def is_cheap(self, batch: Batch) -> bool:
        return self.ket is not None and batch.has_amplitudes

    def _evaluate(self, batch: Batch, weights: Array | None) -> Evaluated:
        return self.choi._evaluate(batch, weights) if self.is_cheap(batch) else super()._evaluate(batch, weights)

    def _log_norms(self, batch: Batch, weights: Array | None) -> Evaluated:
        train, pull_back = self._on_input_legs
        return chained(batch.on_inputs(train, weights), pull_back)

    @functools.cached_property
    def _on_input_legs(self) -> tuple[Stack, PullBack]:
        return self.choi.differentiable_marginal(self.local_dim)


class TargetChannel(ChannelChain):
    """The unitary that a device was meant to apply, held fixed."""

    name, _form, is_free = "target channel", Target, False

    @property
    def description(self) -> str:
        return self.choi.description

    def freed(self) -> Model:
        return ChannelChain(self.choi.freed())


class RotatedTargetChannel(TargetChannel):
    """The same between rotations of each site."""

    name, _form = "rotated target channel", RotatedTarget

    @property
    def n_parameters(self) -> int:
        """Of the rotations of a site's two legs together, only those of each leg alone keep it unitary."""
        return 2 * self.n_sites * (self.local_dim**2 - 1)


def chain_like(state: State, core: LPDO) -> Model:
    """A chain on the sites of `choi_state(state)`, as a model of the same kind as `state`: a state or a channel."""
    if state.n_legs == 1:
        return core
    return next(kind for kind in (RotatedTargetChannel, TargetChannel, ChannelChain) if isinstance(core, kind._form))(
        core
    )
