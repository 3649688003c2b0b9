"""A channel that is known only by its transfer matrix, and what follows from that for every form of a channel."""

import math
from collections.abc import Sequence

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.models.lpdo import MPS
from mpoqst.models.state import Reader, State, TrainState
from mpoqst.operators.choi import from_gell_mann
from mpoqst.tt import cores as chain
from mpoqst.tt.train import TensorTrain


class TransferTrain(TrainState):
    """The coefficients of a Choi state, with modes of size d^4. Nothing makes it positive or trace preserving."""

    name, n_legs = "transfer train", 2

    def __init__(self, coefficients: TensorTrain) -> None:
        super().__init__(coefficients)
        self.local_dim = math.isqrt(self.local_dim)
        if self.local_dim**4 != coefficients.mode:
            raise InputError(f"the train of a channel has modes of size d^4, got {coefficients.mode}")

    @property
    def description(self) -> str:
        return f"transfer matrix, rank {self.train.rank}"

    @classmethod
    def from_stored(cls, read: Reader, n_sites: int, local_dim: int) -> State:
        return cls(TrainState.from_stored(read, n_sites, local_dim).train)

    def log_trace(self) -> tuple[float, float]:
        return TrainState(self.train).log_trace()

    def permuted(self, order: Sequence[int]) -> "TransferTrain":
        return TransferTrain(super().permuted(order).train)

    def like(self, train: TensorTrain) -> State:
        return TransferTrain(train)


def choi_state(channel: State) -> State:
    """The Choi state of any form of a channel, as an ordinary state on sites of d^2 levels; or a state itself."""
    if channel.n_legs == 1:
        return channel
    if channel.ket is not None:
        return MPS.from_ket(channel.ket)
    return TrainState(channel.train.apply(from_gell_mann(channel.local_dim).T))


def from_choi_state(state: State) -> State:
    """The inverse of `choi_state`."""
    return TransferTrain(state.train.apply(from_gell_mann(math.isqrt(state.local_dim))))


def transfer_cores(channel: State) -> list[Array]:
    """(left, out, in, right) cores of the transfer matrix."""
    d = channel.local_dim
    return [d * core.reshape(len(core), d * d, d * d, -1) for core in channel.train.cores]


def trace_error(channel: State) -> float:
    """The norm of the first row of the transfer matrix minus (1, 0, ..., 0)."""
    d, n = channel.local_dim, channel.n_sites
    if channel.is_dense:
        first_row = channel.tensor.reshape((d * d,) * (2 * n))[(0, slice(None)) * n].ravel() * d**n
        return float(np.linalg.norm(first_row - np.eye(1, len(first_row))))
    first_row = [d * core[:, : d * d] for core in channel.train.cores]
    identity = [np.eye(1, d * d)[..., None]] * n
    return float(np.exp(chain.left_orthogonalize(chain.add(first_row, [-identity[0], *identity[1:]]))[1]))
