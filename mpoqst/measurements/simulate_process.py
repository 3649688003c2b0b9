"""Simulated process tomography."""

from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, Seed
from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.measurements.design.planning import plan_process
from mpoqst.measurements.povm import PAULI_SETTINGS, POVM
from mpoqst.measurements.process import INPUT_LETTERS, ProcessData, pauli_inputs
from mpoqst.measurements.readout import Readout
from mpoqst.measurements.sampling import NEGATIVE_MASS, by_letter
from mpoqst.measurements.shots import ShotData
from mpoqst.models import State
from mpoqst.models.channels import as_channel
from mpoqst.operators.basis import parse_letters

_ENTRIES_AT_ONCE = 4_000_000


def simulate_process(
    channel: Any,
    n_settings: int | None,
    shots: int,
    seed: Seed = None,
    *,
    inputs: Any = INPUT_LETTERS,
    bases: Any = None,
    readout: Readout | None = None,
) -> ProcessData:
    """Draw shots from a channel on qubits, exactly, in time linear in the number of sites.

    Args:
        channel: A unitary matrix, Kraus operators, transfer cores, a quimb MPO or circuit, or a Qiskit object.
        n_settings: The number of random pairs of an input and a Pauli basis, or None for all of them.
        shots: The shots in each setting.
        seed: Fixes the result.
        inputs: The states to draw from, such as "01+r"; or, with `bases`, the input of each setting.
        bases: The basis of each setting, as `plan_process` gives them. `n_settings` must then be None.
        readout: Errors with which the outcomes are misread. The data does not know them.

    Returns:
        The counts.

    Raises:
        InputError: If the channel is not positive, or does not act on qubits.

    Example:
        >>> cnot = np.eye(4)[[0, 1, 3, 2]]
        >>> data = mq.simulate_process(cnot, None, shots=100, inputs=["10"], bases=["ZZ"], seed=0)
        >>> data.outcomes.tolist(), data.counts
        ([[1, 1]], array([100.]))
    """
    rng, shots, model = checks.generator(seed), checks.integer("shots", shots, 1, 10**12), as_channel(channel)
    if model.local_dim != 2:
        raise InputError(f"only channels on qubits can be simulated; these sites have {model.local_dim} levels")
    if bases is None:
        inputs, bases = plan_process(model.n_sites, n_settings, rng, inputs=inputs)
    elif n_settings is not None:
        raise InputError("give bases or n_settings, not both")
    prepared, measured = parse_letters("inputs", inputs, INPUT_LETTERS), parse_letters("bases", bases, PAULI_SETTINGS)
    if not prepared.shape == measured.shape == (len(measured), model.n_sites):
        raise InputError(
            f"each basis needs an input, on {model.n_sites} sites; got the shapes {prepared.shape} and {measured.shape}"
        )
    n_rows = min(shots, 2 ** min(model.n_sites, 60))
    require_memory(24 * len(prepared) * n_rows * model.n_sites, "These shots", "Simulate fewer.")
    if readout is not None:
        checks.instance("readout", readout, Readout)
    actual = POVM.pauli() if readout is None else readout.fold_into(POVM.pauli(), model.n_sites)
    tables, codes = _letter_matrices(model, actual), prepared * 3 + measured
    length = max(_ENTRIES_AT_ONCE // (model.train.rank * max(n_rows, model.n_sites)), 1)
    parts = [
        _sample(tables, codes, np.arange(len(codes))[k : k + length], shots, rng) for k in range(0, len(codes), length)
    ]
    setting, outcomes, counts = map(np.concatenate, zip(*parts))
    seen = ShotData.from_settings(POVM.pauli(), measured[setting], outcomes)
    return ProcessData.from_vectors(pauli_inputs(), prepared[setting], seen, counts)


def _letter_matrices(channel: State, povm: POVM) -> list[Array]:
    """For each site, the matrices of every input, basis and outcome, (18, left, 2, right)."""
    joint = 2 * np.einsum("nbks,it->nibkst", povm.for_sites(channel.n_sites), pauli_inputs()[0])
    return [np.einsum("lks,asb->lakb", own.reshape(18, 2, 16), core) for own, core in zip(joint, channel.train.cores)]


def _sample(
    tables: list[Array], codes: Array, chosen: Array, shots: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The setting, outcomes and count of each row. Shots that agree so far share a row, which each site splits."""
    traced = [np.ones((len(chosen), 1))]  # for each setting, all that lies to the right of a bond
    for table, column in zip(tables[:0:-1], codes[chosen].T[::-1]):
        vectors = by_letter(traced[-1], table.sum(axis=2).swapaxes(1, 2), column)
        traced.append(vectors / np.abs(vectors).max(axis=1, keepdims=True))
    setting, counts, rows = np.arange(len(chosen)), np.full(len(chosen), shots), np.ones((len(chosen), 1))
    splits, negative = [], 0.0
    for table, column, right in zip(tables, codes[chosen].T, traced[::-1]):
        opened = by_letter(rows, table.reshape(*table.shape[:2], -1), column[setting]).reshape(len(rows), 2, -1)
        weights = np.einsum("mkb,mb->mk", opened, right[setting])
        chances = weights[:, 1] / weights.sum(axis=1)
        negative += counts @ np.abs(chances - chances.clip(0, 1))
        ones = rng.binomial(counts, chances.clip(0, 1))
        parent, outcome = np.nonzero(split := np.column_stack([counts - ones, ones]))
        setting, counts = setting[parent], split[parent, outcome]
        rows = opened[parent, outcome] / weights[parent, outcome, None]
        splits.append((parent.astype(np.int32), outcome.astype(np.uint8)))
    if not negative <= NEGATIVE_MASS * shots * len(chosen):
        raise InputError("the channel is not positive: it gives some outcomes a negative probability")
    outcomes, row = np.empty((len(counts), len(tables)), np.uint8), np.arange(len(counts), dtype=np.int32)
    for site, (parents, seen) in reversed(list(enumerate(splits))):
        outcomes[:, site], row = seen[row], parents[row]
    return chosen[setting], outcomes, counts
