"""The Fisher information of the directions in which a chain can hide a change.

A state made of branches that differ everywhere, like the two of a GHZ state, has relative phases that only very long
strings show. Each such phase is a matrix G inserted on one bond of the purification::

    --[A]--(1 + G)--[A]--

so the test needs only 2 bond^2 directions for each bond. Information is measured against the Frobenius norm of the
change, over that of the state: 1 / sqrt(information) is the relative error left in that direction.
"""

import math
from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.contraction import contract
from mpoqst._support.threads import in_parallel, spans
from mpoqst.diagnostics.effort import SMALL_SAMPLE
from mpoqst.diagnostics.evidence import FEWEST_DRAWS
from mpoqst.measurements import POVM, ShotData
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.measurements.sampling import sample_outcomes
from mpoqst.models import LPDO, Model
from mpoqst.operators.doubling import doubled_cores
from mpoqst.tt import cores as chain
from mpoqst.tt.gradients import partial_products

# Branches are heavy, so they survive truncation to this bond.
BOND = 4

# A G of unit norm that changes the state by less than this moves only its faint parts.
_LEAST_CHANGE = 0.3

# The weakest direction of a state without branches has about twice this share of the typical information.
_WEAK = 0.2
_ASIDE = 0.5


class Direction(NamedTuple):
    """The direction that the data sees least: `generator` is its G on the right bond of core `site`."""

    information: float
    typical_information: float
    state: Model
    site: int
    generator: Array

    @property
    def is_hidden(self) -> bool:
        """Whether it is so much weaker than the others that more shots of the same kind would hardly help."""
        return self.information < 0.05 * self.typical_information

    def turned(self, angle: float) -> Model:
        """The state with the relative phase of its branches changed by this angle."""
        values, vectors = np.linalg.eig(self.generator)
        phases = np.exp(1j * angle * values.imag / max(np.ptp(values.imag), 0.1))
        cores = [core.astype(complex) for core in self.state.purification or ()]
        cores[self.site][..., : len(values)] @= (vectors * phases) @ np.linalg.pinv(vectors)
        return self.state.with_noiseless(LPDO.of(cores).normalized())


def weak_phase(data: ShotData, state: Model) -> Direction | None:
    """A phase that is much harder to see than the others, if a small sample shows one."""
    direction = weakest_direction(data, state, most_draws=SMALL_SAMPLE)
    return None if direction is None or direction.information > _WEAK * direction.typical_information else direction


def least_information(data: ShotData, state: Model, enough: float = math.inf) -> Direction | None:
    """`weakest_direction`, but looking beside the state too: at a stabilizer state the telling outcomes never occur."""
    weakest = weakest_direction(data, state, enough)
    if weakest is None or weakest.information > enough or not weakest.is_hidden:
        return weakest
    beside = weakest_direction(data, weakest.turned(_ASIDE), enough)
    return beside if beside is not None and beside.information > weakest.information else weakest


