"""The measurement map of a small system and its adjoint, without a matrix for any effect."""

import abc
import functools
import math

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst._support.threads import threaded_blas
from mpoqst.measurements.global_povm import GlobalPOVM
from mpoqst.operators.basis import matrix_to_tensor, tensor_to_matrix
from mpoqst.tt.dense import DenseContraction
from mpoqst.tt.vectors import ProductVectors

SMALLEST = 1e-100
"""Stands for a probability that is zero, or negative by rounding."""


class DenseMap(abc.ABC):
    """M Hermitian operators A_i on a space of dimension D."""

    n_sites: int
    local_dim: int

    @property
    def dim(self) -> int:
        return self.local_dim**self.n_sites

    @property
    @abc.abstractmethod
    def traces(self) -> Array:
        """tr(A_i), (M,)."""

    @abc.abstractmethod
    def measure(self, matrix: Array) -> Array:
        """tr(A_i matrix), (M,)."""

    @abc.abstractmethod
    def combine(self, weights: Array) -> Array:
        """The sum of the A_i with (M,) weights, (D, D)."""

    @abc.abstractmethod
    def rows(self, which: Array) -> "DenseMap":
        """The map of some of the operators."""

    def measure_factor(self, factor: Array) -> Array:
        """tr(A_i U U^dagger) for a (D, r) factor, (M,)."""
        with threaded_blas(4 * self.dim * factor.size):
            matrix = factor @ dagger(factor)
        return self.measure(matrix)

    def pull_back(self, weights: Array, factor: Array) -> Array:
        """combine(weights) @ factor, (D, r)."""
        matrix = self.combine(weights)
        with threaded_blas(4 * self.dim * factor.size):
            return matrix @ factor

    def cost(self, rank: int) -> float:
        """Roughly the nanoseconds that `measure_factor` takes."""
        return self.dim**2 * (4 * self.n_sites + rank / 4)

    def memory(self, rank: int) -> float:
        """Roughly the bytes of work space that a gradient takes."""
        return 96 * self.dim**2


class ProductMap(DenseMap):
    """Product operators, given by their coefficients, through site-by-site transforms."""

    def __init__(self, vectors: ProductVectors) -> None:
        self.vectors = vectors
        self.n_sites, self.local_dim = len(vectors.alphabets), math.isqrt(vectors.alphabets.shape[2])

    @functools.cached_property
    def traces(self) -> Array:
        traces = np.ones(len(self.vectors))
        for alphabet, column in zip(self.vectors.alphabets, self.vectors.labels.T):
            traces *= (math.sqrt(self.local_dim) * alphabet[:, 0])[column]
        return traces

    def measure(self, matrix: Array) -> Array:
        return self._contraction.evaluate(matrix_to_tensor(matrix, self.n_sites, self.local_dim))

    def combine(self, weights: Array) -> Array:
        return tensor_to_matrix(self._contraction.combine(weights), self.n_sites, self.local_dim)

    def rows(self, which: Array) -> "ProductMap":
        return ProductMap(self.vectors[which])

    def cost(self, rank: int) -> float:
        _, n_letters, mode = self.vectors.alphabets.shape
        nodes = (min(n_letters**k, len(self.vectors)) * mode ** (self.n_sites - k) for k in range(1, self.n_sites + 1))
        return super().cost(rank) + sum(nodes) + 5 * len(self.vectors)

    @functools.cached_property
    def _contraction(self) -> DenseContraction:
        return DenseContraction(self.vectors)


class GlobalMap(DenseMap):
    """Some of the effects of a global POVM."""

    def __init__(self, povm: GlobalPOVM, outcomes: Array) -> None:
        self._povm, self._outcomes = povm, outcomes
        self.n_sites, self.local_dim = povm.n_sites, povm.local_dim

    @functools.cached_property
    def traces(self) -> Array:
        return self.measure(np.eye(self.dim))

    def measure(self, matrix: Array) -> Array:
        return self._povm.measure(matrix)[self._outcomes]

    def combine(self, weights: Array) -> Array:
        return self._povm.combine(np.bincount(self._outcomes, weights, self._povm.n_outcomes))

    def rows(self, which: Array) -> "GlobalMap":
        return GlobalMap(self._povm, self._outcomes[which])


class SignMap(DenseMap):
    """The effects (I + sign G) / 2 of measuring strings G: string `which[i]` with the factor `signs[i]`."""

    def __init__(self, strings: DenseMap, which: Array, signs: Array) -> None:
        self._strings, self._which, self._signs = strings, which, signs
        self.n_sites, self.local_dim = strings.n_sites, strings.local_dim

    @functools.cached_property
    def traces(self) -> Array:
        return self._halves(self.dim, self._strings.traces)

    def measure(self, matrix: Array) -> Array:
        return self._halves(np.trace(matrix).real, self._strings.measure(matrix))

    def combine(self, weights: Array) -> Array:
        return self._strings.combine(self._signed(weights)) + weights.sum() / 2 * np.eye(self.dim)

    def measure_factor(self, factor: Array) -> Array:
        return self._halves(float(np.vdot(factor, factor).real), self._strings.measure_factor(factor))

    def pull_back(self, weights: Array, factor: Array) -> Array:
        return self._strings.pull_back(self._signed(weights), factor) + weights.sum() / 2 * factor

    def rows(self, which: Array) -> "SignMap":
        strings, places = np.unique(self._which[which], return_inverse=True)
        return SignMap(self._strings.rows(strings), places, self._signs[which])

    def cost(self, rank: int) -> float:
        return self._strings.cost(rank)

    def memory(self, rank: int) -> float:
        return self._strings.memory(rank)

    def _halves(self, trace: float, values: Array) -> Array:
        return (trace + self._signs * values[self._which]) / 2

    def _signed(self, weights: Array) -> Array:
        return np.bincount(self._which, weights * self._signs / 2, len(self._strings.traces))
