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

_FALSE_ALARM = 1e-4
_COUNTS = (
    'Counts go under the string that was prepared, as in {"00": {"00": 97, "01": 3}, "11": {"11": 90, "01": 10}}, '
    "in a JSON file or in Readout.from_calibration"
)
_UNLABELLED = f"the calibration is a list, and not a mapping from each prepared string to its counts. {_COUNTS}"


class Readout:
    """Readout errors that are independent between sites.

    Give them to `reconstruct` as `readout=`, or to `data.with_readout`. They become part of the POVM, so the counts are
    never inverted and the estimate stays positive.

    Args:
        confusion: (n, K, K) matrices, or one (K, K) for all sites. confusion[k, seen, true] is the chance of reading
            `true` as `seen` on site k, so each column sums to 1.

    Example:
        >>> mq.Readout([[0.99, 0.03], [0.01, 0.97]])
        Readout(mean error 0.02)
    """

    _counts: Array | None = None
    """(n, K, K) shots of the calibration, by the level that was seen and the one that was to be prepared."""
    _preparation_error: Array = np.zeros(1)

    def __init__(self, confusion: Any) -> None:
        if isinstance(confusion, list | tuple) and any(isinstance(each, Mapping) for each in confusion):
            raise InputError(_UNLABELLED)
        array = _stochastic("confusion", confusion, (2, 3), f". {_COUNTS}")
        self.confusion = frozen(array.reshape(-1, *array.shape[-2:]))

    @classmethod
    def from_error_rates(cls, zero_as_one: Any, one_as_zero: Any = None) -> "Readout":
        """The readout errors of qubits, from their two error rates.

        Args:
            zero_as_one: P(read 1 | 0), as one number or (n,).
            one_as_zero: P(read 0 | 1), as one number or (n,). By default the same.

        Returns:
            The readout errors.

        Example:
            >>> mq.Readout.from_error_rates(0.01, 0.03).confusion
            array([[[0.99, 0.03],
                    [0.01, 0.97]]])
        """
        up = checks.real_array("zero_as_one", zero_as_one, (0, 1))
        down = up if one_as_zero is None else checks.real_array("one_as_zero", one_as_zero, (0, 1))
        if up.ndim and down.ndim and up.shape != down.shape:
            raise InputError(f"the two error rates are given for {len(up)} and {len(down)} sites")
        up, down = np.broadcast_arrays(up, down)
        return cls(np.moveaxis(np.array([[1 - up, down], [up, 1 - down]]), (0, 1), (-2, -1)))

    @classmethod
    def from_calibration(
        cls, prepared: Any, seen: Any = None, counts: Any = None, n_outcomes: int = 2, preparation_error: Any = 0
    ) -> "Readout":
        """Count each site's errors in shots of known basis states.

            frequencies[seen, intended] = sum over true of confusion[seen, true] preparation[true, intended]

        The counts cannot tell a wrong reading from a wrong preparation. Any of the latter that is not declared is
        corrected away as well, which flatters the state. `mq.bootstrap` draws the counts anew for each refit, so its
        intervals include their shot noise.

        Args:
            prepared: (M, n) levels that were prepared. For qubits it may instead be all the counts, as a mapping from
                prepared to seen strings with site 0 leftmost.
            seen: (M, n) levels that were read.
            counts: (M,) counts, by default 1 each.
            n_outcomes: The number K of levels.
            preparation_error: The chance that a site starts in a wrong level, such as its thermal population, as one
                number or (n,). It has to come from another experiment. All wrong levels are taken as equally likely.

        Returns:
            The readout errors, with one confusion matrix for each site.

        Raises:
            InputError: If some level is never prepared on some site, or if a site is wrong far less often than the
                preparation error alone would make it.

        Example:
            >>> readout = mq.Readout.from_calibration({"00": {"00": 97, "01": 3}, "11": {"11": 90, "01": 10}})
            >>> readout.confusion[:, 1, 0], readout.confusion[:, 0, 1]
            (array([0.  , 0.03]), array([0.1, 0. ]))
        """
        if seen is None and not isinstance(prepared, Mapping):
            raise InputError(_UNLABELLED)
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
        readout = cls._from_counts(histogram.reshape(-1, n_outcomes, n_outcomes), preparation_error)
        readout._require_enough_errors()
        return readout

    @classmethod
    def _from_counts(cls, counts: Array, preparation_error: Any) -> "Readout":
        if not (totals := counts.sum(axis=1, keepdims=True)).all():
            site, _, level = np.argwhere(totals == 0)[0]
            raise InputError(f"the calibration never prepares level {level} on site {site}")
        (n, k, _), wrong = counts.shape, checks.real_array("preparation_error", preparation_error, (0, 1))
        if wrong.size not in (1, n) or wrong.min() < 0 or wrong.max() >= 0.5:
            raise InputError(
                f"preparation_error must be one chance from 0 to below 0.5, or one for each of {n} sites; "
                f"got {preparation_error!r:.80}"
            )
        wrong = np.resize(wrong, (n, 1, 1))
        preparation = np.where(np.eye(k), 1 - wrong, wrong / (k - 1))
        confusion = (counts / totals @ np.linalg.inv(preparation)).clip(min=0)
        readout = cls(confusion / confusion.sum(axis=1, keepdims=True))
        readout._counts, readout._preparation_error = counts, wrong.ravel()
        return readout

    def _require_enough_errors(self) -> None:
        from scipy.special import betainc

        assert self._counts is not None
        shots, right = self._counts.sum(axis=(1, 2)), np.einsum("kii->k", self._counts)
        chances = betainc(right.clip(min=1e-9), shots - right + 1, 1 - self._preparation_error)
        if chances[site := chances.argmin()] * len(shots) < _FALSE_ALARM:
            raise InputError(
                f"preparation_error is {self._preparation_error[site]:g} on site {site}, but only "
                f"{1 - right[site] / shots[site]:.2g} of its calibration shots are wrong at all; give each site its own"
            )

    def _redrawn(self, rng: np.random.Generator) -> "Readout":
        """From a bootstrap copy of the calibration, if there was one."""
        if self._counts is None:
            return self
        totals = self._counts.sum(axis=1)
        drawn = rng.multinomial(np.ceil(totals).astype(np.int64), self._counts.swapaxes(1, 2) / totals[..., None])
        return self._from_counts(drawn.swapaxes(1, 2).astype(float), self._preparation_error)

    def _select(self, sites: list[int]) -> "Readout":
        if len(self.confusion) == 1:
            return self
        if self._counts is None:
            return Readout(self.confusion[sites])
        return self._from_counts(self._counts[sites], self._preparation_error[sites])

    def _error_rates(self, n_sites: int) -> Array:
        """The chance that each level is misread, (n, K)."""
        return np.broadcast_to(1 - np.einsum("kii->ki", self.confusion), (n_sites, self.confusion.shape[1]))

    def fold_into(self, povm: POVM, n_sites: int) -> POVM:
        """The POVM that is really measured, when an intended one is read with these errors.

            E'[seen] = sum over true of confusion[seen, true] E[true]

        Args:
            povm: The intended measurement.
            n_sites: The number of sites.

        Returns:
            The POVM with the effects E'.

        Raises:
            InputError: If the confusion matrices are for another number of sites or of outcomes.

        Example:
            >>> noisy = mq.Readout.from_error_rates(0.01, 0.03).fold_into(mq.POVM.pauli(), 1)
            >>> noisy.effects[0, 2, 0].real.diagonal().round(6)  # outcome 0 of Z
            array([0.99, 0.03])
        """
        if len(self.confusion) not in (1, n_sites) or self.confusion.shape[1] != povm.n_outcomes:
            raise InputError(
                f"the confusion matrices have shape {self.confusion.shape}, "
                f"but the data has {n_sites} sites of {povm.n_outcomes} outcomes"
            )
        return POVM.from_vectors(self.confusion[:, None] @ povm.vectors)

    def __repr__(self) -> str:
        return f"Readout(mean error {self._error_rates(len(self.confusion)).mean():.3g})"


