"""Splitting a file's rows among MPI ranks as it is read, so that none holds more than its share and one block."""

import numpy as np

from mpoqst._support.arrays import Array

BLOCK_ROWS = 16_384

# With this many settings for each rank, chance leaves none empty.
_SETTINGS_PER_RANK = 20


def row_hashes(rows: Array) -> Array:
    """(M,) 64-bit numbers for (M, n) small integers."""
    multipliers = np.random.default_rng(0).integers(2**63, size=rows.shape[1], dtype=np.uint64)
    return np.einsum("mn,n->m", rows, multipliers, dtype=np.uint64, casting="unsafe")


class Partition:
    """All ranks read all rows and assign them alike: by setting, if the first block has enough, or else in turn."""

    def __init__(self, rank: int, size: int) -> None:
        self._rank, self._size = rank, size
        self._by_setting: bool | None = None

    def keeps(self, settings: Array) -> Array:
        """Which rows of the next block are this rank's, (m,), from their (m, n) local settings."""
        hashes = row_hashes(settings) >> np.uint64(24)
        if self._by_setting is None:
            self._by_setting = len(np.unique(hashes)) >= _SETTINGS_PER_RANK * self._size
        return (hashes if self._by_setting else np.arange(len(hashes))) % self._size == self._rank
