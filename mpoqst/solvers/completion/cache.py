"""One fit's account of measured values, which keeps it from paying for any twice."""

from collections import defaultdict

import numpy as np

from mpoqst._support.arrays import Array


class ValueCache:
    """The identity is 1, an exact value is measured once, and a noisy value is used once.

    Values added before the fit are replayed, so a fit repeated or resumed with the same seed takes the same path
    without measuring anything again.
    """

    def __init__(self, n_sites: int, is_exact: bool) -> None:
        self.used = 0
        self._is_exact = is_exact
        self._known = {bytes(n_sites): 1.0}
        self._unused: dict[bytes, list[float]] = defaultdict(list)

    def add(self, indices: Array, values: Array) -> None:
        """Enter (B,) measured values of (B, n) indices."""
        for key, value in zip(_keys(indices), values.tolist()):
            self._unused[key].append(value)

    def missing(self, indices: Array) -> Array:
        """Those of (B, n) indices that must be measured before `take`."""
        claimed: dict[bytes, int] = defaultdict(int)
        rows = []
        for row, key in enumerate(_keys(indices)):
            if key not in self._known and not (self._is_exact and key in claimed):
                claimed[key] += 1
                if claimed[key] > len(self._unused.get(key, ())):
                    rows.append(row)
        return indices[rows]

    def take(self, indices: Array) -> Array:
        """The values of (B, n) indices, (B,)."""
        values = []
        for key in _keys(indices):
            if (value := self._known.get(key)) is None:
                value = self._unused[key].pop(0)
                self.used += 1
                if not self._unused[key]:
                    del self._unused[key]
                if self._is_exact:
                    self._known[key] = value
            values.append(value)
        return np.array(values)


def _keys(indices: Array) -> list[bytes]:
    rows = np.ascontiguousarray(indices, np.uint8)
    return rows.view(f"V{rows.shape[1]}").ravel().tolist()
