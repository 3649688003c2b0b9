"""Whole outcome strings of product measurements."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, columns_of, distinct_rows, frozen, label_dtype
from mpoqst._support.errors import InputError
from mpoqst._support.histogram import histogram
from mpoqst._support.threads import in_parallel, spans
from mpoqst.measurements.base import Counted
from mpoqst.measurements.counts import checked_counts, require_shots_not_frequencies, split_counts
from mpoqst.measurements.povm import PAULI_SETTINGS, POVM
from mpoqst.operators.basis import parse_letters, site_count, spell
from mpoqst.tt.vectors import ProductVectors

# With fewer settings than this, leaving some out would leave parts of the state unseen.
_MANY_SETTINGS = 100
_SITES_AT_ONCE = 16


class ShotData(Counted):
    """Outcome strings of product measurements: M rows, each an outcome on all n sites and how often it was seen.

    A row with the local settings s_k and the outcomes o_k has the probability

        p = tr(rho E[s_1, o_1] x ... x E[s_n, o_n]),

    where E are the effects of `povm`, which has S settings of K outcomes. Most data is made by `from_counts`,
    `from_pauli`, `from_unitaries`, `from_povm`, `from_settings` or `mq.read`.

    Args:
        povm: The local measurement.
        labels: (M, n) integers, setting * K + outcome for each site.
        counts: (M,) counts, by default 1 each. Rows with no count are dropped.

    Attributes:
        n_sites: The number n of sites.
        local_dim: The number d of levels of each.

    Example:
        >>> data = mq.ShotData.from_counts({"ZZ": {"00": 48, "11": 52}, "XY": {"01": 100}})
        >>> data
        ShotData(n_sites=2, local_dim=2, n_shots=200)
        >>> data.bases, data.outcomes.tolist(), data.n_settings
        (['ZZ', 'ZZ', 'XY'], [[0, 0], [1, 1], [0, 1]], 2)
    """

    _has_rows = True

    def __init__(self, povm: POVM, labels: Array, counts: Any = None) -> None:
        checks.instance("povm", povm, POVM)
        n_letters = povm.n_settings * povm.n_outcomes
        labels = checks.index_array("labels", labels, n_letters, 2).astype(label_dtype(n_letters), copy=False)
        povm.for_sites(site_count(labels.shape[1]))
        weights = checked_counts(counts, len(labels))
        if not weights.all():
            labels, weights = labels.compress(weights > 0, axis=0), weights[weights > 0]
        self.povm, self.labels, self.counts = povm, frozen(labels), frozen(weights)
        self.n_sites: int = labels.shape[1]
        self.local_dim = povm.local_dim

    @classmethod
    def from_pauli(cls, bases: Any, bits: Any, counts: Any = None) -> "ShotData":
        """Shots of qubits in Pauli bases. Site 0 is leftmost, and bit 0 is the eigenvalue +1.

        Args:
            bases: M strings such as "XZY". For numbered bases, use `from_settings`.
            bits: (M, n) outcomes, each 0 or 1.
            counts: (M,) counts, by default 1 each.

        Returns:
            The data.

        Example:
            >>> mq.ShotData.from_pauli(["XZY", "ZZZ"], [[0, 1, 0], [1, 1, 1]], counts=[12, 30])
            ShotData(n_sites=3, local_dim=2, n_shots=42)
        """
        return cls.from_settings(POVM.pauli(), parse_letters("bases", bases, PAULI_SETTINGS), bits, counts)

    @classmethod
    def from_counts(cls, counts: Mapping[str, Mapping[str, float]]) -> "ShotData":
        """Counts of qubits in Pauli bases. Site 0 is leftmost in both strings, and bit 0 is the eigenvalue +1.

        Args:
            counts: For each basis, how often each bit string was seen. Qiskit writes qubit 0 last; `mq.io.from_qiskit`
                converts its counts.

        Returns:
            The data, with one row for each basis and bit string.

        Example:
            >>> mq.ShotData.from_counts({"XZY": {"010": 12, "110": 8}, "ZZZ": {"000": 20}})
            ShotData(n_sites=3, local_dim=2, n_shots=40)
        """
        if not isinstance(counts, Mapping) or not all(isinstance(seen, Mapping) for seen in counts.values()):
            raise InputError('counts must map bases to outcomes to numbers, as in {"XZY": {"010": 12}}')
        bases = [basis for basis, seen in counts.items() for _ in seen]
        bits = parse_letters("outcomes", [outcome for seen in counts.values() for outcome in seen], "01")
        return cls.from_pauli(bases, bits, [count for seen in counts.values() for count in seen.values()])

    @classmethod
    def from_unitaries(cls, unitaries: Any, outcomes: Any) -> "ShotData":
        """Shots taken after local unitaries. On each site, outcome s has the effect U^dagger |s><s| U.

        Args:
            unitaries: (settings, n, d, d) unitaries U, applied before measuring in the computational basis.
            outcomes: (settings, shots, n) levels, from 0 to d - 1.

        Returns:
            The data, with one row for each shot.

        Example:
            >>> hadamard = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
            >>> mq.ShotData.from_unitaries([[hadamard, np.eye(2)]], [[[0, 1], [0, 0], [1, 1]]])
            ShotData(n_sites=2, local_dim=2, n_shots=3)
        """
        povm = POVM.from_unitaries(unitaries)
        seen = checks.index_array("outcomes", outcomes, povm.n_outcomes, 3)
        n_settings, n_sites = povm.n_settings, len(povm.vectors)
        if seen.shape[::2] != (n_settings, n_sites):
            raise InputError(f"outcomes must be ({n_settings}, shots, {n_sites}) for these unitaries, got {seen.shape}")
        numbers = np.arange(n_settings).repeat(seen.shape[1])
        settings = np.broadcast_to(numbers[:, None], (len(numbers), n_sites))
        return cls.from_settings(povm, settings, seen.reshape(-1, n_sites))

    @classmethod
    def from_povm(cls, effects: Any, outcomes: Any, counts: Any = None) -> "ShotData":
        """Shots of one fixed measurement on each site, such as the SIC-POVM.

        Args:
            effects: (K, d, d) effects for all sites, (n, K, d, d) for each site, or a `POVM` with one setting.
            outcomes: (M, n) outcomes, from 0 to K - 1.
            counts: (M,) counts, by default 1 each.

        Returns:
            The data.

        Raises:
            InputError: If the POVM has several settings; use `from_settings` then.

        Example:
            >>> mq.ShotData.from_povm(mq.POVM.sic(), [[0, 3], [2, 1]], counts=[5, 7])
            ShotData(n_sites=2, local_dim=2, n_shots=12)
        """
        povm = effects if isinstance(effects, POVM) else POVM(effects)
        if povm.n_settings > 1:
            raise InputError(f"this POVM has {povm.n_settings} settings; use from_settings to say which were measured")
        seen = checks.index_array("outcomes", outcomes, povm.n_outcomes, 2)
        return cls.from_settings(povm, np.zeros(seen.shape, np.uint8), seen, counts)

    @classmethod
    def from_settings(cls, povm: POVM, settings: Any, outcomes: Any, counts: Any = None) -> "ShotData":
        """Shots of any product measurement, with a choice of setting on each site.

        Args:
            povm: The local measurement, with S settings of K outcomes.
            settings: (M, n) settings, from 0 to S - 1.
            outcomes: (M, n) outcomes, from 0 to K - 1.
            counts: (M,) counts, by default 1 each.

        Returns:
            The data.

        Raises:
            InputError: If the shapes differ, or the counts look like frequencies.

        Example:
            >>> mq.ShotData.from_settings(mq.POVM.pauli(), settings=[[0, 2], [1, 1]], outcomes=[[0, 1], [1, 1]]).bases
            ['XZ', 'YY']
        """
        checks.instance("povm", povm, POVM)
        chosen = checks.index_array("settings", settings, povm.n_settings, 2)
        seen = checks.index_array("outcomes", outcomes, povm.n_outcomes, 2)
        if chosen.shape != seen.shape:
            raise InputError(f"the settings have shape {chosen.shape}, but the outcomes have shape {seen.shape}")
        labels = chosen.astype(label_dtype(povm.n_settings * povm.n_outcomes + 1))
        labels *= povm.n_outcomes
        labels += seen.astype(labels.dtype, copy=False)
        data = cls(povm, labels, counts)
        if (data.counts != np.rint(data.counts)).any():
            require_shots_not_frequencies(data.counts, data.n_settings)
        return data

    @property
    def settings(self) -> Array:
        """Each row's local settings, (M, n)."""
        return self.labels // self.povm.n_outcomes if self.povm.n_settings > 1 else np.zeros_like(self.labels)

    @property
    def outcomes(self) -> Array:
        """Each row's outcomes, (M, n)."""
        return self.labels % self.povm.n_outcomes if self.povm.n_settings > 1 else self.labels

    @property
    def bases(self) -> list[str]:
        """Each row's Pauli basis, as M strings. Shots of another POVM raise `InputError`."""
        if self.povm.pauli_readout is None:
            raise InputError("these shots were not measured in the Pauli bases of qubits")
        return spell(self.settings, PAULI_SETTINGS)

    @functools.cached_property
    def setting_groups(self) -> tuple[Array, Array]:
        """The distinct settings of the whole system, (G, n), and which one each row has, (M,)."""
        settings = self.settings
        first, group = distinct_rows(settings)
        return settings.take(first, axis=0), group

    @property
    def setting_shots(self) -> Array:
        """The number of shots in each of the distinct settings of `setting_groups`, (G,)."""
        return np.bincount(self.setting_groups[1], self.counts)

    @property
    def n_settings(self) -> int:
        """The number of distinct settings of the whole system."""
        return len(self.setting_groups[0])

    @property
    def alphabets(self) -> Array:
        """The coefficients of the effect that each label stands for, (n, S * K, d^2)."""
        vectors = self.povm.for_sites(self.n_sites)
        return vectors.reshape(self.n_sites, -1, vectors.shape[3])

    @functools.cached_property
    def label_counts(self) -> Array:
        """How often each label was seen on each site, (n, S * K)."""
        n_letters = self.alphabets.shape[1]

        def count(first: int) -> list[Array]:
            columns = columns_of(self.labels[:, first : first + _SITES_AT_ONCE])
            return [histogram(column, self.counts, n_letters) for column in columns]

        n_threads = len(spans(self.n_sites, len(self.labels)))
        return frozen(np.concatenate(in_parallel(count, range(0, self.n_sites, _SITES_AT_ONCE), n_threads)))

    @functools.cached_property
    def effect_vectors(self) -> ProductVectors:
        """The vectors whose values on a coefficient train are the rows' probabilities."""
        return ProductVectors(self.alphabets, self.labels)

    @functools.cached_property
    def amplitude_vectors(self) -> ProductVectors | None:
        """The vectors whose values on a ket are the rows' amplitudes, if the effects have rank one."""
        if (bras := self.povm.bras) is None:
            return None
        shape = (self.n_sites, self.alphabets.shape[1], self.local_dim)
        return ProductVectors(np.broadcast_to(bras.reshape(len(bras), *shape[1:]), shape), self.labels)

    def compressed(self) -> "ShotData":
        """Add up equal rows. Above 50,000 rows it does so only if a sample shows enough of them to pay for sorting.

        Returns:
            The same shots, in as many rows or fewer.

        Example:
            >>> mq.ShotData.from_pauli(["Z", "Z", "Z"], [[0], [1], [0]]).compressed().counts
            array([2., 1.])
        """
        if len(self.labels) > 50_000:
            scattered = np.random.default_rng(0).choice(len(self.labels) - 2048, 20_000, replace=False) + 2048
            sample = np.concatenate([self.labels[:2048], self.labels[scattered]])
            if len(sample) - len(distinct_rows(sample)[0]) < 0.02 * len(sample) ** 2 / len(self.labels):
                return self
        first, group = distinct_rows(self.labels)
        if len(first) == len(self.labels):
            return self
        return self._with(self.labels[first], np.bincount(group, self.counts))

    def select(self, sites: Iterable[int]) -> "ShotData":
        """Keep some of the sites, which gives the data of their reduced state.

        Args:
            sites: Distinct sites, in the order that the result should have them.

        Returns:
            The same rows on those sites.

        Example:
            >>> mq.ShotData.from_counts({"XYZ": {"011": 5}}).select([2, 0]).bases
            ['ZX']
        """
        chosen = checks.site_list(sites, self.n_sites)
        povm = self.povm if len(self.povm.vectors) == 1 else POVM.from_vectors(self.povm.vectors[chosen])
        return self._with(self.labels.take(chosen, axis=1), self.counts, povm)

    def rows(self, which: Array | slice) -> "ShotData":
        """Keep some of the rows.

        Args:
            which: A slice, an array of row numbers, or an (M,) boolean mask.

        Returns:
            The data of those rows.

        Example:
            >>> data = mq.ShotData.from_counts({"XX": {"00": 5, "11": 1}, "ZZ": {"01": 7}})
            >>> data.rows(data.counts > 1).bases
            ['XX', 'ZZ']
        """
        return self._with(checks.rows_of(self.labels, which), self.counts[which])

    def sample(self, n_rows: int, rng: np.random.Generator | None = None) -> "ShotData":
        """Draw rows at random, without replacement. Each keeps its whole count.

        Args:
            n_rows: The most rows to keep.
            rng: A NumPy generator. Without one, the same rows are drawn every time.

        Returns:
            The data of those rows, or this data if it has no more.

        Example:
            >>> mq.ShotData.from_pauli(["XZ"] * 100, [[0, 1]] * 100).sample(10).n_shots
            10
        """
        if len(self.labels) <= checks.number("n_rows", n_rows, 1):
            return self
        return self.rows(
            checks.random_source(0 if rng is None else rng).choice(len(self.labels), int(n_rows), replace=False)
        )

    def share(self, rank: int, size: int) -> "ShotData":
        """One of several disjoint parts, for one MPI rank. A setting stays whole if there are enough of them.

        Args:
            rank: Which part, from 0 to size - 1.
            size: The number of parts, at most the number of rows.

        Returns:
            The data of that part.

        Example:
            >>> data = mq.ShotData.from_counts({"XX": {"00": 5, "11": 1}, "ZZ": {"01": 7}})
            >>> [data.share(rank, 2).bases for rank in range(2)]
            [['XX', 'XX'], ['ZZ']]
        """
        checks.integer("the number of ranks, for this data,", size, 1, len(self.labels))
        checks.integer("rank", rank, 0, size - 1)
        return self.rows(self.setting_groups[1] % size == rank if self.n_settings >= size else slice(rank, None, size))

    def with_readout(self, readout: Any) -> "ShotData":
        """Fold readout errors into the POVM, so that a fit finds the state before them. The counts stay as they are.

            E'[seen] = sum over true of confusion[seen, true] E[true]

        Args:
            readout: A `Readout`.

        Returns:
            The same counts, with the effects E'.

        Example:
            >>> data = mq.ShotData.from_counts({"X": {"0": 5, "1": 5}, "Y": {"0": 5, "1": 5}, "Z": {"0": 9, "1": 1}})
            >>> corrected = data.with_readout(mq.Readout([[0.95, 0.05], [0.05, 0.95]]))
            >>> round(mq.reconstruct(corrected, "densemle", seed=0).expectation("Z"), 2)  # 0.8 / 0.9
            0.89
        """
        if not hasattr(readout, "fold_into"):
            raise InputError(f"expected a Readout, got {type(readout).__name__}; use Readout(confusion)")
        return self._with(self.labels, self.counts, readout.fold_into(self.povm, self.n_sites))

    def merge(self, *others: "ShotData") -> "ShotData":
        """Join these shots and others of the same system, whatever their POVMs.

        Args:
            *others: More `ShotData`.

        Returns:
            All the rows, in the order given.

        Raises:
            InputError: If they differ in the number of sites or of levels.

        Example:
            >>> mq.ShotData.from_counts({"XX": {"00": 5}}).merge(mq.ShotData.from_counts({"ZZ": {"01": 7}})).n_shots
            12
        """
        parts = [self, *others]
        for other in others:
            if not isinstance(other, ShotData) or (other.n_sites, other.local_dim) != (self.n_sites, self.local_dim):
                raise InputError(f"cannot merge {self!r} with {other!r:.100}: they differ in kind or in size")
        counts = np.concatenate([part.counts for part in parts])
        if all(np.array_equal(other.povm.vectors, self.povm.vectors) for other in others):
            return ShotData(self.povm, np.concatenate([part.labels for part in parts]), counts)._made_from(*parts)
        # Settings are listed one after the other; outcomes that a setting lacks get the effect zero.
        n_outcomes = max(part.povm.n_outcomes for part in parts)
        offsets = np.cumsum([0, *(part.povm.n_settings for part in parts)])
        vectors = np.zeros((self.n_sites, offsets[-1], n_outcomes, self.local_dim**2))
        for part, start, stop in zip(parts, offsets, offsets[1:]):
            vectors[:, start:stop, : part.povm.n_outcomes] = part.povm.vectors
        labels = [(part.settings + start) * n_outcomes + part.outcomes for part, start in zip(parts, offsets)]
        merged = ShotData(POVM.from_vectors(vectors), np.concatenate(labels).astype(np.int64), counts)
        return merged._made_from(*parts)

    @property
    def has_spare_settings(self) -> bool:
        return _MANY_SETTINGS <= self.n_settings < 0.5 * float(self.povm.n_settings) ** min(self.n_sites, 20)

    def split(self, fraction: float, rng: np.random.Generator) -> tuple["ShotData", "ShotData"]:
        """Hold out some of the data at random: whole settings if `has_spare_settings`, and else single shots.

        Args:
            fraction: The share to hold out, between 0 and 1.
            rng: A NumPy generator.

        Returns:
            The rest, and the part that is held out.

        Example:
            >>> data = mq.ShotData.from_counts({"Z": {"0": 6000, "1": 4000}})
            >>> rest, held = data.split(0.2, np.random.default_rng(0))
            >>> rest.n_shots + held.n_shots, round(held.n_shots / 10_000, 1)
            (10000, 0.2)
        """
        fraction, rng = checks.number("fraction", fraction, 1e-9, 1 - 1e-9), checks.random_source(rng)
        if self.has_spare_settings:
            held = (rng.permutation(self.n_settings) < fraction * self.n_settings)[self.setting_groups[1]]
            return self.rows(~held), self.rows(held)
        kept_counts, held_counts = split_counts(self.counts, fraction, rng)
        return self._with(self.labels, kept_counts), self._with(self.labels, held_counts)

    def resample(self, rng: np.random.Generator) -> "ShotData":
        """Draw a bootstrap copy, with replacement: of whole settings if `has_spare_settings`, and else of shots.

        Args:
            rng: A NumPy generator.

        Returns:
            The same rows with new counts, less those that were not drawn.

        Example:
            >>> mq.ShotData.from_counts({"Z": {"0": 60, "1": 40}}).resample(np.random.default_rng(0)).n_shots
            100
        """
        rng = checks.random_source(rng)
        if self.has_spare_settings:
            copies = np.bincount(rng.integers(self.n_settings, size=self.n_settings), minlength=self.n_settings)
            return self._with(self.labels, self.counts * copies[self.setting_groups[1]])
        return self._with(self.labels, rng.multinomial(self.n_shots, self.counts / self.counts.sum()))

    @property
    def _contents(self) -> list[Array]:
        return [self.labels, self.counts, self.povm.vectors.round(9) + 0.0]

    @property
    def _amount(self) -> str:
        return super()._amount + f" in {self.n_settings:,} settings" * (self.n_settings > 1)

    @property
    def _layout(self) -> tuple[int, ...]:
        return self.povm.vectors.shape

    @property
    def _lacks_calibration(self) -> bool:
        return self.povm.is_ideal_pauli

    def _first_rows(self, count: int) -> dict[str, list[str]]:
        first, joiner = self.rows(slice(count)), " " * (self.povm.n_outcomes > 10)
        return ({} if self.povm.pauli_readout is None else {"basis": first.bases}) | {
            "outcome": [joiner.join(map(str, row)) for row in first.outcomes.tolist()],
            "count": [f"{seen:,.12g}" for seen in first.counts],
        }

    def _with(self, labels: Array, counts: Array, povm: POVM | None = None) -> "ShotData":
        return self.as_share(ShotData(povm or self.povm, labels, counts))

    def __repr__(self) -> str:
        return f"ShotData(n_sites={self.n_sites}, local_dim={self.local_dim}, n_shots={self.n_shots})"
