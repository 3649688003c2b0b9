"""The order of work for a block of product vectors, found once and followed by every sweep.

The distinct beginnings of the vectors form a tree that grows from the left end of the chain, and their distinct
endings a tree that grows from the right. A level of a tree spans one site or several::

    root --[a]-- nodes --[b c d]-- nodes ... leaves  .  leaves ... nodes --[y]-- nodes --[z]-- root

Each letter has a matrix, and a level needs the product for each word (b, c, d) that occurs. Its nodes are sorted by
word, so that the work falls into runs: many rows times one matrix, which stays in registers.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.jit import kernel_in_place, subroutine
from mpoqst.tt.kernels.widths import LOOK_AHEAD

# The columns of `Schedule.levels`. The first three say where the level's entries end in the array of that name.
# The last numbers the levels at which partial products may be checked for their range, and is 0 for the others.
LETTERS, RUNS, PARENTS, MATRICES, CHECK = range(5)

MOST_ROWS = 2**16 - 1
"""In a block, so that two bytes can name a node."""

CHECK_EVERY = 12
"""The most sites that single precision passes between two checks of its range."""

# In sites.
_LONGEST_SPAN = 8
# The rows of a run should stay in the first-level cache while each part of their matrix meets them.
_LONGEST_RUN = 128


class Schedule(NamedTuple):
    """One tree of one block."""

    levels: Array
    """(1 + G, 5): a row of zeros for the root, and one for each level."""
    letters: Array
    """(., 3): a site, a label, and which of the level's matrices they make."""
    runs: Array
    """(., 3): (matrix, source, target) makes a matrix from another; (matrix, -1, stop) makes the nodes up to `stop`."""
    parents: Array
    """Each node's place in the level before."""
    leaves: Array
    """Each vector's node in the last level, (m,)."""


class Spans(NamedTuple):
    """The sites in each level of the two trees, from the root."""

    left: tuple[int, ...]
    right: tuple[int, ...]