def correct_counts(data: ShotData, calibration: Any) -> ShotData:
    """Undo correlated readout errors of a small system (Kim et al., eq. 12).

    The frequencies f of each setting become the probability vector v that minimizes |C v - f|^2. The corrected counts
    are noisier than their number suggests, so prefer `Readout` where errors are independent.

    Args:
        data: Shots of n sites with K outcomes each.
        calibration: The (K^n, K^n) matrix C[seen, true], with site 0 the most significant digit. Its columns sum to 1.

    Returns:
        Data with as many shots in each setting, and counts that need not be whole.

    Example:
        >>> data = mq.ShotData.from_counts({"Z": {"0": 76, "1": 24}})
        >>> mq.correct_counts(data, [[0.9, 0.2], [0.1, 0.8]]).counts.round(6)
        array([80., 20.])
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
    labels = settings[which].astype(int) * shape[0] + np.column_stack(np.unravel_index(outcome, shape))
    return data._with(labels, counts[which, outcome], data._earliest(group)[which])


def _stochastic(name: str, value: Any, ndim: tuple[int, ...], if_counts: str = "") -> Array:
    array = checks.real_array(name, value, ndim)
    if array.max() > 1:
        raise InputError(f"{name} must hold probabilities, got entries up to {array.max():g}{if_counts}")
    if array.shape[-1] != array.shape[-2]:
        raise InputError(f"{name} must hold square matrices, got shape {array.shape}")
    if array.min() < 0:
        raise InputError(f"{name} must hold probabilities, got entries down to {array.min():g}")
    if not np.allclose(array.sum(axis=-2), 1, atol=1e-5):
        hint = "; its rows do, so transpose it" if np.allclose(array.sum(axis=-1), 1, atol=1e-5) else ""
        raise InputError(f"each column of {name}[seen, true] must sum to 1{hint}")
    return array / array.sum(axis=-2, keepdims=True)
