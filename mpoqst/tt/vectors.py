"""Batches of product vectors: evaluate them on a train, and pull weights back onto its cores."""

import functools

import numpy as np

from mpoqst._support.arrays import Array, label_dtype
from mpoqst.tt.cores import Stack
from mpoqst.tt.kernels.blocks import BlockEngine
from mpoqst.tt.kernels.narrow import MOST_LETTERS, WIDTH, NarrowEngine
from mpoqst.tt.kernels.slices import depth_of
from mpoqst.tt.kernels.sweep import FLOORED, LINEAR, LOG, LOG_MODULUS
from mpoqst.tt.kernels.tables import SHORT_CHAIN, TableEngine
from mpoqst.tt.kernels.trees import TreeEngine

# A matrix for each letter beats mixing the slices anew for each vector, if the letters are few or often used.
_SMALL_ALPHABET, _LEAST_USES = 64, 4


class ProductVectors:
    """M product vectors, whose inner products with a train the compiled kernels compute together.

        v[m] = alphabets[0, labels[m, 0]] x ... x alphabets[n - 1, labels[m, n - 1]]

    This is the inner loop of every chain solver, for those who write their own. Trains come as a `Stack`: their cores
    padded with zeros to one (n, rank, mode, rank) array. Complex alphabets go with complex cores, and a complex
    gradient is d/dRe + i d/dIm. A train in single precision is swept in it, which is up to twice as fast.

    Args:
        alphabets: (n, L, mode) local vectors.
        labels: (M, n) integers from 0 to L - 1. The kernels do not check these bounds.

    Example:
        >>> from mpoqst.tt.cores import Stack
        >>> train = Stack.of(mq.TensorTrain.from_dense(np.array([[1.0, 2], [3, 4]])).cores)
        >>> sums = mq.tt.ProductVectors(np.ones((2, 1, 2)), np.array([[0, 0]]))
        >>> sums.evaluate(train).round(6)
        array([10.])
    """

    def __init__(self, alphabets: Array, labels: Array) -> None:
        self.alphabets = alphabets
        self.labels = labels.astype(label_dtype(alphabets.shape[1]), copy=False)
        self._by_frame: dict[bytes, BlockEngine] = {}

    @classmethod
    def unit(cls, indices: Array, mode: int, scale: float = 1.0) -> "ProductVectors":
        """The vectors that pick single entries of a train.

        Args:
            indices: (M, n) places of the entries.
            mode: The size of each axis.
            scale: A factor on each site, so that the entries come times scale^n.

        Returns:
            The M vectors.

        Example:
            >>> len(mq.tt.ProductVectors.unit(np.array([[0, 3], [1, 1]]), 4))
            2
        """
        return cls(np.broadcast_to(scale * np.eye(mode), (indices.shape[1], mode, mode)), indices)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: Array | slice) -> "ProductVectors":
        return ProductVectors(self.alphabets, self.labels[rows])

    def evaluate(self, train: Stack) -> Array:
        """The inner product of each vector with a train.

        Args:
            train: The padded cores.

        Returns:
            The (M,) values.

        Example:
            >>> from mpoqst.tt.cores import Stack
            >>> train = Stack.of([np.array([2.0, 4.0]).reshape(1, 2, 1)])
            >>> entries = mq.tt.ProductVectors.unit(np.array([[1], [0]]), 2)
            >>> entries.evaluate(train)
            array([4., 2.])
        """
        return self.sweep(train, None, LINEAR, self._zeros, self._zeros)[0]

    def log_evaluate(self, train: Stack) -> Array:
        """The logarithms of the values, which do not underflow on long chains.

        Args:
            train: The padded cores.

        Returns:
            (M,) logarithms of real values, or of the squared moduli of complex ones.

        Example:
            >>> from mpoqst.tt.cores import Stack
            >>> train = Stack.of([np.array([2.0, 4.0]).reshape(1, 2, 1)])
            >>> entries = mq.tt.ProductVectors.unit(np.array([[1], [0]]), 2)
            >>> np.exp(entries.log_evaluate(train)).round(6)
            array([4., 2.])
        """
        return self.sweep(train, None, _log_rule(train), self._zeros, self._zeros)[0]

    def log_gradient(self, train: Stack, weights: Array, log_floor: Array | None = None) -> tuple[Array, Array]:
        """The logarithms of the values, and the gradient of their weighted sum by the cores.

        Args:
            train: The padded cores.
            weights: (M,) weights, such as counts.
            log_floor: (M,) logarithms of numbers b. The gradient is then that of log(value + b), as in a mixture.

        Returns:
            The (M,) results of `log_evaluate`, and the gradient, shaped like the padded cores.

        Example:
            >>> from mpoqst.tt.cores import Stack
            >>> train = Stack.of([np.array([2.0, 4.0]).reshape(1, 2, 1)])
            >>> entries = mq.tt.ProductVectors.unit(np.array([[1], [0]]), 2)
            >>> entries.log_gradient(train, np.ones(2))[1].ravel().round(6)
            array([0.5 , 0.25])
        """
        rule, offset = (0, self._zeros) if log_floor is None else (FLOORED, log_floor)
        logs, gradient = self.sweep(train, train, _log_rule(train) + rule, weights, offset)
        assert gradient is not None
        return logs, gradient

    def pull_back(self, left: Stack, right: Stack, offset: Array, slope: Array | None = None) -> tuple[Array, Array]:
        """Pull the weights slope * value + offset back onto every core.

        The result at site k contracts the vectors with `left` before k and with `right` after it. With one
        train as both, that is a gradient; with its two orthogonal forms, a projection.

        Args:
            left: The padded cores that give the values.
            right: Padded cores of the same shape.
            offset: (M,) numbers, such as the negated measured values.
            slope: (M,) numbers, by default zeros.

        Returns:
            The (M,) values, and the pulled-back array, shaped like the padded cores.

        Example:
            >>> from mpoqst.tt.cores import Stack
            >>> train = Stack.of([np.array([2.0, 4.0]).reshape(1, 2, 1)])
            >>> entries = mq.tt.ProductVectors.unit(np.array([[1], [0]]), 2)
            >>> entries.pull_back(train, train, -np.array([3.0, 2.5]), np.ones(2))[1].ravel()  # the residuals
            array([-0.5,  1. ])
        """
        values, gradient = self.sweep(left, right, LINEAR, self._zeros if slope is None else slope, offset)
        assert gradient is not None
        return values, gradient

    def sweep(
        self, forward: Stack, backward: Stack | None, rule: int, slope: Array, offset: Array
    ) -> tuple[Array, Array | None]:
        """One pass over the vectors, on which the other methods are built.

        Args:
            forward: The padded cores that give the values.
            backward: Those to pull weights back with, or None for the values alone.
            rule: LINEAR, LOG or LOG_MODULUS, from `tt.kernels.sweep`.
            slope: (M,) numbers: as for `pull_back` under LINEAR, and else the weights of the logarithms.
            offset: (M,) numbers, as for `pull_back`.

        Returns:
            The (M,) results and, given `backward`, the pulled-back array.

        Example:
            >>> from mpoqst.tt.kernels.sweep import LINEAR
            >>> from mpoqst.tt.cores import Stack
            >>> train = Stack.of([np.array([2.0, 4.0]).reshape(1, 2, 1)])
            >>> entries = mq.tt.ProductVectors.unit(np.array([[1], [0]]), 2)
            >>> entries.sweep(train, None, LINEAR, np.zeros(2), np.zeros(2))
            (array([4., 2.]), None)
        """
        if forward.array.shape[::2] != self.alphabets.shape[::2] or not len(slope) == len(offset) == len(self):
            raise ValueError(f"cores {forward.array.shape} do not match alphabets {self.alphabets.shape}")
        engine = self._engine(forward) if backward is None or backward is forward else self._tables
        offset = self._zeros if rule in (LOG, LOG_MODULUS) else offset
        # One array type for every call, or each would compile its own kernel.
        slope, offset = (np.require(weights, np.float64, ["C", "W"]) for weights in (slope, offset))
        return engine.sweep(forward, backward, rule, slope, offset)

    def _cost(self, depth: int) -> float:
        """The multiply-adds that tables take for one vector, roughly, if a train's rows have so many real entries."""
        (n_sites, n_letters, _), depth = self.alphabets.shape, -(-depth // 4) * 4
        size = depth * (depth if depth <= 8 else -(-depth // 16) * 16)
        # Vectors share their first and last few letters, and words of common letters share their products.
        return float(max(n_sites - 5, 1) * size if n_letters <= _SMALL_ALPHABET else 4 * n_sites * (size + 64))

    def _blocks(self, frame: Array) -> BlockEngine:
        """For a ket whose levels are the columns of this unitary."""
        if (key := frame.tobytes()) not in self._by_frame:
            self._by_frame[key] = BlockEngine(self.alphabets @ frame, self.labels)
        return self._by_frame[key]

    def _engine(self, train: Stack) -> NarrowEngine | TableEngine | TreeEngine:
        n_sites, n_letters, _ = self.alphabets.shape
        if depth_of(train) == WIDTH and n_sites > SHORT_CHAIN and n_letters <= MOST_LETTERS and len(self):
            return self._narrow
        least_uses = max(_LEAST_USES, train.array.shape[1] / _LEAST_USES)  # or the matrices would outweigh the rows
        return self._tables if n_letters <= max(_SMALL_ALPHABET, len(self) / least_uses) else self._trees

    @functools.cached_property
    def _narrow(self) -> NarrowEngine:
        return NarrowEngine(self.alphabets, self.labels)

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
