"""What every kind of data answers for itself."""

import abc
import importlib
from typing import Any, Self

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.mpi import SERIAL
from mpoqst.measurements.distributed import Distributed


class Measurements(Distributed, abc.ABC):
    """Measurements of n sites with d levels each. A new kind overrides only the answers that differ."""

    budget: int | None = None
    """The most values that a live experiment may be asked for. Stored data has None."""
    _is_live = _is_channel = False
    _has_rows = False
    """Whether it is a table of product measurements, whose rows ranks can share and whose sites a fit can reorder."""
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

    def _first_rows(self, count: int) -> dict[str, list[str]]:
        """Named columns of text, enough to see the order of the sites."""
        return {}

    def _collected(self: Any, *, on_every_rank: bool = False) -> Any:
        """All the shares as one, on rank 0. The other ranks get None, unless it is wanted on every rank."""
        if self.n_shares == 1:
            return self
        own = self.rows(slice(None)).over(SERIAL)  # a copy without the cached tables of a fit
        shares = self.gathered(own) if on_every_rank else self._comm.to_first(own)
        if not shares:
            return None
        places = np.concatenate([np.arange(share._n_rows) for share in shares])  # rows were dealt out in turn
        return shares[0].merge(*shares[1:]).rows(np.argsort(places, kind="stable"))

    def _repr_html_(self) -> str:
        # The display is made in a higher layer, so it is looked up on first use.
        return str(importlib.import_module("mpoqst.report.notebook").data_html(self))


class Counted(Measurements):
    """Measurements that say how often each outcome was seen."""

    counts: Array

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
