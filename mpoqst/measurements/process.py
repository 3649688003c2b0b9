"""Shots of a channel: a product state goes in, and a product measurement follows."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, dagger, frozen, label_dtype
from mpoqst._support.errors import InputError
from mpoqst._support.mpi import Communicator
from mpoqst.measurements.counts import require_shots_not_frequencies
from mpoqst.measurements.distributed import Distributed
from mpoqst.measurements.povm import PAULI_SETTINGS, POVM, TOLERANCE
from mpoqst.measurements.preparation import Calibration
from mpoqst.measurements.readout import Readout
from mpoqst.measurements.shots import ShotData
from mpoqst.operators.basis import local_coefficients, parse_letters, spell

INPUT_LETTERS = "+-rl01"
"""The +1 and the -1 state of X, of Y and of Z."""

QISKIT_INPUTS = "01+r"


def pauli_inputs() -> Array:
    """The coefficients of the states of `INPUT_LETTERS`, (1, 6, 4)."""
    return POVM.pauli().vectors.reshape(1, 6, 4)


class ProcessData(Distributed):
    """M rows, each an input and an outcome on every site, and the number of times that the outcome was seen.

    Make one with `from_pauli`, `from_counts` or `from_states`. Inside, a row is a shot on the Choi state: `joint` has a
    local setting for each input and basis that were used together, whose effects are d (effect (x) input^T).
    """

    def __init__(self, joint: ShotData) -> None:
        self.joint, self.counts, self._comm = joint, joint.counts, joint._comm
        self.n_sites, self.local_dim = joint.n_sites, math.isqrt(joint.local_dim)

    @classmethod
    def from_pauli(cls, inputs: Any, bases: Any, bits: Any, counts: Any = None) -> "ProcessData":
        """M inputs such as "0+r", M bases such as "XZY", (M, n) bits and optional (M,) counts. Site 0 is leftmost.

        The inputs 0, + and r are the +1 states of Z, X and Y, and 1, - and l are their -1 states.
        """
        prepared = parse_letters("inputs", inputs, INPUT_LETTERS)
        return cls.from_vectors(pauli_inputs(), prepared, ShotData.from_pauli(bases, bits), counts)

    @classmethod
    def from_counts(cls, counts: Mapping[str, Mapping[str, Mapping[str, float]]]) -> "ProcessData":
        """Pauli counts by input, basis and outcome, such as {"0+": {"XZ": {"01": 12}}}."""
        try:
            rows = [
                (prepared, basis, outcome, count)
                for prepared, by_basis in counts.items()
                for basis, seen in by_basis.items()
                for outcome, count in seen.items()
            ]
        except AttributeError:
            rows = []
        if not rows:
            raise InputError('counts must map inputs to bases to outcomes to numbers, as in {"0+": {"XZ": {"01": 12}}}')
        inputs, bases, outcomes, numbers = zip(*rows)
        return cls.from_pauli(inputs, bases, parse_letters("outcomes", outcomes, "01"), numbers)

    @classmethod
    def from_states(
        cls, states: Any, inputs: Any, povm: Any, settings: Any, outcomes: Any, counts: Any = None
    ) -> "ProcessData":
        """Any local inputs, and any product measurement.

        Args:
            states: The P density matrices that a site is prepared in, (P, d, d), or (n, P, d, d) for each site.
                (P, d) kets serve too.
            inputs: Which of them each row has on each site, (M, n).
            povm: A `POVM`, or its effects.
            settings: The POVM's local settings, (M, n), or None if it has only one.
            outcomes: (M, n).
            counts: (M,), by default ones.
        """
        povm, vectors = povm if isinstance(povm, POVM) else POVM(povm), _state_vectors(states)
        if vectors.shape[2] != povm.local_dim**2:
            raise InputError(
                f"the inputs have {math.isqrt(vectors.shape[2])} levels, but the POVM has {povm.local_dim}"
            )
        measured = (
            ShotData.from_povm(povm, outcomes) if settings is None else ShotData.from_settings(povm, settings, outcomes)
        )
        return cls.from_vectors(vectors, checks.index_array("inputs", inputs, vectors.shape[1], 2), measured, counts)

    @classmethod
    def from_vectors(cls, states: Array, inputs: Array, measured: ShotData, counts: Any = None) -> "ProcessData":
        """From (n, P, d^2) coefficients of valid states, where n may be 1, and (M, n) valid choices among them."""
        povm, d = measured.povm, measured.local_dim
        if inputs.shape != measured.labels.shape or len(states) not in (1, measured.n_sites):
            raise InputError(
                f"the inputs have shape {inputs.shape}, with states for {len(states)} sites, "
                f"but the outcomes have shape {measured.labels.shape}"
            )
        checks.integer("the local dimension of a channel", d, 2, 4)
        codes = inputs.astype(label_dtype(states.shape[1] * povm.n_settings + 1))
        codes *= povm.n_settings
        codes += measured.settings.astype(codes.dtype, copy=False)
        used, settings = _renumbered(codes)
        joint = _joint_povm(povm.vectors[:, used % povm.n_settings], states[:, used // povm.n_settings])
        data = cls(ShotData.from_settings(joint, settings, measured.outcomes, counts))
        if (data.counts % 1).any():
            require_shots_not_frequencies(data.counts, data.n_settings)
        return data

    @property
    def n_shots(self) -> int:
        return self.joint.n_shots

    @property
    def n_settings(self) -> int:
        """The number of distinct pairs of an input and a measurement of the whole system."""
        return self.joint.n_settings

    @property
    def outcomes(self) -> Array:
        """Each row's outcomes, (M, n)."""
        return self.joint.outcomes

    @property
    def inputs(self) -> list[str]:
        """Each row's input, over 0 1 + - r l."""
        return spell(self._letters(self.input_vectors, pauli_inputs()[0], "inputs are not Pauli states"), INPUT_LETTERS)

    @property
    def bases(self) -> list[str]:
        """Each row's Pauli basis."""
        effects, ideal = (
            vectors.reshape(*vectors.shape[:2], -1) for vectors in (self.povm.vectors, POVM.pauli().vectors)
        )
        return spell(self._letters(effects, ideal[0], "measurements are not ideal Pauli bases"), PAULI_SETTINGS)

    @functools.cached_property
    def input_vectors(self) -> Array:
        """The coefficients of the input of each local setting of `joint`, (n, S, d^2), where n may be 1."""
        return frozen(self._legs[:, :, :, 0].sum(axis=2) / self.local_dim**1.5)

    @functools.cached_property
    def povm(self) -> POVM:
        """The measurement of each local setting of `joint`."""
        return POVM.from_vectors(self._legs[..., 0] / math.sqrt(self.local_dim))

    def select(self, sites: Iterable[int]) -> "ProcessData":
        """Some sites, in the order given. Their data shows their channel, averaged over the others' inputs."""
        return ProcessData(self.joint.select(sites))

    def merge(self, *others: "ProcessData") -> "ProcessData":
        """These shots and others of the same system, whatever their inputs and settings."""
        for other in others:
            if (
                not isinstance(other, ProcessData)
                or other.joint.local_dim != self.joint.local_dim
                or other.n_sites != self.n_sites
            ):
                raise InputError(f"cannot merge {self!r} with {other!r:.100}: they differ in kind or in size")
        joint = self.joint.merge(*(other.joint for other in others))
        vectors = joint.povm.vectors[:1] if (joint.povm.vectors == joint.povm.vectors[0]).all() else joint.povm.vectors
        # Local settings that the parts have in common are listed once.
        keys = vectors.swapaxes(0, 1).reshape(vectors.shape[1], -1).round(12) + 0.0
        _, first, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        povm, settings = POVM.from_vectors(vectors[:, first]), places.ravel()[joint.settings]
        return ProcessData(ShotData(povm, settings * povm.n_outcomes + joint.outcomes, joint.counts))

    def with_readout(self, readout: Any) -> "ProcessData":
        """The same counts, with the errors of a `Readout` folded into their measurement."""
        return ProcessData(self.joint.with_readout(readout))

    def with_calibration(self, calibration: "ProcessData", readout: Readout | None = None) -> "ProcessData":
        """The same counts, with the errors of the inputs and of the readout folded in.

        `calibration` has the same inputs, measured with no gate between. It cannot tell a wrong input from a wrong
        readout of it, and blames the readout unless that is given. Errors are taken to be independent between sites.
        """
        if (
            not isinstance(calibration, ProcessData)
            or calibration.joint.alphabets.shape[::2] != self.joint.alphabets.shape[::2]
        ):
            raise InputError(
                f"the calibration must be ProcessData of the same system as {self!r}, got {calibration!r:.80}"
            )
        if self.povm.bras is None or calibration.povm.bras is None:
            raise InputError("readout errors are already folded into this data; give them to with_calibration instead")
        effects = calibration.povm.for_sites(self.n_sites)
        counts = calibration.joint.label_counts.reshape(effects.shape[:3])
        seen = Calibration(calibration._inputs_of_sites, effects, counts)
        povm = self.with_readout(readout := seen.readout() if readout is None else readout).povm
        inputs = seen.prepared(self._inputs_of_sites, readout)
        joint = ShotData(_joint_povm(povm.vectors, inputs), self.joint.labels, self.counts)
        return ProcessData(self.as_share(joint))

    def rows(self, which: Array | slice) -> "ProcessData":
        """Some of the rows."""
        return ProcessData(self.joint.rows(which))

    def compressed(self) -> "ProcessData":
        """The same shots with equal rows added up, where that pays."""
        return ProcessData(self.joint.compressed())

    def share(self, rank: int, size: int) -> "ProcessData":
        """One of `size` disjoint parts, for one MPI rank."""
        return ProcessData(self.joint.share(rank, size))

    def resample(self, rng: np.random.Generator) -> "ProcessData":
        """A bootstrap copy: settings drawn with replacement, or shots where settings are few."""
        return ProcessData(self.joint.resample(rng))

    def over(self, comm: Communicator) -> "ProcessData":
        return ProcessData(self.joint.over(comm))

    @property
    def _inputs_of_sites(self) -> Array:
        return np.broadcast_to(self.input_vectors, (self.n_sites, *self.input_vectors.shape[1:]))

    @property
    def _legs(self) -> Array:
        """The joint effects as (n, S, K, out, in)."""
        vectors = self.joint.povm.vectors
        return vectors.reshape(*vectors.shape[:3], self.local_dim**2, -1)

    def _letters(self, vectors: Array, named: Array, fault: str) -> Array:
        """For each row and site, which of the (L, k) named vectors its local setting has among (n, S, k)."""
        if vectors.shape[2] == named.shape[1]:
            distances = np.abs(vectors[:, :, None] - named).max(axis=3)
            if distances.min(axis=2).max() < 1e-9:
                table = np.broadcast_to(distances.argmin(axis=2).astype(np.uint8), (self.n_sites, vectors.shape[1]))
                return table[np.arange(self.n_sites), self.joint.settings]
        raise InputError(f"these {fault}, so they have no letters")

    def __repr__(self) -> str:
        return f"ProcessData(n_sites={self.n_sites}, local_dim={self.local_dim}, n_shots={self.n_shots})"