def weakest_direction(
    data: ShotData, state: Model, enough: float = math.inf, most_draws: int = 200_000
) -> Direction | None:
    """By the expected information of the data's settings. Counting ends once every direction has `enough`."""
    if state.purification is None:
        return None
    given = LPDO.of(state.purification)
    whole = given.with_fused(chain.truncate(given.fused, tolerance=1e-9).cores)
    heavy = LPDO.of([core[:BOND, :, :, :BOND] for core in whole.cores])
    leading = state.with_noiseless(heavy)
    # White noise adds one place to each bond, which no phase acts on.
    directions = _directions(leading.train.cores, heavy.ranks[1:-1], leading.white_part[1].train.ranks[1:-1])
    if not any(len(matrices) for matrices, _ in directions):
        return None

    # Systematic sampling, which is exact if the shots are no more than the draws.
    rng, n_shots = np.random.default_rng(0), float(data.counts.sum())
    n_draws = max(1, round(min(n_shots, most_draws)))
    rows = rng.permutation(np.searchsorted(np.cumsum(data.counts), (np.arange(n_draws) + 0.5) * n_shots / n_draws))
    totals = [np.zeros((len(matrices),) * 2) for matrices, _ in directions]
    ends = range(SMALL_SAMPLE, max(data.gathered(n_draws)), max(100, 500_000 // state.n_sites))
    for chunk in np.split(rows, list(ends)):
        if len(chunk):
            drawn = simulated(leading, data.povm, data.labels[chunk], rng)
            for total, scores in zip(totals, _scores(drawn.shots, leading.train.cores, directions)):
                total += drawn.information(leading, scores.T) * (n_shots / n_draws)
        spectra = [np.linalg.eigh(data.summed(total)) for total in totals]
        least = [values[0] if len(values) else math.inf for values, _ in spectra]
        if min(least) > enough:
            break
    site, typical = int(np.argmin(least)), float(np.median(np.concatenate([values for values, _ in spectra])))
    generator = np.tensordot(spectra[site][1][:, 0], directions[site][1], 1)
    return Direction(min(least), typical, state.with_noiseless(whole), site, generator)


def simulated(state: Model, povm: POVM, labels: Array, rng: np.random.Generator) -> Outcomes:
    """One shot of the state in the setting of each of (M, n) labels. Their information is the expected one."""
    settings = labels.astype(int) // povm.n_outcomes
    return Outcomes.of(ShotData(povm, settings * povm.n_outcomes + sample_outcomes(state, povm, settings, rng)))


def _units(bond: int) -> Array:
    """A G for each real and imaginary entry, (2 bond^2, bond, bond)."""
    units = np.eye(bond * bond).reshape(-1, bond, bond)
    return np.concatenate([units, 1j * units])


def _insertions(bond: int) -> Array:
    """The first-order change of a doubled bond for each of `_units`, (2 bond^2, bond^2, bond^2)."""
    units, identity = _units(bond)[:, :, None, None], np.eye(bond)[:, None, None]
    # Doubling is quadratic, so a central difference is exact. A qubit in |0> stands in for the missing site.
    on_qubit = np.array([1.0, 0.0]).reshape(2, 1, 1)
    doubled = [doubled_cores((identity + sign * units) * on_qubit)[:, :, 0] * math.sqrt(2) for sign in (1, -1)]
    return (doubled[0] - doubled[1]) / 2


def _directions(cores: list[Array], bonds: tuple[int, ...], ranks: tuple[int, ...]) -> list[tuple[Array, Array]]:
    """For each bond, (k, r, r) insertions that keep the trace and change the state by one unit, and their G."""
    sides = []
    for side in (cores, chain.mirrored(cores)):
        traces, grams = [np.ones(1)], [np.ones((1, 1))]
        for core in side[:-1]:
            traces.append(chain.unit_scale(traces[-1] @ core[:, 0])[0])
            grams.append(chain.unit_scale(contract("ab,asc,bsd->cd", grams[-1], core, core))[0])
        sides.append(list(zip(traces[1:], grams[1:])))
    insertions = {bond: _insertions(bond) for bond in range(1, BOND + 1)}
    directions = []
    for bond, rank, (left, left_gram), (right, right_gram) in zip(bonds, ranks, sides[0], sides[1][::-1]):
        matrices = np.kron(insertions[bond], np.eye(rank // bond**2))  # correlated noise has a bond of its own
        matrices = np.pad(matrices, [(0, 0), *[(0, len(left) - rank)] * 2])
        matrices = matrices - (left @ matrices @ right / (left @ right))[:, None, None] * np.eye(len(left))
        overlaps = contract("kab,ac,lcd,db->kl", matrices, left_gram, matrices, right_gram)
        values, vectors = np.linalg.eigh(overlaps / np.vdot(left_gram, right_gram))
        kept = values > _LEAST_CHANGE**2
        mixing = (vectors[:, kept] / np.sqrt(values[kept])).T
        directions.append((np.tensordot(mixing, matrices, 1), np.tensordot(mixing, _units(bond), 1)))
    return directions


def _scores(data: ShotData, cores: list[Array], directions: list[tuple[Array, Array]]) -> list[Array]:
    """For each bond, the derivative of each row's log-probability along each direction, (rows, k)."""
    labels = data.labels
    lefts, rights = partial_products(cores, [alphabet[column] for alphabet, column in zip(data.alphabets, labels.T)])

    def on_bond(k: int) -> Array:
        left, right, matrices = lefts[k + 1], rights[k], directions[k][0]
        raw = np.einsum("kmr,mr->mk", left @ matrices, right)
        # An unlikely outcome has a huge score, but no single shot may pass for enough of them.
        floor = np.sqrt(np.einsum("mk,mk->m", raw, raw) / max(FEWEST_DRAWS, len(matrices))) + 1e-300
        return raw / np.maximum(np.einsum("mr,mr->m", left, right), floor)[:, None]

    return in_parallel(on_bond, range(len(directions)), len(spans(len(labels), max(core.size for core in cores) * 4)))
