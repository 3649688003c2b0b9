"""Size limits, set above real use, and the refusal of what would not fit in memory."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from mpoqst._support.errors import InputError, TooLarge

MAX_SITES = 10_000
MAX_LOCAL_DIM = 16
MAX_RANK = 4096
MAX_DEPTH = 1_000_000
MAX_FILE_BYTES = 4 * 2**30
MAX_NESTING = 32

_ASSUMED_MEMORY = 16 * 2**30
# The needs that callers state are estimates.
_SHARE_OF_REST = 0.75


def memory_allowance() -> float:
    """Bytes that one request may take: MPOQST_MEMORY_GB or half of the machine's, within what `ulimit` leaves."""
    return _allowance()[0]


def require_memory(n_bytes: float, what: str, instead: str) -> None:
    """Refuse before allocating. `n_bytes` may be an integer too large for a float."""
    allowance, limit = _allowance()
    if n_bytes > allowance:
        raise TooLarge(
            f"{what} would need {format_bytes(n_bytes)} of memory, and {format_bytes(allowance)} "
            f"is allowed ({limit} changes that). {instead}"
        )


def format_bytes(n_bytes: float) -> str:
    """A size for people, such as '1.5 GB' or '10^61 bytes'."""
    if n_bytes >= 2**60:
        return f"10^{math.log10(n_bytes):.0f} bytes"
    power = int(math.log2(max(n_bytes, 1)) // 10)
    return f"{n_bytes / 1024**power:.4g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def _allowance() -> tuple[float, str]:
    """The tightest limit, and the setting that lifts it."""
    size = _machine_memory() / 2
    if setting := os.environ.get("MPOQST_MEMORY_GB"):
        size = math.nan
        with contextlib.suppress(ValueError):
            size = float(setting) * 2**30
        if not size >= 0:
            raise InputError(f"MPOQST_MEMORY_GB must be a number of gigabytes, got {setting!r}")
    return min([(size, "MPOQST_MEMORY_GB"), *_left_by_ulimit()])


def _left_by_ulimit() -> Iterator[tuple[float, str]]:
    """These limits count all that the process has mapped, of which libraries and threads take a gigabyte or so."""
    if sys.platform == "win32":
        return
    import resource

    for kind, column, name in ((resource.RLIMIT_AS, 0, "ulimit -v"), (resource.RLIMIT_DATA, 5, "ulimit -d")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            used = 0
            with contextlib.suppress(OSError):
                used = int(Path("/proc/self/statm").read_text().split()[column]) * resource.getpagesize()
            yield max(limit - used, 0) * _SHARE_OF_REST, name


@functools.cache
def _machine_memory(root: Path = Path("/")) -> int:
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _cgroup_files(root):
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(file.read_text()))
    return min(sizes, default=_ASSUMED_MEMORY)


def _cgroup_files(root: Path) -> Iterator[Path]:
    """A container's limit is at the top of the tree, and a batch job's on its own group or on one above that."""
    lines = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            tree, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")  # v1, v2
            own = Path(group.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / tree / folder / name for folder in (own, *own.parents))
