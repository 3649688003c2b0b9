"""Plain NumPy arrays of bases, outcomes and counts, or of strings and values, read as the columns of a table."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.io import left_out
from mpoqst.io.notation import labels, roles
from mpoqst.io.notation.bases import all_bases, planned_settings
from mpoqst.io.options import Options, Reading
from mpoqst.io.tables import layouts
from mpoqst.io.tables.header import SAMPLE_ROWS, Header, listed, naming
from mpoqst.io.tables.rows import NumberCell, Table
from mpoqst.operators.basis import site_count, spell

_BLOCK = 10_000


def read_arrays(arrays: dict[str, Array], options: Options) -> Reading:
    """Arrays with one entry for each of M rows or settings.

    Bases are (M,) strings or (M, n) letters. Outcomes are (M,) strings, (M, n) bits or (M, shots, n) bits. Counts are
    (M,), or (M, 2^n) with no outcomes. Any other (M,) array is a further column.
    """
    if not arrays:
        raise InputError("the data is empty: every array is ignored")
    arrays = {name: array for name, array in _unpacked(arrays).items() if name not in options.ignore}
    named = {role: name for role, name in (options.columns or {}).items() if isinstance(name, str)}
    if missing := [name for name in options.named_columns if name not in arrays]:
        raise InputError(f"no array is named {missing[0]!r}; there are {listed(list(arrays))}")

    def find(*wanted: str) -> str | None:
        ranked = [(roles.roles_of(name).get(role, 9), name) for role in wanted for name in arrays if arrays[name].ndim]
        best = min((pair for pair in ranked if pair[1] not in named.values()), default=(9, ""))
        return next((named[role] for role in wanted if role in named), best[1] if best[0] < 9 else None)

    basis = find("basis", "pauli", "projector") or ("recipes" if "recipes" in arrays else None)
    outcome, amount = find("outcome"), find("count", "frequency")
    if guessed := _guessed_roles(arrays, basis, bool(outcome or amount or find("value"))):
        named |= guessed
        basis, outcome, amount = map(guessed.get, ("basis", "outcome", "count"), (basis, outcome, amount))
    if (leading := basis or outcome or amount) is None or not (outcome or amount or find("value")):
        example = naming(dict(zip(("basis", "outcome", "count"), arrays)))
        raise InputError(f"the arrays {listed(list(arrays))} are not recognized; say which is which, as in {example}")
    if not arrays[leading].ndim or not (length := len(arrays[leading])):
        raise InputError(f"the data is empty: the array {leading!r} has no rows")
    for name in filter(None, (outcome, amount)):
        if arrays[name].shape[:1] != (length,):
            raise InputError(f"{leading!r} has {length:,} rows, but {name!r} has the shape {arrays[name].shape}")

    columns = {name: array for name, array in arrays.items() if array.shape == (length,)}
    if basis is None:
        bases, inputs = planned_settings(options, length, "the file")
        columns |= {(basis := "basis"): np.array(bases)} | ({"input": np.array(inputs)} if inputs else {})
        options = options.without("bases")
    else:
        columns[basis] = _strings(basis, arrays[basis])
    for name, array in arrays.items():
        if "input" in roles.roles_of(name) and array.shape[:1] == (length,):
            columns[name] = np.array(["".join(map(str, row)) for row in array.reshape(length, -1).tolist()])
    if outcome is not None:
        columns[outcome] = _outcomes(outcome, arrays[outcome])
    elif amount is not None and arrays[amount].ndim > 1:
        n_sites = len(str(columns[basis][0]))
        if arrays[amount].shape[1:] != (2**n_sites,):
            raise InputError(f"{amount!r} must be (settings, 2^{n_sites}), got the shape {arrays[amount].shape}")
        keys = np.array([format(index, f"0{n_sites}b") for index in range(2**n_sites)])
        columns |= {"outcome": np.broadcast_to(keys, arrays[amount].shape), amount: arrays[amount]}
    if amount is not None and amount not in columns:
        raise InputError(f"{amount!r} must have one count for each row, got the shape {arrays[amount].shape}")

    sample = [cells for _, cells in itertools.islice(_rows(columns), SAMPLE_ROWS)]
    if basis == "recipes":
        named["basis"] = basis
    unused = {name: array for name, array in arrays.items() if name not in columns}
    reading = layouts.read_table(
        Table(Header(list(columns), sample, named), _rows(columns), options, "record"), options
    )
    shots = columns[outcome].shape if outcome and not amount else (getattr(reading.data, "n_shots", length),)
    warnings = left_out.of_arrays(unused, shots, arrays[outcome] if outcome else None)
    notes = [f"the arrays {listed(list(unused))} are left out"] if unused else []
    return reading._replace(
        format=f"{reading.format} (NumPy)", notes=(*reading.notes, *notes), warnings=(*reading.warnings, *warnings)
    )


def _unpacked(arrays: dict[str, Array]) -> dict[str, Array]:
    """The fields of a lone array of records, or the arrays that are named after their bases as one."""
    first = next(iter(arrays.values()))
    if len(arrays) == 1 and first.dtype.names:
        return {name: first[name] for name in first.dtype.names}
    if not all(map(labels.is_pauli, arrays)) or len({(each.shape, each.dtype.kind) for each in arrays.values()}) > 1:
        return arrays
    is_tally = first.shape == (2 ** len(next(iter(arrays))),) and first.dtype.kind in "iuf"
    if not is_tally and first.ndim != 2:
        return arrays
    return {"bases": np.array(list(arrays)), "counts" if is_tally else "bits": np.stack(list(arrays.values()))}


def _guessed_roles(arrays: dict[str, Array], basis: str | None, has_results: bool) -> dict[str, str]:
    """Where names do not tell: the only array of Pauli letters, and the only one of bits or counts that suits it."""

    def only(fits: Callable[[Array], Any]) -> str | None:
        found = [name for name, array in arrays.items() if array.ndim and array.size and fits(array)]
        return found[0] if len(found) == 1 else None

    def is_letters(array: Array) -> bool:
        return array.dtype.kind in "SU" and labels.is_pauli(str(_text(array.ravel()[:1])[0]))

    strings = only(is_letters)
    if strings is None or basis not in (None, strings) or "input" in roles.roles_of(strings):
        return {}
    guessed = {} if basis else {"basis": strings}
    if has_results:
        return guessed
    length, n_sites = len(arrays[strings]), len("".join(_text(arrays[strings][:1]).ravel().tolist()))

    def is_bits(array: Array) -> bool:
        if array.dtype.kind in "SU":
            return len(array) == length and labels.is_outcome(str(_text(array.ravel()[:1])[0]))
        is_shaped = array.dtype.kind in "biuf" and array.ndim > 1 and (len(array), array.shape[-1]) == (length, n_sites)
        return is_shaped and bool(np.isin(array, (0, 1, -1)).all())

    if bits := only(is_bits):
        return guessed | {"outcome": bits}
    counts = only(lambda array: array.dtype.kind in "iu" and array.shape == (length, 2 ** min(n_sites, 64)))
    return guessed | {"count": counts} if counts else guessed


def read_bits(bits: Array, options: Options) -> Reading:
    """One array of (settings, shots, n) bits, or of (shots, n) bits: one setting's, or with a basis for each shot."""
    is_one_setting = bits.ndim == 2 and options.bases is not None and len(bits) != len(all_bases(options))
    return read_arrays({"bits": bits[None] if is_one_setting else bits}, options)


