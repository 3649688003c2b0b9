"""pytket's `BackendResult.to_dict()` as JSON."""

import collections
import math
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.io.frameworks.jobs import as_list, first_object, read_runs, require_own_layout
from mpoqst.io.frameworks.runs import MAX_BITS, Run, taking_apart
from mpoqst.io.options import Options, Reading
from mpoqst.measurements.counts import MAX_COUNT

_NAME = "pytket result"


def is_pytket(content: Any) -> bool:
    """From the parsed file."""
    result = first_object(content)
    packed = result.get("shots") or first_object(result.get("counts")).get("outcome")
    return isinstance(packed, dict) and "width" in packed


def read_pytket(content: Any, options: Options) -> Reading:
    """One result, or a list of them. As in `get_counts`, bits are in the order of their registers' names."""
    require_own_layout(options, _NAME, "left", "bases", "register", "clbits")
    with taking_apart(_NAME):
        return read_runs([_run(result) for result in as_list(content)], options, _NAME)


def _run(result: Any) -> Run:
    if result.get("shots"):
        bits = _unpacked(result["shots"]["array"], result["shots"]["width"])
        counts = np.ones(len(bits))
    else:
        outcomes = [record["outcome"] for record in result["counts"]]
        if len({(outcome["width"], len(outcome["array"])) for outcome in outcomes} - {(outcomes[0]["width"], 1)}):
            raise InputError("each of the counts must have one outcome, and all of one width")
        bits = _unpacked([outcome["array"][0] for outcome in outcomes], outcomes[0]["width"])
        counts = np.array([_count(record["count"]) for record in result["counts"]])
    width = bits.shape[1]
    names = [(name, tuple(index)) for name, index in result.get("bits") or [("c", [k]) for k in range(width)]]
    if not len(names) == len(set(names)) == width:
        raise InputError(f"the result names {len(set(names))} bits, but its outcomes have {width}")
    order = sorted(range(width), key=names.__getitem__)
    registers = collections.Counter(str(names[place][0]) for place in order)
    return Run(bits[counts > 0][:, order], counts[counts > 0], tuple(registers.items()))


def _unpacked(rows: Any, width: Any) -> Array:
    """Bit 0 is the highest bit of the first byte."""
    packed = checks.index_array("the packed outcomes", rows, 256, 2).astype(np.uint8)
    if packed.shape[1] != math.ceil(checks.integer("the width", width, 1, MAX_BITS) / 8):
        raise InputError(f"outcomes of width {width} cannot have {packed.shape[1]} bytes")
    if (bits := np.unpackbits(packed, axis=1))[:, width:].any():
        raise InputError(f"an outcome has bits beyond its width of {width}")
    return bits[:, :width]


def _count(count: Any) -> float:
    # pytket counts in NumPy integers, which `json.dump(..., default=str)` writes as text.
    return checks.number("a count", int(count) if isinstance(count, str) else count, 0, MAX_COUNT)
