"""What the shots of a state and those of a channel share: rows in settings, and how they are divided and drawn."""

import abc
from typing import Self

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, distinct_rows
from mpoqst.measurements.base import Counted, Table
from mpoqst.measurements.counts import split_counts


class ShotTable(Counted, Table):
    """M rows, each with (n,) `labels` that say what was set and seen on each site, and with a count."""

    labels: Array

    @property
    @abc.abstractmethod
    def setting_groups(self) -> tuple[Array, Array]:
        """The distinct settings of the whole system, (G, n), and which one each row has, (M,)."""

    @abc.abstractmethod
    def _with(self, labels: Array, counts: Array, taken: Array | None) -> Self:
        """Other rows of the same experiment."""

    @property
    def setting_shots(self) -> Array:
        """The number of shots in each of the distinct settings of `setting_groups`, (G,)."""
        return np.bincount(self.setting_groups[1], self.counts)

    @property
    def n_settings(self) -> int:
        """The number of distinct settings of the whole system."""
        return len(self.setting_groups[0])

    @property
    def setting_order(self) -> Array:
        """The numbers of the distinct settings of `setting_groups`, in the order in which they were first taken, (G,).

        Example:
            >>> data = mq.ShotData.from_counts({"Z": {"0": 5}, "X": {"0": 3, "1": 2}, "Y": {"1": 5}})
            >>> data.setting_groups[0][data.setting_order].tolist()
            [[2], [0], [1]]
        """
        return np.argsort(self._earliest(self.setting_groups[1]), kind="stable")

    def compressed(self) -> Self:
        """Add up equal rows. Above 50,000 rows it does so only if a sample shows enough of them to pay for sorting.

        Returns:
            The same shots, in as many rows or fewer.

        Example:
            >>> mq.ShotData.from_pauli(["Z", "Z", "Z"], [[0], [1], [0]]).compressed().counts
            array([2., 1.])
        """
        if len(self.labels) > 50_000:
            scattered = np.random.default_rng(0).choice(len(self.labels) - 2048, 20_000, replace=False) + 2048
            sample = np.concatenate([self.labels[:2048], self.labels[scattered]])
            if len(sample) - len(distinct_rows(sample)[0]) < 0.02 * len(sample) ** 2 / len(self.labels):
                return self
        first, group = distinct_rows(self.labels)
        return self if len(first) == len(self.labels) else self._added_up(first, group)

    def _added_up(self, first: Array, group: Array) -> Self:
        """One row for each group that `distinct_rows` found."""
        return self._with(self.labels[first], np.bincount(group, self.counts), self._earliest(group))

    def rows(self, which: Array | slice) -> Self:
        """Keep some of the rows.

        Args:
            which: A slice, an array of row numbers, or an (M,) boolean mask.

        Returns:
            The data of those rows.

        Example:
            >>> data = mq.ShotData.from_counts({"XX": {"00": 5, "11": 1}, "ZZ": {"01": 7}})
            >>> data.rows(data.counts > 1).bases
            ['XX', 'ZZ']
        """
        return self._with(checks.rows_of(self.labels, which), self.counts[which], self.taken[which])

    def sample(self, n_rows: int, rng: np.random.Generator | None = None) -> Self:
        """Draw rows at random, without replacement. Each keeps its whole count.

        Args:
            n_rows: The most rows to keep.
            rng: A NumPy generator. Without one, the same rows are drawn every time.

        Returns:
            The data of those rows, or this data if it has no more.

        Example:
            >>> mq.ShotData.from_pauli(["XZ"] * 100, [[0, 1]] * 100).sample(10).n_shots
            10
        """
        if len(self.labels) <= checks.number("n_rows", n_rows, 1):
            return self
        return self.rows(
            checks.random_source(0 if rng is None else rng).choice(len(self.labels), int(n_rows), replace=False)
        )

    def _some_settings(self, count: int) -> Self:
        """The rows of at most so many settings, drawn at random but always alike."""
        if self.n_settings <= count:
            return self
        return self.rows((np.random.default_rng(0).permutation(self.n_settings) < count)[self.setting_groups[1]])

    def share(self, rank: int, size: int) -> Self:
        """One of several disjoint parts, for one MPI rank. A setting stays whole if there are enough of them.

        Args:
            rank: Which part, from 0 to size - 1.
            size: The number of parts, at most the number of rows.

        Returns:
            The data of that part.

        Example:
            >>> data = mq.ShotData.from_counts({"XX": {"00": 5, "11": 1}, "ZZ": {"01": 7}})
            >>> [data.share(rank, 2).bases for rank in range(2)]
            [['XX', 'XX'], ['ZZ']]
        """
        checks.integer("the number of ranks, for this data,", size, 1, len(self.labels))
        checks.integer("rank", rank, 0, size - 1)
        part = self.rows(self.setting_groups[1] % size == rank if self.n_settings >= size else slice(rank, None, size))
        return part._with_loss_of_share(rank)

    def _with_loss_of_share(self, rank: int) -> Self:
        """This new share of some data, with its part of any tally of lost qubits."""
        return self

    def split(self, fraction: float, rng: np.random.Generator) -> tuple[Self, Self]:
        """Hold out some of the data at random: whole settings if `has_spare_settings`, and else single shots.

        Args:
            fraction: The share to hold out, between 0 and 1.
            rng: A NumPy generator.

        Returns:
            The rest, and the part that is held out.

        Example:
            >>> data = mq.ShotData.from_counts({"Z": {"0": 6000, "1": 4000}})
            >>> rest, held = data.split(0.2, np.random.default_rng(0))
            >>> rest.n_shots + held.n_shots, round(held.n_shots / 10_000, 1)
            (10000, 0.2)
        """
        fraction, rng = checks.number("fraction", fraction, 1e-9, 1 - 1e-9), checks.random_source(rng)
        if self.has_spare_settings:
            held = (rng.permutation(self.n_settings) < fraction * self.n_settings)[self.setting_groups[1]]
            return self.rows(~held), self.rows(held)
        rest, part = (self._with(self.labels, each, self._taken) for each in split_counts(self.counts, fraction, rng))
        return rest, part

    def resample(self, rng: np.random.Generator) -> Self:
        """Draw a bootstrap copy, with replacement: of whole settings if `has_spare_settings`, and else of shots.

        For a state, the shots of a calibration that was given to `with_readout` are drawn anew as well.

        Args:
            rng: A NumPy generator.

        Returns:
            The same rows with new counts, less those that were not drawn.

        Example:
            >>> mq.ShotData.from_counts({"Z": {"0": 60, "1": 40}}).resample(np.random.default_rng(0)).n_shots
            100
        """
        rng = checks.random_source(rng)
        if self.has_spare_settings:
            copies = np.bincount(rng.integers(self.n_settings, size=self.n_settings), minlength=self.n_settings)
            counts = self.counts * copies[self.setting_groups[1]]
        else:
            counts = rng.multinomial(self.n_shots, self.counts / self.counts.sum())
        return self._with(self.labels, counts, self._taken)._recalibrated(rng)

    @property
    def _amount(self) -> str:
        return super()._amount + f" in {self.n_settings:,} settings" * (self.n_settings > 1)
