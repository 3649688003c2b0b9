"""Entropy, negativity, concurrence and trace distance. Sites are places in the model's chain.

White noise is split off first, because it only shifts a spectrum, and would hide that the rest of a model is pure.
"""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst.estimate.profiles import local_tensors
from mpoqst.estimate.subsystems import eigenvalues, schmidt_values, subsystem
from mpoqst.models.state import State
from mpoqst.operators.basis import tensor_to_matrix
from mpoqst.tt import cores as chain

_NEGLIGIBLE = 1e-9
_CHECKED_LEVELS = 256
_SPIN_FLIP = np.fliplr(np.diag([-1.0, 1.0, 1.0, -1.0]))  # Y (x) Y


class NotPositiveWarning(UserWarning):
    """A measure was taken of an estimate with negative eigenvalues."""


def spectrum(state: State, sites: Sequence[int], count: int) -> Array:
    """The `count` largest eigenvalues of the state of some sites, or all of them if it has fewer."""
    share, rest = state.white_part
    values = eigenvalues(rest, sites)
    count = min(count, state.local_dim ** len(sites))
    padded = np.r_[values, np.zeros(max(count - len(values), 0))]
    return (1 - share) * padded[:count] + _floor(state, len(sites))


def entropy(state: State, sites: Sequence[int]) -> float:
    """The von Neumann entropy in bits."""
    share, rest = state.white_part
    floor = _floor(state, len(sites))
    values = (1 - share) * eigenvalues(rest, sites) + floor
    _warn_if_negative(values)
    # The other eigenvalues all equal the floor, which may underflow although their sum does not.
    others = max(share - len(values) * floor, 0)
    values = values[values > 0] / (values[values > 0].sum() + others)
    log_floor = math.log2(share or 1) - len(sites) * math.log2(state.local_dim)
    return max(float(-values @ np.log2(values)) - others * log_floor, 0.0) + 0.0


def negativity(state: State, first: Sequence[int], second: Sequence[int]) -> float:
    """The summed size of the negative eigenvalues of the partial transpose."""
    share, rest = state.white_part
    n_sites = len(first) + len(second)
    floor = _floor(state, n_sites)
    if n_sites == state.n_sites and rest.ket is not None:
        schmidt = schmidt_values(rest, first, second)
        values = -np.triu(np.outer(schmidt, schmidt), 1)
    else:
        reduced = subsystem(rest, [first, second])
        matrix = reduced.matrix()
        if not state.is_positive:
            _warn_if_negative((1 - share) * reduced.eigenvalues() + floor)
        values = np.linalg.eigvalsh(matrix.reshape(reduced.dims * 2).swapaxes(0, 2).reshape(matrix.shape))
    values = (1 - share) * values + floor
    return float(-values[values < -1e-15].sum()) + 0.0


def concurrence(state: State, i: int, j: int) -> float:
    """Wootters' concurrence of two qubits."""
    share, rest = state.white_part
    reduced = subsystem(rest, [[i], [j]])
    matrix = np.pad(reduced.matrix().reshape(reduced.dims * 2), [(0, 2 - dim) for dim in reduced.dims * 2])
    values, vectors = np.linalg.eigh((1 - share) * matrix.reshape(4, 4) + share * np.eye(4) / 4)
    _warn_if_negative(values)
    # The concurrence can grow as the root of an eigenvalue, so one that is only rounding error must go.
    kept = values > 2e-16 * max(state.n_sites, 16)
    factor = vectors[:, kept] * np.sqrt(values[kept] / values[kept].sum())
    # These singular values are the roots of the eigenvalues of rho (Y Y) rho* (Y Y), with no root of a small number.
    roots = np.linalg.svd(factor.T @ _SPIN_FLIP @ factor, compute_uv=False)
    return float(np.clip(roots[0] - roots[1:].sum(), 0, 1))


def matrix_distance(first: Array, second: Array) -> float:
    """Half the trace norm of the difference of two Hermitian matrices."""
    difference = first - second
    return float(np.abs(np.linalg.eigvalsh(difference + dagger(difference))).sum() / 4)


def ket_distance(first: Sequence[Array], second: Sequence[Array]) -> float:
    """The trace distance sqrt(1 - F) of two kets, from the norm of their difference, which stays right near F = 1."""
    first, second = (chain.left_orthogonalize(ket)[0] for ket in (first, second))
    phase = chain.log_inner(second, first)[0] or 1
    gap = math.exp(chain.left_orthogonalize(chain.add(first, [-phase * second[0], *second[1:]]))[1])
    return min(gap * math.sqrt(1 - gap**2 / 4), 1.0)


def check_positive(state: State) -> None:
    """Warn of negative eigenvalues: those of a small state, or of any two neighbours in a large one."""
    n, d = state.n_sites, state.local_dim
    if not state.is_positive:
        groups = [range(n)] if d**n <= _CHECKED_LEVELS else [range(k, k + 2) for k in range(n - 1)]
        matrices = [tensor_to_matrix(tensor, len(groups[0]), d) for tensor in local_tensors(state, groups)]
        _warn_if_negative(min(np.linalg.eigvalsh(matrices), key=np.min))


def _floor(state: State, n_sites: int) -> float:
    """What white noise adds to each eigenvalue on this many sites."""
    return state.white_part[0] * float(state.local_dim) ** -n_sites


def _warn_if_negative(values: Array) -> None:
    if (weight := -values[values < 0].sum()) > _NEGLIGIBLE:
        # A round figure, so that Python does not repeat the warning for every replica of a bootstrap.
        warnings.warn(
            "the estimate is not a positive state on these sites: its negative eigenvalues add up to as much as "
            f"{10.0 ** math.ceil(math.log10(weight)):g} in size. That distorts this measure, and can pass for "
            "entanglement. method='likelihood' and method='densemle' give positive estimates.",
            NotPositiveWarning,
            stacklevel=4,
        )
