"""A train as the kernels take it: real, padded and scaled matrices, one for each site and entry of a letter.

A complex entry z becomes the two rows (z, iz), each as (real, imaginary).
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.memory import aligned
from mpoqst.tt.cores import Stack


def depth_of(train: Stack) -> int:
    """The real entries of a partial product, rounded up to a multiple of 4."""
    return -(-train.array.shape[1] * (1 + (train.array.dtype.kind == "c")) // 4) * 4


class Letters:
    """(n, L, mode) alphabets."""

    def __init__(self, alphabets: Array) -> None:
        self._alphabets = alphabets

    @functools.cached_property
    def sizes(self) -> Array:
        """The root mean square of the letters' norms on each site, (n,)."""
        return np.sqrt(np.square(np.abs(self._alphabets)).sum(axis=2).mean(axis=1))

    @functools.cached_property
    def real(self) -> Array:
        return np.require(self._alphabets, float, ["C", "W"])

    @functools.cached_property
    def pairs(self) -> Array:
        """(n, L, 2 mode) real and imaginary parts."""
        return np.require(self._alphabets, complex, ["C", "W"]).view(float)


class Slices:
    """One train or two as `array`, (trains, n, mode or 2 mode, depth, width), transposed from the site `middle` on.

    A letter's matrix is the sum of its site's slices, weighted by its entries in `alphabets`. A product of such
    matrices is too small by the factor exp(`log_scale`).
    """

    def __init__(self, letters: Letters, trains: Sequence[Stack], width: int, middle: int) -> None:
        cores = trains[0].array
        (n_sites, self._rank, mode, _), self._is_complex, self._middle = cores.shape, cores.dtype.kind == "c", middle
        # A typical letter then neither stretches nor shrinks a row.
        scales = letters.sizes * np.linalg.norm(cores.reshape(n_sites, -1), axis=1) / math.sqrt(mode * self._rank)
        scales[~(scales > 0)] = 1.0
        self._scales, self.log_scale = scales[:, None, None, None], float(np.log(scales).sum())
        self.alphabets = letters.pairs if self._is_complex else letters.real
        shape = len(trains), n_sites, self.alphabets.shape[2], depth_of(trains[0]), width
        self.array = aligned(shape, np.float32 if cores.real.dtype == np.float32 else np.float64)
        for slices, train in zip(self.array, trains):
            self._fill(slices, train.array / self._scales)

    def by_cores(self, gradient: Array) -> Array:
        """From the gradient by one train's slices to that by its (n, R, mode, R) cores, in double precision."""
        slices: Array = gradient.reshape(self.array.shape[1:])
        rank = self._rank
        square = slices[..., : slices.shape[2]].astype(float)
        square[self._middle :] = square[self._middle :].swapaxes(2, 3).copy()
        if not self._is_complex:
            return square[..., :rank, :rank].swapaxes(1, 2) / self._scales
        pairs = square.view(complex)[..., : 2 * rank, :rank]
        crossed = pairs[:, 0::2, 1::2] + pairs[:, 1::2, 0::2]
        return (pairs[:, 0::2, 0::2] - pairs[:, 1::2, 1::2] - 1j * crossed).swapaxes(1, 2) / self._scales

    def _fill(self, slices: Array, cores: Array) -> None:
        rank, matrices = self._rank, cores.swapaxes(1, 2)
        slices.fill(0.0)
        if self._is_complex:
            pairs = slices.view(np.result_type(slices, np.complex64))[..., : 2 * rank, :rank]
            pairs[:, 0::2, 0::2], pairs[:, 1::2, 1::2] = matrices, -matrices
            pairs[:, 0::2, 1::2] = pairs[:, 1::2, 0::2] = 1j * matrices
        else:
            slices[..., :rank, :rank] = matrices
        square = slices[self._middle :, ..., : slices.shape[2]]
        square[...] = square.swapaxes(2, 3).copy()
