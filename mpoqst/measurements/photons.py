"""Photon counts behind polarization analyzers, from a source whose rate is unknown."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, all_words, distinct_rows, distinct_vectors, frozen
from mpoqst._support.errors import InputError
from mpoqst.measurements import analyzers
from mpoqst.measurements.base import Counted
from mpoqst.measurements.counts import MAX_COUNT, checked_counts
from mpoqst.operators.basis import local_coefficients

# Exposures further apart than this would lose the smaller one to rounding.
_WIDEST_RATIO = 1e12


class PhotonData(Counted):
    """Poisson counts of n-fold coincidences behind polarization analyzers, from a source of unknown rate.

        mean count = rate * time * intensity * efficiency * tr(E rho) + accidentals

    E is the projector, blurred by any crosstalk. The projectors need not sum to the identity. The rate is fitted. See
    James, Kwiat, Munro and White, Phys. Rev. A 64, 052312 (2001).

    Args:
        projectors: M strings over H V D A R L, such as "HV", or (M, n, 2) amplitudes of H and V. H is 0 and D is +.
        counts: (M,) with one detector for each photon. With two, (M, 2^n): for "HD", those of HD, HA, VD and VA.
        times: (M,) counting times in seconds, or one for all.
        intensities: (M,) relative brightness of the source, if its drift was monitored.
        efficiencies: Relative, shaped like the counts. With two detectors also (2^n,), one for each coincidence.
        accidentals: The expected background counts, shaped as `efficiencies` is. Do not subtract them yourself.
        singles: (M, n) counts of each detector, or (M, n, 2) with two for each photon. They give further accidentals:
            their product, times (window / time)^(n - 1).
        window_ns: The full width of the coincidence window in nanoseconds, shaped as `efficiencies` is.
        crosstalk: [seen, true] chances of an analyzer's two ports: (2, 2), (n, 2, 2), or (2^n, 2^n) for all at once.
        groups: (M,) labels. Each group has a rate of its own, which absorbs drift between groups. By default there is
            one group or, with two detectors, one for each setting.
        circular: "+i" if the letter R is (1, i) / sqrt 2, or "-i" if it is (1, -i) / sqrt 2.

    Attributes:
        counts: All K counts, flat. `accidentals` and `groups` are (K,) as well.
        exposures: (K,) products of time, intensity and efficiency.
        kets: (J, n, 2) product states. The effect E of a count is a weighted sum of their projectors.
        weights: Their (J,) weights in those sums.
        owners: The (J,) counts that they belong to.

    Raises:
        InputError: If the counts are negative or look like frequencies, or the accidentals explain all of them.

    Example:
        >>> data = mq.PhotonData(["H", "V", "D", "R"], [5020, 9950, 4990, 19900], times=[1, 2, 1, 2])
        >>> round(mq.reconstruct(data, seed=0).expectation("Y"), 1)
        1.0
    """

    ARRAYS = ("kets", "weights", "owners", "counts", "exposures", "accidentals", "groups")
    local_dim = 2
    _site_name, _level_names, _nouns = "photon", "HV", ("counts", "projectors")
    _controls = "the wave plates and phases"

    def __init__(
        self,
        projectors: Any,
        counts: Any,
        *,
        times: Any = None,
        intensities: Any = None,
        efficiencies: Any = None,
        accidentals: Any = None,
        singles: Any = None,
        window_ns: Any = None,
        crosstalk: Any = None,
        groups: Any = None,
        circular: str = "+i",
    ) -> None:
        kets, seen = analyzers.analyzer_kets(projectors, circular), checks.real_array("counts", counts, (1, 2))
        m, n, _ = kets.shape
        if seen.shape not in ((m,), (m, 1), (m, 2**n)):
            raise InputError(f"counts must have the shape ({m},), or {m, 2**n} with two detectors; got {seen.shape}")
        shape = m, seen.size // m
        seconds = _amounts("times", times, (m, 1), 1.0)
        exposures = seconds * _amounts("intensities", intensities, (m, 1), 1.0)
        exposures = exposures * _amounts("efficiencies", efficiencies, shape, 1.0)
        background = _amounts("accidentals", accidentals, shape, 0.0)
        if (singles is None) != (window_ns is None) or (singles is not None and times is None):
            raise InputError("accidentals from singles need all of singles, window_ns and times")
        if singles is not None:
            windows = _amounts("window_ns", window_ns, shape, 0.0)
            background = background + analyzers.chance_coincidences(_singles(singles, shape, n), windows, seconds)
        labels = _numbered(groups, m) if groups is not None else np.arange(m) * (shape[1] > 1)
        parts = analyzers.leaking_parts(kets, analyzers.crosstalk_matrix(crosstalk, n)[: shape[1]])
        self._keep(*parts, seen.ravel(), exposures.ravel(), background.ravel(), labels.repeat(shape[1]))

    @classmethod
    def from_arrays(cls, *arrays: Any) -> "PhotonData":
        """Rebuild data from the values of its `arrays`, which are checked as if they were new.

        Args:
            *arrays: The kets, weights, owners, counts, exposures, accidentals and groups, in this order.

        Returns:
            The data.

        Example:
            >>> data = mq.PhotonData(["H", "V", "D", "R"], [90, 10, 50, 50])
            >>> mq.PhotonData.from_arrays(*(data.arrays | {"counts": 2 * data.counts}).values()).n_shots
            400
        """
        data = cls.__new__(cls)
        data._keep(*arrays)
        return data

    @property
    def arrays(self) -> dict[str, Array]:
        """All that defines the data, by the names in `ARRAYS`."""
        return {name: getattr(self, name) for name in self.ARRAYS}

    def _keep(self, kets: Any, weights: Any, owners: Any, counts: Any, *per_count: Any) -> None:
        self.kets = frozen(analyzers.analyzer_kets(checks.numeric_array("kets", kets, 3), "+i"))
        self.n_sites, size = self.kets.shape[1], len(checks.real_array("counts", counts, 1))
        if np.min(counts) < 0:
            raise InputError(
                f"counts must not be negative, got {np.min(counts):g}. If accidentals were subtracted, "
                "give the raw counts and the accidentals beside them"
            )
        self.counts = frozen(checked_counts(counts, size))
        if self.counts.max() <= 1 and (self.counts % 1).any():
            raise InputError("the counts look like frequencies; give the numbers of coincidences that were counted")
        self.weights = frozen(_amounts("weights", weights, (len(self.kets), 1), 1.0)[:, 0])
        self.owners = frozen(checks.index_array("owners", owners, size, 1).astype(np.int64))
        if len(self.owners) != len(self.kets) or len(np.unique(self.owners)) != size:
            raise InputError("owners must give each product state its count, and each count some product state")
        self.exposures = frozen(_amounts("the exposures", per_count[0], (size, 1), 1.0)[:, 0])
        self.accidentals = frozen(_amounts("accidentals", per_count[1], (size, 1), 0.0)[:, 0])
        self.groups = frozen(_numbered(per_count[2], size))
        if (sizes := self.exposures * np.bincount(self.owners, self.weights)).min() * _WIDEST_RATIO < sizes.max():
            raise InputError(f"times, intensities and efficiencies together must not vary by over {_WIDEST_RATIO:g}")
        if self.accidentals.sum() >= self.counts.sum():
            raise InputError(
                f"the accidentals, {self.accidentals.sum():.4g} in all, explain all {self.counts.sum():.4g} counts. "
                "Check that times are in seconds and the window in nanoseconds, and that the counts are raw"
            )

    @property
    def n_groups(self) -> int:
        """The number of unknown rates."""
        return int(self.groups.max()) + 1

    @property
    def letters(self) -> tuple[Array, Array]:
        """The coefficients of the distinct one-photon projectors, (L, 4), and which each ket is, (J, n)."""
        coefficients = local_coefficients(self.kets[..., :, None] * self.kets[..., None, :].conj()).reshape(-1, 4)
        first, labels = distinct_vectors(coefficients)
        return coefficients[first], labels.reshape(-1, self.n_sites)

    def facts(self) -> dict[str, Any]:
        """Describe the data, as `mq.io.inspect` does.

        Returns:
            The numbers of counts and of coincidences, as "n_settings" and "n_shots", and as "coverage" what the model
            of the counts holds, in words.

        Example:
            >>> mq.PhotonData(["H", "V", "D", "R"], [90, 10, 50, 50], accidentals=1).facts()["coverage"]
            'Poisson counts with one unknown rate; accidentals, 2.00% of the counts'
        """
        parts = ["one unknown rate" if self.n_groups == 1 else f"{self.n_groups:,} unknown rates"]
        parts += ["unequal times, intensities or efficiencies"] * bool(np.ptp(self.exposures))
        parts += ["crosstalk"] * (len(self.kets) > len(self.counts))
        share = self.accidentals.sum() / self.counts.sum()
        parts.append(f"accidentals, {share:.2%} of the counts" if share else "no accidentals")
        coverage = f"Poisson counts with {'; '.join(parts)}"
        return {"n_settings": len(self.counts), "n_shots": self.n_shots, "coverage": coverage}

    def select(self, sites: Iterable[int]) -> "PhotonData":
        """Put the photons in another order.

        Args:
            sites: All the photons, in the order wanted.

        Returns:
            The same counts, with their projectors reordered.

        Raises:
            InputError: If a photon is left out, since each coincidence needed them all.

        Example:
            >>> mq.PhotonData(["HV"], [324]).select([1, 0]).kets[0].real  # V, then H
            array([[0., 1.],
                   [1., 0.]])
        """
        if len(order := checks.site_list(sites, self.n_sites)) < self.n_sites:
            raise InputError(
                f"coincidences of {self.n_sites} photons cannot be cut down to {len(order)}. "
                "Fit them all, and take estimate.reduced_state(sites)"
            )
        return PhotonData.from_arrays(*(self.arrays | {"kets": self.kets[:, order]}).values())._made_from(self)

    def merge(self, *others: "PhotonData") -> "PhotonData":
        """Join these counts and others of the same state.

        Each part keeps its own rates. Parts with one rate each and no projector in common are the pieces of one
        experiment, and share that rate.

        Args:
            *others: More `PhotonData` of as many photons.

        Returns:
            All the counts, in the order given.

        Example:
            >>> first = mq.PhotonData(["H", "V"], [90, 10])
            >>> first.merge(mq.PhotonData(["D", "R"], [50, 50])).n_groups, first.merge(first).n_groups
            (1, 2)
        """
        parts = self._parts(others, PhotonData)
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in self.ARRAYS}
        source = np.repeat(np.arange(len(parts)), [len(part.counts) for part in parts])
        starts = np.searchsorted(source, np.arange(len(parts)))
        arrays["owners"] = np.concatenate([part.owners + start for part, start in zip(parts, starts)])
        joined = PhotonData.from_arrays(*arrays.values())
        projectors = joined._projector_numbers()
        is_repeated = len(np.unique(np.c_[source, projectors], axis=0)) > projectors.max() + 1
        if joined.n_groups > 1 or is_repeated:
            joined.groups = frozen(_numbered(arrays["groups"] + starts[source], len(source)))
        return joined._made_from(*parts)

    def _projector_numbers(self) -> Array:
        """(K,) numbers that counts share if they have the same heaviest product state."""
        order = np.lexsort((-self.weights, self.owners))
        heaviest = order[np.searchsorted(self.owners[order], np.arange(len(self.counts)))]
        return distinct_rows(self.letters[1][heaviest])[1]

    def resample(self, rng: np.random.Generator, scatter: float = 0.0) -> "PhotonData":
        """Draw a bootstrap copy.

        Args:
            rng: A NumPy generator.
            scatter: The relative standard deviation by which each mean varies as well, following a gamma distribution.

        Returns:
            The same projectors, with Poisson counts whose means are these counts.

        Example:
            >>> again = mq.PhotonData(["H", "V"], [1_000_000, 0]).resample(np.random.default_rng(0))
            >>> (again.counts / 1e6).round(2)
            array([1., 0.])
        """
        factors = rng.gamma(scatter**-2, scatter**2, len(self.counts)) if scatter else 1.0
        other = copy.copy(self)
        while not (counts := rng.poisson(self.counts * factors)).any():
            pass
        other.counts = frozen(counts.astype(float))
        return other

    @property
    def _contents(self) -> list[Array]:
        return [array.round(9) + 0.0 for array in self.arrays.values()]

    @property
    def _amount(self) -> str:
        return f"{self.n_shots:,} counts behind {len(self.counts):,} projectors"

    def __repr__(self) -> str:
        return f"PhotonData(n_sites={self.n_sites}, n_projectors={len(self.counts)}, n_shots={self.n_shots})"


def _amounts(name: str, value: Any, shape: tuple[int, int], default: float) -> Array:
    """Sizes for the (M, C) counts, given for all, for each count, or along the last axis longer than 1.

    A factor, whose default is 1, must be positive. An addition may be zero.
    """
    array = np.array(default) if value is None else checks.real_array(name, value)
    allowed = [(), (1,), shape, shape[1:] if shape[1] > 1 else shape[:1]]
    if array.shape not in allowed:
        raise InputError(f"{name} must be one number or have the shape {allowed[-1]} or {shape}, got {array.shape}")
    least = 1e-100 if default else 0
    if array.min() < least or array.max() > 1e3 * MAX_COUNT:
        worst = array.min() if array.min() < least else array.max()
        raise InputError(f"{name} must be {'positive' if default else 'zero or more'} and not huge, got {worst:g}")
    return np.array(np.broadcast_to(array.reshape(-1, 1) if shape[1] == 1 else array, shape))


def _singles(singles: Any, shape: tuple[int, int], n_photons: int) -> Array:
    """The singles of the n detectors behind each count, (M, C, n)."""
    array, wanted = checks.real_array("singles", singles), (shape[0], n_photons, 2)[: 2 if shape[1] == 1 else 3]
    if array.shape != wanted or array.min() < 0 or array.max() > MAX_COUNT:
        raise InputError(f"singles must be counts of the shape {wanted}, got {array.shape} from {array.min():g} on")
    return array[:, None] if shape[1] == 1 else array[:, np.arange(n_photons), all_words(2, n_photons)]


def _numbered(labels: Any, length: int) -> Array:
    """(length,) labels of any kind as numbers from 0."""
    try:
        array = np.asarray(labels)
        numbers = np.unique(array, return_inverse=True)[1]
    except (TypeError, ValueError):
        raise InputError("groups must be numbers or strings, one for each projector") from None
    if array.shape != (length,):
        raise InputError(f"groups must have the shape ({length},), got {array.shape}")
    return numbers
