"""Three ways from a purification to the log-probabilities of the shots, and back to a gradient.

Each takes padded (n, B, d, kraus, B) cores and, for a depolarized state, (n,) noise. Probabilities are not normalized.
"""

import abc
import functools
import math
from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst._support.jit import kernel
from mpoqst._support.limits import require_memory
from mpoqst.measurements import ShotData
from mpoqst.measurements.rotation_map import RotationMap
from mpoqst.operators import PurifiedState
from mpoqst.operators.purification import doubled_cores, pull_back_doubled
from mpoqst.tt import cores as chain
from mpoqst.tt.cores import Stack
from mpoqst.tt.dense import transform_each

_LARGEST_GRID = 20_000_000


class Pulled(NamedTuple):
    """(M,) log-probabilities, and the gradient of their weighted sum by the cores and by the noise."""

    logs: Array
    by_cores: Array
    by_noise: Array


class Route(abc.ABC):
    """One way, for one data set and one set of bonds."""

    def __init__(self, data: ShotData, ranks: tuple[int, ...]) -> None:
        self._data, self._ranks = data, ranks

    @abc.abstractmethod
    def logs(self, cores: Array, noise: Array | None) -> Array:
        """(M,)."""

    @abc.abstractmethod
    def pull_back(self, cores: Array, noise: Array | None, weights: Array) -> Pulled:
        """For (M,) weights."""


def cheapest_route(data: ShotData, like: PurifiedState) -> Route:
    """The route for states of this shape."""
    ranks = chain.ranks_of(like.cores)
    if like.ket is not None and data.amplitude_vectors is not None:
        return ByAmplitude(data, ranks)
    train_cost = len(data.labels) * sum((left * right) ** 2 for left, right in zip(ranks, ranks[1:])) / 20
    if like.kraus_dim == 1 and has_few_settings(data) and 2 * RotationMap(data).rotation_cost(1) < train_cost:
        return ByRotation(data, ranks)
    needed = 100 * like.n_sites * (like.local_dim * like.bond_dim**2) ** 2
    require_memory(needed, f"A mixed state of bond dimension {like.bond_dim}", "Lower bond_dim.")
    return ByTrain(data, ranks)


def has_few_settings(data: ShotData) -> bool:
    """Whether the system is small enough, for its number of settings, to rotate a whole state vector into each."""
    dim = data.local_dim**data.n_sites
    return dim <= _LARGEST_GRID // 100 and data.n_settings * dim <= _LARGEST_GRID and data.povm.rotations is not None


class ByAmplitude(Route):
    """A pure state under effects of rank one: a complex train of rank B."""

    def logs(self, cores: Array, noise: Array | None) -> Array:
        assert self._data.amplitude_vectors is not None
        return self._data.amplitude_vectors.log_evaluate(Stack(cores[:, :, :, 0], self._ranks))

    def pull_back(self, cores: Array, noise: Array | None, weights: Array) -> Pulled:
        assert self._data.amplitude_vectors is not None
        return Pulled(
            *self._data.amplitude_vectors.log_gradient(Stack(cores[:, :, :, 0], self._ranks), weights), np.empty(0)
        )


class ByTrain(Route):
    """Any state: its real coefficient train, of rank B^2."""

    def logs(self, cores: Array, noise: Array | None) -> Array:
        return self._data.effect_vectors.log_evaluate(self._train(doubled_cores(cores), noise))

    def pull_back(self, cores: Array, noise: Array | None, weights: Array) -> Pulled:
        doubled = doubled_cores(cores)
        logs, pulled = self._data.effect_vectors.log_gradient(self._train(doubled, noise), weights)
        return _through_doubling(logs, pulled, cores, doubled, noise)

    def _train(self, doubled: Array, noise: Array | None) -> Stack:
        return Stack(_damped(doubled, noise), tuple(rank * rank for rank in self._ranks))


