"""Model-free estimates by classical shadows, to set beside a model's."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.diagnostics.effort import ENTRIES
from mpoqst.diagnostics.evidence import FEWEST_DRAWS, GROSS
from mpoqst.diagnostics.sampling_error import compressed_target, error_on_target
from mpoqst.diagnostics.shadow_purity import error_from_settings, mean_overlap, purity_by_strings, same_setting_overlap
from mpoqst.measurements import ShotData
from mpoqst.measurements.expectations import string_name
from mpoqst.measurements.frames import (
    dual_alphabets,
    frame_operators,
    own_responses,
    setting_shares,
    settings_are_independent,
)
from mpoqst.models import DenseFactor, as_state
from mpoqst.models.overlaps import is_pure
from mpoqst.models.terms import terms_of
from mpoqst.operators.basis import as_indices
from mpoqst.tt import ProductVectors
from mpoqst.tt import cores as chain
from mpoqst.tt.dense import DenseContraction, transform_modes

_BLOCKS = 20
_CORRELATED = "the settings were not drawn independently on each site, so shadows are biased"


class Measured(NamedTuple):
    """A model-free value and its error bar, as `direct_fidelity` and `Shadows` return it.

    Attributes:
        value: The estimate. It is not clipped, so a fidelity can pass 1. It is NaN if there is none.
        error: Its standard error.
        caveat: Why the value should not be used, or "" if it may be.

    Example:
        >>> data = mq.ShotData.from_counts({"Z": {"0": 750, "1": 250}})
        >>> print(mq.Shadows(data).expectation("Z"))
        0.500 +- 0.027
    """

    value: float
    error: float
    caveat: str = ""

    @property
    def useful(self) -> bool:
        """Whether the value may be used, which is when there is no `caveat`.

        Example:
            >>> shadows = mq.Shadows(mq.ShotData.from_counts({"Z": {"0": 750, "1": 250}}))
            >>> shadows.expectation("Z").useful, shadows.expectation("X").useful
            (True, False)
        """
        return not self.caveat

    def __str__(self) -> str:
        return f"{self.value:.3f} +- {self.error:.3f}" if self.useful else f"not usable: {self.caveat}"


class Shadows:
    """Classical shadows: unbiased estimates from shots in random settings, which assume nothing about the state.

    Each shot gives a product operator whose mean over shots is rho. For uniformly drawn Pauli settings it is

        shadow = product over the sites k of (3 |b_k><b_k| - I),

    where b_k is the state that site k was found in. The variance grows exponentially with the number of sites that a
    quantity involves.

    Where settings are a random sample, errors treat each setting as one draw, however many shots it has. The
    scatter of a sample cannot show the settings that it lacks, so errors also have floors that do not rest on it.

    Args:
        data: The shots. Readout errors that are folded into their POVM are undone.

    Raises:
        InputError: If the data is not `ShotData`.

    Example:
        >>> shadows = mq.Shadows(mq.simulate_shots(mq.states.ghz(3), 5000, seed=0))
        >>> round(shadows.expectation("ZZI").value, 2), round(shadows.purity([0]).value, 2)
        (1.0, 0.5)
    """

    def __init__(self, data: ShotData) -> None:
        if not isinstance(data, ShotData):
            raise InputError(f"shadows need ShotData, got {type(data).__name__}")
        self._data = data

    def expectation(self, string: Any) -> Measured:
        """The expectation value tr(G rho) of one string. In Pauli settings it is the mean of the shots that show it.

        Args:
            string: A Pauli string such as "XZI", whose first letter acts on site 0, or n indices into `gell_mann`.

        Returns:
            A `Measured`. It is not `useful` if fewer than ten shots show the string, or if its error is above 0.25.

        Raises:
            InputError: If the string has an unknown letter, or does not cover n sites.

        Example:
            >>> data = mq.ShotData.from_counts({"XZ": {"00": 400, "11": 500, "01": 100}})
            >>> print(mq.Shadows(data).expectation("XZ"))
            0.800 +- 0.019
        """
        return self._string(as_indices("the string", [string], self._data.local_dim, self._data.n_sites)[0])[0]

    def energy(self, hamiltonian: Any) -> Measured:
        """The expectation value tr(H rho) of a sum of strings. Its error allows for terms that share their shots.

        Args:
            hamiltonian: The operator H, in any form that `Estimate.energy` takes.

        Returns:
            A `Measured`. It is not `useful` if the value of some term is not.

        Raises:
            InputError: If the operator is not Hermitian, has another size, or is a sum of over 20,000 strings.

        Example:
            >>> shadows = mq.Shadows(mq.simulate_shots(mq.states.ghz(4), 9000, seed=0))
            >>> round(shadows.energy(mq.states.ising_hamiltonian(4, g=0.1)).value, 1)
            -3.0
        """
        data, value, floor = self._data, 0.0, 0.0
        total = np.zeros(len(data.counts))
        for letters, weight in zip(*terms_of(hamiltonian, data.n_sites, data.local_dim)):
            term, deviations = self._string(letters)
            if not term.useful:
                return _useless(
                    f"for the term {string_name(range(data.n_sites), letters, data.local_dim)}, {term.caveat}"
                )
            total += weight * deviations
            value += weight * term.value
            floor += weight**2 * (term.error**2 - self._spread(deviations) ** 2)
        return Measured(float(value), math.sqrt(self._spread(total) ** 2 + max(floor, 0)))

    def _string(self, letters: Array) -> tuple[Measured, Array]:
        """The value of (n,) letters, and the part of its error that one shot of each row makes, (M,)."""
        nothing = np.zeros(len(self._data.counts))
        if not len(sites := np.flatnonzero(letters)):
            return Measured(1.0, 0.0), nothing
        data, tables, is_pauli = self._data, self._tables, self._data.povm.pauli_readout is not None
        columns = [(site, self._columns[site], letters[site]) for site in sites]
        values, responses = (np.prod([table[k, :, s][column] for k, column, s in columns], axis=0) for table in tables)
        responses = responses * (values != 0 if is_pauli else 1)
        if (exposure := data.counts @ responses) <= 1e-9 or data.counts @ (values != 0) < FEWEST_DRAWS:
            return _useless("fewer than ten shots show this string"), nothing
        mean, caveat = data.counts @ values / exposure, "" if is_pauli else self._caveat(data.select(sites.tolist()))
        if not is_pauli and not self._is_complete:
            # Other strings leak into each setting, and average out only over many settings.
            exposures = np.bincount(data.setting_groups[1], data.counts * responses)
            if exposure**2 < FEWEST_DRAWS * (exposures @ exposures):
                return _useless(caveat or "a few settings carry nearly all that is known of this string"), nothing
        deviations = (values - mean * responses) / exposure
        # Shots that all agree do not prove a variance of zero.
        return _judged(mean, math.hypot(self._spread(deviations), np.abs(values).max() / exposure), caveat), deviations

    @functools.cached_property
    def _tables(self) -> tuple[Array, Array]:
        """Each label's shadow of each basis operator, and how strongly that follows its value, (n, S * K, d^2)."""
        duals = dual_alphabets(self._data)
        return math.sqrt(self._data.local_dim) * duals, own_responses(self._data, duals)

    @functools.cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(self._data.labels.T)

    def purity(self, sites: int | Iterable[int] | None = None) -> Measured:
        """The purity tr(rho_A^2) of some sites, from the overlaps of the shadows of different blocks of the data.

        Args:
            sites: The sites of A, not necessarily neighbours. By default all.

        Returns:
            A `Measured`. It is not `useful` above 10 qubits, with too few shots or settings, with settings that are
            not independent between sites, or if its error is above 0.25.

        Example:
            >>> shadows = mq.Shadows(mq.simulate_shots(mq.states.ghz(4), 20_000, seed=0))
            >>> round(shadows.purity([0, 3]).value, 1)
            0.5
        """
        chosen = checks.site_list(range(self._data.n_sites) if sites is None else sites, self._data.n_sites)
        if self._data.local_dim ** (2 * len(chosen)) > ENTRIES:
            return _useless(f"on {len(chosen)} sites the variance of shadows is far too large")
        if self._data.counts.sum() < 5 * _BLOCKS:
            return _useless("there are too few shots")
        data, rng = self._data.select(chosen), np.random.default_rng(0)
        blocks: Iterable[Array]
        is_complete = data.povm.n_settings ** len(chosen) == data.n_settings <= data.counts.sum() / 5
        if is_complete:
            # Every setting of these sites was measured, so weights can make them exactly uniform.
            shots = data.setting_shots[data.setting_groups[1]]
            shares = rng.multinomial(np.maximum(np.rint(data.counts), 1).astype(np.int64), [1 / _BLOCKS] * _BLOCKS)
            data = ShotData(data.povm, data.labels, data.counts / shots * shots.mean())
            blocks = (column * _BLOCKS / shares.sum(axis=1) * data.counts / data.counts.sum() for column in shares.T)
        elif self._data.n_settings < _BLOCKS:
            return _useless("there are too few settings")
        elif by_strings := purity_by_strings(data, _BLOCKS):
            return _judged(*by_strings, self._caveat(data))
        else:
            members = (rng.permutation(self._data.n_settings) % _BLOCKS)[self._data.setting_groups[1]]
            blocks = (
                data.counts * (members == block) / data.counts[members == block].sum() for block in range(_BLOCKS)
            )
        contraction = DenseContraction(ProductVectors(dual_alphabets(data), data.labels))
        shadows = np.array([contraction.combine(weights) for weights in blocks])
        shadows /= shadows[:, :1] * data.local_dim ** (len(chosen) / 2)  # each block has unit trace
        value, error = mean_overlap(shadows)
        # Rare large terms escape the jackknife; a maximally mixed state's variance is a floor.
        floor = math.sqrt(2 * np.prod(np.square(self._second_moments(data)).sum(axis=1))) / data.counts.sum()
        error = max(error, floor)
        if not is_complete:
            value, error = self._with_rare_settings(data, value, error)
        return _judged(value, error, self._caveat(data))

    def fidelity(self, target: Any) -> Measured:
        """The fidelity <psi|rho|psi> with a pure target, as the mean over the shadows of all shots.

        `direct_fidelity` uses this for random settings, and has better estimators for other ones.

        Args:
            target: The state psi, in any form that `Estimate.fidelity` takes.

        Returns:
            A `Measured`. It is not `useful` if the target is mixed, if the settings are not independent between sites,
            or if its error is above 0.25.

        Raises:
            InputError: If the target has another size.

        Example:
            >>> shadows = mq.Shadows(mq.simulate_shots(mq.states.ghz(3), 20_000, seed=0))
            >>> round(shadows.fidelity(mq.states.product([[1, 0]] * 3)).value, 1)
            0.5
        """
        data = self._data
        state = as_state(target, data.local_dim, data.n_sites, "target")
        if not is_pure(state):
            return _useless("the fidelity with a mixed target is no average over shots")
        duals, moments = dual_alphabets(data), self._second_moments(data)
        is_small = data.local_dim ** (2 * data.n_sites) <= ENTRIES
        if is_small:
            tensor, truncation = DenseFactor.of(state).tensor, 0.0
            log_variance = math.log(transform_modes(tensor**2, moments[:, None]).item() + 1e-300)
        else:
            state, truncation = compressed_target(state)
            scaled = state.train.apply(np.sqrt(moments)[:, :, None] * np.eye(moments.shape[1]))
            log_variance = chain.log_inner(scaled.cores, scaled.cores)[1]

        def evaluate(labels: Array, _: Array | None = None) -> Array:
            vectors = ProductVectors(duals, labels)
            return DenseContraction(vectors).evaluate(tensor) if is_small else vectors.evaluate(state.stack)

        # The shots that carry most of the variance may be too rare to have been seen. The maximally mixed state's
        # variance is a floor, and so is the error that these settings would make on the target itself.
        floor = math.exp(min(log_variance, 600) / 2) / math.sqrt(data.counts.sum())
        if floor <= GROSS:
            floor = max(floor, error_on_target(data, state, evaluate, 1 if is_small else state.train.rank))
        if max(floor, truncation) > GROSS and not is_small:
            return _judged(math.nan, math.hypot(floor, truncation), self._caveat(data))
        values = evaluate(data.labels)
        mean = data.counts @ values / data.counts.sum()
        error = max(self._spread(values - mean) / data.counts.sum(), floor)
        return _judged(mean, math.hypot(error, truncation), self._caveat(data))

    def _with_rare_settings(self, data: ShotData, purity: float, error: float) -> tuple[float, float]:
        """The purity of the sites of `data` and its error, from their values for pairs of different settings."""
        group = self._data.setting_groups[1]
        # Two settings are the same with this chance, and only such pairs show the strings that cover every site.
        chance = float(data.povm.n_settings) ** -self._data.n_sites
        if chance * (data.local_dim + 1) ** data.n_sites > 1e-4:
            overlap, spread = same_setting_overlap(data, group)
            purity, error = (1 - chance) * purity + chance * overlap, math.hypot(error, chance * spread)
        shots = np.bincount(group, data.counts)
        n_draws = 1 / max(shots @ shots / shots.sum() ** 2 - chance, 1 / shots.sum())
        return purity, max(error, error_from_settings(data, n_draws, purity))

    def _spread(self, deviations: Array) -> float:
        """The standard deviation of the sum over shots of (M,) deviations from their mean."""
        data = self._data
        sums = np.bincount(data.setting_groups[1], data.counts * deviations)
        if not self._is_complete:
            # A few settings can agree by chance, better than their own shots do.
            return math.sqrt(max(sums @ sums, data.counts @ deviations**2))
        shots = data.setting_shots
        within = data.counts @ deviations**2
        return math.sqrt(max(within - (sums**2 / shots).sum() if np.ptp(shots) <= 1 < shots.min() else within, 0))

    @functools.cached_property
    def _is_complete(self) -> bool:
        return self._data.n_settings >= self._data.povm.n_settings ** min(self._data.n_sites, 40)

    @staticmethod
    def _second_moments(data: ShotData) -> Array:
        """The mean square of each component of a site's shadow in the maximally mixed state, (n, d^2)."""
        chances = setting_shares(data) * data.alphabets[:, :, 0] / math.sqrt(data.local_dim)
        return np.einsum("nl,nls->ns", chances, dual_alphabets(data) ** 2)

    @staticmethod
    def _caveat(data: ShotData) -> str:
        if (np.linalg.matrix_rank(frame_operators(data), 1e-9, hermitian=True) < data.local_dim**2).any():
            return "the settings do not show every operator of these sites"
        return "" if settings_are_independent(data) else _CORRELATED


def _useless(caveat: str) -> Measured:
    return Measured(math.nan, math.inf, caveat)


def _judged(value: float, error: float, caveat: str) -> Measured:
    too_noisy = f"its standard error is {error:.2g}" if error > GROSS else ""
    return Measured(float(value), float(error), caveat or too_noisy)
