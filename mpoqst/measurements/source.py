"""A live experiment, and the record of what it has answered."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mpoqst._support import checks, interrupts
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.files import PathLike, as_path
from mpoqst.measurements.base import Measurements
from mpoqst.measurements.expectations import ExpectationData, checked_values
from mpoqst.measurements.journal import Journal
from mpoqst.operators.basis import as_indices, local_dimension, site_count

_Row = tuple[tuple[int, ...], float]


class Source(Measurements):
    """A live experiment, which a solver asks for the expectation values that it needs.

    Every answer is kept in `collected`, whatever becomes of the fit, and a later fit reuses it for free.

    Args:
        measure: A function from (B, n) basis indices to their B values tr(G_s rho). For qubits the indices 0 to 3 are
            I, X, Y, Z.
        n_sites: The number n of sites.
        budget: The most values that it may be asked for in all.
        local_dim: The number of levels of each site.
        shots: The shots behind each value. None says that they are exact, and no string is then asked for twice.

    Attributes:
        spent: The number of values charged to the budget so far.

    Example:
        >>> def measure(indices):  # in the state |00>, strings of I and Z have the value 1, and the others 0
        ...     return np.isin(indices, [0, 3]).all(axis=1).astype(float)
        >>> source = mq.Source(measure, n_sites=2, budget=100)
        >>> source.ask(["ZI", "XZ"]), source.spent
        (array([1., 0.]), 2)
    """

    _is_live = True

    def __init__(
        self,
        measure: Callable[[Array], Any],
        n_sites: int,
        budget: int = 1_000_000,
        local_dim: int = 2,
        shots: int | None = None,
    ) -> None:
        if not callable(measure):
            raise InputError(f"measure must be a function of (B, n) indices, got {type(measure).__name__}")
        self.measure = measure
        self.n_sites = site_count(n_sites)
        self.budget: int = checks.integer("budget", budget)
        self.local_dim = local_dimension(local_dim)
        self.shots = None if shots is None else checks.integer("shots", shots, 1, 2**63 - 1)
        self.spent = 0
        self._answers: list[tuple[Array, Array]] = []
        self._journal: Journal | None = None

    @property
    def collected(self) -> ExpectationData | None:
        """Every value obtained so far, or None before the first."""
        if not self._answers:
            return None
        indices, values = map(np.concatenate, zip(*self._answers))
        return ExpectationData(indices, values, self.local_dim, self.shots)

    @property
    def journal(self) -> Path | None:
        """The file that answers are appended to, if any."""
        return self._journal.path if self._journal is not None and self._journal.path.exists() else None

    def ask(self, strings: Any) -> Array:
        """Measure some strings, charge them to the budget, and keep their values.

        Args:
            strings: B Pauli strings, or (B, n) basis indices.

        Returns:
            The (B,) values.

        Raises:
            InputError: If the budget has too little left, or the answer is not B possible values. The usable values of
                a faulty answer are kept.

        Example:
            >>> source = mq.simulate_source(mq.states.ghz(2), budget=10)
            >>> source.ask(["XX", "YY"]).round(6), len(source.collected)
            (array([ 1., -1.]), 2)
        """
        indices = as_indices("indices", strings, self.local_dim, self.n_sites)
        if len(indices) > (left := self.budget - self.spent):
            raise InputError(f"{len(indices)} values were asked for, but the budget has {left} left")
        self.spent += len(indices)
        answer = self.measure(indices.astype(np.int64))
        with interrupts.held():
            try:
                values = checked_values("the source's answer", answer, indices, self.local_dim)
            except InputError:
                self._keep_usable(indices, answer)
                raise
            self._keep(indices, values)
        return values.copy()

    def keep_journal(self, path: PathLike) -> None:
        """Append every answer to a file at once, so that a crash loses none.

        Args:
            path: A CSV table that `mq.read` can read. Values that it already holds are taken in, and count as spent.

        Raises:
            InputError: If the file holds anything but values of this size and number of shots.

        Example:
            >>> source = mq.simulate_source(mq.states.ghz(2), budget=10)
            >>> source.keep_journal("values.csv")
            >>> _ = source.ask(["XX", "YY"])
            >>> mq.read("values.csv").values.round(6)
            array([ 1., -1.])
        """
        if self.journal == (path := as_path(path)):
            return
        self._journal = journal = Journal(path, self.n_sites, self.local_dim, self.shots)
        ours, theirs = _rows(self._answers), _rows([journal.earlier] if journal.earlier else [])
        # A table that this source wrote to before holds some of its answers already, and none may count twice.
        if unwritten := _without(ours, theirs):
            journal.append(*map(np.array, zip(*unwritten)))
        if unknown := _without(theirs, ours):
            indices, values = map(np.array, zip(*unknown))
            self._answers.append((indices.astype(np.uint8), values))
            self.spent += len(unknown)

    def _keep_usable(self, indices: Array, answer: Any) -> None:
        """One NaN in a batch should not cost the rest of it."""
        try:
            values = np.asarray(answer, dtype=complex).reshape(len(indices))
        except (TypeError, ValueError):
            return
        if (usable := (np.abs(values) <= 2) & (np.abs(values.imag) < 1e-9)).any():
            self._keep(indices[usable], values.real[usable])

    def _keep(self, indices: Array, values: Array) -> None:
        self._answers.append((indices, values))
        if self._journal is not None:
            self._journal.append(indices, values)

    @property
    def _contents(self) -> list[Array]:
        return [np.array([self.n_sites, self.local_dim, self.shots or 0])]

    @property
    def _amount(self) -> str:
        return f"{self.spent:,} of {self.budget:,} values, " + (f"of {self.shots:,} shots" if self.shots else "exact")

    def __repr__(self) -> str:
        return f"Source(n_sites={self.n_sites}, local_dim={self.local_dim}, spent={self.spent}, budget={self.budget})"


def _rows(answers: list[tuple[Array, Array]]) -> list[_Row]:
    return [row for indices, values in answers for row in zip(map(tuple, indices.tolist()), values.tolist())]


def _without(rows: list[_Row], others: list[_Row]) -> list[_Row]:
    """The rows in their order, less each of the others once."""
    left, kept = Counter(others), []
    for row in rows:
        left[row] -= 1
        if left[row] < 0:
            kept.append(row)
    return kept
