"""The negative log-likelihood of a locally purified state, its gradient, and a metric to precondition it."""

import math

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst._support.limits import require_memory
from mpoqst._support.team import Team
from mpoqst.measurements import ShotData
from mpoqst.operators import PurifiedState
from mpoqst.operators.purification import doubled_cores, pull_back_doubled
from mpoqst.solvers.lbfgs import Point
from mpoqst.tt import cores as chain
from mpoqst.tt.cores import Stack

# Schmidt and Kraus weights below these are preconditioned as if they had this size.
_SCHMIDT_FLOOR = 1e-2
_KRAUS_FLOOR = 1e-1


class PurifiedLoss:
    """The loss per shot, over states of the shape of `like`.

    The parameters are the padded cores, (n, B, d, kraus, B), as real pairs, and for a depolarized state one angle
    for each site, whose squared sine is its noise over `max_noise`.
    """

    def __init__(self, data: ShotData, like: PurifiedState, team: Team, max_noise: float = 1.0) -> None:
        self._data, self._team, self._max_noise = data, team, max_noise
        self.n_shots = team.total(data.counts.sum())
        self._weights = data.counts / self.n_shots
        self._ranks = chain.ranks_of(like.cores)
        self._shape = (like.n_sites, like.bond_dim, like.local_dim, like.kraus_dim, like.bond_dim)
        self._depolarized = like.noise is not None
        # Amplitudes have rank B where probabilities have rank B^2.
        self._by_amplitude = like.ket is not None and data.amplitude_vectors is not None
        if not self._by_amplitude:
            needed = 100 * like.n_sites * (like.local_dim * like.bond_dim**2) ** 2
            require_memory(needed, f"A mixed state of bond dimension {like.bond_dim}", "Lower bond_dim.")

    def pack(self, state: PurifiedState) -> Array:
        """The parameters of a state, in the left-orthogonal gauge that the preconditioner expects."""
        cores = Stack.of(chain.left_orthogonalize(state.fused)[0]).array.astype(complex)
        angles = (
            np.empty(0)
            if state.noise is None
            else np.arcsin(np.sqrt((state.noise / self._max_noise).clip(max=1)))
        )
        return np.concatenate([cores.reshape(-1).view(float), angles])

    def unpack(self, x: Array) -> PurifiedState:
        """The normalized state with these parameters."""
        cores, angles = self._split(x)
        fused = Stack(cores.reshape(*self._shape[:2], -1, self._shape[4]), self._ranks).cores()
        noise = self._noise(angles) if self._depolarized else None
        return PurifiedState.from_fused(fused, self._shape[2], noise).normalized()

    def log_probabilities(self, x: Array) -> Array:
        """Of each row of the data, (M,)."""
        cores, angles = self._split(x)
        log_trace = _environments(cores)[1].sum()
        if self._by_amplitude:
            assert self._data.amplitude_vectors is not None
            return (
                self._data.amplitude_vectors.log_evaluate(Stack(cores[:, :, :, 0], self._ranks)) - log_trace
            )
        return self._data.effect_vectors.log_evaluate(self._train(doubled_cores(cores), angles)) - log_trace

    def __call__(self, x: Array) -> Point:
        cores, angles = self._split(x)
        summed = self._team.sum(self._log_likelihood(cores, angles))
        left, log_scales = _environments(cores)
        right = _environments(cores[::-1].swapaxes(1, 4))[0][::-1]

        n, bond, d, kraus, _ = self._shape
        enclosed = _between(left.conj(), cores, right)
        traces = np.einsum("nx,nx->n", cores.reshape(n, -1).conj(), enclosed.reshape(n, -1)).real
        gradient = -summed[1:]
        self._split(gradient)[0][...] += enclosed * (2 / traces)[:, None, None, None, None]

        # The inverse of the metric that the norm of the purification induces on each core.
        inverse_left, inverse_right = (
            _floored_inverse(side, _SCHMIDT_FLOOR) for side in (left.conj(), right)
        )
        inverse_left *= traces[:, None, None]
        if kraus > 1:
            weights = np.einsum("naikb,nailb->nkl", enclosed.conj(), cores) / traces[:, None, None]
            inverse_kraus = _floored_inverse(weights, _KRAUS_FLOOR)

        def precondition(vector: Array) -> Array:
            result = vector.copy()
            scaled = _between(inverse_left, self._split(vector)[0], inverse_right)
            if kraus > 1:
                scaled = inverse_kraus.swapaxes(1, 2)[:, None] @ scaled.reshape(n, bond * d, kraus, bond)
            self._split(result)[0][...] = scaled.reshape(self._shape)
            return result

        return Point(x, float(log_scales.sum() - summed[0]), gradient, precondition)

    def _log_likelihood(self, cores: Array, angles: Array) -> Array:
        """This rank's share of the mean log of the unnormalized probabilities, followed by its gradient."""
        angle_gradient = np.empty(0)
        if self._by_amplitude:
            assert self._data.amplitude_vectors is not None
            ket = Stack(cores[:, :, :, 0], self._ranks)
            logs, gradient = self._data.amplitude_vectors.log_gradient(ket, self._weights)
        else:
            doubled = doubled_cores(cores)
            logs, pulled = self._data.effect_vectors.log_gradient(self._train(doubled, angles), self._weights)
            if self._depolarized:
                by_noise = -np.einsum("nasb,nasb->n", pulled[:, :, 1:], doubled[:, :, 1:])
                angle_gradient = self._max_noise * np.sin(2 * angles) * by_noise
                pulled[:, :, 1:] *= 1 - self._noise(angles)[:, None, None, None]
            gradient = pull_back_doubled(cores, pulled)
        flat = np.ascontiguousarray(gradient).reshape(-1).view(float)
        return np.concatenate([[self._weights @ logs], flat, angle_gradient])

    def _train(self, doubled: Array, angles: Array) -> Stack:
        if self._depolarized:
            doubled = doubled.copy()
            doubled[:, :, 1:] *= 1 - self._noise(angles)[:, None, None, None]
        return Stack(doubled, tuple(rank * rank for rank in self._ranks))

    def _noise(self, angles: Array) -> Array:
        return self._max_noise * np.sin(angles) ** 2

    def _split(self, x: Array) -> tuple[Array, Array]:
        size = 2 * math.prod(self._shape)
        return x[:size].view(complex).reshape(self._shape), x[size:]


def _environments(cores: Array) -> tuple[Array, Array]:
    """What lies left of each core in tr(A A^dagger), as (n, ket, bra) of unit trace, and the logs taken out."""
    n, bond = cores.shape[:2]
    wide, tall = cores.conj().reshape(n, bond, -1), cores.reshape(n, -1, bond).swapaxes(1, 2)
    environments, traces = np.zeros((n + 1, bond, bond), complex), np.empty(n)
    environments[0, 0, 0] = 1
    for k in range(n):
        extended = tall[k].dot(environments[k].dot(wide[k]).reshape(-1, bond))
        traces[k] = extended.trace().real
        environments[k + 1] = extended / traces[k]
    return environments[:-1], np.log(traces)


def _between(left: Array, cores: Array, right: Array) -> Array:
    """left @ core @ right on the bonds of each site."""
    n, bond = cores.shape[:2]
    return ((left @ cores.reshape(n, bond, -1)).reshape(n, -1, bond) @ right).reshape(cores.shape)


def _floored_inverse(weights: Array, floor: float) -> Array:
    hermitian = (weights + dagger(weights)) / 2
    return np.linalg.inv(hermitian + floor / weights.shape[1] * np.eye(weights.shape[1]))
