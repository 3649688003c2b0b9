"""The changes of a symmetric chain, in coordinates in which the norm of a change of its purification is Euclidean."""

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst.models.symmetric import SymmetricLPDO
from mpoqst.tt.gradients import SquaredNorm
from mpoqst.tt.sectors import Charged


class Tangents:
    """`core` has left-orthogonal cores, and `whitening`, (n, B, B), makes what follows each of them orthonormal."""

    def __init__(self, core: SymmetricLPDO) -> None:
        self.core = core.with_charged(Charged(core.framed.cores(), core.layout.bonds)).gauged()
        self.has_unit_cell = bool(core.layout.unit_cell)
        self._right = SquaredNorm(self.core.framed.array).right
        values, vectors = np.linalg.eigh(self._right)
        self.whitening = (vectors / np.sqrt(values.clip(min=1e-12))[:, None]) @ dagger(vectors)

    def orthonormal(self, by_cores: Array) -> Array:
        """A gradient by the padded cores, (n, B, mode, B), without its change of gauge and in these coordinates."""
        shape = len(by_cores), -1, by_cores.shape[3]
        flat, cores = by_cores.reshape(shape), self.core.framed.array.reshape(shape)
        return ((flat - cores @ (dagger(cores) @ flat)) @ self.whitening).reshape(by_cores.shape)

    def transitions(self, changes: Array) -> Array:
        """|state><change| on each pair of neighbours, (K, n - 1, d^2, d^2), for K changes, (K, n, B, mode, B)."""
        cores, right, d = self.core.framed.array, self._right, self.core.local_dim
        bond, kraus = cores.shape[1], self.core.kraus_dim
        moved = changes @ self.whitening[:, None]
        # With the change further right. One further left is orthogonal to the state.
        later = np.zeros((len(changes), bond, bond), complex)
        result = np.empty((len(changes), len(cores) - 1, d * d, d * d), complex)
        for k in range(len(cores) - 1, 0, -1):
            last = moved[:, k] @ right[k] + cores[k] @ later[:, None]
            before, after = cores[k - 1].reshape(-1, bond), cores[k].reshape(bond, -1)
            bra = moved[:, k - 1].reshape(len(changes), -1, bond) @ (cores[k] @ right[k]).reshape(bond, -1)
            bra += before @ last.reshape(len(changes), bond, -1)
            pairs = [
                pair.reshape(-1, bond, d, kraus, d, kraus * bond)
                .transpose(0, 2, 4, 1, 3, 5)
                .reshape(-1, d * d, (bond * kraus) ** 2)
                for pair in (before @ after, bra)
            ]
            result[:, k - 1] = pairs[0] @ dagger(pairs[1])
            later = last.reshape(len(changes), bond, -1) @ dagger(after)
        return result
