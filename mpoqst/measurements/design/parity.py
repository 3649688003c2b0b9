"""The population and parity settings, which measure the fidelity of a GHZ state."""

import math
from typing import NamedTuple

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst.measurements.povm import POVM
from mpoqst.operators.basis import site_count


class ParitySettings(NamedTuple):
    """A design: `simulate_shots(state, shots, design.povm, bases=design.bases)` spreads shots evenly over its rows.

    `povm` has the local settings 0, which is Z, and 1 + k, which is cos(angles[k]) X + sin(angles[k]) Y. `bases` is
    (rows, n) local settings, and `unitaries`, (rows, n, 2, 2), are the rotations that a device applies before it
    measures Z, as `ShotData.from_unitaries` takes them.
    """

    povm: POVM
    bases: Array
    unitaries: Array
    angles: Array


def parity_settings(n: int, phase: float = 0.0, *, population_rows: int | None = None) -> ParitySettings:
    """Z on all qubits, and n equatorial axes at the angles (phase + k pi) / n, each shared by all qubits.

    The fidelity with (|0...0> + exp(i phase) |1...1>) / sqrt 2 is then (P + C) / 2, where the population P is the
    chance that all Z outcomes agree, and the coherence C is the mean over k of (-1)^k times the parity at angle k.
    Z fills `population_rows` rows; by default n, half the shots.
    """
    n = site_count(n)
    repeats = n if population_rows is None else checks.integer("population_rows", population_rows, 1, 100 * n)
    angles = (checks.number("phase", phase) + math.pi * np.arange(n)) / n
    equatorial = [np.array([[1, turn], [1, -turn]]) / math.sqrt(2) for turn in np.exp(-1j * angles)]
    local = np.array([np.eye(2), *equatorial])
    rows = np.concatenate([np.zeros(repeats, int), 1 + np.arange(n)])
    unitaries = np.broadcast_to(local[rows, None], (len(rows), n, 2, 2))
    return ParitySettings(POVM.from_unitaries(local[:, None]), rows[:, None].repeat(n, axis=1), unitaries, angles)
