"""A fit that answers with model-free values where the data has them, so that any function of it can use those."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, all_words
from mpoqst._support.errors import InputError
from mpoqst.estimate import Estimate
from mpoqst.inference.model_free import Free, ModelFree, string_values
from mpoqst.models import State, overlaps
from mpoqst.models.terms import terms_of, terms_of_product
from mpoqst.operators.basis import as_indices, tensor_to_matrix
from mpoqst.operators.local import LocalOperator, site_matrices

# A larger reduced state has strings that too few shots show.
_MOST_STRINGS = 81


class View(NamedTuple):
    """Which of its versions a `CheckedFit` is."""

    draw: int | None = None
    """Which draw of their errors it adds to the model-free values."""
    end: float = 0.0
    """If not 0, it goes so many errors towards what the data allows, and to the limit of what that leaves open."""
    pattern: int = 0
    """If not 0, the draw whose sign picks a side for each open value."""


CENTRE = View()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CheckedFit(Estimate):
    """Expectation values, energies, correlations, small reduced states, purities and fidelities of `_fit`, replaced.

    All else is computed from its `_state`, which is the fit's own unless another is given.
    """

    _fit: Estimate
    _free: ModelFree
    _view: View
    _memo: dict[tuple[int, int], tuple[Any, Any]]
    """What was made of each target or Hamiltonian. The views of one interval share it."""
    _calls: Iterator[int] = field(default_factory=itertools.count)

    @classmethod
    def of(cls, fit: Estimate, free: ModelFree, view: View, state: State | None, memo: Any) -> "CheckedFit":
        own: dict[str, Any] = {each.name: getattr(fit, each.name) for each in fields(fit)}
        own["_state"] = state or fit._state
        return cls(**own, _fit=fit, _free=free, _view=view, _memo=memo)

    def expectations(self, strings: Any) -> Array:
        indices = as_indices("the string", strings, self.local_dim, self.n_sites)
        values = self._values(indices, np.ones(len(indices)))
        return values.clip(-1, 1) if self.local_dim == 2 else values

    def energy(self, hamiltonian: Any) -> float:
        with contextlib.suppress(InputError):  # too many terms
            terms = self._once(hamiltonian, lambda: terms_of(hamiltonian, self.n_sites, self.local_dim))
            return self._sum(*terms).real
        return super().energy(hamiltonian)

    def reduced_state(self, sites: int | Iterable[int]) -> Array:
        chosen, mode = checks.site_list(sites, self.n_sites), self.local_dim**2
        if mode ** len(chosen) > _MOST_STRINGS:
            return super().reduced_state(chosen)
        indices = np.zeros((mode ** len(chosen), self.n_sites), np.uint8)
        indices[:, chosen] = all_words(mode, len(chosen))
        tensor = self._values(indices, np.ones(len(indices))) / self.local_dim ** (len(chosen) / 2)
        return tensor_to_matrix(tensor, len(chosen), self.local_dim)

    def fidelity(self, target: Any) -> float:
        state = self._once(target, lambda: self._aligned(target))
        free = self._once(target, lambda: self._free.fidelity(state))
        return self._told(0.0 if free.is_taken else overlaps.fidelity(self._fit._state, state), free, 0.0)

    def entanglement_witness(self, target: Any, sites: Iterable[int] | None = None) -> float:
        if sites is not None:
            return super().entanglement_witness(target, sites)
        return self._fit.entanglement_witness(target) + self._fit.fidelity(target) - self.fidelity(target)

    def _log_purity(self, sites: int | Iterable[int] | None) -> float:
        chosen = self._sites_or_all(sites)
        own, free = (
            self._fit._log_purity(chosen if sites is not None else None),
            self._free.purity(sorted(self._places(chosen))),
        )
        if not (free.is_taken or self._view.end):
            return own
        told = self._told(math.exp(own), free, max(float(self.local_dim) ** -len(chosen), 1e-300))
        return own if told == max(math.exp(own), 1e-300) else math.log(told)

    def _product(self, factors: Iterable[tuple[int, LocalOperator]]) -> complex:
        with contextlib.suppress(InputError):
            return self._sum(*terms_of_product(site_matrices(factors := list(factors)), self.n_sites, self.local_dim))
        return super()._product(factors)

    def _singles(self, matrix: Array) -> Array:
        return self._on_each(np.arange(self.n_sites)[:, None], matrix)

    def _ordered_pairs(self, a: LocalOperator, between: LocalOperator, b: LocalOperator, has_string: bool) -> Array:
        if has_string:
            return super()._ordered_pairs(a, between, b, has_string)
        values, pairs = np.zeros((self.n_sites,) * 2, complex), np.triu_indices(self.n_sites, 1)
        values[pairs] = self._on_each(np.transpose(pairs), a.matrix, b.matrix)
        return values

    def _on_each(self, places: Array, *matrices: Array) -> Array:
        """The value of a product of k matrices on each of (m, k) sets of sites, (m,)."""
        letters, weights = terms_of_product(dict(enumerate(matrices)), len(matrices), self.local_dim)
        indices = np.zeros((len(places), len(weights), self.n_sites), np.uint8)
        np.put_along_axis(indices, places[:, None].repeat(len(weights), axis=1), letters[None], axis=2)
        found = self._values(indices.reshape(-1, self.n_sites), np.tile(weights, len(places)))
        return found.reshape(len(places), len(weights)) @ weights

    def _once(self, given: Any, make: Callable[[], Any]) -> Any:
        """An object counts as the same only in the same call of the function, which may change it in between."""
        if (key := (next(self._calls), id(given))) not in self._memo:
            self._memo[key] = given, make()  # held, so that no other object gets its identity
        return self._memo[key][1]

    def _sum(self, indices: Array, weights: Array) -> complex:
        return complex(weights @ self._values(indices, weights))

    def _values(self, indices: Array, weights: Array) -> Array:
        """Of the user's (m, n) strings, which enter a sum with (m,) weights."""
        frees, own = self._free.strings(indices := indices[:, list(self._chain)]), np.zeros(len(indices))
        is_needed = np.array([not free.is_taken for free in frees], bool)
        own[is_needed] = string_values(self._fit._state, indices[is_needed])
        # The errors of a sum's terms do not add up, so one that is taken stays where it is at either end.
        told = [
            self._near(value, free, -1.0 if self.local_dim == 2 else 1 - self.local_dim, side, 0.0)
            for value, free, side in zip(own.tolist(), frees, np.where(weights.real + weights.imag < 0, -1, 1).tolist())
        ]
        return np.array(told)

    def _told(self, own: float, free: Free, least: float) -> float:
        return min(max(self._near(own, free, least, 1, self._view.end), least), 1.0)

    def _near(self, own: float, free: Free, least: float, side: int, n_errors: float) -> float:
        draw, end, pattern = self._view
        if free.is_taken:
            return free.value + n_errors * free.error + (0.0 if draw is None else free.draws[draw])
        if end and free.is_open:
            side *= -1 if pattern and free.draws[pattern] < 0 else 1
            return least if side * end < 0 else max(-least, 1.0)
        return min(max(own, free.value - abs(end) * free.error), free.value + abs(end) * free.error) if end else own
