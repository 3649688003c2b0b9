"""Quantities of every site or cut, in one sweep along the chain."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.contraction import contract
from mpoqst.models import State
from mpoqst.tt import cores as chain


def _traced_from_right(cores: list[Array], local_dim: int) -> tuple[list[Array], list[float]]:
    """For each bond, the trace of all that lies to its right, as a vector and the log of a scale."""
    vectors, logs = [np.ones(1)], [0.0]
    for core in reversed(cores):
        vector, log_scale = chain.unit_scale(math.sqrt(local_dim) * core[:, 0] @ vectors[-1])
        vectors.append(vector)
        logs.append(logs[-1] + log_scale)
    return vectors[::-1], logs[::-1]


def local_tensors(state: State, groups: Iterable[Sequence[int]]) -> Iterator[Array]:
    """The flat coefficients of the reduced state of each group of ascending sites."""
    if state.is_dense:
        yield from (state.marginal(sites).tensor for sites in groups)
        return
    cores = state.train.cores
    right, _ = _traced_from_right(cores, state.local_dim)
    left = _traced_from_right(chain.mirrored(cores), state.local_dim)[0][::-1]
    for sites in groups:
        rows = left[sites[0]][None]
        for k in range(sites[0], sites[-1] + 1):
            rows = rows @ (cores[k].reshape(len(cores[k]), -1) if k in sites else cores[k][:, 0])
            rows = rows.reshape(-1, cores[k].shape[2]) / (np.abs(rows).max() or 1)
        tensor = rows @ right[sites[-1] + 1]
        yield tensor / (tensor[0] * state.local_dim ** (len(sites) / 2) or 1)


def prefix_entropies(cores: list[Array], local_dim: int) -> Array:
    """The Renyi-2 entropy, in bits, of the first 1, 2, ..., n sites of a coefficient train, (n,)."""
    vectors, logs = _traced_from_right(cores, local_dim)
    gram, log_gram, entropies = np.ones((1, 1)), 0.0, []
    for core, vector, log_vector in zip(cores, vectors[1:], logs[1:]):
        gram, log_scale = chain.unit_scale(contract("ab,asc,bsd->cd", gram, core, core))
        log_gram += log_scale
        entropies.append(-(math.log(vector @ gram @ vector) + log_gram + 2 * log_vector) / math.log(2))
    return np.array(entropies)


def one_and_two_point(state: State, a: int, b: int) -> tuple[Array, Array]:
    """All one-site values, (n, d^2), and <A_i B_j> off the diagonal, (n, n)."""
    n, mode = state.n_sites, state.local_dim**2
    singles, pairs = np.ones((n, mode)), np.zeros((n, n))
    if state.is_dense:
        for i in range(n):
            singles[i] = state.marginal([i]).tensor * math.sqrt(state.local_dim)
        for i, j in itertools.combinations(range(n), 2):
            values = state.marginal([i, j]).tensor.reshape(mode, mode) * state.local_dim
            pairs[i, j], pairs[j, i] = values[a, b], values[b, a]
        return singles, pairs
    vectors, _ = _traced_from_right(state.train.cores, state.local_dim)
    traced, opened = np.ones(1), np.zeros((2, 0, 1))  # rows with nothing placed yet, and with A or B placed
    for j, (core, vector) in enumerate(zip(state.train.cores, vectors[1:])):
        core = core / (traced @ core[:, 0] @ vector)
        closed = core @ vector
        singles[j], pairs[:j, j], pairs[j, :j] = (traced @ closed, opened[0] @ closed[:, b], opened[1] @ closed[:, a])
        placed = np.tensordot(traced, core, 1)
        traced, opened = placed[0], np.concatenate([opened @ core[:, 0], placed[[a, b], None]], axis=1)
    return singles, pairs
