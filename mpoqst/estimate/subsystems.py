"""The reduced state of some groups of sites, in as few levels as the model allows.

No measure of entanglement changes under an isometry on one group. A run of neighbouring sites of an MPS, between
bonds of sizes a and b, spans at most a * b states, so that many levels stand for it however long it is.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst._support.contraction import contract
from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.models.dense import DenseFactor
from mpoqst.models.state import State, spectral_factor
from mpoqst.tt import cores as chain

MAX_LEVELS = 4096
"""The size of the largest matrix whose eigenvalues are computed."""

_TRACED = -1
_WIDE_BOND = 16
_FEW_LEVELS = 64
_FEWER_SITES = "Choose fewer sites."
# A run of up to this many amplitudes is compressed by QR, which keeps twice the digits that its Gram matrix would.
_SHORT_RUN = 2**22


class Subsystem(NamedTuple):
    """A reduced state, whose groups of sites have `dims` levels, with the first the most significant."""

    array: Array
    """Its matrix or, if `is_factor`, a matrix U for which it is U U^dagger."""
    is_factor: bool
    dims: tuple[int, ...]

    def matrix(self) -> Array:
        """The density matrix."""
        require_levels(len(self.array))
        return self.array @ dagger(self.array) if self.is_factor else self.array

    def eigenvalues(self) -> Array:
        """In descending order. Those that are left out are zero."""
        if self.is_factor:
            require_levels(min(self.array.shape))
            return np.linalg.svd(self.array, compute_uv=False) ** 2
        return np.linalg.eigvalsh(self.array)[::-1]


class _Run(NamedTuple):
    """Neighbouring sites of a ket that belong to one group, or that are traced out."""

    group: int
    cores: list[Array]
    keeps_basis: bool = False

    @property
    def levels(self) -> int:
        """How many states it can span."""
        levels = self.cores[0].shape[1] ** len(self.cores)
        return levels if self.keeps_basis else min(levels, len(self.cores[0]) * self.cores[-1].shape[2])

    def block(self) -> Array:
        """As one core, (left, at most `levels`, right)."""
        return chain.contract(self.cores) if self.keeps_basis else _compressed(self.cores)


def require_levels(levels: int, *states: State) -> None:
    """Refuse a matrix that is too large to diagonalize. Any mixed model among `states` is named as the cause."""
    if levels <= MAX_LEVELS:
        return
    size = f"{levels:,}" if levels < 10**9 else f"about 10^{math.log10(levels):.0f}"
    message = (
        f"this needs the eigenvalues of a matrix with {size} rows, and the limit is {MAX_LEVELS:,} (12 qubits). "
        "Choose fewer sites; renyi2_entropy(), mutual_information() and distance() work at any size"
    )
    if mixed := [state.description for state in states if state.ket is None]:
        message += f". Only a pure MPS allows more, and {mixed[0]!r} is none. For a pure fit, give family=MPS()"
    raise InputError(message)


def subsystem(state: State, groups: Sequence[Sequence[int]]) -> Subsystem:
    """The state of disjoint groups of sites, up to an isometry on each group."""
    if not state.is_dense and state.ket is not None:
        return _of_ket(_runs(state.ket, groups), len(groups))
    sites = list(itertools.chain(*groups))
    dims = tuple(state.local_dim ** len(group) for group in groups)
    if state.is_dense and (reduced := state.marginal(sorted(sites))).is_dense:
        return Subsystem(reduced.permuted(np.argsort(np.argsort(sites)).tolist()).factor, True, dims)
    require_levels(math.prod(dims), state)
    return Subsystem(state.reduced_matrix(sites), False, dims)


def reduced_matrix(state: State, sites: Sequence[int]) -> Array:
    """The density matrix of some sites, with the first one given the most significant."""
    share, rest = state.white_part
    if not _has_wide_ket(rest) or (levels := state.local_dim ** len(sites)) > _FEW_LEVELS:
        return state.reduced_matrix(sites)
    runs = _runs(rest.ket or (), [[site] for site in sites])
    matrix = _of_ket([run._replace(keeps_basis=run.group != _TRACED) for run in runs], len(sites)).matrix()
    return (1 - share) * matrix + share / levels * np.eye(levels)


def marginal(state: State, sites: Sequence[int]) -> State:
    """The state of some ascending sites."""
    if len(sites) == state.n_sites:
        return state
    if _has_wide_ket(state.white_part[1]) and state.local_dim ** len(sites) <= _FEW_LEVELS:
        values, vectors = np.linalg.eigh(reduced_matrix(state, sites))
        return DenseFactor.from_spectrum(values, vectors, state.local_dim)
    return state.marginal(sites)


def _has_wide_ket(state: State) -> bool:
    """Whether it is an MPS whose coefficient train, with the square of its bond, is better avoided."""
    return not state.is_dense and state.ket is not None and max(chain.ranks_of(state.ket)) > _WIDE_BOND


def eigenvalues(state: State, sites: Sequence[int]) -> Array:
    """The descending eigenvalues of the state of some sites. Those that are left out are zero."""
    if state.is_dense or state.ket is None:
        return subsystem(state, [sites]).eigenvalues()
    # Both sides of a pure state have the same spectrum, so the smaller one serves.
    runs = _runs(state.ket, [sites])
    others = [_Run(0 if run.group == _TRACED else _TRACED, run.cores) for run in runs]
    return np.ones(1) if len(runs) == 1 else _of_ket(min(runs, others, key=_kept_levels), 1).eigenvalues()


def schmidt_values(state: State, first: Sequence[int], second: Sequence[int]) -> Array:
    """The Schmidt coefficients of a pure state between two groups that hold all of its sites."""
    if state.is_dense or math.prod(run.levels for run in _runs(state.ket or (), [first, second])) <= MAX_LEVELS**2:
        vector, _, dims = subsystem(state, [first, second])
        return np.linalg.svd(vector.reshape(dims), compute_uv=False)
    weights = eigenvalues(state, first)
    return np.sqrt(weights[weights > 1e-15])


def _runs(ket: Sequence[Array], groups: Sequence[Sequence[int]]) -> list[_Run]:
    """The normalized ket in right-orthogonal cores, cut wherever the group changes."""
    labels = {site: label for label, group in enumerate(groups) for site in group}
    sites = itertools.groupby(enumerate(chain.right_orthogonalize(ket)[0]), lambda pair: labels.get(pair[0], _TRACED))
    return [_Run(label, [core for _, core in run]) for label, run in sites]


def _kept_levels(runs: Sequence[_Run]) -> int:
    return math.prod(run.levels for run in runs if run.group != _TRACED)


def _of_ket(runs: list[_Run], n_groups: int) -> Subsystem:
    size = math.prod(run.levels for run in runs)
    is_factor = size <= MAX_LEVELS**2 and all(run.group != _TRACED for run in runs[1:-1])
    if is_factor:
        require_memory(64 * size, "The state of these sites", _FEWER_SITES)
        blocks = [run.block() for run in runs]
        array, labels = chain.contract(blocks), [run.group for run in runs]
        shape = [block.shape[1] for block in blocks]
    else:
        require_levels(_kept_levels(runs))
        array, shape = _traced_between(runs)
        labels = [run.group for run in runs if run.group != _TRACED]
    axes = sorted(range(len(labels)), key=lambda axis: (labels[axis] == _TRACED, labels[axis]))
    dims = tuple(math.prod(n for n, label in zip(shape, labels) if label == group) for group in range(n_groups))
    places = np.arange(math.prod(shape)).reshape(shape).transpose(axes).ravel()
    array = array.ravel()[places].reshape(math.prod(dims), -1) if is_factor else array[np.ix_(places, places)]
    return Subsystem(array, is_factor, dims)


def _traced_between(runs: list[_Run]) -> tuple[Array, list[int]]:
    """The density matrix of the runs that are kept, in the order of the chain, and the levels of each."""
    *runs, last = runs[:-1] if runs[-1].group == _TRACED else runs
    density: Array = np.ones((1, 1, 1, 1), complex)  # (row, column, the ket's bond, the bra's bond)
    shape = []
    for run in runs:
        rows, bond = len(density), density.shape[2]
        widest = max(chain.ranks_of(run.cores))
        levels = 1 if run.group == _TRACED else run.levels
        require_memory(128 * (rows * levels * widest) ** 2, "The state of these sites", _FEWER_SITES)
        if run.group != _TRACED:
            block = run.block()
            shape.append(block.shape[1])
            density = contract("xyac,asb,ctd->xsytbd", density, block, block.conj())
            density = density.reshape(rows * shape[-1], rows * shape[-1], *density.shape[4:])
        elif bond < rows:
            density = np.tensordot(density, _transfer(run.cores), 2)
        else:
            density = _carried(density, run.cores)
    block = last.block()
    shape.append(block.shape[1])
    return contract("xyac,asb,ctb->xsyt", density, block, block.conj()).reshape(math.prod(shape), -1), shape


def _carried(density: Array, cores: Sequence[Array]) -> Array:
    """(row, column, the ket's bond, the bra's bond) past sites that are traced out."""
    for core in cores:
        density = contract("xyac,asb,csd->xybd", density, core, core.conj())
    return density


def _transfer(cores: Sequence[Array]) -> Array:
    """The transfer matrix of a run, as (left of the ket, left of the bra, right of the ket, right of the bra)."""
    left = len(cores[0])
    require_memory(128 * (left * max(chain.ranks_of(cores))) ** 2, "The state of these sites", _FEWER_SITES)
    return _carried(np.eye(left * left, dtype=complex).reshape((left,) * 4), cores)


def _compressed(cores: Sequence[Array]) -> Array:
    """A run of right-orthogonal cores as one core, (left, at most left * right, right), up to an isometry."""
    left, right = len(cores[0]), cores[-1].shape[2]
    if right == 1:
        return np.eye(left, dtype=complex)[:, :, None]
    if left == 1:
        carry = np.ones((1, 1))
        for core in cores:
            carry = np.linalg.qr(np.tensordot(carry, core, 1).reshape(-1, core.shape[2]))[1]
        return carry[None]
    levels = cores[0].shape[1] ** len(cores)
    if levels <= left * right:
        return chain.contract(cores)
    require_levels(left * right)
    if levels * left * right <= _SHORT_RUN:
        factor = np.linalg.qr(chain.contract(cores).swapaxes(0, 1).reshape(levels, -1))[1].T
    else:
        factor = spectral_factor(*np.linalg.eigh(_transfer(cores).swapaxes(1, 2).reshape(left * right, -1)))
    return factor.reshape(left, right, -1).swapaxes(1, 2)
