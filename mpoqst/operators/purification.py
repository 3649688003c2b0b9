"""Locally purified states: rho = A A^dagger, positive by construction.

::

         |i          |
    --[ A ]--  --[ A ]--        A has the axes (left, level, kraus, right).
         |kraus      |          With a Kraus axis of size 1 the state is pure.
    --[ A*]--  --[ A*]--
         |j          |

The doubled bond carries a Hermitian matrix X. Storing it as the real matrix Re X + Im X, which has the same norm,
makes the coefficient train real at rank bond^2.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.operators.basis import analysis_matrix
from mpoqst.operators.state import State
from mpoqst.tt import cores as chain
from mpoqst.tt.train import TensorTrain

Depolarized: TypeAlias = bool | Literal["uniform"]
"""No noise, its own strength on each site, or one strength for all."""


@dataclass(frozen=True, eq=False)
class PurifiedState(State):
    """A A^dagger, then depolarized on site k with probability noise[k]. `noise` is (n,), or (1,) if sites share it."""

    cores: list[Array]
    noise: Array | None = None

    @classmethod
    def from_ket(cls, cores: Sequence[Array]) -> "PurifiedState":
        """The pure state with (left, level, right) cores."""
        return cls([core[:, :, None, :].astype(complex) for core in cores])

    @classmethod
    def from_fused(cls, cores: Sequence[Array], local_dim: int, noise: Array | None = None) -> "PurifiedState":
        """The inverse of `fused`."""
        return cls([core.reshape(len(core), local_dim, -1, core.shape[2]) for core in cores], noise)

    @property
    def n_sites(self) -> int:
        return len(self.cores)

    @property
    def local_dim(self) -> int:
        return self.cores[0].shape[1]

    @property
    def kraus_dim(self) -> int:
        return self.cores[0].shape[2]

    @property
    def bond_dim(self) -> int:
        return max(chain.ranks_of(self.cores))

    @property
    def depolarized(self) -> Depolarized:
        """Which kind of noise the state's family has."""
        return self.noise is not None and (len(self.noise) == self.n_sites or "uniform")

    @property
    def site_noise(self) -> Array:
        """The noise on each site, (n,)."""
        return np.broadcast_to(0.0 if self.noise is None else self.noise, self.n_sites)

    @property
    def n_parameters(self) -> int:
        """The real parameters, less the gauge freedom on the bonds and the Kraus indices."""
        if self.noise is not None and self.noise.min() == 1:
            return 0
        bonds = sum(core.shape[3] ** 2 for core in self.cores)
        free = 2 * sum(core.size for core in self.cores) - 2 * bonds - self.n_sites * (self.kraus_dim**2 - 1)
        return max(free, 2 * self.n_sites) + (0 if self.noise is None else len(self.noise))

    @property
    def fused(self) -> list[Array]:
        """The purification as a state vector, with (left, level * kraus, right) cores."""
        return [core.reshape(len(core), -1, core.shape[3]) for core in self.cores]

    @property
    def ket(self) -> list[Array] | None:
        return self.fused if self.kraus_dim == 1 and self.noise is None else None

    @functools.cached_property
    def train(self) -> TensorTrain:
        ranks = chain.ranks_of(self.cores)
        require_memory(
            sum(16 * (left * self.local_dim * right) ** 2 for left, right in zip(ranks, ranks[1:])),
            f"The MPO of a state with bond dimension {self.bond_dim}",
            "Compress the state first.",
        )
        cores = [doubled_cores(core[None])[0] for core in self.cores]
        for core, probability in zip(cores, self.site_noise):
            core[:, 1:] *= 1 - probability
        return TensorTrain(cores)

    def normalized(self) -> "PurifiedState":
        cores, log_norm = chain.right_orthogonalize(self.fused)
        if log_norm == -math.inf:
            raise InputError("the state is zero")
        return self.from_fused(cores, self.local_dim, self.noise)

    def permuted(self, order: Sequence[int]) -> "PurifiedState":
        noise = self.site_noise[list(order)] if self.depolarized is True else self.noise
        return self.from_fused(chain.permute(self.fused, order), self.local_dim, noise)

    def log_purity(self) -> float:
        return super().log_purity() if self.ket is None else 2 * chain.log_inner(self.ket, self.ket)[1]


def doubled_cores(cores: Array) -> Array:
    """Real coefficient cores, (n, left^2, d^2, right^2), of (n, left, d, kraus, right) purification cores.

    The first b^2 places of a doubled bond belong to the first b places of the bond, so zero padding stays at the end.
    """
    n, left, d, kraus, right = cores.shape
    rows = cores.swapaxes(3, 4).reshape(n, -1, kraus)
    pairs = (rows @ dagger(rows)).reshape(n, left, d, right, left, d, right).transpose(0, 1, 4, 2, 5, 3, 6)
    mixed = analysis_matrix(d) @ pairs.reshape(n, left, left, d * d, right * right)
    real = (mixed.real + mixed.imag.swapaxes(1, 2)).reshape(n, left * left, d * d, right * right)
    return real.take(_shell_order(left), 1).take(_shell_order(right), 3)


def pull_back_doubled(cores: Array, gradient: Array) -> Array:
    """The chain rule through `doubled_cores`: d/dRe + i d/dIm, shaped like `cores`."""
    n, left, d, kraus, right = cores.shape
    real = gradient.take(np.argsort(_shell_order(left)), 1).take(np.argsort(_shell_order(right)), 3)
    real = real.reshape(n, left, left, d * d, right * right)
    pairs = analysis_matrix(d).conj().T @ (real + 1j * real.swapaxes(1, 2))
    pairs = pairs.reshape(n, left, left, d, d, right, right).transpose(0, 1, 3, 5, 2, 4, 6)
    pairs = pairs.reshape(n, left * d * right, -1)
    pulled = (pairs + dagger(pairs)) @ cores.swapaxes(3, 4).reshape(n, -1, kraus)
    return pulled.reshape(n, left, d, right, kraus).swapaxes(3, 4)


@functools.cache
def _shell_order(bond: int) -> Array:
    return np.argsort(np.maximum.outer(np.arange(bond), np.arange(bond)).ravel(), kind="stable")
