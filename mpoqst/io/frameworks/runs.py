"""The classical bits that one circuit returned, whichever framework ran it, and which of them are the qubits."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, distinct_rows
from mpoqst._support.errors import InputError, blaming_input
from mpoqst._support.limits import MAX_SITES, require_memory
from mpoqst.io.notation.keys import is_bits
from mpoqst.io.options import hint
from mpoqst.measurements.counts import MAX_COUNT

# What `to_qiskit_circuits` and `to_qasm` call their register.
REGISTER = "tomography"
# Stands in for the registers of a result that does not say where they lie.
UNPLACED = "unplaced"
MAX_BITS = 10 * MAX_SITES

Registers = tuple[tuple[str, int], ...]
"""The name and size of each classical register, in the order of their bits. It is empty if the width is unknown."""


class Run(NamedTuple):
    """(M, width) bits, with bit 0 first and any bits beyond the width zero, and their (M,) positive counts."""

    bits: Array
    counts: Array
    registers: Registers
    basis: str | None = None
    shape: tuple[int, ...] = ()
    """The parameter axes of the circuit."""
    points: Array | int = 0
    """Each row's flat index in `shape`."""
    prepared: str | None = None
    """The input of a channel."""

    def columns(self, places: Sequence[int]) -> Array:
        """Some of the bits, (M, len(places))."""
        require_memory(4 * len(self.bits) * len(places), "These shots", "Read fewer at a time.")
        return np.pad(self.bits, ((0, 0), (0, 1)))[:, np.minimum(places, self.bits.shape[1])]


def taking_apart(name: str) -> AbstractContextManager[None]:
    """Blame the input for whatever a result of another layout raises."""
    kinds = KeyError, TypeError, AttributeError, IndexError, ValueError, OverflowError
    return blaming_input(f"this is not a {name} of the expected layout", *kinds, show=repr)


def run_of_counts(counts: Mapping[Any, Any], registers: Any = ()) -> Run:
    """From Qiskit's counts, whose keys are numbers, in any spelling, or bits with bit 0 last."""
    sizes = tuple((str(name), checks.integer("the size of a register", size, 0, MAX_BITS)) for name, size in registers)
    if not sizes and counts and not _is_number(first := next(iter(counts))):
        sizes = tuple(("", len(part)) for part in reversed(first.split()))
    total = checks.integer("the number of classical bits", sum(size for _, size in sizes), 0, MAX_BITS)
    keys = [_key_bits(key, total) for key in counts]
    weights = np.array([checks.number("a count", count, 0, MAX_COUNT) for count in counts.values()])
    if 0 < weights.sum() < 1.01 and (weights != np.rint(weights)).any():
        raise InputError("these counts are probabilities; multiply them by the number of shots")
    width = max(map(len, keys), default=0)
    require_memory(8 * len(keys) * width, "These counts", "Read fewer at a time.")
    text = "".join(key[::-1].ljust(width, "0") for key in keys)
    bits = np.frombuffer(text.encode(), np.uint8).reshape(len(keys), width) - ord("0")
    return Run(bits[weights > 0], weights[weights > 0], sizes)


