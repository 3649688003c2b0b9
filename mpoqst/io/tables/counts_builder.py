"""Collecting Pauli counts row by row, for every format that spells them as text."""

import array
import math
import re

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, distinct_rows
from mpoqst._support.errors import InputError
from mpoqst.io.left_out import Warnings
from mpoqst.io.notation import labels
from mpoqst.io.notation.keys import SPREADSHEET_DIGITS, is_bits, outcome_bits, registers_of
from mpoqst.io.options import Options, hint
from mpoqst.io.tables.partition import BLOCK_ROWS, Partition
from mpoqst.measurements import POVM, ShotData
from mpoqst.measurements.counts import MAX_COUNT
from mpoqst.measurements.loss import OUTCOMES, post_selected
from mpoqst.operators.basis import site_count

_SETTINGS = bytes.maketrans(b"XYZ", b"\0\1\2")
_BITS = bytes.maketrans(OUTCOMES.encode(), b"\0\1\2\3")
# Subtracting a background or a readout error leaves negative counts, but only up to this share of a setting's shots.
_MOST_NEGATIVE = 0.1
_OTHER_REGISTERS = (
    "a further register of the outcomes varies from shot to shot, and was left out. If it flips outcomes or marks "
    f"shots to discard, apply it first. If it does not matter, name the register of the qubits with {hint('register')}."
)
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
        self._is_plain = options.outcomes != "integers" and options.register is None and options.clbits is None
        self._settings, self._bits, self._counts = bytearray(), bytearray(), array.array("d")
        self._width = self._n_kept = 0
        # Frequencies are scaled by the total of their setting, which needs all its rows.
        self._partition = Partition(*options.share) if may_partition and options.share and not options.shots else None
        self.is_share = self.is_scaled = False
        self.notes: list[str] = []
        self.warnings: Warnings = ()
        self._other_registers: list[str] | None = None
        self._shots, self._prepared = array.array("d"), array.array("i")
        self._first_short = self._first_fraction = self._first_negative = ""
        self._register_sizes: list[int] = []
        self._live_registers: set[int] = set()
        self._qubits: list[int] = []
        self._has_leading_zero = self._has_late_one = self._has_long = False

    def add(
        self,
        where: object,
        basis: str,
        outcome: str,
        count: float,
        *,
        is_number: bool = False,
        shots: float | None = None,
        prepared: int | None = None,
    ) -> None:
        """`is_number` says that the outcome was stored as a number, which certainly dropped its leading zeros.

        `shots`, for all rows or none, is the number that a frequency is to be multiplied by. `prepared`, likewise,
        numbers the input of a channel, which makes a setting of its own.
        """
        letters = basis.encode(errors="replace")
        if letters.translate(None, b"XYZ") or len(letters) != self._width or not letters:
            if basis.split() == list("".join(basis.split())) and len(outcome.split()) == len(basis.split()):
                outcome = "".join(outcome.split())  # both are spaced letter by letter, so these are no registers
            elif "," in basis and outcome.count(",") == basis.count(","):
                outcome = f"({outcome.strip('()[]')})"
            letters = self._checked_basis(basis)
        bits = outcome.encode(errors="replace")
        if bits.translate(None, b"01") or len(bits) != self._width or not self._is_plain:
            is_lossy = self._options.outcomes != "integers" and labels.has_loss(outcome)
            bits = self._with_loss(outcome) if is_lossy else self._checked_outcome(where, outcome, is_number)
        elif bits[0] == 48 and self._width > 1:
            self._has_leading_zero = True
        if self._width > SPREADSHEET_DIGITS and not self._has_late_one:
            digits = bits.lstrip(b"0")
            self._has_long |= len(digits) > SPREADSHEET_DIGITS
            self._has_late_one = b"1" in digits[SPREADSHEET_DIGITS:]
        if not abs(count) <= MAX_COUNT:
            raise InputError(f"the count {count:g} is too large")
        if count < 0 and not self._first_negative:
            self._first_negative = f"{where}: the count {count:g} is negative"
        if shots is not None:
            self._shots.append(shots)
        if prepared is not None:
            self._prepared.append(prepared)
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
        whole = np.column_stack([settings, self._prepared]) if self._prepared else settings
        if are_frequencies or self._first_fraction or self._options.shots is not None or self._shots:
            counts = self._scaled(whole, bits, counts, are_frequencies)
        if self._first_negative:
            counts = self._clipped(whole, counts)
        if self._register_sizes:
            which = f"register {min(self._live_registers)}" if self._live_registers else "a register of zeros"
            self.notes.append(f"{which} holds the qubits, and the other registers are left out")
        bits = bits[:, ::-1] if self._options.bit_order == "qiskit" else bits
        bits, kept, loss = post_selected(settings, bits, counts, self._wanted_sites() if bits.max() > 1 else None)
        self._is_discarded = kept < counts
        data = ShotData.from_settings(POVM.pauli(), settings, bits, kept)
        data._loss = loss
        return data

    def _wanted_sites(self) -> list[int] | None:
        """The loss of any other costs no shot."""
        if (sites := self._options.plan.sites) is None:
            return None
        is_reversed = self._options.bit_order == "right"
        return [self._width - 1 - site if is_reversed else site for site in checks.site_list(sites, self._width)]

    @property
    def is_seen(self) -> Array:
        """Which of the rows that were added are rows of the data, (M,). The others have no counts, or lost a qubit."""
        return (np.array(self._counts) > 0) & ~self._is_discarded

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
        letters = labels.letters_of(basis)
        if factors := labels.sparse_factors(basis):
            self._qubits = self._qubits or sorted(factors)
            if list(factors) != self._qubits:
                raise InputError(f"the basis {basis[:40]!r} must name the qubits {self._qubits!r:.60}, in this order")
            letters = "".join(factors.values())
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
        outcome = labels.bits_of(outcome)
        if " " in outcome and self._is_plain and len("".join(outcome.split())) > self._width:
            outcome = self._measured_register(outcome)
        bits = outcome_bits(outcome, self._width, self._options)
        if len(bits) < self._width and self._options.outcomes != "bits" and not is_number:
            short = f"the outcome {outcome[:40]!r} has {len(bits)} bits, but the basis has {self._width} letters"
            if not self._may_lose_zeros or (bits[0] == "0" and len(bits) > 1 and is_bits(outcome)):
                raise InputError(f"{short}. {_PADDING_ADVICE}")
            self._first_short = self._first_short or f"{where}: {short}"
        return bits.zfill(self._width).encode()

    def _with_loss(self, outcome: str) -> bytes:
        """A lost qubit stands where the bits differ if each mark is read as 0 and as 1, whatever the spelling."""
        if len(outcome) < self._width and self._options.outcomes != "bits":
            advice = f". L and 2 stand for a lost qubit. {_PADDING_ADVICE}"
            raise InputError(f"the outcome {outcome[:40]!r} is too short for {self._width} qubits{advice}")
        try:
            low, high = (self._checked_outcome("", re.sub("[2Ll]", bit, outcome), False) for bit in "01")
        except InputError as error:
            raise InputError(f"with the lost qubits of {outcome[:40]!r} as 0, {error}") from None
        mark = ord("2" if "2" in outcome else "L")
        return bytes(first if first == second else mark for first, second in zip(low, high))

    def _measured_register(self, outcome: str) -> str:
        """The only register that is as wide as the basis, not counting those that are zero in every row."""
        registers = registers_of(outcome, self._options)
        sizes = [len(register) for register in registers]
        self._register_sizes = self._register_sizes or sizes
        live = [place for place, bits in enumerate(registers) if len(bits) == self._width and bits.strip("0")]
        self._live_registers.update(live)
        if self._width not in sizes or sizes != self._register_sizes or len(self._live_registers) > 1:
            return outcome
        others = [bits for bits in registers if len(bits) != self._width]
        if self._other_registers not in (None, others):
            self.warnings = (("left_out", _OTHER_REGISTERS),)
        self._other_registers = others
        return registers[live[0] if live else sizes.index(self._width)]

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

    def _scaled(self, settings: Array, bits: Array, counts: Array, are_frequencies: bool) -> Array:
        """Counts, from what may be frequencies, percentages or averaged counts."""
        shots = np.array(self._shots) if self._shots else self._options.shots
        first, group = distinct_rows(settings)
        totals = np.bincount(group, counts)
        # A setting that was measured k times has frequencies that sum to k.
        is_repeated = len(distinct_rows(np.hstack([settings, bits]))[0]) < len(counts)

        def misses(unit: int) -> Array:
            repeats = np.rint(totals / unit).clip(min=1) if is_repeated else 1
            return (np.abs(totals / (unit * repeats) - 1) > 0.02) & (totals != 0)

        is_small = counts.max() <= 1 + _MOST_NEGATIVE
        is_fraction = is_small and (are_frequencies or bool(self._first_fraction))
        is_percent = not is_small and (are_frequencies or bool(self._first_fraction)) and not misses(100).any()
        if shots is None:
            if is_fraction or (is_percent and are_frequencies and self._first_fraction):
                fraction = self._first_fraction
                cause = f"{fraction} is not a whole number" if fraction else "the table holds frequencies"
                raise InputError(
                    f"{cause}; for frequencies, give the number of shots of each setting with {hint('shots')}"
                )
            if len(counts) > 3 and not self.is_share and np.count_nonzero(np.abs(counts - counts.round()) > 1e-9) == 1:
                raise InputError(f"{self._first_fraction} is not a whole number, though all the others are")
        elif not self._first_fraction and not is_fraction and (totals[group] == shots)[counts > 0].all():
            return counts
        elif is_fraction or is_percent or not (self._shots or self._first_fraction):
            if (wrong := misses(100 if is_percent else 1)).any():
                basis = "".join("XYZ"[setting] for setting in settings[first[wrong.argmax()], : self._width])
                total = totals[wrong.argmax()]
                raise InputError(f"shots is for frequencies, but those of the basis {basis} sum to {total:g}, not 1")
            if not (np.asarray(shots) >= 1).all() or np.max(shots) > MAX_COUNT:
                raise InputError(
                    "the table holds frequencies, and some of its numbers of shots are missing or impossible; "
                    f"if they look like 1,000 or 1.000, name the decimal mark with {hint('decimal', '.', ',')}"
                )
            self.is_scaled = True
            self.notes.append(f"the {'percentages' if is_percent else 'frequencies'} are multiplied by the shots")
            return counts * shots / (100 if is_percent else 1)
        elif not self._shots:
            self.notes.append(f"the counts of each setting are scaled to {shots:,} shots")
            return counts * shots / np.where(totals > 0, totals, math.inf)[group] if (totals >= 0).all() else counts
        if self._first_fraction:
            self.notes.append(
                "the counts are not whole numbers, and are taken to be as noisy as whole ones; if they are averages or "
                f"rates, give the shots behind each setting with {hint('shots')}"
            )
        return counts

    def _clipped(self, settings: Array, counts: Array) -> Array:
        group = distinct_rows(settings)[1]
        below, above = np.bincount(group, (-counts).clip(min=0)), np.bincount(group, counts.clip(min=0))
        if not self._first_fraction or (below > _MOST_NEGATIVE * above).any():
            raise InputError(f"{self._first_negative}; give the counts as they were before anything was subtracted")
        self.notes.append(f"{np.count_nonzero(counts < 0):,} slightly negative counts are taken as zero")
        return counts.clip(min=0)
