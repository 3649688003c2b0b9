"""Choosing the size and the charges of each bond from the data, as two-site DMRG chooses them from the energy.

A bond gains the directions in which the likelihood of its two sites is steepest, which is a score test. After a fit it
loses the Schmidt vectors that shot noise alone would give. Both are singular values of a matrix with noise of a known
variance on each entry, for which Gavish and Donoho give the best threshold.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Model
from mpoqst.models.symmetric import SymmetricLPDO, symmetric_core
from mpoqst.models.tangents import Tangents
from mpoqst.tt.sectors import Basis, Charged, leading_basis, project

# Squared singular values of a square matrix, in the variance of an entry for each row. Noise reaches 4 (Marchenko and
# Pastur). A little less is worth a trial, since a fit then judges it.
_WORTH_TRYING, _WORTH_KEEPING = 3.0, 16 / 3
# Of one shot about one real amplitude, in random bases. A loss that is far from its minimum only seems to have more.
MOST_INFORMATION, _LEAST_INFORMATION = 2.0, 1e-3
# A longer step than this is beyond the reach of the gradient.
_MOST_NEW_WEIGHT = 0.02


def information(model: Model, outcomes: Outcomes) -> float:
    """The mean Fisher information of a shot about a real amplitude, from a gradient with a random sign on each row.

    The signs follow from the rows themselves, so that it does not matter which rank holds one.
    """
    tangents, keys = Tangents(symmetric_core(model)), np.arange(len(outcomes.counts))
    if outcomes.has_shots:
        columns = zip(np.random.default_rng(0).random(model.n_sites), outcomes.shots.labels.T)
        keys = functools.reduce(np.add, (weight * column for weight, column in columns))
    weights, core = np.sign(np.sin(1e6 * (keys + 1))) * np.sqrt(outcomes.counts), tangents.core
    gradient = outcomes.summed(model.with_noiseless(core).log_gradient(outcomes, weights).gradient)
    scores = tangents.orthonormal(core.padded(gradient[: core.parameters.size]))
    found = np.vdot(scores, scores).real / (outcomes.n_shots * core.n_parameters)
    return float(np.clip(found * (1 + math.sqrt(2 / core.n_parameters)), _LEAST_INFORMATION, MOST_INFORMATION))


def pruned(core: SymmetricLPDO, total_information: float, most: Sequence[int]) -> SymmetricLPDO:
    """Within these n + 1 bonds, and without the Schmidt vectors that this information would give by chance."""
    noise = _variance(core, total_information) * _WORTH_KEEPING
    return core.with_charged(project(core.framed.cores(), core.layout.rule, most, per_row=noise)[0])


def expanded(model: Model, outcomes: Outcomes, per_shot: float, most: Sequence[int], fills: bool) -> SymmetricLPDO:
    """The core after a Newton step in the new directions that look real, or in all that these n + 1 bonds can hold."""
    core, whitening = (tangents := Tangents(symmetric_core(model))).core, tangents.whitening
    cores, rule, bonds = core.framed.cores(), core.layout.rule, core.layout.bonds
    rows = [rule.rows(left) for left in bonds[:-2]]
    isometries = [own.reshape(-1, own.shape[2]) for own in cores]
    unused = [leading_basis(np.eye(len(u)) - u @ dagger(u), own, 0.5) for u, own in zip(isometries, rows)]
    steps = _scores(model.with_noiseless(core), outcomes, unused, whitening)
    noise = 0.0 if fills else _variance(core, per_shot * outcomes.n_shots) * _WORTH_TRYING
    columns, new_rows = [], []
    for k, (basis, step, own) in enumerate(zip(unused, steps, rows), 1):
        step, own = step / per_shot, own._replace(charges=basis.charges)
        own = own if own.twins is None else own._replace(twins=own.twins_of(basis.charges))
        room = min(most[k] - len(bonds[k]), len(bonds[k]) + core.local_dim)
        flat = step.reshape(len(step), math.prod(step.shape[1:]))
        new = leading_basis(flat @ dagger(flat), own, 1e-14, noise, max(room, 0)) if len(step) else basis
        shrink = math.sqrt(_MOST_NEW_WEIGHT / max(new.weights.sum(), _MOST_NEW_WEIGHT))
        new = new if len(step) else new._replace(vectors=np.zeros((0, 0)))
        columns.append(new._replace(vectors=basis.vectors @ new.vectors))
        right = whitening[k, : step.shape[2], : step.shape[2]]
        new_rows.append(shrink * np.tensordot(dagger(new.vectors), step, 1) @ right)
    return core.with_charged(_with_directions(core, columns, new_rows)[0])


def _scores(model: Model, outcomes: Outcomes, unused: Sequence[Basis], whitening: Array) -> list[Array]:
    """For each inner bond, the gradient by the next core's rows in its unused directions, (unused, mode, right).

    A mixed chain costs the fourth power of its bond, so it takes them a part at a time.
    """
    core = symmetric_core(model)
    mode, ranks = len(core.layout.rule.charges), core.ranks
    scores: list[Array] = [
        np.zeros((len(own.charges), mode, right), core.layout.rule.dtype) for own, right in zip(unused, ranks[2:])
    ]
    n_parts = 1 if core.kraus_dim == 1 else mode - 1
    for part in range(n_parts):
        # Twins have the same place within their sectors.
        picks = [(np.arange(len(q)) - np.searchsorted(q, q)) % n_parts == part for _, q, _ in unused]
        columns = [Basis(*(array[..., pick] for array in own)) for own, pick in zip(unused, picks)]
        charged, places = _with_directions(core, columns, [0 * own[pick] for own, pick in zip(scores, picks)])
        wide = core.with_charged(charged)
        gradient = outcomes.log_likelihood(model.with_noiseless(wide))[1]
        by_cores = wide.padded(gradient[: wide.parameters.size])
        for k, (own, pick) in enumerate(zip(scores, picks), 1):
            by_rows = by_cores[k][places[k][ranks[k] :]][..., places[k + 1][: ranks[k + 1]]]
            own[pick] = by_rows @ whitening[k, : ranks[k + 1], : ranks[k + 1]]
    return scores


def _with_directions(
    core: SymmetricLPDO, columns: Sequence[Basis], rows: Sequence[Array]
) -> tuple[Charged, list[Array]]:
    """With new columns before each inner bond and new rows after it; and where each old and new state of a bond is."""
    old = core.layout.bonds
    bonds = [old[0], *(np.concatenate([bond, new.charges]) for bond, new in zip(old[1:], columns)), old[-1]]
    places = [np.argsort(np.argsort(bond, kind="stable")) for bond in bonds]
    cores = []
    for k, own in enumerate(core.framed.cores()):
        (left, mode, right), wide = own.shape, np.zeros((len(bonds[k]), own.shape[1], len(bonds[k + 1])), own.dtype)
        wide[:left, :, :right] = own
        if k < len(columns):
            wide[:left, :, right:] = columns[k].vectors.reshape(left, mode, len(columns[k].charges))
        if k:
            wide[left:, :, :right] = rows[k - 1]
        cores.append(wide[np.argsort(places[k])][..., np.argsort(places[k + 1])])
    return Charged(cores, [np.sort(bond) for bond in bonds]), places


def _variance(core: SymmetricLPDO, total_information: float) -> float:
    """Of a fitted entry."""
    return (1 if core.symmetry.real else 2) / total_information
