"""tr(O rho) for products of local operators and for MPOs, in sweeps that reuse their environments.

::

    v --[ O ]-- y        The operator, by its coefficients s in the local basis.
          |s
    w --[ M ]-- x        The noise, if any, which takes the entries (p, q) of A A^dagger to coefficients.
        p| |q
    a --[A]|--- b        The purification, with its Kraus index k. It costs the third power of its bond, where
        k| |             the coefficient train of the same state costs the fourth.
    c ---[A*]-- d

A state that has no purification is all in M, which is then its train. An environment has the axes (batch, v, w, a, c).
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.contraction import contract
from mpoqst._support.limits import require_memory
from mpoqst.models import LPDO, DenseFactor, State
from mpoqst.operators.basis import analysis_matrix, orthonormal_basis
from mpoqst.tt import cores as chain


def purification(state: State) -> list[Array] | None:
    """(left, level, kraus, right) cores of A, if the state is A A^dagger by construction, with no noise around it."""
    if isinstance(state, LPDO):
        return state.cores
    if (ket := state.ket) is not None:
        return [core[:, :, None] for core in ket]
    if not isinstance(state, DenseFactor):
        return None
    # The middle site holds the whole factor, and the others pass their levels on to it.
    d, n, middle = state.local_dim, state.n_sites, state.n_sites // 2
    left = [np.eye(d ** (k + 1)).reshape(d**k, d, 1, -1) for k in range(middle)]
    right = [np.eye(d ** (n - k)).reshape(d ** (n - k), d, 1, -1) for k in range(middle + 1, n)]
    return [*left, state.factor.reshape(d**middle, d, d ** (n - middle - 1), -1).swapaxes(2, 3), *right]


class Environments:
    """A state, with the trace of all that lies to either side of each bond. Sites are those of its chain."""

    def __init__(self, state: State) -> None:
        self.n_sites, d = state.n_sites, state.local_dim
        if (cores := purification(getattr(state, "noiseless", state))) is None:
            self._cores = [np.ones((1, 1, 1, 1))] * self.n_sites
            self._maps = [core[:, :, None, None] for core in state.train.cores]
        else:
            maps = [orthonormal_basis(d).reshape(1, -1, 1)] * self.n_sites
            for layer in getattr(state, "layers", ()):
                maps = chain.multiply(layer.maps, maps)
            maps[0] = maps[0][:1]
            maps[-1] = maps[-1][..., :1]
            self._cores, self._maps = cores, [core.reshape(len(core), d * d, d, d, -1) for core in maps]
        # Each site is divided by its scale, so that no environment overflows, and the trace is 1.
        self._scales, self._right, identity = np.ones(self.n_sites), [np.ones((1,) * 5)], np.eye(d)
        for k in reversed(range(self.n_sites)):
            traced = self._step(self._right[-1], k, identity, leftwards=True)
            self._scales[k] = np.abs(traced).max()
            self._right.append(traced / self._scales[k])
        self._right.reverse()
        self._left = [1 / self._right[0]]
        for k in range(self.n_sites - 1):
            self._left.append(self._step(self._left[k], k, identity))
        self._identity = identity

    def product(self, matrices: Mapping[int, Array]) -> complex:
        """The value of a product of (d, d) matrices on some sites."""
        first, last = min(matrices, default=0), max(matrices, default=0)
        return self.value((matrices.get(k, self._identity) for k in range(first, last + 1)), first)

    def value(self, operator: Iterable[Array], first: int = 0) -> complex:
        """The value of the (left, row, column, right) cores of an operator on the sites from `first` on."""
        environment = self._left[first]
        for k, core in enumerate(operator, first):
            environment = self._step(environment, k, core)
        return complex(np.sum(environment * self._right[k + 1]))

    def singles(self, matrix: Array) -> Array:
        """The value of a (d, d) matrix on each site, (n,)."""
        return np.array([self.product({k: matrix}) for k in range(self.n_sites)])

    def pairs(self, first: Array, between: Array, second: Array) -> Array:
        """(n, n) values, for i < j, of `first` on i, `second` on j and `between` on all sites between. Others are 0."""
        values, opened = np.zeros((self.n_sites,) * 2, complex), self._left[0][:0]
        for j in range(1, self.n_sites):
            carried = [self._step(opened, j - 1, between)] if j > 1 else []
            opened = np.concatenate([*carried, self._step(self._left[j - 1], j - 1, first)])
            values[:j, j] = opened.reshape(j, -1) @ self._step(self._right[j + 1], j, second, leftwards=True).ravel()
        return values

    def _step(self, environment: Array, k: int, operator: Array, leftwards: bool = False) -> Array:
        """Take an environment across site k, which holds a matrix or the core of an MPO."""
        core, d = self._cores[k], operator.shape[1]
        entries = operator.reshape(len(operator) if operator.ndim == 4 else 1, d * d, -1)
        coefficients = analysis_matrix(d) @ entries / self._scales[k]
        size = environment.size * math.prod(core.shape[1:3])
        require_memory(64 * size, "This expectation value", "Lower the bond of the state or of the operator.")
        formula = "zyxbd,vsy,wsqpx,apkb,cqkd->zvwac" if leftwards else "zvwac,vsy,wsqpx,apkb,cqkd->zyxbd"
        return contract(formula, environment, coefficients, self._maps[k], core, core.conj())
