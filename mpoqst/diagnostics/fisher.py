"""The Fisher information of the directions in which a chain can hide a change.

A state made of branches that differ everywhere, like the two of a GHZ state, has relative phases that only very long
strings show. Each such phase is a matrix G inserted on one bond of the purification::

    --[A]--(1 + G)--[A]--

so the test needs only 2 bond^2 directions for each bond. Information is measured against the Frobenius norm of the
change, over that of the state: 1 / sqrt(information) is the relative error left in that direction.
"""

import math

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.team import ALONE, Team
from mpoqst.measurements import ShotData
from mpoqst.operators import PurifiedState
from mpoqst.operators.purification import doubled_cores
from mpoqst.tt import cores as chain

# Branches are heavy, so they survive truncation to this bond.
BOND = 4

# A G of unit norm that changes the state by less than this moves only its faint parts.
_LEAST_CHANGE = 0.3

# No single shot may stand for more than a few: at a wrong phase, one unlikely outcome has a huge score.
_LARGEST_SQUARED_SCORE = 10.0

_MOST_ROWS = 200_000


def bond_information(data: ShotData, state: PurifiedState, enough: float = math.inf, team: Team = ALONE) -> list[Array]:
    """For each bond, the ascending information in its directions. Reads only until every direction has `enough`."""
    fused = chain.left_orthogonalize(chain.truncate(state.fused, BOND, 1e-6).cores)[0]
    cores = PurifiedState.from_fused(fused, state.local_dim, state.noise).train.cores
    directions = _directions(cores, state.local_dim)
    totals = [np.zeros((len(matrices),) * 2) for matrices in directions]
    spectra: list[Array] = []
    if not any(map(len, directions)):
        return spectra

    rows = np.random.default_rng(0).permutation(len(data.labels))
    n_chunks = min(team.gather(math.ceil(min(len(rows), _MOST_ROWS) / max(100, min(2000, 500_000 // len(cores))))))
    share = min(1, _MOST_ROWS / len(rows))
    for chunk in np.array_split(rows[:_MOST_ROWS], n_chunks):
        for total, scores in zip(totals, _scores(data, chunk, cores, directions)):
            total += team.sum((scores.T * data.counts[chunk]) @ scores / share)
        spectra = [np.linalg.eigvalsh(total) for total in totals]
        if min(spectrum[0] for spectrum in spectra if len(spectrum)) > enough:
            break
    return spectra


def _insertions(bond: int) -> Array:
    """The first-order change of a doubled bond for each real and imaginary entry of G, (2 bond^2, bond^2, bond^2)."""
    units = np.eye(bond * bond).reshape(-1, bond, 1, 1, bond)
    units, identity = np.concatenate([units, 1j * units]), np.eye(bond).reshape(bond, 1, 1, bond)
    # Doubling is quadratic, so a central difference is exact. A qubit in |0> stands in for the missing site.
    on_qubit = np.array([1.0, 0.0]).reshape(2, 1, 1)
    doubled = [doubled_cores((identity + sign * units) * on_qubit)[:, :, 0] * math.sqrt(2) for sign in (1, -1)]
    return (doubled[0] - doubled[1]) / 2


def _directions(cores: list[Array], local_dim: int) -> list[Array]:
    """For each bond, (k, r, r) insertions that keep the trace and change the state by one relative unit."""
    sides = []
    for side in (cores, chain.mirrored(cores)):
        traces, grams = [np.ones(1)], [np.ones((1, 1))]
        for core in side[:-1]:
            traces.append(chain.unit_scale(traces[-1] @ core[:, 0])[0])
            grams.append(chain.unit_scale(np.tensordot(core, np.tensordot(grams[-1], core, 1), ((0, 1), (0, 1))))[0])
        sides.append(list(zip(traces[1:], grams[1:])))
    insertions = {bond: _insertions(bond) for bond in range(1, BOND + 1)}
    directions = []
    for (left, left_gram), (right, right_gram) in zip(sides[0], sides[1][::-1]):
        matrices = insertions[math.isqrt(len(left))]
        matrices = matrices - (left @ matrices @ right / (left @ right))[:, None, None] * np.eye(len(left))
        flat = matrices.reshape(len(matrices), -1)
        metric = flat @ (left_gram @ matrices @ right_gram).reshape(flat.shape).T / np.vdot(left_gram, right_gram)
        values, vectors = np.linalg.eigh(metric)
        kept = values > _LEAST_CHANGE**2
        directions.append(np.tensordot((vectors[:, kept] / np.sqrt(values[kept])).T, matrices, 1))
    return directions


def _scores(data: ShotData, rows: Array, cores: list[Array], directions: list[Array]) -> list[Array]:
    """For each bond, the derivative of each row's log-probability along each direction, (rows, k)."""
    effects = [alphabet[column] for alphabet, column in zip(data.alphabets, data.labels[rows].T)]
    sides = []
    for side, vectors in ((cores, effects), (chain.mirrored(cores), effects[::-1])):
        partial = [np.ones((len(rows), 1))]
        for core, vector in zip(side[:-1], vectors):
            opened = (partial[-1] @ core.reshape(len(core), -1)).reshape(len(rows), *core.shape[1:])
            extended = np.einsum("ms,msr->mr", vector, opened)
            partial.append(extended / np.sqrt(np.einsum("mr,mr->m", extended, extended) + 1e-300)[:, None])
        sides.append(partial[1:])
    scores = []
    for left, right, matrices in zip(sides[0], sides[1][::-1], directions):
        raw = np.einsum("kmr,mr->mk", left @ matrices, right)
        floor = np.sqrt(np.einsum("mk,mk->m", raw, raw) / max(_LARGEST_SQUARED_SCORE, len(matrices))) + 1e-300
        scores.append(raw / np.maximum(np.einsum("mr,mr->m", left, right), floor)[:, None])
    return scores
