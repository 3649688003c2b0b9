"""Recognizing what a JSON file holds: a framework's saved results, or else counts and records."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpoqst._support.errors import InputError
from mpoqst.io.decoding import text
from mpoqst.io.decoding.json_text import Object, load_json
from mpoqst.io.formats import kwiat
from mpoqst.io.formats.records import read_records
from mpoqst.io.frameworks.braket import is_braket, read_braket
from mpoqst.io.frameworks.pytket import is_pytket, read_pytket
from mpoqst.io.frameworks.qiskit_files import (
    is_qiskit_experiment,
    is_qiskit_job,
    read_qiskit_experiment,
    read_qiskit_job,
)
from mpoqst.io.notation import labels
from mpoqst.io.options import Options, Reading
from mpoqst.io.tables.counts_builder import CountsBuilder


def _is_counts_by_basis(content: Any) -> bool:
    """The plainest layout, which needs no search and can be long."""
    if not isinstance(content, Object) or not all(isinstance(seen, Object) for _, seen in content.pairs):
        return False
    counts = (count for _, seen in content.pairs for _, count in seen.pairs)
    is_plain = all(map(labels.is_pauli, content)) and not any(isinstance(count, list | dict) for count in counts)
    return is_plain and all(map(labels.is_outcome, next(iter(content.values()), "?")))


def _read_counts_by_basis(content: Object, options: Options) -> Reading:
    options.only("counts JSON", "outcomes", "register", "clbits", "shots", "decimal")
    builder = CountsBuilder(options, may_lose_zeros=False)
    for basis, seen in content.pairs:
        where = f"basis {basis[:40]!r}"
        try:
            for outcome, count in seen.pairs:
                is_text = isinstance(count, str)
                amount = text.number("count", text.clean(str(count)), options.decimal, may_be_large=is_text)
                builder.add(where, text.clean(basis), text.clean(outcome), amount)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    data = builder.data()
    notes = ("the outer keys are bases, and the inner ones outcomes", *builder.notes)
    return Reading(data, "counts JSON", notes=notes, warnings=builder.warnings)


FORMATS: tuple[tuple[Callable[[Any], bool], Callable[[Any, Options], Reading]], ...] = (
    (is_qiskit_job, read_qiskit_job),
    (is_qiskit_experiment, read_qiskit_experiment),
    (is_braket, read_braket),
    (is_pytket, read_pytket),
    (kwiat.is_json, kwiat.read_json),
)
"""Each layout of another program: whether parsed JSON has it, and its reader. The first that fits is taken."""


def read_json(path: Path, options: Options) -> Reading:
    """Whichever of the layouts the file has."""
    content = load_json(path, options.encoding)
    if not options.where and _is_counts_by_basis(content):
        return _read_counts_by_basis(content, options)
    return next((read for recognizes, read in FORMATS if recognizes(content)), read_records)(content, options)
