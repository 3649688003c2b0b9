"""Recognizing what a JSON file holds: a framework's saved results, or else counts and records."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpoqst._support.errors import InputError
from mpoqst.io.bases import planned_bases
from mpoqst.io.json_text import load_json
from mpoqst.io.options import Options, Reading
from mpoqst.io.qiskit import BASIS_KEY, from_qiskit, from_qiskit_experiments
from mpoqst.io.records import read_records


def _first(items: Any) -> dict[str, Any]:
    return items[0] if isinstance(items, list) and items and isinstance(items[0], dict) else {}


def _is_qiskit_result(content: Any) -> bool:
    first = _first(content.get("results")) if isinstance(content, dict) else {}
    return isinstance(first.get("data"), dict) and ("header" in first or "success" in first or len(first) == 1)


def _is_qiskit_experiment(content: Any) -> bool:
    metadata = _first(content).get("metadata")
    return isinstance(metadata, dict) and any(key in metadata for key in ("m_idx", "p_idx", "composite_metadata"))


def _require_own_order(options: Options, *allowed: str) -> None:
    options.only("Qiskit results", *allowed)
    if options.bit_order not in (None, "qiskit"):
        raise InputError("Qiskit results fix their own bit order; leave out bit_order")


def _read_qiskit_result(content: Any, options: Options) -> Reading:
    _require_own_order(options, "register", "clbits", "bases")
    has_bases = options.bases is None and BASIS_KEY in str(content["results"][0].get("header"))
    bases = None if has_bases else planned_bases(options, len(content["results"]), "this Qiskit result")
    data = from_qiskit(content, bases, register=options.register, clbits=options.clbits)
    return Reading(data, "Qiskit result (JSON)")


def _read_qiskit_experiment(content: Any, options: Options) -> Reading:
    _require_own_order(options)
    return Reading(from_qiskit_experiments(content), "qiskit-experiments data (JSON)")


FORMATS: tuple[tuple[Callable[[Any], bool], Callable[[Any, Options], Reading]], ...] = (
    (_is_qiskit_result, _read_qiskit_result),
    (_is_qiskit_experiment, _read_qiskit_experiment),
)
"""Each layout of another program: whether parsed JSON has it, and its reader. The first that fits is taken."""


def read_json(path: Path, options: Options) -> Reading:
    """Whichever of the layouts the file has."""
    content = load_json(path, options.encoding)
    return next((read for recognizes, read in FORMATS if recognizes(content)), read_records)(content, options)
