"""Product vectors whose letters hardly recur, as when every few shots have their own unitaries.

A matrix for each letter would outweigh the data. Instead the distinct prefixes of the left half form one tree
and the distinct suffixes of the right half another. Each level of a tree is one matrix product, shots of one
setting share their nodes, and a vector's value is the product of its two leaves.
"""

import math
from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.jit import kernel
from mpoqst._support.threads import in_parallel, spans
from mpoqst.tt.cores import Stack, mirrored
from mpoqst.tt.kernels.sweep import LINEAR, LOG_MODULUS, finish, scale_floors

_CHUNK = 4096
# A partial product is rescaled when its size leaves the range from the inverse of this to this.
_RANGE = 2.0**20


class _Tree(NamedTuple):
    """For each level, every node's parent and letter; and every vector's leaf."""

    parents: list[Array]
    letters: list[Array]
    leaves: Array

    @classmethod
    def of(cls, labels: Array, n_letters: int) -> "_Tree":
        parents, letters = [], []
        nodes = np.zeros(len(labels), np.int64)
        for column in labels.T:
            keys, nodes = np.unique(nodes * n_letters + column, return_inverse=True)
            parents.append((keys // n_letters).astype(np.int32))
            letters.append((keys % n_letters).astype(np.int32))
        return cls(parents, letters, nodes)

    def descend(self, cores: list[Array], alphabets: Array) -> tuple[list[Array], list[Array], Array]:
        """The partial products of each level, (nodes, rank), the factors that rescaled them, and their logs."""
        rows, boosts, logs = [np.ones((1, 1), alphabets.dtype)], [], np.zeros(1)
        for core, alphabet, parents, letters in zip(cores, alphabets, self.parents, self.letters):
            opened = (rows[-1] @ core.reshape(len(core), -1)).reshape(-1, *core.shape[1:])
            children, boost, logs = _branch(opened, logs, alphabet, parents, letters)
            rows.append(children)
            boosts.append(boost)
        return rows, boosts, logs

    def ascend(
        self, pulled: Array, rows: list[Array], boosts: list[Array], cores: list[Array], alphabets: Array
    ) -> list[Array]:
        """The conjugate gradients of the cores, from the conjugate weights on the leaves."""
        gradients = []
        for k in reversed(range(len(cores))):
            opened = _join(pulled, boosts[k], alphabets[k], self.parents[k], self.letters[k], len(rows[k]))
            opened = opened.reshape(len(opened), -1)
            gradients.append((rows[k].T @ opened).reshape(cores[k].shape))
            pulled = opened @ cores[k].reshape(len(cores[k]), -1).T
        return gradients[::-1]


class TreeEngine:
    """Sweeps for (n, L, mode) alphabets and (M, n) labels."""

    def __init__(self, alphabets: Array, labels: Array) -> None:
        self._alphabets = np.ascontiguousarray(alphabets)
        self._middle = labels.shape[1] // 2
        halves, n_letters = (labels[:, : self._middle], labels[:, self._middle :][:, ::-1]), alphabets.shape[1]
        order = np.argsort(labels[:, 0], kind="stable")
        chunks = filter(len, np.array_split(order, 2 * math.ceil(len(order) / (2 * _CHUNK))))
        self._chunks = [(members, [_Tree.of(half[members], n_letters) for half in halves]) for members in chunks]

    def sweep(
        self, forward: Stack, backward: Stack | None, rule: int, slope: Array, offset: Array
    ) -> tuple[Array, Array | None]:
        """See `ProductVectors.sweep`. Both directions must use the same cores."""
        cores, middle = forward.cores(), self._middle
        left_half = list(map(np.ascontiguousarray, cores[:middle])), self._alphabets[:middle]
        right_half = list(map(np.ascontiguousarray, mirrored(cores[middle:]))), self._alphabets[middle:][::-1]
        results, power = np.empty(len(slope)), 2 if rule & LOG_MODULUS else 1

        def sweep_share(share: slice) -> Array:
            total = Stack(np.zeros_like(forward.array), forward.ranks)
            for members, (left, right) in self._chunks[share]:
                left_rows, left_boosts, left_logs = left.descend(*left_half)
                right_rows, right_boosts, right_logs = right.descend(*right_half)
                log_scales = left_logs[left.leaves] + right_logs[right.leaves]
                leaves = left_rows[-1], left.leaves, right_rows[-1], right.leaves
                values, weights = _meet(leaves, log_scales, rule, slope[members], offset[members])
                results[members] = values if rule == LINEAR else np.log(values) + power * log_scales
                if backward is not None:
                    on_left, on_right = _part(*leaves, weights if np.iscomplexobj(total.array) else weights.real)
                    gradients = left.ascend(on_left, left_rows, left_boosts, *left_half)
                    gradients += mirrored(right.ascend(on_right, right_rows, right_boosts, *right_half))
                    for core, gradient in zip(total.cores(), gradients):
                        core += gradient
            return total.array

        totals = in_parallel(sweep_share, spans(len(self._chunks), len(slope) * forward.array.size / 8))
        return results, None if backward is None else np.sum(totals, axis=0).conj()


@kernel
def _branch(
    opened: Array, parent_logs: Array, alphabet: Array, parents: Array, letters: Array
) -> tuple[Array, Array, Array]:
    """Each child's row: its parent's (mode, rank) block contracted with its letter."""
    _, mode, rank = opened.shape
    children = np.zeros((len(parents), rank), opened.dtype)
    boosts, logs = np.ones(len(parents)), np.empty(len(parents))
    for node, parent in enumerate(parents):
        for s in range(mode):
            entry = alphabet[letters[node], s]
            for i in range(rank):
                children[node, i] += entry * opened[parent, s, i]
        magnitude = 0.0
        for i in range(rank):
            magnitude += abs(children[node, i].real) + abs(children[node, i].imag)
        logs[node] = parent_logs[parent]
        if 1e-300 < magnitude < 1 / _RANGE or magnitude > _RANGE:
            boosts[node] = 1 / magnitude
            logs[node] += math.log(magnitude)
            for i in range(rank):
                children[node, i] *= boosts[node]
    return children, boosts, logs


@kernel
def _join(pulled: Array, boosts: Array, alphabet: Array, parents: Array, letters: Array, n_parents: int) -> Array:
    """The transpose of `_branch`."""
    opened = np.zeros((n_parents, alphabet.shape[1], pulled.shape[1]), pulled.dtype)
    for node, parent in enumerate(parents):
        for s in range(alphabet.shape[1]):
            entry = alphabet[letters[node], s] * boosts[node]
            for i in range(pulled.shape[1]):
                opened[parent, s, i] += entry * pulled[node, i]
    return opened


@kernel
def _meet(leaves: tuple[Array, ...], log_scales: Array, rule: int, slope: Array, offset: Array) -> tuple[Array, Array]:
    """Each vector's result, and the conjugate of the weight to pull back."""
    left, left_leaves, right, right_leaves = leaves
    results, weights = np.empty(len(slope)), np.empty(len(slope), np.complex128)
    scale_floors(rule, offset, log_scales)
    for m in range(len(slope)):
        a, b = left[left_leaves[m]], right[right_leaves[m]]
        value = a[0] * b[0]
        for i in range(1, len(a)):
            value += a[i] * b[i]
        scale = math.exp(log_scales[m]) if rule == LINEAR else 1.0
        results[m], real, imag = finish(rule, value.real, value.imag, scale, slope[m], offset[m])
        weights[m] = complex(real, -imag)
    return results, weights


@kernel
def _part(left: Array, left_leaves: Array, right: Array, right_leaves: Array, weights: Array) -> tuple[Array, Array]:
    """The weights on the leaves of both trees."""
    on_left, on_right = np.zeros_like(left), np.zeros_like(right)
    for m, weight in enumerate(weights):
        a, b = left_leaves[m], right_leaves[m]
        for i in range(left.shape[1]):
            on_left[a, i] += weight * right[b, i]
            on_right[b, i] += weight * left[a, i]
    return on_left, on_right
