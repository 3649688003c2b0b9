"""Sweeps over lists of real or complex (left, mode, right) cores.

Scale travels as a logarithm, because the norm of a long chain need not fit in a float.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support import contraction
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_RANK

# The work on so few sites is not worth importing SciPy for.
_FEW_SITES = 4
_SMALL_MATRIX = 512


class Stack(NamedTuple):
    """Cores padded with zeros to one shape, (n, R, mode, R), for kernels and batched algebra."""

    array: Array
    ranks: tuple[int, ...]

    @classmethod
    def of(cls, cores: Sequence[Array]) -> "Stack":
        ranks = ranks_of(cores)
        array = np.zeros((len(cores), max(ranks), cores[0].shape[1], max(ranks)), np.result_type(*cores))
        for padded, core in zip(array, cores):
            padded[: core.shape[0], :, : core.shape[2]] = core
        return cls(array, ranks)

    def cores(self) -> list[Array]:
        """Views of the cores without their padding."""
        return [core[:left, :, :right] for core, left, right in zip(self.array, self.ranks, self.ranks[1:])]


def ranks_of(cores: Sequence[Array]) -> tuple[int, ...]:
    """The n + 1 bond sizes."""
    return (cores[0].shape[0], *(core.shape[-1] for core in cores))


def feasible_ranks(n_sites: int, mode: int, rank: int | Sequence[int]) -> tuple[int, ...]:
    """The largest n + 1 bond sizes within `rank` that a train can fill."""
    ranks = [rank] * (n_sites + 1) if isinstance(rank, int) else list(rank)
    ranks[0] = ranks[-1] = 1
    for k in range(1, n_sites):
        ranks[k] = min(ranks[k], ranks[k - 1] * mode)
    for k in range(n_sites - 1, 0, -1):
        ranks[k] = min(ranks[k], ranks[k + 1] * mode)
    return tuple(ranks)


def mirrored(cores: Sequence[Array]) -> list[Array]:
    """The same chain read from the right."""
    return [core.transpose(2, 1, 0) for core in reversed(cores)]


def unit_scale(array: Array) -> tuple[Array, float]:
    """The array over its largest magnitude, and the logarithm of that magnitude."""
    peak = float(np.abs(array).max())
    return (array / peak, math.log(peak)) if peak > 0 else (array, -math.inf)


def spread(cores: Sequence[Array], log_factor: float) -> list[Array]:
    """Multiply the chain by exp(log_factor), in equal parts on every core."""
    factor = math.exp(log_factor / len(cores))
    return [core * factor for core in cores]


def left_orthogonalize(cores: Sequence[Array]) -> tuple[list[Array], float]:
    """Left-orthogonal cores of the chain scaled to unit norm, and the logarithm of its norm."""
    result, logs = [], []
    carry, qr = np.ones((1, 1)), _small_qr if len(cores) > _FEW_SITES else np.linalg.qr
    for core in cores:
        scaled, log_core = unit_scale(core)
        q, carry = qr((carry @ scaled.reshape(len(core), -1)).reshape(-1, core.shape[2]))
        result.append(q.reshape(-1, core.shape[1], q.shape[1]))
        carry, log_carry = unit_scale(carry)
        logs += [log_core, log_carry]
    if carry[0, 0] != 0:
        result[-1] = result[-1] * carry[0, 0]
    return result, math.fsum(logs)


def _small_qr(matrix: Array) -> tuple[Array, Array]:
    """Straight from LAPACK if the matrix is small, where NumPy's wrapper takes several times as long as the work."""
    if matrix.size > _SMALL_MATRIX:
        return np.linalg.qr(matrix)
    factorize, expand = _qr_routines(matrix.dtype)
    packed, factors = factorize(matrix)[:2]
    return expand(packed[:, : len(factors)], factors)[0], packed[: len(factors)] * _upper(len(factors), matrix.shape[1])


@functools.cache
def _qr_routines(dtype: np.dtype[Any]) -> Any:
    import scipy.linalg

    return scipy.linalg.get_lapack_funcs(("geqrf", "orgqr"), dtype=dtype)


@functools.cache
def _upper(rows: int, columns: int) -> Array:
    return np.triu(np.ones((rows, columns)))


def right_orthogonalize(cores: Sequence[Array]) -> tuple[list[Array], float]:
    """Right-orthogonal cores of the chain scaled to unit norm, and the logarithm of its norm."""
    result, log_norm = left_orthogonalize(mirrored(cores))
    return mirrored(result), log_norm


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """A thin SVD that survives the rare failure of the divide-and-conquer driver."""
    try:
        u, values, vh = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        import scipy.linalg

        u, values, vh = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return u, values, vh


def kept_rank(values: Array, max_rank: int | None, tolerance: float) -> int:
    """How many singular values to keep so that the rest have relative norm at most `tolerance`."""
    if tolerance == 0 or values[0] == 0:
        needed = len(values) if tolerance == 0 else 1
    else:
        tails = np.sqrt(np.cumsum((values[::-1] / values[0]) ** 2))
        needed = max(1, int((tails > tolerance * tails[-1]).sum()))
    return min(needed, max_rank or needed)


class Truncation(NamedTuple):
    """Left-orthogonal cores but the last, the log of the norm taken out, and each cut's kept spectrum."""

    cores: list[Array]
    log_norm: float
    spectra: list[Array]


