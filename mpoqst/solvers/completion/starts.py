"""Simple starts for the solvers on trains."""

import math

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.measurements import ExpectationData
from mpoqst.states.random import random_purification
from mpoqst.tt import TensorTrain

# The Kraus dimension of the random start of Qin et al., section 5.
_KRAUS_DIM = 10


def random_train(n_sites: int, local_dim: int, rank: int, rng: np.random.Generator) -> TensorTrain:
    """The coefficients of a random MPDO."""
    return random_purification(n_sites, local_dim, math.ceil(math.sqrt(rank)), _KRAUS_DIM, rng).train.round(rank)


def product_train(data: ExpectationData) -> TensorTrain:
    """The product state with the one-site values that the data holds, and zero for the others."""
    sums = np.zeros((2, data.n_sites, data.local_dim**2))
    single = np.flatnonzero(np.count_nonzero(data.indices, axis=1) == 1)
    places = data.indices[single].argmax(axis=1), data.indices[single].max(axis=1)
    weights = np.ones(len(single)) if data.shots is None else data.shots[single]
    np.add.at(sums[0], places, weights * data.values[single])
    np.add.at(sums[1], places, weights)
    totals, counts = data.summed(sums)
    return product_of(totals / np.where(counts > 0, counts, 1))


def product_of(values: Array) -> TensorTrain:
    """The product state with (n, d^2) one-site expectation values; the identity's are taken as 1."""
    cores = np.column_stack([np.ones(len(values)), values[:, 1:]]) / values.shape[1] ** 0.25
    return TensorTrain(cores[:, None, :, None])
