"""JSON: counts by basis, a list of table rows, or saved Qiskit results."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_NESTING, require_memory
from mpoqst.io import text
from mpoqst.io.counts_builder import CountsBuilder
from mpoqst.io.options import Options, Reading
from mpoqst.io.qiskit import from_qiskit, from_qiskit_experiments
from mpoqst.io.tables import NumberCell, is_header, read_rows

_SHAPE = 'counts by basis, as in {"XZY": {"010": 12}}'


class _Object(dict[str, Any]):
    """A JSON object that also keeps its repeated keys, which a plain one would drop."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


def load_json(path: Path, encoding: str | None) -> Any:
    """The parsed file, within the limits on size and nesting."""
    require_memory(
        20 * path.stat().st_size, "Parsing this JSON file", "Use a counts table, which is read line by line."
    )
    source = text.read_text(path, encoding).strip("\x1a")
    brackets = np.frombuffer(re.sub(r'"(?:[^"\\]|\\.)*+"?|[^][{}"]+', "", source, flags=re.DOTALL).encode(), np.uint8)
    if np.cumsum(np.where(np.isin(brackets, list(b"[{")), 1, -1)).max(initial=0) > MAX_NESTING:
        raise InputError(f"the JSON is nested deeper than the limit of {MAX_NESTING} levels")
    try:
        return json.loads(source, object_pairs_hook=_Object)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: invalid JSON ({error.msg})") from error
    except ValueError as error:
        raise InputError(f"invalid JSON: {error}") from error


def read_json(path: Path, options: Options) -> Reading:
    """Whichever of the layouts the file has."""
    content = load_json(path, options.encoding)
    first = content[0] if isinstance(content, list) and content else None
    if isinstance(first, dict) and is_header(list(first)):
        return _read_records(content, options)
    is_result = isinstance(content, dict) and "results" in content
    if is_result or (isinstance(first, dict) and "metadata" in first):
        options.only("Qiskit results", *(["register"] if is_result else []))
        if options.bit_order not in (None, "qiskit"):
            raise InputError("Qiskit results fix their own bit order; leave out bit_order")
        if is_result:
            return Reading(from_qiskit(content, register=options.register), "Qiskit result (JSON)")
        return Reading(from_qiskit_experiments(content), "qiskit-experiments data (JSON)")
    if not isinstance(content, _Object):
        raise InputError(f"the JSON must hold {_SHAPE}")
    return _read_counts(content, options)


def _read_counts(content: _Object, options: Options) -> Reading:
    options.only("counts JSON", "outcomes", "register", "shots", "decimal")
    builder = CountsBuilder(options, may_lose_zeros=False)
    for basis, seen in content.pairs:
        if not isinstance(seen, _Object):
            raise InputError(f"the JSON must hold {_SHAPE}, but {basis[:40]!r} maps to {seen!r:.40}")
        where = f"basis {basis[:40]!r}"
        try:
            for outcome, count in seen.pairs:
                is_text = isinstance(count, str)
                amount = text.number("count", text.clean(str(count)), options.decimal, may_be_large=is_text)
                builder.add(where, text.clean(basis), text.clean(outcome), amount)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    return Reading(builder.data(), "counts JSON")


def _read_records(records: list[Any], options: Options) -> Reading:
    names = list(records[0])
    rows: list[tuple[int, list[str]]] = [(0, names)]
    for number, record in enumerate(records, start=1):
        if not isinstance(record, _Object) or len(record.pairs) != len(names) or set(record) != set(names):
            raise InputError(f"record {number} does not have the keys of the first, {names}")
        cells = [(NumberCell if isinstance(record[name], int | float) else str)(record[name]) for name in names]
        rows.append((number, cells))
    reading = read_rows(iter(rows), options, "record")
    return reading._replace(format=f"{reading.format} (JSON)")
