"""Two functions of a padded chain with their gradients: its squared norm, and its dense tensor."""

from collections.abc import Callable

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst.tt.cores import Stack
from mpoqst.tt.kernels.environments import left_environments


class SquaredNorm:
    """`log` of the squared norm of (n, B, mode, B) cores, and its `gradient` by them.

    `left` and `right`, (n, B, B), are each core's environments, and `traces`, (n,), the norms that they give it.
    """

    def __init__(self, cores: Array) -> None:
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
