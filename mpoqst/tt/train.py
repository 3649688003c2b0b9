"""The real tensor train and its algebra."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, Seed, frozen
from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_RANK, MAX_SITES, require_memory
from mpoqst.tt import cores as chain
from mpoqst.tt.vectors import ProductVectors


class TensorTrain:
    """An immutable real tensor train. `cores` are (left, mode, right) arrays with one mode size."""

    # Makes `np.float64(2) * train` call __rmul__ instead of building an object array.
    __array_ufunc__ = None

    def __init__(self, cores: Iterable[Any]) -> None:
        if not checks.is_collection(cores):
            raise InputError(f"cores must be a list of arrays, got {type(cores).__name__}")
        self.cores: list[Array] = [frozen(checks.real_array(f"core {k}", core, 3)) for k, core in enumerate(cores)]
        checks.integer("the number of cores", len(self.cores), 1, MAX_SITES)
        bond = 1
        for k, core in enumerate(self.cores):
            if core.shape[:2] != (bond, self.mode):
                raise InputError(f"core {k} must have shape ({bond}, {self.mode}, right), got {core.shape}")
            bond = checks.integer(f"the right bond of core {k}", core.shape[2], 1, 2 * MAX_RANK)
        if bond != 1:
            raise InputError(f"the last core must have a right bond of size 1, got {bond}")

    @classmethod
    def from_dense(cls, tensor: Any, rank: int | None = None, tolerance: float = 1e-14) -> "TensorTrain":
        """TT-SVD of a (mode, ..., mode) array, to at most `rank` or to a relative error `tolerance`."""
        array = np.atleast_1d(checks.real_array("tensor", tensor))
        return cls(chain.split_dense(array, _bound(rank), checks.number("tolerance", tolerance, 0)))

    @classmethod
    def random(cls, n_sites: int, mode: int, rank: int, seed: Seed = None) -> "TensorTrain":
        """A train of unit norm with normal entries."""
        rng = checks.generator(seed)
        n_sites, mode = checks.integer("n_sites", n_sites, 1, MAX_SITES), checks.integer("mode", mode, 1, 2**20)
        ranks = chain.feasible_ranks(n_sites, mode, checks.integer("rank", rank, 1, MAX_RANK))
        cores = [rng.standard_normal((left, mode, right)) for left, right in zip(ranks, ranks[1:])]
        return cls(chain.left_orthogonalize(cores)[0])

    @property
    def n_sites(self) -> int:
        return len(self.cores)

    @property
    def mode(self) -> int:
        """The size of each axis of the tensor."""
        return self.cores[0].shape[1]

    @property
    def ranks(self) -> tuple[int, ...]:
        """The n + 1 bond sizes, beginning and ending with 1."""
        return chain.ranks_of(self.cores)

    @property
    def rank(self) -> int:
        """The largest bond."""
        return max(self.ranks)

    def to_dense(self) -> Array:
        """The full (mode, ..., mode) array."""
        require_memory(16 * self.mode**self.n_sites, "The dense tensor", "Use entries() for some of it.")
        return np.array(chain.contract(self.cores)).reshape((self.mode,) * self.n_sites)

    def entries(self, indices: Any) -> Array:
        """The entries at (m, n) indices, (m,)."""
        rows = checks.index_array("indices", indices, self.mode, 2)
        if rows.shape[1] != self.n_sites:
            raise InputError(f"indices must have {self.n_sites} columns, got shape {rows.shape}")
        return ProductVectors.unit(rows, self.mode).evaluate(chain.Stack.of(self.cores))

    def log_norm(self) -> float:
        """The logarithm of the Frobenius norm, finite even where the norm would overflow."""
        return chain.left_orthogonalize(self.cores)[1]

    def norm(self) -> float:
        """The Frobenius norm, by orthogonalization, so that it stays right for a small difference."""
        return float(np.exp(self.log_norm()))

    def inner(self, other: "TensorTrain") -> float:
        """The Frobenius inner product."""
        sign, log_size = chain.log_inner(self.cores, self._matching(other).cores)
        return sign.real * float(np.exp(log_size))

    def distance(self, other: "TensorTrain", *, relative: bool = False) -> float:
        """The Frobenius distance; if `relative`, over the norm of `other`."""
        relative = checks.switch("relative", relative)
        return float(np.exp((self - other).log_norm() - (other.log_norm() if relative else 0.0)))

    def orthogonalize(self, center: int) -> "TensorTrain":
        """The same tensor with left-orthogonal cores before `center` and right-orthogonal ones after it."""
        checks.integer("center", center, 0, self.n_sites - 1)
        cores, log_norm = chain.right_orthogonalize(self.cores)
        for k in range(center):
            q, r = np.linalg.qr(cores[k].reshape(-1, cores[k].shape[2]))
            cores[k] = q.reshape(-1, self.mode, q.shape[1])
            cores[k + 1] = np.tensordot(r, cores[k + 1], 1)
        cores[center] = cores[center] * np.exp(log_norm)
        return TensorTrain(cores)

    def round(self, rank: int | None = None, tolerance: float = 1e-14) -> "TensorTrain":
        """TT-SVD on the cores, to at most `rank` or to a relative error `tolerance`."""
        cores, log_norm, _ = chain.truncate(self.cores, _bound(rank), checks.number("tolerance", tolerance, 0))
        return TensorTrain(chain.spread(cores, log_norm))

    def singular_values(self) -> list[Array]:
        """The singular values of the unfolding at each of the n - 1 cuts."""
        _, log_norm, spectra = chain.truncate(self.cores)
        return [values * np.exp(log_norm) for values in spectra]

    def apply(self, matrices: Array) -> "TensorTrain":
        """Apply a matrix to each mode: one (new, mode) for all sites, or (n, new, mode)."""
        matrices = checks.numeric_array("matrices", matrices, (2, 3))
        if matrices.shape[-1] != self.mode or matrices.shape[:-2] not in ((), (1,), (self.n_sites,)):
            raise InputError(f"matrices must be (new, {self.mode}), or one for each site; got {matrices.shape}")
        per_site = np.broadcast_to(matrices, (self.n_sites, *matrices.shape[-2:]))
        return TensorTrain(matrix @ core for matrix, core in zip(per_site, self.cores))

    def __add__(self, other: "TensorTrain") -> "TensorTrain":
        return TensorTrain(chain.add(self.cores, self._matching(other).cores))

    def __sub__(self, other: "TensorTrain") -> "TensorTrain":
        return self + -self._matching(other)

    def __neg__(self) -> "TensorTrain":
        return self * -1.0

    def __mul__(self, factor: float) -> "TensorTrain":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        if factor == 0 or 1e-100 < abs(factor) < 1e100:
            return TensorTrain([self.cores[0] * factor, *self.cores[1:]])
        return TensorTrain(chain.spread(self.cores, math.log(abs(factor)))) * math.copysign(1, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "TensorTrain":
        return self * (1 / divisor)

    def __repr__(self) -> str:
        return f"TensorTrain(n_sites={self.n_sites}, mode={self.mode}, rank={self.rank})"

    def _matching(self, other: "TensorTrain") -> "TensorTrain":
        if not isinstance(other, TensorTrain) or (other.n_sites, other.mode) != (self.n_sites, self.mode):
            raise InputError(f"expected a train with the sites and mode of {self!r}, got {other!r:.80}")
        return other


def _bound(rank: int | None) -> int | None:
    return None if rank is None else checks.integer("rank", rank)
