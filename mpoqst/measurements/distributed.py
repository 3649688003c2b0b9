"""Data that may be one MPI rank's share of an experiment."""

import copy
from typing import Self, TypeVar

from mpoqst._support.arrays import Array
from mpoqst._support.mpi import SERIAL, Communicator, Value

Other = TypeVar("Other", bound="Distributed")


class Distributed:
    """Every rank holds the whole model and a share of the data.

    Sums over the data go through these methods, after which all ranks hold the same numbers and take the same
    decisions. Data that is made from a share, by selecting rows or sites, is again a share.
    """

    _comm: Communicator = SERIAL
    _warnings: tuple[tuple[str, str], ...] = ()
    """The codes and messages of the reader's doubts, which every fit of this data repeats."""

    def over(self, comm: Communicator) -> Self:
        """This data as one share of what all the ranks of `comm` hold."""
        shared = self if comm.size == self.n_shares == 1 else copy.copy(self)
        shared._comm = comm if comm.size > 1 else SERIAL
        return shared

    def as_share(self, derived: Other) -> Other:
        """New data that was made from this one, marked as a share among the same ranks."""
        derived._comm = self._comm
        return derived._made_from(self)

    def _made_from(self, *parts: "Distributed") -> Self:
        """This new data, with the warnings of the data that it was made from."""
        self._warnings = tuple(dict.fromkeys(warning for part in parts for warning in part._warnings))
        return self

    def in_order(self, order: tuple[int, ...] | None) -> Self:
        """The data with its sites along a chain. Data that has no `select` cannot have been reordered."""
        return self.select(order) if order is not None and hasattr(self, "select") else self

    @property
    def n_shares(self) -> int:
        """The number of ranks that hold a share; 1 without MPI."""
        return self._comm.size

    @property
    def share_index(self) -> int:
        """Which of them this one is, from 0."""
        return self._comm.rank

    def summed(self, local: Array) -> Array:
        """The sum over all shares of an array of any shape."""
        return self._comm.sum(local)

    def total(self, local: float | Array) -> float:
        """The sum over all shares of one number."""
        return self._comm.total(local)

    def gathered(self, local: Value) -> list[Value]:
        """The value that each share gives."""
        return self._comm.gather(local)