def _joint_povm(effects: Array, inputs: Array) -> POVM:
    """From the (n, S, K, d^2) effects and the (n, S, d^2) input of each local setting."""
    vectors = math.isqrt(inputs.shape[2]) * effects[..., None] * inputs[:, :, None, None]
    return POVM.from_vectors(vectors.reshape(*vectors.shape[:3], -1))


def _renumbered(codes: Array) -> tuple[Array, Array]:
    """The values that occur among (M, n) codes, and the codes as places among those."""
    used = np.unique(codes).astype(np.int64)
    return used, np.searchsorted(used.astype(codes.dtype), codes).astype(label_dtype(len(used)))


def _state_vectors(states: Any) -> Array:
    """Validated (n, P, d^2) coefficients."""
    array = checks.numeric_array("states", states, (2, 3, 4)).astype(complex)
    if array.ndim == 2:
        array = array[:, :, None] * array[:, None].conj()
    if array.shape[-1] != array.shape[-2] or array.shape[-1] < 2:
        raise InputError(f"states must be (P, d) kets, or (P, d, d) or (n, P, d, d) matrices; got shape {array.shape}")
    faults = {
        "is not Hermitian": np.abs(array - dagger(array)).max(),
        "does not have unit trace": np.abs(np.trace(array, axis1=-2, axis2=-1) - 1).max(),
        "is not positive": -np.linalg.eigvalsh(array).min(),
    }
    for fault, size in faults.items():
        if size > TOLERANCE:
            raise InputError(f"one of the input states {fault}, by {size:.3g}")
    return local_coefficients(array.reshape(-1, *array.shape[-3:]))
