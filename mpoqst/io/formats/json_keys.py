"""JSON objects whose keys are labels, as the records that they stand for."""

import re
from typing import Any

from mpoqst._support.errors import InputError
from mpoqst.io.decoding.json_text import Object
from mpoqst.io.tables.photon_columns import projector_letters

# Fewer keys such as a, d and r, deep in a file, are more likely parameters than projectors.
_FEWEST_KEYS = 4
_BASIS_AND_OUTCOME = re.compile(r"([XYZ\W_]{1,5000}?[XYZ])[\W_]{1,9}([01][01\W]*+)", re.IGNORECASE)


def keyed_records(node: Object, is_root: bool) -> list[Any]:
    """From {"HV": 324}, {"HV": {"counts": 324, "seconds": 2}} or {"('XZ', '01')": 12}; none from any other object."""
    if has_projector_keys(node, 2) and any(has_projector_keys(child, 2) for child in node.values()):
        raise InputError('projectors stand within projectors; give each count the letters of all photons: {"HV": 324}')
    is_whole_file = is_root and all(type(child) in (int, float) for child in node.values())
    if has_projector_keys(node, 1 if is_whole_file else _FEWEST_KEYS):
        return [
            Object([("projector", key), *(child.pairs if isinstance(child, Object) else [("count", child)])])
            for key, child in node.pairs
        ]
    records = []
    for key, count in node.pairs:
        if not isinstance(count, int | float) or not (match := _BASIS_AND_OUTCOME.fullmatch(key)) or "-" in match[2]:
            return []
        basis, outcome = (re.sub(r"[\W_]", "", part) for part in match.groups())
        if len(basis) != len(outcome) or len(basis) < 2:  # X_0 is a sparse Pauli label
            return []
        records.append(Object([("basis", basis), ("outcome", outcome), ("count", count)]))
    return records


def records_by_projector(node: Object) -> list[Any]:
    """From an object for each column, as in {"counts": {"HV": 324}, "seconds": {"HV": 2}}."""
    columns = {name: child for name, child in node.items() if has_projector_keys(child)}
    if len(columns) < 2 or len(set(map(frozenset, columns.values()))) > 1:
        return []
    if any(isinstance(cell, Object) for column in columns.values() for cell in column.values()):
        return []
    keys = next(iter(columns.values()))
    return [Object([("projector", key), *((name, each[key]) for name, each in columns.items())]) for key in keys]


def has_projector_keys(node: Any, fewest: int = _FEWEST_KEYS) -> bool:
    """Whether this is an object with at least so many keys, each a projector of the same photons."""
    if not isinstance(node, Object) or len(node) < fewest or any(isinstance(child, list) for child in node.values()):
        return False
    is_plain = all(re.fullmatch(r"[HVDARL\W_]+", key.upper()) for key in node)
    return is_plain and len(sizes := {len(projector_letters(key)) for key in node}) == 1 and 0 not in sizes