@functools.lru_cache(256)
def cheapest_spans(n_sites: int, n_rows: int, n_groups: int, n_letters: int, depth: int, has_right: bool) -> Spans:
    """For rows in `n_groups` groups, as of a setting each, that have `n_letters` letters to choose from on a site."""

    def distinct(length: int) -> float:
        possible = n_groups * float(n_letters) ** min(length, 20)
        return -possible * math.expm1(-n_rows / possible)

    # In the time of one row. Starting a run, with its transposition, weighs more beside short rows.
    run = 3 + 24 / depth
    words = [0.0, *(distinct(span) for span in range(1, _LONGEST_SPAN + 1))]
    overheads = [sum(words[2 : span + 1]) * (depth + run / 2) + words[span] * run for span in range(len(words))]
    costs, last = [0.0], [0]
    for k in range(1, n_sites + 1):
        cost, span = min((costs[k - span] + overheads[span], span) for span in range(1, min(k, _LONGEST_SPAN) + 1))
        costs.append(cost + distinct(k))
        last.append(span)

    def spans(k: int) -> tuple[int, ...]:
        found = []
        while k:
            found.append(last[k])
            k -= last[k]
        return tuple(found[::-1])

    cuts = range(max(n_sites // 2 - _LONGEST_SPAN, 1), n_sites // 2 + 1) if has_right else ()
    middle = min(cuts, key=lambda k: costs[k] + costs[n_sites - k], default=n_sites)
    return Spans(spans(middle), spans(n_sites - middle))


def schedules_of(labels: Array, n_labels: int, spans: Spans) -> tuple[Schedule, Schedule]:
    """The left and the right tree of (m, n) labels below `n_labels`."""
    columns, sites, middle = (
        np.ascontiguousarray(labels.T).astype(np.uint32),
        np.arange(labels.shape[1]),
        sum(spans.left),
    )
    n_rows, seen, scratch = len(labels), np.zeros(n_labels, np.uint32), np.empty((8, len(labels) + 2), np.uint32)

    def tree(sites: Array, spans: tuple[int, ...]) -> Schedule:
        # Room for the worst case costs nothing, since pages that stay untouched are never made.
        levels, letters = np.zeros((1 + len(spans), 5), np.int64), np.empty((len(sites) * n_rows, 3), np.int32)
        runs, parents = np.empty_like(letters), np.empty(len(spans) * n_rows, np.uint16)
        scratch[5] = 0
        _fill(columns, sites, np.array(spans, np.int64), levels, letters, runs, parents, seen, scratch)
        letters, runs = letters[: levels[-1, LETTERS]].copy(), runs[: levels[-1, RUNS]].copy()
        parents = parents[: levels[-1, PARENTS]]
        spare = np.zeros(LOOK_AHEAD, np.uint16)
        parents, leaves = (np.concatenate([picks, spare], dtype=np.uint16) for picks in (parents, scratch[5, :n_rows]))
        return Schedule(levels, letters, runs, parents, leaves)

    return tree(sites[:middle], spans.left), tree(sites[middle:][::-1].copy(), spans.right)


@subroutine
def _pair(keys: Array, n_keys: int, others: Array, n_others: int, n_rows: int, scratch: Array) -> int:
    """Number the distinct pairs (key, other) by rising key, and replace each of `others` by its pair's number.

    Returns how many there are. The first two rows of `scratch` then hold each pair's key and other.
    """
    pair_keys, pair_others, order, bounds, latest = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    count = start = 0
    if n_keys * n_others <= n_rows:  # a table of all possible pairs spares the sort
        for code in range(n_keys * n_others):
            latest[code] = 0
        for m in range(n_rows):
            others[m] += keys[m] * np.uint32(n_others)
        for m in range(n_rows):
            latest[others[m]] = 1
        for key in range(n_keys):
            for other in range(n_others):
                code = key * n_others + other
                pair_keys[count], pair_others[count] = key, other
                latest[code], count = count, count + latest[code]
        for m in range(n_rows):
            others[m] = latest[others[m]]
        return count
    for key in range(n_keys + 1):
        bounds[key] = 0
    for m in range(n_rows):
        bounds[keys[m] + np.uint32(1)] += 1
    for key in range(n_keys):
        bounds[key + 1] += bounds[key]
    for m in range(n_rows):
        order[bounds[keys[m]]] = m
        bounds[keys[m]] += 1
    for other in range(n_others):
        latest[other] = 0
    for key in range(n_keys):
        first = count
        for j in range(start, bounds[key]):
            other = others[order[j]]
            is_new = latest[other] <= first  # no branch, since this is often a toss-up
            pair_keys[count], pair_others[count] = key, other
            count += is_new
            latest[other] = count if is_new else latest[other]
            others[order[j]] = latest[other] - 1
        start = bounds[key]
    return count


@kernel_in_place
def _fill(
    columns: Array,  # (n, m)
    sites: Array,  # in the order of the levels
    spans: Array,
    levels: Array,
    letters: Array,
    runs: Array,
    parents: Array,
    seen: Array,  # (L,) zeros
    scratch: Array,  # (8, m + 2); row 5 comes in as zeros, and leaves as each vector's node
) -> None:
    n_rows, nodes, words, keys = columns.shape[1], scratch[5], scratch[6], scratch[7]
    n_letters = n_runs = n_parents = place = n_checks = unchecked = 0
    n_nodes = n_words = min(n_rows, 1)  # for a literal, numba would compile `_pair` once more
    for g in range(len(spans)):
        n_matrices = first_word = 0
        for step in range(spans[g]):
            column, own, first_letter, n_own = (
                columns[sites[place]],
                words if step == 0 else keys,
                n_matrices,
                min(n_rows, 0),
            )
            for m in range(n_rows):
                if seen[column[m]] == 0:
                    letters[n_letters + n_own, 0], letters[n_letters + n_own, 1] = sites[place], column[m]
                    letters[n_letters + n_own, 2] = n_matrices + n_own
                    n_own += 1
                    seen[column[m]] = n_own
                own[m] = seen[column[m]] - 1
            for i in range(n_own):
                seen[letters[n_letters + i, 1]] = 0
            n_letters, n_matrices, place = n_letters + n_own, n_matrices + n_own, place + 1
            if step == 0:
                n_words = n_own
                continue
            n_words = _pair(keys, n_own, words, n_words, n_rows, scratch)
            for i in range(n_words):
                runs[n_runs + i, 0], runs[n_runs + i, 1] = first_letter + scratch[0, i], first_word + scratch[1, i]
                runs[n_runs + i, 2] = n_matrices + i
            n_runs, first_word, n_matrices = n_runs + n_words, n_matrices, n_matrices + n_words

        n_nodes, start = _pair(words, n_words, nodes, n_nodes, n_rows, scratch), 0
        for j in range(n_nodes):
            parents[n_parents + j] = scratch[1, j]
            if j + 1 == n_nodes or scratch[0, j + 1] != scratch[0, j] or j + 1 - start == _LONGEST_RUN:
                runs[n_runs, 0], runs[n_runs, 1], runs[n_runs, 2] = first_word + scratch[0, j], -1, j + 1
                n_runs, start = n_runs + 1, j + 1
        n_parents, unchecked = n_parents + n_nodes, unchecked + spans[g]
        level = levels[g + 1]
        level[LETTERS], level[RUNS], level[PARENTS], level[MATRICES] = n_letters, n_runs, n_parents, n_matrices
        if g + 1 < len(spans) and unchecked + spans[g + 1] > CHECK_EVERY:
            level[CHECK], n_checks, unchecked = n_checks + 1, n_checks + 1, 0
