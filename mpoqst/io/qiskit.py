"""Results of Qiskit and qiskit-experiments, read by their attributes so that neither has to be installed."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support import checks
from mpoqst._support.errors import InputError, blaming_input
from mpoqst._support.limits import MAX_SITES
from mpoqst.io.counts_builder import CountsBuilder
from mpoqst.io.keys import integer_bits, is_bits
from mpoqst.io.options import Options
from mpoqst.measurements import ShotData

# What `to_qiskit_circuits` calls its register and its entry in the metadata.
REGISTER = "tomography"
BASIS_KEY = "mpoqst_basis"

_UNEXPECTED = "these are not Qiskit results of the expected layout"
_DAMAGE = (KeyError, TypeError, AttributeError, IndexError, ValueError, OverflowError)


class _Run(NamedTuple):
    """The counts of one circuit, with its registers in the order of their bits, if they are known."""

    counts: Mapping[Any, Any]
    registers: list[tuple[str, int]]
    basis: str | None = None


def from_qiskit(
    results: Any, bases: Any = None, *, register: str | int | None = None, clbits: Sequence[int] | None = None
) -> ShotData:
    """Shots from a `Result`, a sampler's result, a `BitArray` over settings, or a list of any of these or of counts.

    Args:
        results: One set of counts for each circuit.
        bases: The Pauli basis of each circuit, with qubit 0 leftmost, unlike Qiskit's own labels. Circuits from
            `to_qiskit_circuits` carry theirs.
        register: The name or number of the classical register that holds the qubits, if there are several.
        clbits: The classical bit of each qubit, within that register or else among all bits.
    """
    with blaming_input(_UNEXPECTED, *_DAMAGE, show=repr):
        runs = list(_runs(results))
        names = [run.basis for run in runs] if bases is None else [bases] if isinstance(bases, str) else list(bases)
        if None in names:
            raise InputError("these results do not say in which bases they were measured; pass bases=")
        if len(names) != len(runs):
            raise InputError(f"there are {len(runs)} sets of counts for {len(names)} bases")
        builder = CountsBuilder(Options(), may_lose_zeros=False)
        for place, (run, basis) in enumerate(zip(runs, names)):
            _add(builder, f"circuit {place}", run, str(basis), register, clbits)
    return builder.data()


def from_qiskit_experiments(experiment_data: Any) -> ShotData:
    """Shots from the `ExperimentData` of a `StateTomography` in the Pauli bases, or from its `.data()`."""
    basis = getattr(getattr(experiment_data, "experiment", None), "_meas_circ_basis", None)
    if basis is not None and type(basis).__name__ != "PauliMeasurementBasis":
        raise InputError(f"only the PauliMeasurementBasis is understood, got {type(basis).__name__}")
    builder = CountsBuilder(Options(), may_lose_zeros=False)
    with blaming_input(_UNEXPECTED, *_DAMAGE, show=repr):
        for place, entry in enumerate(experiment_data.data() if hasattr(experiment_data, "data") else experiment_data):
            metadata = entry["metadata"]
            if metadata.get("p_idx"):
                raise InputError("this is process tomography, and mpoqst reconstructs states")
            if "m_idx" not in metadata:
                raise InputError(
                    f"circuit {place} has no m_idx; of a composite experiment, pass the tomography's child data"
                )
            if metadata.get("cond_clbits"):
                raise InputError("this tomography is conditional on other bits; pick its shots and use from_qiskit")
            letters = "".join("ZXY"[checks.integer("m_idx", index, 0, 2)] for index in metadata["m_idx"])
            _add(builder, f"circuit {place}", _Run(entry["counts"], []), letters, None, metadata["clbits"])
    return builder.data()


def _runs(results: Any) -> Iterator[_Run]:
    if hasattr(results, "to_dict") and hasattr(results, "results"):
        results = results.to_dict()
    if isinstance(results, Mapping) and "results" in results:
        for entry in results["results"]:
            header = entry.get("header") or {}
            basis = (header.get("metadata") or {}).get(BASIS_KEY)
            yield _Run(entry["data"]["counts"], header.get("creg_sizes") or [], basis)
    elif isinstance(results, Mapping):
        yield _Run(results, getattr(results, "creg_sizes", None) or [])
    elif hasattr(results, "num_bits"):
        yield from _bit_array_runs({"": results}, None)
    elif hasattr(results, "data") and hasattr(results, "metadata"):
        basis = results.metadata.get("circuit_metadata", {}).get(BASIS_KEY)
        yield from _bit_array_runs(dict(results.data.items()), basis)
    elif isinstance(results, str | bytes):
        raise InputError("expected Qiskit results, got text; read a file with mq.read")
    else:
        for result in results:
            yield from _runs(result)


def _bit_array_runs(arrays: dict[str, Any], basis: str | None) -> Iterator[_Run]:
    """One run for each place in the leading axes; get_counts() alone would pool them."""
    registers = [(name, array.num_bits) for name, array in arrays.items()]
    unpacked = [np.unpackbits(array.array, axis=-1)[..., -array.num_bits :] for array in reversed(arrays.values())]
    bits = np.concatenate(unpacked, axis=-1) + ord("0")
    for shots in bits.reshape(-1, *bits.shape[-2:]):
        keys, counts = np.unique(np.ascontiguousarray(shots).view(f"S{shots.shape[1]}"), return_counts=True)
        yield _Run(dict(zip(keys.astype(str).tolist(), counts.tolist())), registers, basis)


def _add(builder: CountsBuilder, where: str, run: _Run, basis: str, register: str | int | None, clbits: Any) -> None:
    try:
        places = None
        for key, count in run.counts.items():
            if places is None:
                registers = run.registers or _registers_of(key)
                places = _places(registers, len(basis), register, clbits)
                total = sum(size for _, size in registers)
            bits = _key_bits(key, total, len(basis) if clbits is None else MAX_SITES, max(places))
            builder.add(where, basis, "".join(bits[-1 - place] for place in places), checks.number("a count", count))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _is_number(key: Any) -> bool:
    return isinstance(key, numbers.Integral) or key[:2].lower() in ("0x", "0b")


def _registers_of(key: Any) -> list[tuple[str, int]]:
    return [] if _is_number(key) else [("", len(part)) for part in reversed(key.split())]


def _key_bits(key: Any, total: int, fallback: int, highest: int) -> str:
    """All the classical bits, with bit 0 last."""
    if _is_number(key):
        return integer_bits(key if isinstance(key, str) else int(key), total or max(fallback, highest + 1))
    if not is_bits(bits := key.replace(" ", "")) or len(bits) != total:
        raise InputError(f"the key {key[:40]!r} is not a string of {total} bits")
    return bits


def _places(registers: list[tuple[str, int]], n_sites: int, register: str | int | None, clbits: Any) -> list[int]:
    """The classical bit of each qubit."""
    names = [name for name, _ in registers]
    sizes = [checks.integer("the size of a register", size, 0, 10 * MAX_SITES) for _, size in registers]
    if register is None and clbits is None and REGISTER in names:
        register = REGISTER
    offset, size = 0, sum(sizes)
    if register is not None:
        if register not in (*names, *range(len(names))):
            shown = registers or "none, so use clbits="
            raise InputError(f"there is no register {register!r}; the counts show {shown}")
        place = names.index(register) if isinstance(register, str) else register
        offset, size = sum(sizes[:place]), sizes[place]
    if clbits is None:
        if registers and size != n_sites:
            raise InputError(
                f"the counts have {size} bits for {n_sites} qubits; say which are the qubits with register= or clbits="
            )
        clbits = range(n_sites)
    chosen = checks.site_list(clbits, size or MAX_SITES, "clbits")
    if len(chosen) != n_sites:
        raise InputError(f"clbits names {len(chosen)} bits for {n_sites} qubits")
    return [offset + bit for bit in chosen]
