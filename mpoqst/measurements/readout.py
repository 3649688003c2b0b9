"""Readout errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, frozen
from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.measurements.counts import checked_counts
from mpoqst.measurements.povm import POVM
from mpoqst.measurements.shots import ShotData
from mpoqst.operators.basis import parse_letters


class Readout:
    """Independent readout errors: confusion[k, seen, true] is the chance of reading `true` as `seen` on site k.

    `confusion` is (n, K, K), or (K, K) for all sites. Its columns sum to 1.
    """

    def __init__(self, confusion: Any) -> None:
        array = _stochastic("confusion", confusion, (2, 3))
        self.confusion = frozen(array.reshape(-1, *array.shape[-2:]))

    @classmethod
    def from_error_rates(cls, zero_as_one: Any, one_as_zero: Any = None) -> "Readout":
        """Qubit errors, each one number or (n,): P(read 1 | 0) and P(read 0 | 1), by default the same."""
        up = checks.real_array("zero_as_one", zero_as_one, (0, 1))
        down = up if one_as_zero is None else checks.real_array("one_as_zero", one_as_zero, (0, 1))
        if up.ndim and down.ndim and up.shape != down.shape:
            raise InputError(f"the two error rates are given for {len(up)} and {len(down)} sites")
        up, down = np.broadcast_arrays(up, down)
        return cls(np.moveaxis(np.array([[1 - up, down], [up, 1 - down]]), (0, 1), (-2, -1)))

    @classmethod
    def from_calibration(cls, prepared: Any, seen: Any = None, counts: Any = None, n_outcomes: int = 2) -> "Readout":
        """Fit the errors to (M, n) prepared and seen levels with optional (M,) counts.

        Qubit counts may instead be one mapping from prepared to seen strings, as in {"00": {"00": 97, "01": 3}}.
        """
        if isinstance(prepared, Mapping):
            if not all(isinstance(row, Mapping) for row in prepared.values()):
                raise InputError('calibration counts must look like {"00": {"00": 97, "01": 3}}')
            counts = [count for row in prepared.values() for count in row.values()]
            seen = parse_letters("seen", [key for row in prepared.values() for key in row], "01")
            prepared = parse_letters("prepared", [key for key, row in prepared.items() for _ in row], "01")
        true = checks.index_array("prepared", prepared, checks.integer("n_outcomes", n_outcomes, 2, 4096), 2).astype(
            int
        )
        read = checks.index_array("seen", seen, n_outcomes, 2).astype(int)
        if true.shape != read.shape:
            raise InputError(f"prepared has shape {true.shape}, but seen has shape {read.shape}")
        weights = checked_counts(counts, len(true))
        histogram = np.array([np.bincount(pairs, weights, n_outcomes**2) for pairs in (read * n_outcomes + true).T])
        histogram = histogram.reshape(-1, n_outcomes, n_outcomes)
        if not (totals := histogram.sum(axis=1, keepdims=True)).all():
            site, _, level = np.argwhere(totals == 0)[0]
            raise InputError(f"the calibration never prepares level {level} on site {site}")
        return cls(histogram / totals)

    def fold_into(self, povm: POVM, n_sites: int) -> POVM:
        """The POVM that is really measured."""
        if len(self.confusion) not in (1, n_sites) or self.confusion.shape[1] != povm.n_outcomes:
            raise InputError(
                f"the confusion matrices have shape {self.confusion.shape}, "
                f"but the data has {n_sites} sites of {povm.n_outcomes} outcomes"
            )
        return POVM.from_vectors(self.confusion[:, None] @ povm.vectors)

    def __repr__(self) -> str:
        return f"Readout(mean error {1 - np.einsum('kii->ki', self.confusion).mean():.3g})"


def correct_counts(data: ShotData, calibration: Any) -> ShotData:
    """Undo correlated readout errors of a small system (Kim et al., eq. 12).

    calibration[seen, true] is (K^n, K^n), with site 0 the most significant digit. Each setting's frequencies become
    the probability vector that explains them best in least squares. The corrected counts are noisier than their
    number suggests, so prefer `Readout` where errors are independent.
    """
    from scipy.optimize import nnls

    checks.instance("data", data, ShotData)
    shape = (data.povm.n_outcomes,) * data.n_sites
    size = data.povm.n_outcomes**data.n_sites
    require_memory(32 * size * (size + data.n_settings * data.n_sites), "This correction", "Use Readout.")
    matrix = _stochastic("calibration", calibration, (2,))
    if len(matrix) != size:
        raise InputError(f"calibration must be ({size}, {size}) for this data, got {matrix.shape}")
    settings, group = data.setting_groups
    counts = np.zeros((len(settings), size))
    np.add.at(counts, (group, np.ravel_multi_index(tuple(data.outcomes.T), shape)), data.counts)
    for row in counts:
        # On the simplex C v - f = (C - f 1^T) v. That is homogeneous in v, so a row of ones only sets the scale.
        system = np.vstack([matrix - (row / row.sum())[:, None], np.ones(size)])
        solution = nnls(system, np.eye(1, size + 1, size)[0], maxiter=100 * size)[0]
        row[:] = row.sum() * solution / solution.sum()
    which, outcome = np.nonzero(counts > 1e-9)
    outcomes = np.column_stack(np.unravel_index(outcome, shape))
    return ShotData(data.povm, settings[which].astype(int) * shape[0] + outcomes, counts[which, outcome])


def _stochastic(name: str, value: Any, ndim: tuple[int, ...]) -> Array:
    array = checks.real_array(name, value, ndim)
    if array.shape[-1] != array.shape[-2]:
        raise InputError(f"{name} must hold square matrices, got shape {array.shape}")
    if array.min() < 0 or array.max() > 1:
        raise InputError(f"{name} must hold probabilities, got entries from {array.min():g} to {array.max():g}")
    if not np.allclose(array.sum(axis=-2), 1, atol=1e-5):
        hint = "; its rows do, so transpose it" if np.allclose(array.sum(axis=-1), 1, atol=1e-5) else ""
        raise InputError(f"each column of {name}[seen, true] must sum to 1{hint}")
    return array / array.sum(axis=-2, keepdims=True)
