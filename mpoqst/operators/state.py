"""What every form of a state can do, and the form that is just a coefficient train."""

import abc
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.operators.basis import local_dimension, tensor_to_matrix
from mpoqst.tt import cores as chain
from mpoqst.tt.cores import Stack
from mpoqst.tt.train import TensorTrain
from mpoqst.tt.vectors import ProductVectors


class State(abc.ABC):
    """A Hermitian operator on n sites of d levels. By default everything is computed from its train."""

    @property
    @abc.abstractmethod
    def n_sites(self) -> int: ...

    @property
    @abc.abstractmethod
    def local_dim(self) -> int: ...

    @property
    @abc.abstractmethod
    def train(self) -> TensorTrain:
        """The orthonormal coefficients."""

    @abc.abstractmethod
    def normalized(self) -> "State":
        """The same state with unit trace."""

    @abc.abstractmethod
    def permuted(self, order: Sequence[int]) -> "State":
        """The state whose site k is this one's site order[k]."""

    @property
    def n_parameters(self) -> int:
        """The real parameters of the family that the state belongs to."""
        return sum(core.size - core.shape[2] ** 2 for core in self.train.cores)

    @property
    def ket(self) -> list[Array] | None:
        """(left, level, right) cores of the state vector, if the state is pure by construction."""
        return None

    @functools.cached_property
    def stack(self) -> Stack:
        """The train as the kernels take it."""
        return Stack.of(self.train.cores)

    def matrix(self) -> Array:
        """The dense (d^n, d^n) matrix."""
        require_matrix_memory(self.n_sites, self.local_dim)
        return tensor_to_matrix(chain.contract(self.train.cores).reshape(-1), self.n_sites, self.local_dim)

    def expectations(self, indices: Array) -> Array:
        """tr(G_s rho) for (m, n) validated basis indices, (m,)."""
        return string_vectors(indices, self.local_dim).evaluate(self.stack)

    def marginal(self, sites: Sequence[int]) -> "State":
        """The reduced state of some sites, in ascending order."""
        kept, cores, carry, logs = set(sites), [], np.ones((1, 1)), []
        for k, core in enumerate(self.train.cores):
            if k in kept:
                cores.append(np.tensordot(carry, core, 1))
                carry = np.eye(core.shape[2])
            else:
                carry, log_scale = chain.unit_scale(carry @ core[:, 0] * math.sqrt(self.local_dim))
                logs.append(log_scale)
        cores[-1] = cores[-1] @ carry
        return TrainState(TensorTrain(chain.spread(cores, math.fsum(logs))))

    def reduced_matrix(self, sites: Sequence[int]) -> Array:
        """The dense reduced state of some sites, in the order given."""
        require_matrix_memory(len(sites), self.local_dim)
        places = np.argsort(np.argsort(sites))
        tensor = self.marginal(sorted(sites)).matrix().reshape((self.local_dim,) * (2 * len(sites)))
        return tensor.transpose(*places, *(places + len(sites))).reshape(self.local_dim ** len(sites), -1)

    def log_purity(self) -> float:
        """log tr(rho^2)."""
        return chain.log_inner(self.train.cores, self.train.cores)[1]


@dataclass(frozen=True, eq=False)
class TrainState(State):
    """A state given by its coefficients. Nothing makes it positive."""

    coefficients: TensorTrain

    def __post_init__(self) -> None:
        if math.isqrt(self.coefficients.mode) ** 2 != self.coefficients.mode:
            raise InputError(f"a coefficient train has modes of size d^2, got {self.coefficients.mode}")
        local_dimension(self.local_dim)

    @property
    def n_sites(self) -> int:
        return self.coefficients.n_sites

    @property
    def local_dim(self) -> int:
        return math.isqrt(self.coefficients.mode)

    @property
    def train(self) -> TensorTrain:
        return self.coefficients

    def log_trace(self) -> tuple[float, float]:
        """The sign of the trace and the logarithm of its size."""
        identity = math.sqrt(self.local_dim) * np.eye(1, self.train.mode)[..., None]
        sign, log_size = chain.log_inner([identity] * self.n_sites, self.train.cores)
        return sign.real, log_size

    def normalized(self) -> "TrainState":
        sign, log_size = self.log_trace()
        # A state's trace is at least its Frobenius norm, so a far smaller one is rounding error.
        if sign <= 0 or log_size < self.log_purity() / 2 - 23:
            raise InputError("a state needs a positive trace, and this operator's is zero or negative")
        return TrainState(TensorTrain(chain.spread(self.train.cores, -log_size)))

    def permuted(self, order: Sequence[int]) -> "TrainState":
        return TrainState(TensorTrain(chain.permute(self.train.cores, order)))


def string_vectors(indices: Array, local_dim: int) -> ProductVectors:
    """The product vectors whose values on a coefficient train are tr(G_s rho), for (m, n) indices."""
    return ProductVectors.unit(indices, local_dim**2, math.sqrt(local_dim))


def require_matrix_memory(n_sites: int, local_dim: int) -> None:
    """Refuse a dense matrix that would not fit."""
    require_memory(
        64 * local_dim ** (2 * n_sites),
        f"A dense matrix on {n_sites} sites",
        "Use the MPO, or the reduced state of fewer sites.",
    )
