"""What gradients by the cores of a chain are made of: for its squared norm, its dense tensor, and single values."""

from collections.abc import Callable

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst._support.threads import in_parallel, spans
from mpoqst.tt.cores import Stack, mirrored
from mpoqst.tt.kernels.environments import left_environments


class SquaredNorm:
    """`log` of the squared norm of (n, B, mode, B) cores, and its `gradient` by them.

    `left` and `right`, (n, B, B), are each core's environments, and `traces`, (n,), the norms that they give it.
    """

    def __init__(self, cores: Array) -> None:
        self.cores = cores
        self.left, logs = left_environments(np.require(cores, requirements=["C", "W"]))
        self.right = left_environments(cores[::-1].swapaxes(1, 3).copy())[0][::-1]
        self.log = float(logs.sum())
        enclosed = between(self.left.conj(), cores, self.right)
        self.traces = np.einsum("nasb,nasb->n", cores.conj(), enclosed).real
        self.gradient = enclosed * (2 / self.traces)[:, None, None, None]


def between(left: Array, cores: Array, right: Array) -> Array:
    """left @ core @ right on the bonds of each site. It runs at every step, where `contract` would double its cost."""
    n, bond = cores.shape[:2]
    return ((left @ cores.reshape(n, bond, -1)).reshape(n, -1, bond) @ right).reshape(cores.shape)


def contraction(stack: Stack) -> tuple[Array, Callable[[Array], Array]]:
    """The flat tensor of a chain, (mode^n,), and the map from a gradient by it to one by the stack."""
    prefixes = [np.ones((1, 1))]  # the first k cores contracted, (mode^k, bond)
    for core in stack.cores():
        prefixes.append((prefixes[-1] @ core.reshape(len(core), -1)).reshape(-1, core.shape[2]))

    def pull_back(pulled: Array) -> Array:
        result = Stack(np.zeros_like(stack.array), stack.ranks)
        for core, gradient, before in reversed(list(zip(stack.cores(), result.cores(), prefixes))):
            pulled = pulled.reshape(len(before), -1)
            gradient[...] = (dagger(before) @ pulled).reshape(core.shape)
            pulled = pulled @ dagger(core.reshape(len(core), -1))
        return result.array

    return prefixes[-1].ravel(), pull_back


def partial_products(cores: list[Array], vectors: list[Array], keeps_scale: bool = False) -> list[list[Array]]:
    """For M product vectors, given as (M, mode) on each site: what lies left of each real core, and what lies right.

    Each is (M, rank), with rows of unit length unless it `keeps_scale`.
    """
    # `contract` would make one tiny matrix product for each row, which takes twice as long.
    n_rows = len(vectors[0])

    def from_left(side: tuple[list[Array], list[Array]]) -> list[Array]:
        rows = [np.ones((n_rows, 1))]
        for core, vector in zip(side[0][:-1], side[1]):
            opened = (rows[-1] @ core.reshape(len(core), -1)).reshape(n_rows, *core.shape[1:])
            extended = np.einsum("ms,msr->mr", vector, opened)
            lengths = 1 if keeps_scale else np.sqrt(np.einsum("mr,mr->m", extended, extended) + 1e-300)[:, None]
            rows.append(extended / lengths)
        return rows

    n_threads = len(spans(n_rows, max(core.size for core in cores) * 4))
    lefts, rights = in_parallel(from_left, [(cores, vectors), (mirrored(cores), vectors[::-1])], n_threads)
    return [lefts, rights[::-1]]
