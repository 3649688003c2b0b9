"""Size limits, set above real use, and the refusal of what would not fit in memory."""

import contextlib
import functools
import math
import os
from pathlib import Path

from mpoqst._support.errors import InputError

MAX_SITES = 10_000
MAX_LOCAL_DIM = 16
MAX_RANK = 4096
MAX_FILE_BYTES = 4 * 2**30
MAX_NESTING = 32

_ASSUMED_MEMORY = 16 * 2**30


def memory_allowance() -> float:
    """Bytes that one request may take: MPOQST_MEMORY_GB if set, else half of the machine's memory."""
    setting = os.environ.get("MPOQST_MEMORY_GB")
    if not setting:
        return _machine_memory() / 2
    try:
        return float(setting) * 2**30
    except ValueError:
        raise InputError(f"MPOQST_MEMORY_GB must be a number, got {setting!r}") from None


def require_memory(n_bytes: float, what: str, instead: str) -> None:
    """Refuse before allocating. `n_bytes` may be an integer too large for a float."""
    allowance = memory_allowance()
    if n_bytes > allowance:
        raise InputError(
            f"{what} would need {format_bytes(n_bytes)} of memory, and {format_bytes(allowance)} "
            f"is allowed (MPOQST_MEMORY_GB changes that). {instead}"
        )


def format_bytes(n_bytes: float) -> str:
    """A size for people, such as '1.5 GB' or '10^61 bytes'."""
    if n_bytes >= 2**60:
        return f"10^{math.log10(n_bytes):.0f} bytes"
    power = int(math.log2(max(n_bytes, 1)) // 10)
    return f"{n_bytes / 1024**power:.4g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


@functools.cache
def _machine_memory() -> int:
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes, default=_ASSUMED_MEMORY)