def truncate(cores: Sequence[Array], max_rank: int | Sequence[int] | None = None, tolerance: float = 0.0) -> Truncation:
    """TT-SVD of a chain, from the left. `max_rank` is one bound, or one for each of the n + 1 bonds."""
    result, log_norm = right_orthogonalize(cores)
    bounds = max_rank if isinstance(max_rank, Sequence) else [max_rank] * (len(cores) + 1)
    per_cut = tolerance / math.sqrt(max(len(cores) - 1, 1))
    spectra = []
    for k in range(len(result) - 1):
        (left, mode, right), later = result[k].shape, result[k + 1]
        u, values, vh = svd(result[k].reshape(left * mode, right))
        rank = kept_rank(values, bounds[k + 1], per_cut)
        result[k] = u[:, :rank].reshape(left, mode, rank)
        result[k + 1] = ((values[:rank, None] * vh[:rank]) @ later.reshape(right, -1)).reshape(rank, *later.shape[1:])
        spectra.append(values[:rank])
    return Truncation(result, log_norm, spectra)


def split_dense(tensor: Array, max_rank: int | None = None, tolerance: float = 0.0) -> list[Array]:
    """TT-SVD of a dense tensor (Cai et al., Algorithm 1). The last core carries the norm."""
    cores = []
    rest = tensor.reshape(1, -1)
    per_cut = tolerance / math.sqrt(max(tensor.ndim - 1, 1))
    for mode in tensor.shape[:-1]:
        unfolding = rest.reshape(len(rest) * mode, -1)
        # A wide unfolding has the left singular vectors of its small triangular factor.
        wide = unfolding.shape[1] > 2 * unfolding.shape[0]
        u, values, _ = svd(np.linalg.qr(unfolding.T)[1].T if wide else unfolding)
        u = u[:, : kept_rank(values, max_rank, per_cut)]
        cores.append(u.reshape(len(rest), mode, -1))
        rest = u.conj().T @ unfolding
    return [*cores, rest.reshape(-1, tensor.shape[-1], 1)]


def contract(cores: Sequence[Array]) -> Array:
    """Merge neighbouring cores into one, (left, product of modes, right), meeting in the middle."""
    if len(cores) == 1:
        return cores[0]
    left, right = contract(cores[: len(cores) // 2]), contract(cores[len(cores) // 2 :])
    return np.tensordot(left, right, 1).reshape(left.shape[0], -1, right.shape[2])


def add(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
    """Cores of the sum of two chains; their ranks add."""
    result = []
    for a, b in zip(first, second):
        core = np.zeros((a.shape[0] + b.shape[0], a.shape[1], a.shape[2] + b.shape[2]), np.result_type(a, b))
        core[: a.shape[0], :, : a.shape[2]] = a
        core[a.shape[0] :, :, a.shape[2] :] = b
        result.append(core)
    result[0] = result[0].sum(axis=0, keepdims=True)
    result[-1] = result[-1].sum(axis=2, keepdims=True)
    return result


def multiply(operator: Iterable[Array], cores: Sequence[Array]) -> list[Array]:
    """(left, row, column, right) cores applied to the leading factor of each mode of a chain; their ranks multiply."""
    pairs = [(a, b.reshape(len(b), a.shape[2], -1, b.shape[2])) for a, b in zip(operator, cores)]
    products = (np.einsum("aijb,cjkd->acikbd", a, b) for a, b in pairs)
    return [core.reshape(math.prod(core.shape[:2]), math.prod(core.shape[2:4]), -1) for core in products]


def log_inner(first: Sequence[Array], second: Sequence[Array]) -> tuple[complex, float]:
    """The inner product of two chains, conjugating the first, as a phase and the log of a magnitude."""
    environment = np.ones((1, 1))
    logs = []
    for a, b in zip(first, second):
        scaled, log_core = unit_scale(b)  # two large cores together could overflow
        environment, log_step = unit_scale(contraction.contract("ab,asc,bsd->cd", environment, a.conj(), scaled))
        logs += [log_core, log_step]
    return complex(environment[0, 0]), math.fsum(logs)


def permute(cores: Sequence[Array], order: Sequence[int], max_rank: int = MAX_RANK) -> list[Array]:
    """The chain whose site k is the old site order[k], by exact swaps of neighbours."""
    places = np.argsort(order).tolist()
    if places == sorted(places):
        return list(cores)
    if sum(a > b for a, b in itertools.combinations(places, 2)) > len(places) * (len(places) - 1) / 4:
        cores, places = mirrored(cores), places[::-1]
    result, log_norm = right_orthogonalize(cores)
    while places != sorted(places):
        for k in range(len(result) - 1):
            pair = np.tensordot(result[k], result[k + 1], 1)
            if places[k] > places[k + 1]:
                pair = pair.swapaxes(1, 2)
                places[k], places[k + 1] = places[k + 1], places[k]
            u, values, vh = svd(pair.reshape(pair.shape[0] * pair.shape[1], -1))
            rank = kept_rank(values, None, 1e-13)
            if rank > max_rank:
                raise InputError(f"in this order of sites the chain needs a bond larger than {max_rank}")
            result[k] = u[:, :rank].reshape(*pair.shape[:2], rank)
            result[k + 1] = (values[:rank, None] * vh[:rank]).reshape(rank, *pair.shape[2:])
        result, _ = right_orthogonalize(result)
    return spread(result, log_norm)
