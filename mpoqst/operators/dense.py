"""Dense states of small systems, held as a factor."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst._support.errors import InputError
from mpoqst.operators.basis import matrix_to_tensor
from mpoqst.operators.state import State, require_matrix_memory, string_vectors
from mpoqst.tt import cores as chain
from mpoqst.tt.dense import DenseContraction
from mpoqst.tt.train import TensorTrain


@dataclass(frozen=True, eq=False)
class DenseState(State):
    """factor factor^dagger + white_noise * I / d^n, with a (d^n, matrix rank) factor."""

    factor: Array
    levels: int = 2
    white_noise: float = 0.0

    @classmethod
    def from_spectrum(cls, values: Array, vectors: Array, local_dim: int) -> "DenseState":
        """The state with these eigenvalues, (k,), and eigenvectors, (d^n, k), less any that are not positive."""
        kept = np.argsort(-values)[: max(1, int((values > 1e-15 * values.max()).sum()))]
        return cls((vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0))).astype(complex), local_dim)

    @classmethod
    def from_matrix(cls, matrix: Array, local_dim: int) -> "DenseState":
        """The positive part of a Hermitian matrix."""
        return cls.from_spectrum(*np.linalg.eigh(matrix), local_dim)

    @classmethod
    def of(cls, state: State) -> "DenseState":
        """Any state in dense form; one that is not positive loses its negative part."""
        if isinstance(state, DenseState):
            return state
        if state.ket is not None:
            return cls(chain.contract(state.ket).reshape(-1, 1), state.local_dim)
        return cls.from_matrix(state.matrix(), state.local_dim)

    @property
    def n_sites(self) -> int:
        return round(math.log(len(self.factor), self.levels))

    @property
    def local_dim(self) -> int:
        return self.levels

    @property
    def n_parameters(self) -> int:
        """The real parameters of states of this matrix rank."""
        dim, rank = len(self.factor), min(self.factor.shape)
        return min(2 * dim * rank - rank**2 - 1 + bool(self.white_noise), dim**2 - 1) if self.factor.any() else 0

    @property
    def ket(self) -> list[Array] | None:
        if self.factor.shape[1] > 1 or self.white_noise:
            return None
        return chain.split_dense(self.factor.reshape((self.levels,) * self.n_sites), tolerance=1e-14)

    @functools.cached_property
    def tensor(self) -> Array:
        """The d^(2n) coefficients, flat."""
        return matrix_to_tensor(self.matrix(), self.n_sites, self.levels)

    @functools.cached_property
    def train(self) -> TensorTrain:
        return TensorTrain.from_dense(self.tensor.reshape((self.levels**2,) * self.n_sites))

    def normalized(self) -> "DenseState":
        trace = np.vdot(self.factor, self.factor).real + self.white_noise
        if trace == 0:
            raise InputError("the state is zero")
        return DenseState(self.factor / math.sqrt(trace), self.levels, self.white_noise / trace)

    def permuted(self, order: Sequence[int]) -> "DenseState":
        tensor = self.factor.reshape(*(self.levels,) * self.n_sites, -1).transpose(*order, self.n_sites)
        return DenseState(tensor.reshape(self.factor.shape), self.levels, self.white_noise)

    def matrix(self) -> Array:
        require_matrix_memory(self.n_sites, self.levels)
        matrix = self.factor @ dagger(self.factor)
        matrix[np.diag_indices(len(matrix))] += self.white_noise / len(matrix)
        return matrix

    def expectations(self, indices: Array) -> Array:
        support = np.flatnonzero(indices.any(axis=0)).tolist() or [0]
        tensor = (self if len(support) == self.n_sites else self.marginal(support)).tensor
        return DenseContraction(string_vectors(indices[:, support], self.levels)).evaluate(tensor)

    def marginal(self, sites: Sequence[int]) -> "DenseState":
        traced = [site for site in range(self.n_sites) if site not in sites]
        factor = self.permuted([*sites, *traced]).factor.reshape(self.levels ** len(sites), -1)
        return DenseState(factor, self.levels, self.white_noise)

    def log_purity(self) -> float:
        size, rank = self.factor.shape
        gram = dagger(self.factor) @ self.factor if rank <= size else self.factor @ dagger(self.factor)
        noise = self.white_noise * (2 * np.trace(gram).real + self.white_noise) / size
        return math.log(np.vdot(gram, gram).real + noise)