def run_of_bit_arrays(arrays: Mapping[str, tuple[Array, int]]) -> Run:
    """From the (*axes, shots, bytes) array and the number of bits of each register, as a `BitArray` holds them."""
    if len(shapes := {packed.shape[:-1] for packed, _ in arrays.values()}) != 1 or () in shapes:
        raise InputError("a sampler's result needs at least one register, and the same shots in each")
    *shape, shots = shapes.pop()
    for name, (packed, size) in arrays.items():
        n_bytes = math.ceil(checks.integer("the size of a register", size, 0, MAX_BITS) / 8)
        if packed.dtype != np.uint8 or packed.shape[-1] != n_bytes:
            raise InputError(f"the register {name!r} of {size} bits needs {n_bytes} bytes a shot, got {packed.shape}")
    rows = np.concatenate([packed for packed, _ in reversed(list(arrays.values()))], axis=-1)
    if not rows.size:
        raise InputError("the data is empty: a result has no shots, or no bits")
    rows = rows.reshape(-1, rows.shape[-1])
    first, outcome_of = distinct_rows(rows)
    cells, counts = np.unique(np.arange(len(rows)) // shots * len(first) + outcome_of, return_counts=True)
    points, outcomes = np.divmod(cells, len(first))
    require_memory(32 * len(cells) * rows.shape[1], "These shots", "Read fewer at a time.")
    # Bit 0 is the lowest of a register's last byte, and its first byte is padded.
    is_bit = np.concatenate([np.arange(8 * packed.shape[-1]) < size for packed, size in arrays.values()])
    bits = np.unpackbits(rows[first[outcomes], ::-1], axis=1, bitorder="little")[:, is_bit]
    registers = tuple((name, size) for name, (_, size) in arrays.items())
    return Run(bits, counts.astype(float), registers, None, tuple(shape), points)


def qubit_bits(runs: Sequence[Run], n_sites: int, register: Any, clbits: Any) -> tuple[list[Array], list[str]]:
    """The (M, n) bits of the qubits in each run, and notes on the bits that were left out."""
    alike: dict[Registers, list[Run]] = {}
    for run in runs:
        alike.setdefault(run.registers, []).append(run)
    places = {registers: _places(group, n_sites, register, clbits) for registers, group in alike.items()}
    notes = [
        f"Read the classical bits {bits[0]} to {bits[-1]} of {total}, and left out the others."
        for registers, bits in places.items()
        if (total := sum(size for _, size in registers)) > n_sites
    ]
    return [run.columns(places[run.registers]) for run in runs], notes


def _is_number(key: Any) -> bool:
    return isinstance(key, numbers.Integral) or key[:2].lower() in ("0x", "0b")


def _key_bits(key: Any, total: int) -> str:
    """The bits of a key, with bit 0 last. A number's have no leading zeros."""
    if not _is_number(key):
        if not is_bits(bits := key.replace(" ", "")) or len(bits) != total:
            raise InputError(f"the key {key[:40]!r} is not a string of {total} bits")
        return bits
    value = int(key, 0) if isinstance(key, str) else int(key)
    if value < 0 or value.bit_length() > (total or MAX_SITES):
        raise InputError(f"the outcome {hex(value)[:40]} does not fit in {total or MAX_SITES} bits")
    return format(value, "b")


def _places(runs: list[Run], n_sites: int, register: Any, clbits: Any) -> list[int]:
    """The classical bit of each qubit, for runs with the same registers."""
    registers = runs[0].registers
    names, ends = [name for name, _ in registers], [0, *itertools.accumulate(size for _, size in registers)]
    if names == [UNPLACED] and (register is not None or (clbits is None and ends[-1] != n_sites)):
        raise InputError(
            "some classical bits lie in no register, or in two, and the result does not say which. Give the place of "
            f"each qubit's bit among all {ends[-1]} with {hint('clbits')}, as circuit.find_bit(bit).index tells it"
        )
    if register is None and clbits is None:
        register = REGISTER if REGISTER in names else _only_fitting(runs, ends, n_sites)
    offset, size = 0, ends[-1]
    if register is not None:
        if register not in (*names, *range(len(names))):
            shown = list(registers[:8]) or "none, so use clbits="
            raise InputError(f"there is no register {register!r}; the counts show {shown}")
        place = names.index(register) if isinstance(register, str) else register
        offset, size = ends[place], registers[place][1]
    if clbits is None:
        if not registers and any(run.bits[:, n_sites:].any() for run in runs):
            raise InputError(
                f"an outcome does not fit in {n_sites} bits; say which are the qubits with {hint('clbits')}"
            )
        if registers and size != n_sites:
            raise InputError(
                f"the counts have {size} bits for {n_sites} qubits, and the registers {list(registers[:8])}; say which "
                "are the qubits with register= or clbits= (--register, --clbits)"
            )
        clbits = range(n_sites)
    chosen = checks.site_list(clbits, size or MAX_SITES, "clbits")
    if len(chosen) != n_sites:
        raise InputError(f"clbits names {len(chosen)} bits for {n_sites} qubits")
    return [offset + bit for bit in chosen]


def _only_fitting(runs: list[Run], ends: list[int], n_sites: int) -> int | None:
    """The register with one bit for each qubit, if no other register and no row of them could be the qubits."""
    starts = {end - n_sites for end in ends} & set(ends)
    if len(starts) > 1:  # `measure_all` leaves the circuit's own register unwritten
        written = {int(place) for run in runs for place in np.flatnonzero(run.bits.any(axis=0))}
        starts = {start for start in starts if not written.isdisjoint(range(start, start + n_sites))}
    fitting = [k for k, (start, end) in enumerate(itertools.pairwise(ends)) if {start} == starts == {end - n_sites}]
    return fitting[0] if fitting else None
