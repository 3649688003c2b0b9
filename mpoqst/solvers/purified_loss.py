"""The negative log-likelihood of a locally purified state, its gradient, and a metric to precondition it."""

import math

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst._support.team import Team
from mpoqst.measurements import ShotData
from mpoqst.operators import PurifiedState
from mpoqst.solvers.lbfgs import Point
from mpoqst.solvers.purified_routes import Pulled, between, cheapest_route, environments, log_squared_norm
from mpoqst.tt import cores as chain
from mpoqst.tt.cores import Stack

# Schmidt and Kraus weights below these are preconditioned as if they had this size.
_SCHMIDT_FLOOR = 1e-2
_KRAUS_FLOOR = 1e-1


class PurifiedLoss:
    """The loss per shot, over states of the shape of `like`.

    The parameters are the padded cores, (n, B, d, kraus, B), as real pairs, and for a depolarized state one angle
    for each strength of noise, whose squared sine is that strength over `max_noise`. The loss in all gains `hedge`
    times the log of the purity.
    """

    def __init__(
        self, data: ShotData, like: PurifiedState, team: Team, max_noise: float = 1.0, hedge: float = 0.0
    ) -> None:
        self._team, self._max_noise = team, max_noise
        self.n_shots = team.total(data.counts.sum())
        self._weights = data.counts / self.n_shots
        self._ranks = chain.ranks_of(like.cores)
        self._shape = (like.n_sites, like.bond_dim, like.local_dim, like.kraus_dim, like.bond_dim)
        self._depolarized = like.depolarized
        # An angle that n sites share is n times as stiff, so its parameter is stretched by the root of that.
        self._stretch = math.sqrt(like.n_sites) if like.depolarized == "uniform" else 1.0
        self._route = cheapest_route(data, like)
        # The purity of a large bond would cost more than the likelihood, and such a fit has shots to spare.
        self._hedge = min(hedge / self.n_shots, 0.05) if like.ket is None and like.bond_dim <= 8 else 0.0

    def pack(self, state: PurifiedState) -> Array:
        """The parameters of a state, in the left-orthogonal gauge that the preconditioner expects."""
        cores = Stack.of(chain.left_orthogonalize(state.fused)[0]).array.astype(complex)
        angles = np.empty(0) if state.noise is None else np.arcsin(np.sqrt((state.noise / self._max_noise).clip(max=1)))
        return np.concatenate([cores.reshape(-1).view(float), angles * self._stretch])

    def unpack(self, x: Array) -> PurifiedState:
        """The normalized state with these parameters."""
        cores, angles = self._split(x)
        fused = Stack(cores.reshape(*self._shape[:2], -1, self._shape[4]), self._ranks).cores()
        noise = self._strengths(angles) if self._depolarized else None
        return PurifiedState.from_fused(fused, self._shape[2], noise).normalized()

    def log_probabilities(self, x: Array) -> Array:
        """Of each row of the data, (M,)."""
        cores, angles = self._split(x)
        return self._route.logs(cores, self._noise(angles)) - environments(cores)[1].sum()

    def __call__(self, x: Array) -> Point:
        cores, angles = self._split(x)
        noise = self._noise(angles)
        summed = self._team.sum(self._flat(self._route.pull_back(cores, noise, self._weights), self._weights, angles))
        if self._hedge:
            summed -= self._hedge * self._flat(log_squared_norm(cores, noise), np.ones(1), angles)
        trace_weight = 1 - 2 * self._hedge
        left, log_scales = environments(cores)
        right = environments(cores[::-1].swapaxes(1, 4))[0][::-1]

        n, bond, d, kraus, _ = self._shape
        enclosed = between(left.conj(), cores, right)
        traces = np.einsum("nx,nx->n", cores.reshape(n, -1).conj(), enclosed.reshape(n, -1)).real
        gradient = -summed[1:]
        self._split(gradient)[0][...] += enclosed * (2 * trace_weight / traces)[:, None, None, None, None]

        # The inverse of the metric that the norm of the purification induces on each core.
        inverse_left, inverse_right = (_floored_inverse(side, _SCHMIDT_FLOOR) for side in (left.conj(), right))
        inverse_left *= traces[:, None, None]
        if kraus > 1:
            weights = np.einsum("naikb,nailb->nkl", enclosed.conj(), cores) / traces[:, None, None]
            inverse_kraus = _floored_inverse(weights, _KRAUS_FLOOR)

        def precondition(vector: Array) -> Array:
            result = vector.copy()
            scaled = between(inverse_left, self._split(vector)[0], inverse_right)
            if kraus > 1:
                scaled = inverse_kraus.swapaxes(1, 2)[:, None] @ scaled.reshape(n, bond * d, kraus, bond)
            self._split(result)[0][...] = scaled.reshape(self._shape)
            return result

        return Point(x, float(trace_weight * log_scales.sum() - summed[0]), gradient, precondition)

    def _flat(self, pulled: Pulled, weights: Array, angles: Array) -> Array:
        """The weighted sum of the logs, followed by its gradient."""
        by_cores = np.ascontiguousarray(pulled.by_cores).reshape(-1).view(float)
        by_noise = pulled.by_noise.sum() if self._depolarized == "uniform" else pulled.by_noise
        by_angles = self._max_noise * np.sin(2 * angles) * by_noise / self._stretch
        return np.concatenate([[weights @ pulled.logs], by_cores, by_angles])

    def _strengths(self, angles: Array) -> Array:
        return self._max_noise * np.sin(angles) ** 2

    def _noise(self, angles: Array) -> Array | None:
        """On each site, (n,), as the routes take it."""
        return np.resize(self._strengths(angles), self._shape[0]) if self._depolarized else None

    def _split(self, x: Array) -> tuple[Array, Array]:
        size = 2 * math.prod(self._shape)
        return x[:size].view(complex).reshape(self._shape), x[size:] / self._stretch


def _floored_inverse(weights: Array, floor: float) -> Array:
    hermitian = (weights + dagger(weights)) / 2
    return np.linalg.inv(hermitian + floor / weights.shape[1] * np.eye(weights.shape[1]))
