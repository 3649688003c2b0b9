"""Locally purified density operators (LPDO): rho = A A^dagger, positive by construction.

::

         |i          |
    --[ A ]--  --[ A ]--        A has the axes (left, level, kraus, right).
         |kraus      |          With a Kraus axis of size 1 the state is pure: an MPS.
    --[ A*]--  --[ A*]--
         |j          |
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, dagger
from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_RANK, require_memory
from mpoqst.models import resizing
from mpoqst.models.base import Batch, Evaluated, Model, PullBack, chained, real_pairs
from mpoqst.models.state import Reader, State
from mpoqst.operators.doubling import doubled_cores, pull_back_doubled
from mpoqst.tt import cores as chain
from mpoqst.tt.cores import Stack
from mpoqst.tt.gradients import SquaredNorm, between, contraction
from mpoqst.tt.train import TensorTrain

BONDS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
"""The bond dimensions that a search goes through."""

# Schmidt and Kraus weights below these are preconditioned as if they had this size.
_SCHMIDT_FLOOR = 1e-2
_KRAUS_FLOOR = 1e-1


class LPDO(Model):
    """A locally purified density operator, rho = A A^dagger, which is positive by construction.

    Its parameters are the entries of the cores of A, padded to one shape.

    Args:
        cores: n complex arrays of shape (left, level, kraus, right). The bonds at both ends have size 1.

    Example:
        >>> mixed = mq.models.LPDO([np.eye(2).reshape(1, 2, 2, 1)] * 3)
        >>> mixed.description, round(mq.Estimate.from_state(mixed).purity(), 6)
        ('purified MPO, Kraus 2, bond 1', 0.125)
    """

    name = "purification"

    def __init__(self, cores: Sequence[Array]) -> None:
        self.cores, self.ranks = list(cores), chain.ranks_of(cores)
        self.n_sites, (self.local_dim, self.kraus_dim), self.bond_dim = len(cores), cores[0].shape[1:3], max(self.ranks)
        self.sizes = {"bond_dim": self.bond_dim, "kraus_dim": self.kraus_dim}

    @staticmethod
    def of(cores: Sequence[Array]) -> "LPDO":
        """The LPDO with these cores, which is an `MPS` if their Kraus axis has size 1."""
        return MPS(cores) if cores[0].shape[2] == 1 else LPDO(cores)

    @property
    def fused(self) -> list[Array]:
        """The purification as a state vector, with (left, level * kraus, right) cores."""
        return resizing.fused(self.cores)

    def with_fused(self, cores: Sequence[Array]) -> Self:
        """The state with other `fused` cores."""
        return type(self)(resizing.unfused(cores, self.local_dim))

    @property
    def purification(self) -> list[Array]:
        return self.cores

    @property
    def description(self) -> str:
        return f"purified MPO, Kraus {self.kraus_dim}, bond {self.bond_dim}"

    @property
    def n_parameters(self) -> int:
        """The real parameters, less the gauge freedom on the bonds and the Kraus indices."""
        bonds = sum(rank**2 for rank in self.ranks[1:])
        # A core has no use for more Kraus operators than each of them has entries.
        sizes = self.local_dim * np.multiply(self.ranks[:-1], self.ranks[1:])
        kraus = np.minimum(self.kraus_dim, sizes)
        return max(int((2 * sizes * kraus - (kraus**2 - 1)).sum()) - 2 * bonds, 2 * self.n_sites)

    @functools.cached_property
    def train(self) -> TensorTrain:
        require_memory(
            sum(16 * (left * self.local_dim * right) ** 2 for left, right in zip(self.ranks, self.ranks[1:])),
            f"The MPO of a state with bond dimension {self.bond_dim}",
            "Lower the bond: compress the state, or number its sites so that entangled ones are close.",
        )
        return TensorTrain(doubled_cores(core[None])[0] for core in self.cores)

    def log_trace(self) -> tuple[float, float]:
        return 1.0, chain.log_inner(self.fused, self.fused)[1]

    def normalized(self) -> Self:
        cores, log_norm = chain.right_orthogonalize(self.fused)
        if log_norm == -math.inf:
            raise InputError("the state is zero")
        return self.with_fused(cores)

    def gauged(self) -> Self:
        return self.with_fused(chain.left_orthogonalize(self.fused)[0])

    def permuted(self, order: Sequence[int]) -> Self:
        return self.with_fused(chain.permute(self.fused, order))

    def stored(self) -> tuple[list[str], dict[str, Array]]:
        return [self.name], {f"cores/{k}": core for k, core in enumerate(self.cores)}

    @classmethod
    def from_stored(cls, read: Reader, n_sites: int, local_dim: int) -> State:
        cores, bond = read([f"cores/{k}" for k in range(n_sites)]), 1
        for k, core in enumerate(cores):
            if checks.numeric_array(f"core {k}", core, 4).shape[:3] != (bond, local_dim, cores[0].shape[2]):
                raise InputError(f"core {k} has shape {core.shape}, which does not fit its neighbours")
            bond = checks.integer(f"the bond after core {k}", core.shape[3], 1, MAX_RANK if k < n_sites - 1 else 1)
        return cls.of([core.astype(complex) for core in cores])

    @property
    def parameters(self) -> Array:
        return real_pairs(self._stack.array)

    @property
    def parameter_sites(self) -> Array:
        return np.arange(self.n_sites).repeat(len(self.parameters) // self.n_sites)

    def with_parameters(self, x: Array) -> Self:
        stack = Stack(x.view(complex).reshape(self._stack.array.shape), self.ranks)
        model = self.with_fused(stack.cores())
        model._stack = stack  # spares padding the cores again
        return model

    @property
    def normalization(self) -> tuple[float, Array]:
        return self._norm.log, real_pairs(self._norm.gradient)

    def precondition(self, vector: Array) -> Array:
        left, kraus, right = self._inverse_metric
        scaled = between(left, vector.view(complex).reshape(self._stack.array.shape), right)
        return real_pairs(scaled if kraus is None else kraus[:, None] @ self._by_kraus(scaled))

    def differentiable_train(self) -> tuple[Stack, PullBack]:
        return self.differentiable_marginal(self.local_dim)

    def differentiable_marginal(self, d: int) -> tuple[Stack, PullBack]:
        """`differentiable_train` of the last factor, of d levels, of each site, with the rest traced out."""
        n, bond = self.n_sites, self.bond_dim
        _require_doubled_memory(n, d, bond)
        split = self._stack.array.reshape(n, bond, -1, d, self.kraus_dim, bond).swapaxes(2, 3)
        cores = split.reshape(n, bond, d, -1, bond)

        def pull_back(gradient: Array) -> Array:
            return self._by_parameters(pull_back_doubled(cores, gradient).reshape(split.shape).swapaxes(2, 3))

        return Stack(doubled_cores(cores), tuple(rank * rank for rank in self.ranks)), pull_back

    def larger(self, size: str, limit: int) -> list[int]:
        if size == "bond_dim":
            limit = max(chain.feasible_ranks(self.n_sites, self.local_dim * self.kraus_dim, limit))
        values = BONDS if size == "bond_dim" else (2, self.local_dim, self.local_dim**2)
        return sorted({min(value, limit) for value in values if min(value, limit) > self.sizes[size]})

    def resized(self, rng: np.random.Generator, spare_noise: Array, **sizes: Any) -> tuple[Model, Array | float]:
        cores, change = resizing.resized(self.normalized().cores, rng, spare_noise, **(self.sizes | sizes))
        return self.of(cores).normalized(), change

    def _by_parameters(self, by_cores: Array) -> Array:
        return real_pairs(by_cores)

    @functools.cached_property
    def _stack(self) -> Stack:
        return Stack.of([core.astype(complex, copy=False) for core in self.fused])

    @functools.cached_property
    def _norm(self) -> SquaredNorm:
        return SquaredNorm(self._stack.array)

    @functools.cached_property
    def _inverse_metric(self) -> tuple[Array, Array | None, Array]:
        """Of the metric that the norm of the purification induces on each core's left, Kraus and right axes."""
        norm, kraus = self._norm, None
        if self.kraus_dim > 1:
            enclosed, cores = self._by_kraus(norm.gradient / 2), self._by_kraus(norm.cores)
            kraus = _floored_inverse(np.einsum("nxkb,nxlb->nlk", enclosed.conj(), cores), _KRAUS_FLOOR)
        *sides, traces = self._environments
        left, right = (_floored_inverse(side, _SCHMIDT_FLOOR) for side in sides)
        return left * traces[:, None, None], kraus, right

    @property
    def _environments(self) -> tuple[Array, Array, Array]:
        return self._norm.left.conj(), self._norm.right, self._norm.traces

    def _by_kraus(self, padded: Array) -> Array:
        return padded.reshape(self.n_sites, -1, self.kraus_dim, self.bond_dim)


