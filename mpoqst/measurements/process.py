"""Shots of a channel: a product state goes in, and a product measurement follows."""

import contextlib
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, dagger, distinct_vectors, frozen, label_dtype
from mpoqst._support.errors import InputError
from mpoqst._support.mpi import Communicator
from mpoqst.measurements.povm import PAULI_SETTINGS, POVM, TOLERANCE
from mpoqst.measurements.preparation import Calibration
from mpoqst.measurements.readout import Readout
from mpoqst.measurements.shot_table import ShotTable
from mpoqst.measurements.shots import ShotData
from mpoqst.operators.basis import local_coefficients, parse_letters, spell

INPUT_LETTERS = "+-rl01"
"""The +1 and the -1 state of X, of Y and of Z."""

QISKIT_INPUTS = "01+r"


def pauli_inputs() -> Array:
    """The coefficients of the states of `INPUT_LETTERS`, (1, 6, 4)."""
    return POVM.pauli().vectors.reshape(1, 6, 4)


def _kept_by_joint(name: str) -> Any:
    """An attribute that lives in `joint`, so that all data made from that has it too."""
    return property(lambda data: getattr(data.joint, name), lambda data, value: setattr(data.joint, name, value))


class ProcessData(ShotTable):
    """Shots of a channel: M rows, each an input and an outcome on all n sites, and how often it was seen.

    For a product input sigma and an outcome with the product effect E, a channel C gives the probability

        p = tr(E C(sigma)).

    Make one with `from_counts`, `from_pauli`, `from_states` or `mq.read`.

    Args:
        joint: The same rows as shots on the Choi state. It has a local setting for each input and basis that were
            used together, with the effects d (E x sigma^T).

    Attributes:
        counts: (M,) counts.
        n_sites: The number n of sites.
        local_dim: The number d of levels of each, at most 4.

    Example:
        >>> data = mq.ProcessData.from_counts({"0+": {"XZ": {"01": 12, "11": 8}}, "r1": {"YY": {"10": 20}}})
        >>> data
        ProcessData(n_sites=2, local_dim=2, n_shots=40)
        >>> data.inputs, data.bases
        (['0+', '0+', 'r1'], ['XZ', 'XZ', 'YY'])
    """

    _is_channel = True
    _comm, _warnings, _taken = map(_kept_by_joint, ("_comm", "_warnings", "_taken"))

    def __init__(self, joint: ShotData) -> None:
        self.joint, self.labels, self.counts = joint, joint.labels, joint.counts
        self.n_sites, self.local_dim = joint.n_sites, math.isqrt(joint.local_dim)

    @classmethod
    def from_pauli(cls, inputs: Any, bases: Any, bits: Any, counts: Any = None) -> "ProcessData":
        """Shots of qubits with Pauli states as inputs, measured in Pauli bases. Site 0 is leftmost.

        Args:
            inputs: M strings such as "0+r". The letters 0, + and r are the +1 states of Z, X and Y, and 1, - and l
                are their -1 states.
            bases: M strings such as "XZY".
            bits: (M, n) outcomes, with 0 for the eigenvalue +1.
            counts: (M,) counts, by default 1 each.

        Returns:
            The data.

        Example:
            >>> mq.ProcessData.from_pauli(["0+", "r1"], ["XZ", "YY"], [[0, 1], [1, 0]], counts=[12, 3])
            ProcessData(n_sites=2, local_dim=2, n_shots=15)
        """
        prepared = parse_letters("inputs", inputs, INPUT_LETTERS)
        return cls.from_vectors(pauli_inputs(), prepared, ShotData.from_pauli(bases, bits), counts)

    @classmethod
    def from_counts(cls, counts: Mapping[str, Mapping[str, Mapping[str, float]]]) -> "ProcessData":
        """Pauli counts of qubits, with the letters of `from_pauli`.

        Args:
            counts: For each input and each basis, how often each bit string was seen.

        Returns:
            The data.

        Example:
            >>> mq.ProcessData.from_counts({"0": {"Z": {"1": 99, "0": 1}}, "+": {"X": {"0": 100}}}).n_settings
            2
        """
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
        """Shots with any local inputs, and any product measurement.

        Args:
            states: The P density matrices that a site is prepared in, (P, d, d), or (n, P, d, d) for each site.
                (P, d) kets serve too.
            inputs: Which of them each row has on each site, (M, n).
            povm: A `POVM`, or its effects.
            settings: The POVM's local settings, (M, n), or None if it has only one.
            outcomes: (M, n) outcomes.
            counts: (M,) counts, by default 1 each.

        Returns:
            The data.

        Raises:
            InputError: If an input is not a state of unit trace, or differs from the POVM in dimension.

        Example:
            >>> kets = [[1, 0], [0.6, 0.8j]]
            >>> mq.ProcessData.from_states(kets, [[0], [1]], mq.POVM.sic(), None, [[0], [3]], counts=[7, 5])
            ProcessData(n_sites=1, local_dim=2, n_shots=12)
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
        """Add inputs to shots. The inputs must be known to be valid; `from_states` checks them.

        Args:
            states: (n, P, d^2) coefficients tr(G sigma) / sqrt(d) of the P inputs of each site, where n may be 1.
            inputs: Which of them each row has on each site, (M, n).
            measured: The M rows of settings and outcomes. Their counts are not used.
            counts: (M,) counts, by default 1 each.

        Returns:
            The data.

        Example:
            >>> plus = np.array([[[1, 1, 0, 0]]]) / np.sqrt(2)
            >>> mq.ProcessData.from_vectors(plus, np.array([[0]]), mq.ShotData.from_pauli(["Z"], [[1]])).inputs
            ['+']
        """
        povm, d = measured.povm, measured.local_dim
        if measured._loss:
            raise InputError("some qubits were lost or had leaked, which a channel cannot hold; leave those shots out")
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
        return cls(ShotData.from_settings(joint, settings, measured.outcomes, counts))

    @property
    def setting_groups(self) -> tuple[Array, Array]:
        """The distinct pairs of an input and a measurement, as (G, n) settings of `joint`, and each row's, (M,)."""
        return self.joint.setting_groups

    @property
    def outcomes(self) -> Array:
        """Each row's outcomes, (M, n)."""
        return self.joint.outcomes

    @property
    def inputs(self) -> list[str]:
        """Each row's input, as M strings over 0 1 + - r l. Other inputs raise `InputError`."""
        return spell(self._letters(self.input_vectors, pauli_inputs()[0], "inputs are not Pauli states"), INPUT_LETTERS)

    @property
    def bases(self) -> list[str]:
        """Each row's Pauli basis, as M strings. Other measurements, or ones with readout errors, raise `InputError`."""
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
        """Keep some of the sites. Their data shows their channel, averaged over the inputs of the others.

        Args:
            sites: Distinct sites, in the order that the result should have them.

        Returns:
            The same rows on those sites.

        Example:
            >>> mq.ProcessData.from_counts({"0+r": {"XYZ": {"011": 5}}}).select([2, 0]).inputs
            ['r0']
        """
        return ProcessData(self.joint.select(sites))

    def merge(self, *others: "ProcessData") -> "ProcessData":
        """Join these shots and others of the same system, whatever their inputs and settings.

        Args:
            *others: More `ProcessData`.

        Returns:
            All the rows, in the order given.

        Raises:
            InputError: If they differ in the number of sites or of levels.

        Example:
            >>> first = mq.ProcessData.from_counts({"0": {"Z": {"0": 5}}})
            >>> first.merge(mq.ProcessData.from_counts({"+": {"X": {"1": 7}}})).inputs
            ['0', '+']
        """
        joint = self.joint.merge(*(part.joint for part in self._parts(others, ProcessData)[1:]))
        vectors = joint.povm.vectors[:1] if (joint.povm.vectors == joint.povm.vectors[0]).all() else joint.povm.vectors
        # Local settings that the parts have in common are listed once.
        first, places = distinct_vectors(vectors.swapaxes(0, 1))
        labels = places[joint.settings] * joint.povm.n_outcomes + joint.outcomes
        return ProcessData(joint._with(labels, joint.counts, joint._taken, POVM.from_vectors(vectors[:, first])))

    def with_readout(self, readout: Any) -> "ProcessData":
        """Fold readout errors into the measurement, so that a fit does not blame the channel for them.

        Args:
            readout: A `Readout`.

        Returns:
            The same counts, with the effects that were really measured.

        Example:
            >>> data = mq.ProcessData.from_counts({"0": {"Z": {"0": 95, "1": 5}}})
            >>> data.with_readout(mq.Readout.from_error_rates(0.05)).povm.effects[0, 0, 0].real.diagonal().round(6)
            array([0.95, 0.05])
        """
        return ProcessData(self.joint.with_readout(readout))

    def with_calibration(self, calibration: "ProcessData", readout: Readout | None = None) -> "ProcessData":
        """Fold in the errors of the inputs and of the readout, which are taken to be independent between sites.

        Args:
            calibration: Shots of the same inputs, measured with no gate between.
            readout: The readout errors, if they are known. A calibration cannot tell a wrong input from a wrong
                readout of it, and otherwise blames the readout.

        Returns:
            The same counts, with the inputs that were really made and the effects that were really measured.

        Raises:
            InputError: If readout errors are already folded into either data, or if `readout` is not given and no
                input of the calibration should give some outcome with certainty.

        Example:
            >>> idle = mq.ProcessData.from_counts({"0": {"Z": {"0": 98, "1": 2}}, "1": {"Z": {"0": 6, "1": 94}}})
            >>> gate = mq.ProcessData.from_counts({"0": {"Z": {"0": 7, "1": 93}}})
            >>> gate.with_calibration(idle).povm.effects[0, 0, 0].real.diagonal().round(6)
            array([0.98, 0.06])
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
        joint = self.joint._with(self.labels, self.counts, self._taken, _joint_povm(povm.vectors, inputs))
        return ProcessData(joint._made_from(self, calibration))

    def _with(self, labels: Array, counts: Array, taken: Array | None) -> "ProcessData":
        return ProcessData(self.joint._with(labels, counts, taken))

    def over(self, comm: Communicator) -> "ProcessData":
        return ProcessData(self.joint.over(comm))

    @property
    def has_spare_settings(self) -> bool:
        return self.joint.has_spare_settings

    @property
    def _contents(self) -> list[Array]:
        return self.joint._contents

    @property
    def _lacks_calibration(self) -> bool:
        return self.povm.bras is not None

    def _first_rows(self, count: int) -> dict[str, list[str]]:
        first, letters = self.rows(slice(count)), {}
        with contextlib.suppress(InputError):  # other settings have no letters
            letters["input"] = first.inputs
            letters["basis"] = first.bases
        return letters | self.joint._first_rows(count)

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
