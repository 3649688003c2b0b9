"""The work and the memory that one check may take. Its samples and blocks are sized from these."""

WORK = 4e9
"""Real multiplications in sweeps along a chain, which take a second or two."""
ENTRIES = 2_000_000
"""Of one table."""
SMALL_SAMPLE = 2000
"""Rows that show whatever is common, and that are taken however dear they are."""
LARGE_SAMPLE = 50_000
"""Settings or simulated shots beyond which no check goes, however cheap they are."""


def affordable(work_each: float, fewest: int = SMALL_SAMPLE) -> int:
    """How many rows or settings a check takes, if each costs so many multiplications."""
    return max(int(WORK / work_each), fewest)
