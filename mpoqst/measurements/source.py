"""A live experiment, and the record of what it has answered."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError, blaming_input
from mpoqst.measurements.distributed import Distributed
from mpoqst.measurements.expectations import ExpectationData, checked_values
from mpoqst.operators.basis import PAULI_LETTERS, as_indices, local_dimension, site_count, spell


class Source(Distributed):
    """A live experiment: `measure((B, n) indices)` returns B expectation values.

    It is asked for at most `budget` values in all. `shots` is the number of shots behind each, or None if they are
    exact. Every answer is kept in `collected`, whatever becomes of the fit, and a later fit reuses it for free.
    """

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
        self.budget = checks.integer("budget", budget)
        self.local_dim = local_dimension(local_dim)
        self.shots = None if shots is None else checks.integer("shots", shots)
        self.spent = 0
        self._answers: list[tuple[Array, Array]] = []
        self._journal: Path | None = None

    @property
    def collected(self) -> ExpectationData | None:
        """Every value obtained so far, or None before the first."""
        if not self._answers:
            return None
        indices, values = map(np.concatenate, zip(*self._answers))
        return ExpectationData(indices, values, self.local_dim, self.shots)

    def ask(self, strings: Any) -> Array:
        """Measure (B, n) indices or B Pauli strings, charge them to the budget, and keep the (B,) values."""
        indices = as_indices("indices", strings, self.local_dim, self.n_sites)
        if len(indices) > (left := self.budget - self.spent):
            raise InputError(f"{len(indices)} values were asked for, but the budget has {left} left")
        self.spent += len(indices)
        answer = self.measure(indices.astype(np.int64))
        try:
            values = checked_values("the source's answer", answer, indices, self.local_dim)
        except InputError:
            self._keep_usable(indices, answer)
            raise
        self._keep(indices, values)
        return values.copy()

    def keep_journal(self, path: Path) -> None:
        """Append every answer to an expectation table, after taking in the values it already holds."""
        if self._journal == path:
            return
        earlier, self._journal = list(self._answers), None
        with blaming_input(f"cannot keep the source's values in {path}", OSError, UnicodeError):
            text = path.read_text() if path.exists() else ""
            # A line cut short by a crash would be a wrong number.
            lines = text[: text.rfind("\n") + 1].splitlines()
            if len(lines) > 1:
                self._keep(*self._parse_journal(path, lines[1:]))
                self.spent += len(lines) - 1
            with path.open("a") as file:
                file.truncate(text.rfind("\n") + 1)
                file.write("" if lines else "pauli,value,shots\n" if self.shots else "pauli,value\n")
        self._journal = path
        for indices, values in earlier:
            self._write(indices, values)

    def _parse_journal(self, path: Path, lines: list[str]) -> tuple[Array, Array]:
        try:
            strings, values = zip(*(line.split(",")[:2] for line in lines))
            rows = strings if self.local_dim == 2 else [list(map(int, string.split())) for string in strings]
            indices = as_indices("the table", rows, self.local_dim, self.n_sites)
            return indices, checked_values("the table", list(map(float, values)), indices, self.local_dim)
        except ValueError as error:
            raise InputError(f"{path} does not hold values of this source: {error}") from error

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
        self._write(indices, values)

    def _write(self, indices: Array, values: Array) -> None:
        if self._journal is None:
            return
        qudit_strings = (" ".join(map(str, row)) for row in indices)
        strings = spell(indices, PAULI_LETTERS) if self.local_dim == 2 else qudit_strings
        ending = f",{self.shots}\n" if self.shots else "\n"
        with self._journal.open("a") as file:
            file.writelines(f"{string},{value!r}{ending}" for string, value in zip(strings, values.tolist()))
            file.flush()
            os.fsync(file.fileno())

    def __repr__(self) -> str:
        return f"Source(n_sites={self.n_sites}, local_dim={self.local_dim}, spent={self.spent}, budget={self.budget})"
