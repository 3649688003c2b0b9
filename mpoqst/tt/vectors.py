"""Batches of product vectors: evaluate them on a train, and pull weights back onto its cores."""

import functools

import numpy as np

from mpoqst._support.arrays import Array, label_dtype
from mpoqst.tt.cores import Stack
from mpoqst.tt.kernels.sweep import LINEAR, LOG, LOG_MODULUS
from mpoqst.tt.kernels.tables import TableEngine
from mpoqst.tt.kernels.trees import TreeEngine

# Up to this many letters a table of matrices beats mixing the slices anew for each vector.
_SMALL_ALPHABET = 64


class ProductVectors:
    """M vectors; the m-th is the tensor product over k of alphabets[k, labels[m, k]].

    `alphabets` is (n, L, mode) and `labels` is (M, n). The kernels do not check bounds, so labels must have been
    validated. Complex alphabets go with complex cores; a complex gradient is d/dRe + i d/dIm.
    """

    def __init__(self, alphabets: Array, labels: Array) -> None:
        self.alphabets = alphabets
        self.labels = labels.astype(label_dtype(alphabets.shape[1]), copy=False)

    @classmethod
    def unit(cls, indices: Array, mode: int, scale: float = 1.0) -> "ProductVectors":
        """The vectors that pick the entries at (M, n) indices, times scale^n."""
        return cls(np.broadcast_to(scale * np.eye(mode), (indices.shape[1], mode, mode)), indices)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: Array | slice) -> "ProductVectors":
        return ProductVectors(self.alphabets, self.labels[rows])

    def evaluate(self, train: Stack) -> Array:
        """The inner product of each vector with the train, (M,)."""
        return self.sweep(train, None, LINEAR, self._zeros, self._zeros)[0]

    def log_evaluate(self, train: Stack) -> Array:
        """The logarithms of real values, or of the squared moduli of complex ones, (M,)."""
        return self.sweep(train, None, _log_rule(train), self._zeros, self._zeros)[0]

    def log_gradient(self, train: Stack, weights: Array) -> tuple[Array, Array]:
        """`log_evaluate`, and the gradient of its sum with (M,) weights, shaped like the stack."""
        logs, gradient = self.sweep(train, train, _log_rule(train), weights, self._zeros)
        assert gradient is not None
        return logs, gradient

    def pull_back(self, left: Stack, right: Stack, offset: Array, slope: Array | None = None) -> tuple[Array, Array]:
        """The values on `left`, and the weights slope * value + offset pulled back onto every core.

        The result at site k contracts the vectors with `left` before k and with `right` after it. With one
        train as both, that is a gradient; with its two orthogonal forms, a projection.
        """
        values, gradient = self.sweep(left, right, LINEAR, self._zeros if slope is None else slope, offset)
        assert gradient is not None
        return values, gradient

    def sweep(
        self, forward: Stack, backward: Stack | None, rule: int, slope: Array, offset: Array
    ) -> tuple[Array, Array | None]:
        """One pass under a rule of `tt.sweep`: (M,) results and, given `backward`, the pulled-back stack."""
        if forward.array.shape[::2] != self.alphabets.shape[::2] or not len(slope) == len(offset) == len(self):
            raise ValueError(f"cores {forward.array.shape} do not match alphabets {self.alphabets.shape}")
        small = self.alphabets.shape[1] <= _SMALL_ALPHABET
        engine = self._tables if small or not (backward is None or backward is forward) else self._trees
        # One array type for every call, or each would compile its own kernel.
        slope, offset = (np.require(weights, np.float64, ["C", "W"]) for weights in (slope, offset))
        return engine.sweep(forward, backward, rule, slope, offset)

    @functools.cached_property
    def _zeros(self) -> Array:
        return np.zeros(len(self))

    @functools.cached_property
    def _tables(self) -> TableEngine:
        return TableEngine(self.alphabets, self.labels)

    @functools.cached_property
    def _trees(self) -> TreeEngine:
        return TreeEngine(self.alphabets, self.labels)


def _log_rule(train: Stack) -> int:
    return LOG_MODULUS if train.array.dtype.kind == "c" else LOG
