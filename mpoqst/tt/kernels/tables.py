"""Product vectors over a small alphabet: tabulate each letter's matrix, merge sites, and run the sweep.

Merging m sites makes one table of L^m matrices and divides the work per vector by m::

    --[A]--[B]--[C]--   =   --[ABC]--
       a    b    c             abc
"""

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst._support.memory import aligned, workspace
from mpoqst._support.threads import in_parallel, spans
from mpoqst.tt.cores import Stack
from mpoqst.tt.kernels.sweep import compiled_sweep
from mpoqst.tt.kernels.widths import VECTOR_WIDTHS, padded_width

# One merged table should stay in the second-level cache, beside its transpose and its gradient.
_TABLE_BYTES = 120_000
_WIDE_TABLE_BYTES = 5_000_000

# How often a block of vectors uses each entry of a table, to pay for fetching it.
_USES_IN_CACHE, _USES_FROM_MEMORY, _USES_WHEN_WIDE = 12, 48, 128
_CACHE_BYTES = 1_000_000

# For the partial products: among all threads, and at least for each.
_SCRATCH_BYTES, _LEAST_SCRATCH_BYTES = 256_000_000, 32_000_000

_TRANSPOSED_ROWS = 4096


class TableEngine:
    """Sweeps for (n, L, mode) alphabets and (M, n) labels."""

    def __init__(self, alphabets: Array, labels: Array) -> None:
        self._alphabets = alphabets
        self._labels = labels
        self._merged_labels: dict[int, Array] = {}

    def sweep(
        self, forward: Stack, backward: Stack | None, rule: int, slope: Array, offset: Array
    ) -> tuple[Array, Array | None]:
        """See `ProductVectors.sweep`."""
        n_sites, rank = forward.array.shape[:2]
        is_complex = forward.array.dtype.kind == "c"
        width = padded_width(2 * rank if is_complex else rank)
        span = self._sites_per_table(width)
        labels = self._labels_for(span)

        letters = self._alphabets[:, None] @ forward.array
        scales = np.abs(letters).reshape(n_sites, -1).max(axis=1)
        scales[scales == 0] = 1.0
        prefixes = _prefix_products(_group(letters / scales[:, None, None, None], span))
        tables = _as_tables(prefixes[-1], width)
        if backward is None:
            transposed = np.empty((0, 0, width, width))
        else:
            if backward is not forward:
                letters = self._alphabets[:, None] @ backward.array
            grouped = _group(letters / scales[:, None, None, None], span)
            merged = prefixes[-1] if backward is forward else _prefix_products(grouped)[-1]
            transposed = _as_tables(merged.conj().transpose(0, 3, 2, 1), width)

        results = np.full(len(slope), np.log(scales).sum())

        shares = spans(len(slope), 3 * len(tables) * width**2)
        block = max(1, min(_block_length(tables, len(shares)), shares[0].stop))
        scratch = workspace((len(shares), 2 if backward is None else len(tables) + 2, block, width))

        def sweep_share(place: int) -> Array:
            rows, pulled = shares[place], aligned(transposed.shape)
            pulled.fill(0.0)
            weights = slope[rows], offset[rows], results[rows]
            compiled_sweep(width, labels, rows.start, tables, transposed, rule, *weights, pulled, scratch[place])
            return pulled

        total, *others = in_parallel(sweep_share, range(len(shares)))
        if backward is None:
            return results, None
        for other in others:
            total += other
        by_letter = _unmerge(_from_tables(total, rank, is_complex), prefixes, grouped)[:n_sites]
        return results, dagger(self._alphabets)[:, None] @ by_letter / scales[:, None, None, None]

    def _sites_per_table(self, width: int) -> int:
        n_vectors, n_sites = self._labels.shape
        n_letters = self._alphabets.shape[1]
        table_bytes = _TABLE_BYTES if width in VECTOR_WIDTHS else _WIDE_TABLE_BYTES
        # Making one entry of a table costs about as much as sweeping this many vectors through it.
        entry_cost = 40 + width
        span = 1
        while span < n_sites:
            entries = n_letters ** (span + 1)
            if 8 * entries * width**2 > table_bytes or entries * entry_cost * span > n_vectors:
                break
            span += 1
        return span

    def _labels_for(self, span: int) -> Array:
        """(G, M) labels of the merged tables. Padding sites take the letter 0."""
        if span not in self._merged_labels:
            n_vectors, n_sites = self._labels.shape
            merged = np.zeros((-(-n_sites // span), n_vectors), np.uint16)
            for start in range(0, n_vectors, _TRANSPOSED_ROWS):
                columns = np.ascontiguousarray(self._labels[start : start + _TRANSPOSED_ROWS].T)
                part = merged[:, start : start + _TRANSPOSED_ROWS]
                for place in range(span):
                    part *= self._alphabets.shape[1]
                    part[: len(columns[place::span])] += columns[place::span]
            self._merged_labels[span] = merged
        return self._merged_labels[span]


def _block_length(tables: Array, n_threads: int) -> int:
    """How many vectors go through the (G, L, width, width) tables together."""
    n_tables, n_labels, width, _ = tables.shape
    uses = _USES_IN_CACHE if tables.nbytes < _CACHE_BYTES else _USES_FROM_MEMORY
    wanted = n_labels * (uses if width in VECTOR_WIDTHS else _USES_WHEN_WIDE)
    allowed = max(_SCRATCH_BYTES // n_threads, _LEAST_SCRATCH_BYTES) // (8 * width * n_tables)
    return max(64, min(wanted, allowed))


def _group(letters: Array, span: int) -> Array:
    """(n, R, L, R) to (G, span, R, L, R), padded on the right with identities."""
    n_sites, rank, n_letters, _ = letters.shape
    if n_sites % span:
        padding = np.broadcast_to(np.eye(rank)[:, None], (-n_sites % span, rank, n_letters, rank))
        letters = np.concatenate([letters, padding])
    return letters.reshape(-1, span, rank, n_letters, rank)


def _prefix_products(grouped: Array) -> list[Array]:
    """For j = 1 .. span, the first j sites of each group merged: (G, R, L^j, R)."""
    n_groups, span, rank = grouped.shape[:3]
    products = [grouped[:, 0]]
    for place in range(1, span):
        merged = products[-1].reshape(n_groups, -1, rank) @ grouped[:, place].reshape(n_groups, rank, -1)
        products.append(merged.reshape(n_groups, rank, -1, rank))
    return products


def _unmerge(pulled: Array, prefixes: list[Array], grouped: Array) -> Array:
    """The chain rule through `_prefix_products`: (G, R, L^span, R) to (G * span, R, L, R)."""
    n_groups, span, rank, n_letters, _ = grouped.shape
    by_site = np.empty(grouped.shape, pulled.dtype)
    for place in range(span - 1, 0, -1):
        pulled = pulled.reshape(n_groups, -1, n_letters * rank)
        before = dagger(prefixes[place - 1].reshape(n_groups, -1, rank))
        by_site[:, place] = (before @ pulled).reshape(n_groups, rank, n_letters, rank)
        pulled = pulled @ dagger(grouped[:, place].reshape(n_groups, rank, -1))
    by_site[:, 0] = pulled.reshape(n_groups, rank, n_letters, rank)
    return by_site.reshape(-1, rank, n_letters, rank)


def _as_tables(merged: Array, width: int) -> Array:
    """(G, R, L, R) to real (G, L, width, width). A complex entry z becomes the rows (z, iz)."""
    n_groups, rank, n_labels, _ = merged.shape
    matrices = merged.transpose(0, 2, 1, 3)
    tables = aligned((n_groups, n_labels, width, width))
    if merged.dtype.kind != "c":
        if rank < width:
            tables.fill(0.0)
        tables[:, :, :rank, :rank] = matrices
        return tables
    tables.fill(0.0)
    pairs = tables.view(complex)
    pairs[:, :, 0 : 2 * rank : 2, :rank] = matrices
    pairs[:, :, 1 : 2 * rank : 2, :rank] = 1j * matrices
    return tables


def _from_tables(tables: Array, rank: int, is_complex: bool) -> Array:
    """The adjoint of `_as_tables`."""
    if not is_complex:
        return tables[:, :, :rank, :rank].transpose(0, 2, 1, 3)
    pairs = tables.view(complex)[..., :rank]
    return (pairs[:, :, 0 : 2 * rank : 2] - 1j * pairs[:, :, 1 : 2 * rank : 2]).transpose(0, 2, 1, 3)