def _text(array: Array) -> Array:
    return np.char.decode(array, "latin-1") if array.dtype.kind == "S" else array


def _strings(name: str, array: Array) -> Array:
    """(M,) strings. PennyLane's recipes are the only numbers whose meaning is known."""
    if name == "recipes":
        return np.array(spell(checks.index_array(name, array, 3, 2).astype(np.uint8), "XYZ"))
    if array.dtype.kind not in "SU" or array.ndim > 2 or not array.size:
        raise InputError(
            f"{name!r} must hold letters, as (M,) strings or (M, n), got {array.dtype} of the shape {array.shape}. "
            "Programs number the bases differently; if 0, 1 and 2 are X, Y and Z, name the array 'recipes'"
        )
    return array if array.ndim == 1 else np.array(["".join(row) for row in _text(array).tolist()])


def _outcomes(name: str, array: Array) -> Array:
    """(M,) or (M, shots) outcomes as text."""
    if array.dtype.kind in "SU" and array.ndim == 2 and array.size and np.char.str_len(array).max() == 1:
        return _strings(name, array)
    if array.ndim == 1 or (array.dtype.kind in "SU" and array.ndim == 2):
        return array
    if checks.numeric_array(name, array, (2, 3)).min() < 0:
        if not np.isin(array, (1, -1)).all():
            raise InputError(f"{name!r} must hold the bits 0 and 1, or the eigenvalues 1 and -1")
        array = array != 1
    bits = checks.index_array(name, array, 3, (2, 3)).astype(np.uint8)
    return np.array(spell(bits.reshape(-1, site_count(bits.shape[-1])), "012")).reshape(bits.shape[:-1])


def _rows(columns: dict[str, Array]) -> Iterator[tuple[int, list[str]]]:
    """The (M,) columns repeat along the second axis of the others."""
    depth = max(array.shape[1] if array.ndim > 1 else 1 for array in columns.values())
    length, step = len(next(iter(columns.values()))), max(_BLOCK // max(depth, 1), 1)
    for start in range(0, length, step):
        cells = []
        for array in columns.values():
            block = _text(array[start : start + step])
            flat = block.ravel() if block.ndim > 1 else block.repeat(depth)
            cells.append(map(NumberCell if block.dtype.kind in "iuf" else str, flat.tolist()))
        for place, row in enumerate(zip(*cells)):
            yield start + place // depth + 1, list(row)
