"""The state that a device was meant to make, as a model with few parameters or none. Noise goes around it."""

from typing import Any, Self

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.models import resizing
from mpoqst.models.base import Model
from mpoqst.models.lpdo import LPDO, MPS
from mpoqst.models.state import Reader, State
from mpoqst.operators import gell_mann
from mpoqst.tt.cores import Stack


class _Held(LPDO):
    """A chain whose entanglement no parameter changes."""

    is_free = False

    @property
    def description(self) -> str:
        return f"{self.name}, bond {self.bond_dim}"

    @property
    def n_parameters(self) -> int:
        return len(self.parameters)

    @classmethod
    def from_stored(cls, read: Reader, n_sites: int, local_dim: int) -> State:
        return cls(LPDO.from_stored(read, n_sites, local_dim).purification or ())

    @property
    def normalization(self) -> tuple[float, Array]:
        return self._norm.log, np.zeros(len(self.parameters))

    def precondition(self, vector: Array) -> Array:
        return vector

    def freed(self) -> Model:
        return LPDO.of(self.cores)

    def larger(self, size: str, limit: int) -> list[int]:
        return super().larger(size, limit) if size == "kraus_dim" else []

    def resized(self, rng: np.random.Generator, spare_noise: Array, **sizes: Any) -> tuple[Model, Array | float]:
        wanted = self.sizes | sizes
        if wanted == self.sizes:
            return self, 0.0
        if wanted["bond_dim"] != self.bond_dim or wanted["kraus_dim"] < self.kraus_dim:
            return super().resized(rng, spare_noise, **sizes)
        cores = resizing.more_kraus(self.cores, wanted["kraus_dim"], spare_noise, rng)
        return DilatedTarget(cores).normalized(), -spare_noise


class _Rotated(_Held):
    """After a unitary on each site of the purification."""

    _origin: tuple[Array, Array] | None = None  # the cores that were rotated, and each site's 1 / (1 + i H / 2)

    @property
    def parameters(self) -> Array:
        return np.zeros(self.n_sites * (self._dim**2 - 1))

    def with_parameters(self, x: Array) -> Self:
        identity, generators = np.eye(self._dim), gell_mann(self._dim)[1:]
        inverses = np.linalg.inv(identity + 0.5j * np.tensordot(x.reshape(self.n_sites, -1), generators, 1))
        stack = Stack((2 * inverses - identity)[:, None] @ self._stack.array, self.ranks)
        model = self.with_fused(stack.cores())
        model._stack, model._norm, model._origin = stack, self._norm, (self._stack.array, inverses)
        return model

    def _by_parameters(self, by_cores: Array) -> Array:
        cores, inverses = self._origin or (self._stack.array, np.eye(self._dim))
        by_unitary = np.einsum("naib,najb->nji", by_cores.reshape(cores.shape).conj(), cores)
        by_generator = inverses @ by_unitary @ inverses
        return np.einsum("nji,sij->ns", by_generator, gell_mann(self._dim)[1:]).imag.ravel()

    @property
    def _dim(self) -> int:
        return self.local_dim * self.kraus_dim


class Target(_Held, MPS):
    """The pure state that a device was meant to make, held fixed, so that only the noise around it is fitted.

    Args:
        cores: n complex arrays of shape (left, level, 1, right), of a state of unit norm.

    Example:
        >>> target = mq.models.Target.from_ket([np.eye(2)[0].reshape(1, 2, 1)] * 3)
        >>> target.n_parameters, mq.models.Depolarizing(target, [0.1] * 3).n_parameters
        (0, 3)
    """

    name = "target"

    @property
    def parameters(self) -> Array:
        return np.empty(0)

    def with_parameters(self, x: Array) -> Self:
        return self

    def _by_parameters(self, by_cores: Array) -> Array:
        return np.empty(0)


class RotatedTarget(_Rotated, Target):
    """A `Target` after a unitary (1 - i H / 2) / (1 + i H / 2) on each site, for small errors of calibration.

    The parameters are the d^2 - 1 coefficients of each site's H in the basis `gell_mann`.

    Args:
        cores: n complex arrays of shape (left, level, 1, right), of a state of unit norm.

    Example:
        >>> zero = mq.models.RotatedTarget.from_ket([np.eye(2)[0].reshape(1, 2, 1)])
        >>> turned = zero.with_parameters(np.array([0, 0.05, 0]))  # by 0.1 radians about Y
        >>> round(mq.Estimate.from_state(turned).expectation("X"), 2)
        0.1
    """

    name = "rotated target"


class DilatedTarget(_Rotated):
    """A target under any channel on each site, which is a unitary on the site and its Kraus index (Stinespring).

    It holds every local fault that a free LPDO can, so bad sites never cost the target one of its links.
    """

    name, format_version = "target under local channels", 3

    @property
    def description(self) -> str:
        return f"{self.name}, Kraus {self.kraus_dim}, bond {self.bond_dim}"

    @property
    def n_parameters(self) -> int:
        """Those of an isometry, less the unitaries on the Kraus index."""
        return self.n_sites * (2 * self._dim * self.local_dim - self.local_dim**2 - self.kraus_dim**2)
