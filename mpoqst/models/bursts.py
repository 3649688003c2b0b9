"""Errors that come in bursts on neighbouring sites, as the error of one gate does once later gates have spread it."""

from typing import ClassVar

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst.models.noisy import Noisy
from mpoqst.operators.basis import local_coefficients, orthonormal_basis

# About the information in the angles that describe what a burst is like, over that in one site's rate.
_SHAPE_STIFFNESS = 0.3


class Bursts(Noisy):
    """A Markov chain along the sites, which is either off or in a burst. It doubles the rank of the MPO.

    A burst starts on each site with that site's own chance, and goes on to the next with one shared chance, the
    persistence. It depolarizes its sites fully or, with one more shared chance, moves them up one level: a bit flip.
    With no persistence and no flips this is `Depolarizing`.
    """

    name, is_positive = "error bursts", True
    shared: ClassVar[tuple[bool, ...]] = False, True, True
    first: ClassVar[tuple[float, ...]] = 0.3, 0.02

    def transfer(self, strengths: Array) -> Array:
        d, (start, persistence, flips) = self.local_dim, strengths.T[:3]
        shift = np.roll(np.eye(d), 1, axis=0)
        flipped = local_coefficients(shift @ orthonormal_basis(d) @ dagger(shift)).T
        burst = np.multiply.outer(1 - flips, np.diag(np.eye(d * d)[0])) + np.multiply.outer(flips, flipped)
        off = np.column_stack([1 - start, (1 - start) * (1 - persistence)])[:, :, None, None]
        return np.stack([off * np.eye(d * d), (1 - off) * burst[:, None]], axis=4)

    @property
    def _stretch(self) -> Array:
        return np.sqrt(
            np.where(np.arange(len(self.strengths)) < len(self.strengths) - len(self.shared) + 1, 1.0, _SHAPE_STIFFNESS)
        )


class IntermittentBursts(Bursts):
    """Bursts in some of the shots, and none at all in a fitted share of them.

    One early error can reach sites that are far apart along the chain. Independent bursts then have to be more
    frequent than errors were, and so understate the fidelity.
    """

    name, shared, first = "intermittent error bursts", (False, True, True, True), (0.3, 0.02, 0.3)

    def transfer(self, strengths: Array) -> Array:
        identity, quiet = np.eye(self.local_dim**2), strengths[0, 3]
        cores = np.pad(super().transfer(strengths), [(0, 0), (0, 1), (0, 0), (0, 0), (0, 1)])
        cores[:, 2, :, :, 2] = identity
        cores[0, 0] *= 1 - quiet
        cores[0, 0, :, :, 2] = quiet * identity
        return cores
