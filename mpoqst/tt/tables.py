"""Product vectors over a small alphabet: tabulate each letter's matrix, merge sites, and run the sweep.

Merging m sites makes one table of L^m matrices and divides the work per vector by m::

    --[A]--[B]--[C]--   =   --[ABC]--
       a    b    c             abc
"""

import math

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst._support.threads import in_parallel, spans
from mpoqst.tt.cores import Stack
from mpoqst.tt.sweep import ONWARD, VECTOR_WIDTHS, compiled_sweep, padded_width

# One merged table should stay in the second-level cache, beside its transpose and its gradient.
_TABLE_BYTES = 120_000
_WIDE_TABLE_BYTES = 5_000_000
_SEGMENT_BYTES = 1_000_000
_SCRATCH_BYTES = 64_000_000
_BOUNDARY_BYTES = 16_000_000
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

        def sweep_share(share: slice) -> Array:
            return _sweep_in_segments(labels, share, tables, transposed, rule, slope, offset, results)

        total, *others = in_parallel(sweep_share, spans(len(slope), 3 * len(tables) * width**2))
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


def _sweep_in_segments(
    labels: Array,
    share: slice,
    tables: Array,
    transposed: Array,
    rule: int,
    slope: Array,
    offset: Array,
    results: Array,
) -> Array:
    """One thread's vectors through the whole chain; returns the gradient of the tables.

    A long chain goes in segments that fit in cache. Only the vectors between segments are kept, and on the way back
    each segment is swept forwards again, which is cheaper than fetching its partial products from memory.
    """
    n_tables, n_labels, width, _ = tables.shape
    run, is_narrow = compiled_sweep(width), width in VECTOR_WIDTHS
    n_segments = min(math.ceil(tables.nbytes / _SEGMENT_BYTES), max(n_tables // 8, 1)) if is_narrow else 1
    segments = [slice(n_tables * i // n_segments, n_tables * (i + 1) // n_segments) for i in range(n_segments)]
    length = math.ceil(n_tables / n_segments)
    block = max(64, min((4 if is_narrow else 128) * n_labels, _SCRATCH_BYTES // (8 * width * length)))
    pulled, scratch = _aligned(transposed.shape), _aligned((length + 2, max(1, min(block, len(slope[share]))), width))
    pulled.fill(0.0)

    chunk = max(block, _BOUNDARY_BYTES // (8 * width * n_segments)) if n_segments > 1 else max(len(slope), 1)
    boundaries = _aligned((n_segments + 1, min(chunk, len(slope[share])) if n_segments > 1 else 0, width))
    entering, carried = [boundaries[0, :0], *boundaries[1:-1]], boundaries[-1]
    for first in range(share.start, share.stop, chunk):
        rows = slice(first, min(first + chunk, share.stop))
        outward = [(k, ONWARD, transposed[:0], entering[k + 1]) for k in range(n_segments - 1)]
        back = [(k, ONWARD, transposed, carried) for k in reversed(range(n_segments - 1)) if len(transposed)]
        for k, how, returning, out in (*outward, (n_segments - 1, rule, transposed, carried), *back):
            part, weights = segments[k], (slope[rows], offset[rows], results[rows])
            run(
                labels[part],
                first,
                tables[part],
                returning[part],
                how,
                *weights,
                entering[k],
                out,
                pulled[part],
                scratch,
            )
    return pulled


def _aligned(shape: tuple[int, ...]) -> Array:
    """An empty array that begins on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    raw = np.empty(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)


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
    tables = _aligned((n_groups, n_labels, width, width))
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
