"""What data remembers of the readout errors that were folded into its POVM."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.measurements.povm import POVM


class Correction(NamedTuple):
    """The POVM that was intended, and each `Readout` with its range of local settings. Merged runs can have several."""

    intended: POVM
    readouts: tuple[tuple[Any, range], ...] = ()

    def then(self, readout: Any) -> "Correction":
        """With a further readout, on all settings."""
        return Correction(self.intended, (*self.readouts, (readout, range(self.intended.n_settings))))

    def changed(self, change: Callable[[Any], Any], intended: POVM | None = None) -> "Correction":
        """With each distinct readout changed once, so that runs which shared a calibration still do."""
        new = {readout: change(readout) for readout in dict(self.readouts)}
        return Correction(intended or self.intended, tuple((new[readout], where) for readout, where in self.readouts))

    @classmethod
    def in_turn(cls, parts: Sequence["Correction"], intended: POVM) -> "Correction":
        """For a POVM that lists the settings of the parts one after the other."""
        starts = np.cumsum([0, *(part.intended.n_settings for part in parts)]).tolist()
        pairs = ((each, start) for part, start in zip(parts, starts) for each in part.readouts)
        return cls(intended, tuple((readout, range(k + at.start, k + at.stop)) for (readout, at), k in pairs))

    @property
    def povm(self) -> POVM:
        """What is really measured."""
        n_sites = max(len(self.intended.vectors), *(len(readout.confusion) for readout, _ in self.readouts))
        vectors = self.intended.for_sites(n_sites).copy()
        for readout, where in self.readouts:
            part = vectors[:, where.start : where.stop, : readout.confusion.shape[1]]
            part[...] = readout.confusion[:, None] @ part
        return POVM.from_vectors(vectors)

    def as_noise(self, actual: POVM) -> Array:
        """(n, d^2, d^2) maps of each site's coefficients: the noise that an uncorrected fit blames on the state.

        They solve intended @ map = actual by least squares, and leave alone what is not measured.
        """
        intended, seen = (
            povm.vectors.reshape(len(povm.vectors), -1, povm.local_dim**2) for povm in (self.intended, actual)
        )
        return np.eye(seen.shape[2]) + np.linalg.pinv(intended, 1e-6) @ (seen - intended)
