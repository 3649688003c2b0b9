"""Dense channels of small systems, exactly completely positive and trace preserving."""

import functools
import math
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst._support.threads import threaded_blas
from mpoqst.models.base import Model, PullBack, real_pairs
from mpoqst.models.channels.base import Channel
from mpoqst.models.channels.transfer import choi_state
from mpoqst.models.dense import DenseFactor
from mpoqst.models.state import State, spectral_factor
from mpoqst.operators.basis import analysis_matrix, paired, unpaired
from mpoqst.operators.choi import from_gell_mann
from mpoqst.tt import cores as chain
from mpoqst.tt.dense import transform_modes
from mpoqst.tt.train import TensorTrain

MAX_DENSE_DIM = 32
"""The most levels, five qubits, of a system whose channels are held densely by default."""


class DenseChannel(Channel):
    """The Kraus operators K_a S^(-1/2) with S = sum K_a^dagger K_a. The columns of `choi.factor` are the free K_a."""

    name, _form, is_dense = "dense channel", DenseFactor, True

    def __init__(self, choi: DenseFactor) -> None:
        super().__init__(choi)
        self.sizes = {"kraus_rank": choi.factor.shape[1]}

    @classmethod
    def from_kraus(cls, operators: Array, local_dim: int = 2) -> "DenseChannel":
        """From (r, D, D) operators."""
        n_sites = round(math.log(operators.shape[1], local_dim))
        return cls(DenseFactor(np.ascontiguousarray(paired(operators, n_sites, local_dim).T, complex), local_dim**2))

    @classmethod
    def of(cls, channel: State) -> "DenseChannel":
        """Any channel in dense form, less any negative part."""
        return channel if isinstance(channel, cls) else cls(DenseFactor.of(choi_state(channel)))

    @classmethod
    def nearest(cls, tensor: Array, n_sites: int, local_dim: int) -> "DenseChannel":
        """From the positive part of the Choi matrix with these flat coefficients."""
        return cls(DenseFactor(spectral_factor(*np.linalg.eigh(_matrix(tensor, n_sites, local_dim))), local_dim**2))

    @property
    def description(self) -> str:
        return f"dense, Kraus rank {self.sizes['kraus_rank']}"

    @property
    def n_parameters(self) -> int:
        return self.choi.n_parameters + 1 - self.local_dim ** (2 * self.n_sites)

    @property
    def is_unconstrained(self) -> bool:
        return self.choi.is_unconstrained

    @functools.cached_property
    def kraus(self) -> Array:
        """(r, D, D)."""
        values, vectors = self._gram
        return (self._stacked @ ((vectors / np.sqrt(values)) @ dagger(vectors))).reshape(-1, *vectors.shape)

    @functools.cached_property
    def factor(self) -> Array:
        """Of the Choi state, (D^2, r)."""
        return paired(self.kraus, self.n_sites, self.local_dim).T / math.sqrt(self.kraus.shape[1])

    @property
    def ket(self) -> list[Array] | None:
        return DenseFactor(self.factor, self.local_dim**2).ket

    @functools.cached_property
    def tensor(self) -> Array:
        n, levels = self.n_sites, self.local_dim**2
        with threaded_blas(4 * self.factor.size * len(self.factor)):
            entries = paired(self.factor @ dagger(self.factor), n, levels)
            return np.ascontiguousarray(transform_modes(entries, [_analysis(self.local_dim)] * n).real)

    @functools.cached_property
    def train(self) -> TensorTrain:
        return TensorTrain(chain.split_dense(self.tensor.reshape((self.local_dim**4,) * self.n_sites), None, 1e-14))

    def log_trace(self) -> tuple[float, float]:
        return 1.0, 0.0

    def log_purity(self) -> float:
        return math.log(self.tensor @ self.tensor)

    def normalized(self) -> "DenseChannel":
        return DenseChannel(DenseFactor(np.ascontiguousarray(self.factor), self.local_dim**2))

    gauged = normalized

    @property
    def normalization(self) -> tuple[float, Array]:
        return 0.0, np.zeros(2 * self.choi.factor.size)

    def differentiable_tensor(self) -> tuple[Array, PullBack]:
        return self.tensor, self._pull_back

    def larger(self, size: str, limit: int) -> list[int]:
        return self.choi.larger("matrix_rank", limit)

    def resized(self, rng: np.random.Generator, spare_noise: Array, **sizes: Any) -> tuple[Model, Array | float]:
        if self.sizes | sizes == self.sizes:
            return self, 0.0
        return DenseChannel(self.normalized().choi.widened((self.sizes | sizes)["kraus_rank"], rng)), 0.0

    def _pull_back(self, gradient: Array) -> Array:
        n, d, (values, vectors) = self.n_sites, self.local_dim, self._gram
        with threaded_blas(4 * self.factor.size * len(self.factor)):
            by_factor = 2 * _matrix(gradient, n, d) @ self.factor
        by_kraus = unpaired(by_factor.T, n, d).reshape(self._stacked.shape) / math.sqrt(d**n)
        # The derivative of S^(-1/2) multiplies each entry, in the eigenbasis of S, by a divided difference.
        roots = np.sqrt(values)
        slopes = -1 / (np.outer(roots, roots) * np.add.outer(roots, roots))
        by_gram = (
            vectors @ (slopes * (dagger(vectors) @ (dagger(self._stacked) @ by_kraus) @ vectors)) @ dagger(vectors)
        )
        by_stacked = by_kraus @ ((vectors / roots) @ dagger(vectors)) + self._stacked @ (by_gram + dagger(by_gram))
        return real_pairs(paired(by_stacked.reshape(self.kraus.shape), n, d).T)

    @functools.cached_property
    def _stacked(self) -> Array:
        """The free operators one above the other, (r D, D)."""
        return unpaired(self.choi.factor.T, self.n_sites, self.local_dim).reshape(-1, self.local_dim**self.n_sites)

    @functools.cached_property
    def _gram(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of S."""
        values, vectors = np.linalg.eigh(dagger(self._stacked) @ self._stacked)
        return values.clip(min=1e-30), vectors


@functools.cache
def _analysis(d: int) -> Array:
    """The unitary from the entries of one site of a Choi matrix to its coefficients."""
    return from_gell_mann(d) @ analysis_matrix(d * d)


def _matrix(tensor: Array, n_sites: int, d: int) -> Array:
    return unpaired(transform_modes(tensor, [dagger(_analysis(d))] * n_sites), n_sites, d * d)
