"""What every kind of data answers for itself."""

import abc
import importlib
from typing import Any, Self

import numpy as np

from mpoqst._support.arrays import Array, label_dtype
from mpoqst._support.errors import InputError
from mpoqst._support.mpi import SERIAL
from mpoqst.measurements.distributed import Distributed


class Measurements(Distributed, abc.ABC):
    """Measurements of n sites with d levels each. A new kind overrides only the answers that differ."""

    n_sites: int
    local_dim: int
    budget: int | None = None
    """The most values that a live experiment may be asked for. Stored data has None."""
    _is_live = _is_channel = _has_counts = False
    _has_rows = False
    """Whether it is a `Table`."""
    _site_name: str | None = None
    """What its sites are, if it knows more than their number of levels."""
    _level_names: str | None = None
    _nouns = "shots", "settings"
    _controls = "angles and phases"
    """What to recalibrate against a coherent error."""

    @property
    @abc.abstractmethod
    def _contents(self) -> list[Array]:
        """What tells it from other data. Checkpoints hold a digest of these, so they must never change."""

    @property
    def _further_contents(self) -> list[Array]:
        """What release 0.1.0 left out of `_contents`."""
        return []

    @property
    @abc.abstractmethod
    def _amount(self) -> str:
        """How much was measured, in words."""

    @property
    def _layout(self) -> tuple[int, ...]:
        """Sizes that all shares must have in common, beside those of the system."""
        return ()

    @property
    def _has_likelihood(self) -> bool:
        """Whether its noise is known, so that the default call searches positive models."""
        return self._has_counts

    @property
    def _lacks_calibration(self) -> bool:
        """Whether it takes as perfect a readout that could have been calibrated."""
        return False

    @property
    def has_spare_settings(self) -> bool:
        """Whether the settings are many and a sparse sample, so that whole ones can be held out or resampled."""
        return False

    def compressed(self) -> Self:
        """The same measurements with equal rows added up, if it has any."""
        return self

    def with_readout(self, readout: Any) -> Self:
        """Fold readout errors into the POVM, which only shots of a product measurement can do."""
        raise InputError(f"readout errors (readout= or --readout) apply to shots, and this is {type(self).__name__}")

    def _recalibrated(self, rng: np.random.Generator) -> Self:
        """The same measurements, with the shots of any calibration drawn anew. All ranks must call it together."""
        return self

    @property
    def _corrections(self) -> dict[str, Any]:
        """What an estimate must remember of them in its `info`, to say what its fidelity is without them."""
        return {}

    def _first_rows(self, count: int) -> dict[str, list[str]]:
        """Named columns of text, enough to see the order of the sites."""
        return {}

    def _collected(self, *, on_every_rank: bool = False) -> Any:
        """All the shares as one, on rank 0. The other ranks get None, unless it is wanted on every rank."""
        return self

    def _measured_in(self, bases: Any) -> Self:
        """This new data, with the plan that these bases were drawn from, if they have one that suits it."""
        return self

    @property
    def _kind(self) -> tuple[object, ...]:
        """What data must agree in to be merged."""
        return self.n_sites, self.local_dim

    def _parts(self, others: tuple[Self, ...], kind: type["Measurements"]) -> list[Self]:
        """This data and others, which must be fit to merge with it."""
        for other in others:
            if not isinstance(other, kind) or other._kind != self._kind:
                raise InputError(f"cannot merge {self!r} with {other!r:.100}: they differ in kind or in size")
        return [self, *others]

    def _repr_html_(self) -> str:
        # The display is made in a higher layer, so it is looked up on first use.
        return str(importlib.import_module("mpoqst.report.notebook").data_html(self))


class Table(Measurements):
    """Rows of product measurements, which ranks can share and whose sites a fit can reorder."""

    _has_rows = True
    _taken: Array | None = None
    """`taken`, unless the rows stand in that order."""

    @property
    @abc.abstractmethod
    def _n_rows(self) -> int: ...

    @property
    def taken(self) -> Array:
        """When each row was taken, (M,): whole numbers that rise with time, such as its place in the file or the job.

        Data that is made from this keeps them. Rows that are added up get the earliest of theirs, and `merge` puts
        each part after the one before.

        Example:
            >>> data = mq.ShotData.from_pauli(["Z", "X", "Z"], [[0], [0], [0]]).compressed()
            >>> data.bases, data.taken.tolist()
            (['X', 'Z'], [1, 0])
        """
        return np.arange(self._n_rows, dtype=label_dtype(self._n_rows)) if self._taken is None else self._taken

    def _in_taken_order(self: Any) -> Any:
        """With the rows as they were taken, for a file that has no other way to say that."""
        is_in_order = self._taken is None or (self._taken[1:] >= self._taken[:-1]).all()
        return self if is_in_order else self.rows(np.argsort(self._taken, kind="stable"))

    def _earliest(self, groups: Array) -> Array:
        """When each of G groups of rows began, (G,), from the group of each row, (M,)."""
        taken = self.taken
        np.minimum.at(earliest := np.full(groups.max() + 1, taken.max()), groups, taken)
        return earliest

    def _taken_in_turn(self, parts: list[Any]) -> Self:
        """This new data, whose rows are those of some parts that were taken one after the other."""
        if any(part._taken is not None for part in parts):
            starts = np.cumsum([0, *(int(part.taken.max()) + 1 for part in parts)])
            self._taken = np.concatenate([part.taken.astype(np.int64) + start for part, start in zip(parts, starts)])
        return self._made_from(*parts)

    def _collected(self: Any, *, on_every_rank: bool = False) -> Any:
        if self.n_shares == 1:
            return self
        own = self.rows(slice(None)).over(SERIAL)  # a copy without the cached tables of a fit
        shares = self.gathered(own) if on_every_rank else self._comm.to_first(own)
        if not shares:
            return None
        whole = shares[0].merge(*shares[1:])
        whole._taken = np.concatenate([share.taken for share in shares])  # they were not taken one after the other
        places = np.concatenate([np.arange(share._n_rows) for share in shares])  # rows were dealt out in turn
        return whole.rows(np.argsort(places, kind="stable"))


class Counted(Measurements):
    """Measurements that say how often each outcome was seen."""

    counts: Array
    _has_counts = True

    @property
    def n_shots(self) -> int:
        """The number of shots or coincidences, which is the sum of the counts."""
        return round(self.counts.sum())

    @property
    def _n_rows(self) -> int:
        return len(self.counts)

    @property
    def _amount(self) -> str:
        return f"{self.n_shots:,} shots"
