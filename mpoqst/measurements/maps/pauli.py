"""Pauli strings on a low-rank factor, as bit flips and phases.

The string with X or Y on the bits x and with Y or Z on the bits z sends |j> to i^(number of Y) (-1)^(z.j) |j ^ x>.
Strings with the same x share the overlap of the factor with its flipped self, and when they are many, one
Walsh-Hadamard transform gives all their signed sums.
"""

import functools

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.jit import kernel
from mpoqst._support.threads import in_parallel, spans
from mpoqst.measurements.maps.dense import ProductMap

# Below this size the whole matrix is cheaper than loading a compiled kernel.
_SMALL = 32


class PauliMap(ProductMap):
    """Qubit Pauli strings, whose vectors' labels are basis indices."""

    def measure_factor(self, factor: Array) -> Array:
        if not self._flips_are_cheaper(factor.shape[1]):
            return super().measure_factor(factor)
        order, bounds, flips, masks, phases = self._masks
        columns, sums = np.array(factor.T, complex, order="C"), np.empty(len(order), complex)

        def measure_share(share: slice) -> None:
            _signed_sums(columns, bounds[share.start : share.stop + 1], flips[share], masks, self._signs, sums)

        in_parallel(measure_share, spans(len(flips), 30 * self.dim))
        values = np.empty(len(order))
        values[order] = (phases * sums).real
        return values

    def pull_back(self, weights: Array, factor: Array) -> Array:
        if not self._flips_are_cheaper(factor.shape[1]):
            return super().pull_back(weights, factor)
        order, bounds, flips, masks, phases = self._masks
        columns, amplitudes = np.array(factor.T, complex, order="C"), phases * weights[order]

        def apply_share(share: slice) -> Array:
            return _apply(columns, bounds[share.start : share.stop + 1], flips[share], masks, self._signs, amplitudes)

        return np.sum(in_parallel(apply_share, spans(len(flips), 30 * self.dim)), axis=0).T

    def rows(self, which: Array) -> "PauliMap":
        return PauliMap(self.vectors[which])

    def cost(self, rank: int) -> float:
        return self._flip_cost(rank) if self._flips_are_cheaper(rank) else super().cost(rank)

    def memory(self, rank: int) -> float:
        return 96 * (len(self.vectors) + self.dim) if self._flips_are_cheaper(rank) else super().memory(rank)

    def _flip_cost(self, rank: int) -> float:
        n_flips = min(len(self.vectors), self.dim)
        return self.dim * (n_flips * rank + min(len(self.vectors), n_flips * self.n_sites))

    def _flips_are_cheaper(self, rank: int) -> bool:
        return self.dim > _SMALL and self._flip_cost(rank) < super().cost(rank)

    @functools.cached_property
    def _masks(self) -> tuple[Array, Array, Array, Array, Array]:
        """The order that sorts strings by x; where each run of equal x begins; each run's x; z; the phases."""
        x, z = np.zeros((2, len(self.vectors)), np.int64)
        for column in self.vectors.labels.T:
            x, z = 2 * x + ((column == 1) | (column == 2)), 2 * z + (column >= 2)
        order = np.argsort(x, kind="stable")
        flips, starts = np.unique(x[order], return_index=True)
        phases = np.array([1, 1j, -1, -1j])[np.bitwise_count(x & z)[order] % 4]
        return order, np.append(starts, len(x)), flips, z[order], phases

    @functools.cached_property
    def _signs(self) -> Array:
        return 1.0 - 2 * (np.bitwise_count(np.arange(self.dim)) % 2)


@kernel
def _walsh_hadamard(values: Array) -> None:
    stride = 1
    while stride < len(values):
        for start in range(0, len(values), 2 * stride):
            low, high = values[start : start + stride], values[start + stride : start + 2 * stride]
            for j in range(stride):
                low[j], high[j] = low[j] + high[j], low[j] - high[j]
        stride *= 2


@kernel
def _signed_sums(columns: Array, bounds: Array, flips: Array, masks: Array, signs: Array, sums: Array) -> None:
    dim = columns.shape[1]
    overlap = np.empty(dim, np.complex128)
    for run, flip in enumerate(flips):
        overlap[:] = 0
        for column in columns:
            for j in range(dim):
                overlap[j] += column[j] * np.conj(column[j ^ flip])
        transformed = bounds[run + 1] - bounds[run] > np.log2(dim)
        if transformed:
            _walsh_hadamard(overlap)
        for m in range(bounds[run], bounds[run + 1]):
            total = overlap[masks[m]] if transformed else 0j
            for j in range(0 if transformed else dim):
                total += signs[masks[m] & j] * overlap[j]
            sums[m] = total


@kernel
def _apply(columns: Array, bounds: Array, flips: Array, masks: Array, signs: Array, amplitudes: Array) -> Array:
    rank, dim = columns.shape
    result, diagonal = np.zeros((rank, dim), np.complex128), np.empty(dim, np.complex128)
    for run, flip in enumerate(flips):
        diagonal[:] = 0
        transformed = bounds[run + 1] - bounds[run] > np.log2(dim)
        for m in range(bounds[run], bounds[run + 1]):
            if transformed:
                diagonal[masks[m]] += amplitudes[m]
            for j in range(0 if transformed else dim):
                diagonal[j] += signs[masks[m] & j] * amplitudes[m]
        if transformed:
            _walsh_hadamard(diagonal)
        for c in range(rank):
            for j in range(dim):
                result[c, j ^ flip] += diagonal[j] * columns[c, j]
    return result
