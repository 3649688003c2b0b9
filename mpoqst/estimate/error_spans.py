"""The states that errors on one site, or on two neighbours, make of a ket, and how those of different sites overlap."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.estimate.sandwiches import identity_vector
from mpoqst.tt import cores as chain

# Operators that move the ket by a smaller squared norm than this leave it as it is.
_NO_EFFECT = 1e-9
_NO_OVERLAP = 1e-7


class Spans(NamedTuple):
    """For each of some windows of w sites, the span of A psi over all operators A on it, less psi itself."""

    operators: Array
    """(windows, d^2w, d^2w). The columns are the entries of operators A_a with orthonormal A_a psi, or zero."""
    rates: Array
    """(windows, d^2w). Depolarizing the window makes the error A_a psi at a rate proportional to this."""

    @classmethod
    def of(cls, grams: Sequence[Array], local_dim: int, width: int) -> "Spans":
        """From the Gram matrix of each window, as `gram_matrices` gives it."""
        identity, gram = identity_vector(local_dim, width), np.array(grams)
        centred = np.eye(len(identity)) - identity[:, None] * (identity @ gram)[:, None]  # A - <A>
        rates, vectors = np.linalg.eigh(centred.conj().swapaxes(1, 2) @ gram @ centred)
        rates = np.where(rates > _NO_EFFECT, rates, 0.0)
        return cls(centred @ vectors / np.sqrt(np.where(rates > 0, rates, np.inf))[:, None], rates)

    def restrict(self, sandwiches: Sequence[Array]) -> Array:
        """<A_a psi| rho |A_b psi>, (windows, d^2w, d^2w), from the sandwich of each window."""
        return self.operators.conj().swapaxes(1, 2) @ np.array(sandwiches) @ self.operators


def overlaps(ket: list[Array], windows: Spans, sites: Spans) -> Iterator[tuple[Array, int, Array]]:
    """<A_a psi|B_b psi> between the span of each window and that of each site outside it.

    Window k begins on site k. This yields the numbers of some windows, (m,), a site, and their overlaps,
    (m, d^2w, d^2). It leaves out windows whose correlation with the site has decayed.
    """
    n, d, count = len(ket), ket[0].shape[1], len(windows.rates)
    width = n + 1 - count
    on_windows = windows.operators.reshape(count, *(d * d,) * width, -1)
    yield from _to_the_right(ket, on_windows, sites.operators)
    on_windows = on_windows[::-1].swapaxes(1, width)
    for numbers, site, block in _to_the_right(chain.mirrored(ket), on_windows, sites.operators[::-1]):
        yield count - 1 - numbers, n - 1 - site, block


def _to_the_right(ket: list[Array], on_windows: Array, on_sites: Array) -> Iterator[tuple[Array, int, Array]]:
    cores, _ = chain.right_orthogonalize(ket)  # so that all to the right of a site contracts to the identity
    d, width, size = cores[0].shape[1], on_windows.ndim - 2, on_windows.shape[-1]
    lefts = [np.ones((1, 1))]
    numbers, opened = np.zeros(0, int), np.zeros((0, size, 1, 1))  # (window, a, bra, ket)
    for k, core in enumerate(cores):
        lefts.append(np.tensordot(core.conj(), np.tensordot(lefts[k], core, 1), ((0, 1), (0, 1))))
        crossed = np.tensordot(opened, core, 1)  # (window, a, bra, q, ket)
        if len(numbers):
            entries = np.tensordot(crossed, core.conj(), ((2, 4), (0, 2))).swapaxes(2, 3)
            yield numbers, k, entries.reshape(-1, size, d * d) @ on_sites[k]
        opened = np.tensordot(crossed, core.conj(), ((2, 3), (0, 1))).swapaxes(2, 3)
        if (start := k + 1 - width) >= 0:
            merged, operators = chain.contract(cores[start : k + 1]), on_windows[start]
            if width == 2:  # from (i p, i' p') to (i i', p p')
                operators = operators.reshape(d, d, d, d, size).swapaxes(1, 2)
            moved = np.tensordot(operators.reshape(d**width, d**width, size), merged, (1, 1))  # (i, a, left, right)
            fresh = np.tensordot(moved.conj(), np.tensordot(lefts[start], merged, 1), ((2, 0), (0, 1)))
            numbers, opened = np.append(numbers, start), np.concatenate([opened, fresh[None]])
        is_alive = np.abs(opened).max(axis=(1, 2, 3), initial=0) > _NO_OVERLAP
        numbers, opened = numbers[is_alive], opened[is_alive]