class MPS(LPDO):
    """A pure state. Its amplitudes cost bond^2 for each shot and site, where its coefficient train costs bond^4.

    Args:
        cores: n complex arrays of shape (left, level, 1, right). `from_ket` adds the Kraus axis.

    Example:
        >>> plus = mq.models.MPS.from_ket([np.ones((1, 2, 1))] * 3)
        >>> round(mq.Estimate.from_state(plus).expectation("XXX"), 6)
        1.0
    """

    @classmethod
    def from_ket(cls, cores: Sequence[Array]) -> "MPS":
        """From (left, level, right) cores."""
        return cls([core[:, :, None, :].astype(complex) for core in cores])

    @property
    def ket(self) -> list[Array]:
        return self.fused

    @property
    def description(self) -> str:
        return f"MPS, bond {self.bond_dim}"

    def log_purity(self) -> float:
        return 2 * self.log_trace()[1]

    def purity_gradient(self) -> tuple[float, Array]:
        return 0.0, np.zeros(len(self.parameters))

    def is_cheap(self, batch: Batch) -> bool:
        return batch.has_amplitudes or batch.has_few_settings

    def differentiable_vector(self, batch: Batch) -> tuple[Array, PullBack] | None:
        if not batch.prefers_vector(self.ranks):
            return None
        vector, pull_back = contraction(self._stack)
        return vector[:, None], lambda gradient: self._by_parameters(pull_back(gradient))

    def _evaluate(self, batch: Batch, weights: Array | None) -> Evaluated:
        if batch.has_amplitudes:
            return chained(batch.on_train(self._stack, weights), self._by_parameters)
        if vector := self.differentiable_vector(batch):
            return chained(batch.on_factor(vector[0], weights), vector[1])
        return super()._evaluate(batch, weights)


