"""Thermal states, by repeated squaring: the exponential tensor renormalization group (XTRG).

Products are cut back to size by alternating least squares from a fixed random start, not by SVD. That costs the fourth
power of the rank and not the sixth. It is also smooth in the Hamiltonian, which an ansatz needs, where an SVD that
cuts through a multiplet lets rounding error choose what to keep.
"""

import math
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.limits import MAX_RANK, require_memory
from mpoqst._support.threads import using_threads
from mpoqst.models import TrainState, from_coefficients
from mpoqst.models.convert import operator_cores
from mpoqst.operators.decomposition import operator_to_train
from mpoqst.tt import TensorTrain
from mpoqst.tt import cores as chain

# The series is summed at a temperature so high that it needs few terms and a low rank, and no cut but the tolerance.
_TAYLOR_ORDER, _FEWEST_SQUARINGS = 10, 6
_TOLERANCE = 1e-13
# Until the end, this much more than the rank is kept, so that the last truncation makes most of the error.
_SPARE_RANK = 16
_SQUARING_SWEEPS, _LAST_SWEEPS = 2, 24
# The last truncation weighs a string by this for each site that it acts on. That mostly keeps local values
# better than the plain Frobenius norm does, at a cost of a few percent in that norm.
_DAMPING = 0.9


def thermal_state(hamiltonian: Any, beta: float, rank: int = 32) -> Any:
    """The thermal state of a Hamiltonian on a chain, by repeated squaring of that at a high temperature.

        rho = exp(-beta H) / tr exp(-beta H)

    Args:
        hamiltonian: A Hermitian quimb or TeNPy MPO, or a framework's sum of Pauli strings.
        beta: The inverse temperature, 0 or more, in the inverse units of H.
        rank: The largest rank of the result. Lower temperatures need more.

    Returns:
        A quimb MPO of unit trace. It is positive up to the error of truncating it to `rank`, and smooth in `beta` and
        in the couplings.

    Raises:
        InputError: If the Hamiltonian is not Hermitian, or has another form.

    Example:
        >>> state = mq.states.thermal_state(mq.states.ising_hamiltonian(3, g=0), beta=0.5)
        >>> round(mq.Estimate.from_state(state).expectation("ZZI"), 4)  # tanh(beta)
        0.4621
    """
    checks.number("beta", beta, 0)
    checks.integer("rank", rank, 1, MAX_RANK)
    cores = operator_cores(hamiltonian)
    d = cores[0].shape[1]
    is_real = not any(core.imag.any() for core in cores)
    energy = [(core.real if is_real else core).reshape(len(core), d * d, -1) for core in cores]
    identity = [np.eye(d).reshape(1, d * d, 1)] * len(cores)
    spread = math.exp(chain.left_orthogonalize(energy)[1] - len(cores) * math.log(d) / 2)
    n_squarings = _FEWEST_SQUARINGS + math.ceil(math.log2(max(1, beta * spread)))

    with using_threads(1):
        state = identity
        for order in range(_TAYLOR_ORDER, 0, -1):
            term = chain.multiply(map(_square, energy), state)
            term[0] = term[0] * (-beta / 2**n_squarings / order)
            rounded = chain.truncate(chain.add(identity, term), tolerance=_TOLERANCE)
            state = chain.spread(rounded.cores, rounded.log_norm)
        for _ in range(n_squarings):
            state = _squared(state, rank + _SPARE_RANK)

        # Truncation leaves a small anti-Hermitian part, which adding the adjoint removes.
        adjoint = [_square(core).conj().swapaxes(1, 2).reshape(core.shape) for core in state]
        train = operator_to_train([_square(core) for core in chain.add(state, adjoint)]).round(tolerance=_TOLERANCE)
        if train.rank > rank:
            weights = np.where(np.arange(d * d), _DAMPING, 1)[:, None]
            columns, ones = [(core * weights)[:, :, None] for core in train.cores], [np.ones((1, 1, 1, 1))] * len(cores)
            train = TensorTrain(core / weights for core in _fitted_product(columns, ones, rank, _LAST_SWEEPS))
        return from_coefficients(TrainState(train).normalized().train)


def _squared(state: list[Array], most_rank: int) -> list[Array]:
    """The square of an operator with (left, d^2, right) cores, up to a factor. Its rank doubles until it is enough."""
    factor, rank = [_square(core) for core in state], max(chain.ranks_of(state))
    while True:
        rank = min(2 * rank, most_rank)
        square = chain.truncate(_fitted_product(factor, factor, rank, _SQUARING_SWEEPS), tolerance=_TOLERANCE).cores
        if rank == most_rank or max(chain.ranks_of(square)) < rank:
            return square


def _fitted_product(first: list[Array], second: list[Array], rank: int, n_sweeps: int) -> list[Array]:
    """(left, row * column, right) cores near the product of two MPOs, up to a factor."""
    n, mode, rng = len(first), first[0].shape[1] * second[0].shape[2], np.random.default_rng(0)
    ranks = chain.feasible_ranks(n, mode, rank)
    size = max(ranks) * max(chain.ranks_of(first)) * max(chain.ranks_of(second))
    require_memory(16 * size * (n + 4 * mode), "This thermal state", "Lower the rank.")
    cores = [rng.standard_normal((left, mode, right)) for left, right in zip(ranks, ranks[1:])]
    ahead: list[Array] = []
    for sweep in range(n_sweeps + 1):  # the first only contracts the start
        behind = [np.ones((1, 1, 1))]  # (the fit's bond, the first's, the second's) at each cut
        for k, (a, b) in enumerate(zip(first, second)):
            block = np.tensordot(np.tensordot(behind[-1], a, (1, 0)), b, ((1, 3), (0, 1)))
            block = block.swapaxes(2, 3).reshape(len(block) * mode, -1)
            core = block @ ahead.pop().reshape(-1, block.shape[1]).T if sweep else cores[k].reshape(len(block), -1)
            core = np.linalg.qr(core)[0] if k < n - 1 else core
            cores[k] = core.reshape(len(behind[-1]), mode, -1)
            behind.append(chain.unit_scale(core.conj().T @ block)[0].reshape(-1, a.shape[3], b.shape[3]))
        ahead, cores = behind[:-1], chain.mirrored(cores)
        first, second = ([core.transpose(3, 1, 2, 0) for core in reversed(side)] for side in (first, second))
    return cores if n_sweeps % 2 else chain.mirrored(cores)


def _square(core: Array) -> Array:
    return core.reshape(len(core), math.isqrt(core.shape[1]), -1, core.shape[2])
