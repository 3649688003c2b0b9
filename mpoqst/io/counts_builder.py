"""Collecting Pauli counts row by row, for every format that spells them as text."""

import array

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst._support.errors import InputError
from mpoqst.io.keys import SPREADSHEET_DIGITS, is_bits, outcome_bits
from mpoqst.io.options import Options, hint
from mpoqst.io.partition import BLOCK_ROWS, Partition
from mpoqst.measurements import POVM, ShotData
from mpoqst.measurements.counts import MAX_COUNT
from mpoqst.operators.basis import site_count

_SETTINGS = bytes.maketrans(b"XYZ", b"\0\1\2")
_BITS = bytes.maketrans(b"01", b"\0\1")
_PADDING_ADVICE = (
    f"If leading zeros were lost, give {hint('outcomes', 'bits')}; "
    f"if outcomes are decimal numbers, {hint('outcomes', 'integers')}"
)


class CountsBuilder:
    """Rows of basis, outcome and count, at two bytes a qubit. `add` raises on a bad row, and the caller says where."""

    def __init__(self, options: Options, *, may_lose_zeros: bool, may_partition: bool = False) -> None:
        if options.outcomes not in (None, "bits", "integers"):
            raise InputError(f"outcomes={options.outcomes!r} applies only to RandomMeas files")
        self._options, self._may_lose_zeros = options, may_lose_zeros
        self._is_plain = options.outcomes != "integers" and options.register is None
        self._settings, self._bits, self._counts = bytearray(), bytearray(), array.array("d")
        self._width = self._n_kept = 0
        # Frequencies are scaled by the total of their setting, which needs all its rows.
        self._partition = Partition(*options.share) if may_partition and options.share and not options.shots else None
        self.is_share = False
        self._first_short = self._first_fraction = ""
        self._has_leading_zero = self._has_late_one = self._has_long = False

    def add(self, where: object, basis: str, outcome: str, count: float, *, is_number: bool = False) -> None:
        """`is_number` says that the outcome was stored as a number, which certainly dropped its leading zeros."""
        letters = basis.encode(errors="replace")
        if letters.translate(None, b"XYZ") or len(letters) != self._width or not letters:
            if basis.split() == list("".join(basis.split())) and len(outcome.split()) == len(basis.split()):
                outcome = "".join(outcome.split())  # both are spaced letter by letter, so these are no registers
            letters = self._checked_basis(basis)
        bits = outcome.encode(errors="replace")
        if bits.translate(None, b"01") or len(bits) != self._width or not self._is_plain:
            bits = self._checked_outcome(where, outcome, is_number)
        elif bits[0] == 48 and self._width > 1:
            self._has_leading_zero = True
        if self._width > SPREADSHEET_DIGITS and not self._has_late_one:
            digits = bits.lstrip(b"0")
            self._has_long |= len(digits) > SPREADSHEET_DIGITS
            self._has_late_one = b"1" in digits[SPREADSHEET_DIGITS:]
        if not 0 <= count <= MAX_COUNT:
            raise InputError(f"the count {count:g} is {'negative' if count < 0 else 'too large'}")
        if not self._first_fraction and abs(count - round(count)) > 1e-9:
            self._first_fraction = f"{where}: the count {count:g}"
        self._settings += letters.translate(_SETTINGS)
        self._bits += bits.translate(_BITS)
        self._counts.append(count)
        if self._partition and len(self._counts) == self._n_kept + BLOCK_ROWS:
            self._keep_share(self._partition)

    def data(self, *, are_frequencies: bool = False) -> ShotData:
        """The rows as data, with the sites in the order that the bases were written."""
        if self._partition and self.is_share:
            self._keep_share(self._partition)
        if not self._counts:
            raise InputError("the data is empty: it has no rows")
        self._require_sound_padding()
        settings, bits = (np.frombuffer(raw, np.uint8).reshape(-1, self._width) for raw in (self._settings, self._bits))
        counts = np.array(self._counts)
        if are_frequencies or self._first_fraction or self._options.shots is not None:
            counts = self._scaled(settings, counts)
        bits = bits[:, ::-1] if self._options.bit_order == "qiskit" else bits
        return ShotData.from_settings(POVM.pauli(), settings, bits, counts)

    def _keep_share(self, partition: Partition) -> None:
        """Drop the latest rows that are not this rank's."""
        start = self._n_kept * self._width
        latest = self._settings[start:], self._bits[start:]
        settings, bits = (np.frombuffer(raw, np.uint8).reshape(-1, self._width) for raw in latest)
        kept = partition.keeps(settings)
        self._settings[start:], self._bits[start:] = settings[kept].tobytes(), bits[kept].tobytes()
        self._counts[self._n_kept :] = array.array("d", np.array(self._counts[self._n_kept :])[kept])
        self._n_kept, self.is_share = len(self._counts), True

    def _checked_basis(self, basis: str) -> bytes:
        letters = "".join(basis.split()).upper()
        if not letters:
            raise InputError("the basis is missing")
        if unknown := letters.strip("XYZ")[:1]:
            raise InputError(f"the basis {basis[:40]!r} has the unknown letter {unknown!r}; use X, Y and Z")
        self._width = self._width or site_count(len(letters))
        if len(letters) != self._width:
            raise InputError(
                f"the basis {basis[:40]!r} has {len(letters)} letters, but earlier ones have {self._width}"
            )
        return letters.encode()

    def _checked_outcome(self, where: object, outcome: str, is_number: bool) -> bytes:
        bits = outcome_bits(outcome, self._width, self._options)
        if len(bits) < self._width and self._options.outcomes != "bits" and not is_number:
            short = f"the outcome {outcome[:40]!r} has {len(bits)} bits, but the basis has {self._width} letters"
            if not self._may_lose_zeros or (bits[0] == "0" and len(bits) > 1 and is_bits(outcome)):
                raise InputError(f"{short}. {_PADDING_ADVICE}")
            self._first_short = self._first_short or f"{where}: {short}"
        return bits.zfill(self._width).encode()

    def _require_sound_padding(self) -> None:
        """Zeros are restored only if the file looks as if a spreadsheet took them from every row, and nothing else."""
        if not self._first_short:
            return
        if self._has_leading_zero:
            raise InputError(f"{self._first_short}, while other rows keep their leading zeros. {_PADDING_ADVICE}")
        if self._has_long and not self._has_late_one:
            raise InputError(
                f"the outcomes have lost their leading zeros and have only zeros after digit {SPREADSHEET_DIGITS}: a "
                "spreadsheet has rounded them. Export the data again with the outcome column formatted as text"
            )

    def _scaled(self, settings: Array, counts: Array) -> Array:
        shots = self._options.shots
        if shots is None:
            fraction = self._first_fraction
            cause = f"{fraction} is not a whole number" if fraction else "the table holds frequencies"
            raise InputError(f"{cause}; for frequencies, give the number of shots of each setting with {hint('shots')}")
        first, group = distinct_rows(settings)
        totals = np.bincount(group, counts)
        if not self._first_fraction and (totals[totals > 0] == shots).all():
            return counts
        if (wrong := (np.abs(totals - 1) > 0.02) & (totals > 0)).any():
            basis = "".join("XYZ"[setting] for setting in settings[first[wrong.argmax()]])
            total = totals[wrong.argmax()]
            raise InputError(f"shots is for frequencies, but those of the basis {basis} sum to {total:g}, not 1")
        return counts * shots
