"""Any data of a small system as one measurement map, with the counts or values that go with it."""

from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.measurements.counts import split_counts
from mpoqst.measurements.dense_maps import DenseMap, GlobalMap, ProductMap, SignMap
from mpoqst.measurements.expectations import ExpectationData
from mpoqst.measurements.global_povm import GlobalData
from mpoqst.measurements.pauli_map import PauliMap
from mpoqst.measurements.rotation_map import RotationMap
from mpoqst.measurements.shots import ShotData
from mpoqst.operators.state import string_vectors

USE_TRAINS = "Use a tensor-train solver: Likelihood for shots, RGD or ORGD for expectation values."


class Outcomes(NamedTuple):
    """M effects, and how often each was seen, (M,)."""

    effects: DenseMap
    counts: Array

    @classmethod
    def of(cls, data: ShotData | GlobalData | ExpectationData) -> "Outcomes":
        """A Pauli expectation value with its shots stands for the counts of its two eigenvalues."""
        require_factor_memory(data.n_sites, data.local_dim, 1)
        if isinstance(data, ShotData):
            compressed = data.compressed()
            return cls(RotationMap(compressed), compressed.counts)
        if isinstance(data, GlobalData):
            return cls(GlobalMap(data.povm, np.flatnonzero(data.counts)), data.counts[data.counts > 0])
        if data.shots is None or data.local_dim != 2:
            raise InputError("a likelihood needs counts, or qubit expectation values with their shots; use MiFGD")
        signs = np.array([1.0, -1.0]).repeat(len(data))
        counts = np.tile(data.shots, 2) * (1 + signs * np.tile(data.values.clip(-1, 1), 2)) / 2
        counts[len(data) :][~data.indices.any(axis=1)] = 0  # the identity is never -1
        seen = np.flatnonzero(counts > 1e-9)
        return cls(SignMap(string_map(data), seen % len(data), signs[seen]), counts[seen])

    def split(self, fraction: float, rng: np.random.Generator) -> tuple["Outcomes", "Outcomes"]:
        """The rest, and about this fraction of the shots."""
        kept, held = (
            Outcomes(self.effects.rows(np.flatnonzero(counts)), counts[counts > 0])
            for counts in split_counts(self.counts, fraction, rng)
        )
        return kept, held


def string_map(data: ExpectationData) -> DenseMap:
    """The map from a state to the expectation values of the data's strings."""
    require_factor_memory(data.n_sites, data.local_dim, 1)
    return (PauliMap if data.local_dim == 2 else ProductMap)(string_vectors(data.indices, data.local_dim))


def require_factor_memory(n_sites: int, local_dim: int, rank: int | None, work_space: float = 0) -> None:
    """Refuse a dense fit that would not fit. An optimizer keeps some dozens of copies of the factor."""
    dim = local_dim**n_sites
    kind = "full rank" if rank is None else f"matrix rank {rank}"
    needed = 16 * 40 * dim * min(rank or dim, dim) + int(work_space)
    require_memory(needed, f"A dense fit of {n_sites} sites at {kind}", USE_TRAINS)