class ByRotation(Route):
    """A depolarized pure state of a small system: its vector, rotated into each setting. The bond costs nothing.

    In any basis, depolarizing noise replaces a site's outcome by a uniform one. That is a diagonal map on the
    populations, once each site's are split into their mean and the rest.
    """

    def logs(self, cores: Array, noise: Array | None) -> Array:
        vector = self._prefixes(cores)[-1]
        return np.log(self._probabilities(self._split(self._map.populations(vector)) * self._damping(noise)))

    def pull_back(self, cores: Array, noise: Array | None, weights: Array) -> Pulled:
        prefixes, damping, d = self._prefixes(cores), self._damping(noise), self._data.local_dim
        parts = self._split(self._map.populations(prefixes[-1]))
        probabilities = self._probabilities(parts * damping)
        pulled_parts = self._split(self._map.spread(weights / probabilities))
        by_damping = np.einsum("gx,gx->x", parts, pulled_parts).reshape((d,) * len(cores))
        by_noise = [
            -(by_damping * self._damping(noise, skipped=site).reshape(by_damping.shape)).take(range(1, d), site).sum()
            for site in range(0 if noise is None else len(cores))
        ]
        pulled = 2 * self._map.pull_back_populations(self._split(pulled_parts * damping), prefixes[-1])
        by_cores = Stack(np.zeros_like(cores[:, :, :, 0]), self._ranks)
        for core, gradient, before in reversed(list(zip(self._kets(cores), by_cores.cores(), prefixes))):
            pulled = pulled.reshape(len(before), -1)
            gradient[...] = (dagger(before) @ pulled).reshape(core.shape)
            pulled = pulled @ dagger(core.reshape(len(core), -1))
        return Pulled(np.log(probabilities), by_cores.array, np.array(by_noise))

    @functools.cached_property
    def _map(self) -> RotationMap:
        return RotationMap(self._data)

    def _kets(self, cores: Array) -> list[Array]:
        return Stack(cores[:, :, :, 0], self._ranks).cores()

    def _prefixes(self, cores: Array) -> list[Array]:
        """The first k cores contracted, (d^k, bond), for k = 0 .. n."""
        prefixes = [np.ones((1, 1), complex)]
        for core in self._kets(cores):
            prefixes.append((prefixes[-1] @ core.reshape(len(core), -1)).reshape(-1, core.shape[2]))
        return prefixes

    def _damping(self, noise: Array | None, skipped: int = -1) -> Array:
        n, d = self._data.n_sites, self._data.local_dim
        factors = [
            np.r_[1, [1.0 if noise is None or site == skipped else 1 - noise[site]] * (d - 1)] for site in range(n)
        ]
        return functools.reduce(np.multiply.outer, factors).ravel()

    def _split(self, grid: Array) -> Array:
        """Reflect each site's first level onto its uniform vector; doing it twice undoes it."""
        n, d = self._data.n_sites, self._data.local_dim
        axis = np.eye(d)[0] - 1 / math.sqrt(d)
        mirror = np.eye(d) - 2 * np.outer(axis, axis) / (axis @ axis)
        sizes = map(len, np.array_split(range(n), math.ceil(n * math.log(d, 32) - 1e-9)))
        return transform_each(grid, [functools.reduce(np.kron, [mirror] * size)[None] for size in sizes])

    def _probabilities(self, parts: Array) -> Array:
        return np.maximum(self._map.read(self._split(parts)), 1e-100)


def log_squared_norm(cores: Array, noise: Array | None) -> Pulled:
    """The log of the unnormalized purity, (1,), and its gradient."""
    doubled = doubled_cores(cores)
    train = _damped(doubled, noise)
    left, log_scales = environments(train)
    pulled = between(left, train, environments(train[::-1].swapaxes(1, 3))[0][::-1])
    pulled *= 2 / np.einsum("nasb,nasb->n", pulled, train)[:, None, None, None]
    return _through_doubling(log_scales.sum(keepdims=True), pulled, cores, doubled, noise)


def environments(cores: Array) -> tuple[Array, Array]:
    """What lies left of each core in a chain's squared norm, as (n, ket, bra) of unit trace, and the logs taken out."""
    n, bond = cores.shape[:2]
    return _environments(np.require(cores.reshape(n, bond, -1, bond), requirements=["C", "W"]))


@kernel
def _environments(cores: Array) -> tuple[Array, Array]:
    n, bond, mode, _ = cores.shape
    result, logs = np.zeros((n + 1, bond, bond), cores.dtype), np.empty(n)
    result[0, 0, 0] = 1
    for k in range(n):
        half = np.dot(result[k], np.conj(cores[k]).reshape(bond, mode * bond))
        extended = np.dot(cores[k].reshape(bond * mode, bond).T, half.reshape(bond * mode, bond))
        trace = 0.0
        for a in range(bond):
            trace += extended[a, a].real
        for a in range(bond):
            for b in range(bond):
                result[k + 1, a, b] = extended[a, b] * (1 / trace)
        logs[k] = np.log(trace)
    return result[:n], logs


def between(left: Array, cores: Array, right: Array) -> Array:
    """left @ core @ right on the bonds of each site."""
    n, bond = cores.shape[:2]
    return ((left @ cores.reshape(n, bond, -1)).reshape(n, -1, bond) @ right).reshape(cores.shape)


def _damped(doubled: Array, noise: Array | None) -> Array:
    if noise is not None:
        doubled = doubled.copy()
        doubled[:, :, 1:] *= 1 - noise[:, None, None, None]
    return doubled


def _through_doubling(logs: Array, pulled: Array, cores: Array, doubled: Array, noise: Array | None) -> Pulled:
    by_noise = np.empty(0) if noise is None else -np.einsum("nasb,nasb->n", pulled[:, :, 1:], doubled[:, :, 1:])
    return Pulled(logs, pull_back_doubled(cores, _damped(pulled, noise)), by_noise)