def require_chain_memory(n_sites: int, local_dim: int, bond_dim: int, kraus_dim: int, is_channel: bool) -> None:
    """Refuse the fit of a chain of these sizes. An optimizer keeps some dozens of copies of its padded cores."""
    levels = local_dim**2 if is_channel else local_dim
    bond = max(chain.feasible_ranks(n_sites, levels * kraus_dim, int(bond_dim)))
    needed = 16 * n_sites * (40 * bond**2 * levels * kraus_dim + 4 * kraus_dim**2)
    require_memory(
        needed, f"A fit of {n_sites} sites at bond {bond}, Kraus {kraus_dim}", "Lower bond_dim or kraus_dim."
    )
    if kraus_dim > 1 or is_channel:  # even a unitary doubles its bond, on its input legs
        _require_doubled_memory(n_sites, levels if kraus_dim > 1 else local_dim, bond)


def _require_doubled_memory(n_sites: int, d: int, bond: int) -> None:
    require_memory(100 * n_sites * (d * bond**2) ** 2, f"A mixed state of bond dimension {bond}", "Lower bond_dim.")


def _floored_inverse(weights: Array, floor: float) -> Array:
    hermitian = (weights + dagger(weights)) / 2
    return np.linalg.inv(hermitian + floor / weights.shape[1] * np.eye(weights.shape[1]))
