"""Qiskit's results as JSON: `Result.to_dict()`, and what Runtime's `RuntimeEncoder` or its web service writes.

Only the arrays of bits are decoded. Circuits, and the classes that a file names, are never loaded.
"""

import base64
import collections
import io
import math
import zlib
from collections.abc import Callable, Iterator
from tokenize import TokenError
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError, blaming_input
from mpoqst._support.limits import format_bytes, require_memory
from mpoqst.io.decoding.archives import array_header
from mpoqst.io.frameworks.jobs import as_list, first_object, read_runs, require_own_layout
from mpoqst.io.frameworks.qiskit import labelled, no_shots_error, qiskit_runs
from mpoqst.io.frameworks.qiskit_executor import executor_runs
from mpoqst.io.frameworks.runs import MAX_BITS, Run, run_of_bit_arrays, run_of_counts, taking_apart
from mpoqst.io.options import Options, Reading

# Equal shots compress a thousandfold, so the size of a file bounds nothing. These hold for one file.
MAX_UNPACKED_BYTES = 2**28
MAX_SHOTS = 20_000_000
MAX_POINTS = 1_000_000
_MAX_AXES = 8
_HEADER_BYTES = 4096
_SPLIT = "Save the results of fewer circuits in each file."


def is_qiskit_job(content: Any) -> bool:
    """From the parsed file."""
    circuit = _first_circuit(job := first_object(content))
    is_result = "header" in circuit or "success" in circuit or len(circuit) == 1
    return (is_result and isinstance(circuit.get("data"), dict)) or _runtime_reader(job) is not None


def read_qiskit_job(content: Any, options: Options) -> Reading:
    """One job's result, or a list of them."""
    reader = _runtime_reader(first_object(content))
    name = "Qiskit Runtime result" if reader else "Qiskit result"
    require_own_layout(options, name, "qiskit", "bases", "register", "clbits")
    with taking_apart(name):
        return read_runs(list((reader or qiskit_runs)(content)), options, name)


def _first_circuit(job: dict[str, Any]) -> dict[str, Any]:
    return first_object(job["results"]) if isinstance(job.get("results"), list) else {}


def _runtime_reader(job: dict[str, Any]) -> Callable[[Any], Iterator[Run]] | None:
    if "__value__" in job:
        return _Decoder().runs
    if "schema_version" in job and isinstance(first_object(job.get("data")).get("results"), dict):
        return _tensor_runs
    fields = data.values() if isinstance(data := _first_circuit(job).get("data"), dict) else ()
    return _sampled_runs if any(isinstance(field, dict) and "samples" in field for field in fields) else None


def _tensor_runs(content: Any) -> Iterator[Run]:
    """Of the web service's result of an Executor job, which a job of the sampler is."""
    decoder = _Decoder()
    for job in as_list(content):
        if (major := job["schema_version"].split(".")[0]) not in ("v0", "v1", "v2"):
            raise InputError(f"Executor's schema {major!r:.20} is unknown; give the job's result to from_qiskit")
        items = (decoder.tensors(item["results"], major == "v2") for item in job["data"])
        yield from (labelled(*each) for each in executor_runs(items, job.get("passthrough_data")))


def _sampled_runs(content: Any) -> Iterator[Run]:
    """Of the web service's older result, whose registers hold a hexadecimal number for each shot."""
    for circuit in (circuit for job in as_list(content) for circuit in job["results"]):
        if len(fields := circuit["data"]) == 1 and "num_bits" not in (field := next(iter(fields.values()))):
            run = run_of_counts(collections.Counter(field["samples"]))
        else:
            run = run_of_bit_arrays({name: _packed(name, field) for name, field in fields.items()})
        yield labelled(run, (circuit.get("metadata") or {}).get("circuit_metadata"))


def _packed(name: str, field: Any) -> tuple[Array, int]:
    size, samples = checks.integer("num_bits", field["num_bits"], 1, MAX_BITS), np.array(field["samples"], object)
    n_bytes = math.ceil(size / 8)
    if samples.size * n_bytes > MAX_UNPACKED_BYTES:
        raise InputError(f"the register {name!r:.40} has over {format_bytes(MAX_UNPACKED_BYTES)} of bits. {_SPLIT}")
    values = [int(sample, 0) for sample in samples.flat]
    if any(value >> size for value in values):
        raise InputError(f"a sample of the register {name!r:.40} does not fit in its {size} bits")
    packed = np.frombuffer(b"".join(value.to_bytes(n_bytes) for value in values), np.uint8)
    return packed.reshape(*samples.shape, n_bytes), size


def _inflated(compressed: bytes, n_bytes: int) -> bytes:
    # Asking for one byte more reaches the end of the stream, where zlib checks its sum.
    stream = zlib.decompressobj()
    raw = stream.decompress(compressed, n_bytes + 1)
    if not stream.eof:
        raise InputError("an array is damaged: it is cut short, or longer than it declares")
    return raw


class _Decoder:
    """Walks one file, and keeps account of what it has unpacked."""

    def __init__(self) -> None:
        self._n_bytes = self._n_shots = self._n_points = 0

    def runs(self, node: Any) -> Iterator[Run]:
        if isinstance(node, list):
            for item in node:
                yield from self.runs(item)
            return
        kind, value = node["__type__"], node["__value__"]
        if kind == "PrimitiveResult":
            yield from self.runs(value["pub_results"])
        elif kind == "Result":
            yield from qiskit_runs(value)
        elif kind in ("SamplerPubResult", "PubResult", "EstimatorPubResult"):
            yield labelled(self._run(value["data"]["__value__"]), (value.get("metadata") or {}).get("circuit_metadata"))
        elif kind == "DataBin":
            yield self._run(value)
        elif kind == "BitArray":
            yield self._run({"fields": {"": node}})
        else:
            raise InputError(f"this is Qiskit Runtime's {kind!r:.40}, not the result of a sampler")

    def tensors(self, fields: Any, is_compressed: bool) -> dict[str, Array]:
        """Executor's arrays: bits in C order, eight to a byte with the first lowest, in base64."""
        arrays = {}
        largest = max(fields, key=lambda name: math.prod(map(int, fields[name]["shape"][:-1])))
        for name, field in fields.items():
            if field["dtype"] != "bool":
                raise no_shots_error(name)
            shape = tuple(checks.integer("the size of an axis", size) for size in field["shape"])
            self._count(shape, is_first=name == largest)
            n_bytes = math.ceil(math.prod(shape) / 8)
            with blaming_input("an array is damaged", zlib.error, ValueError):
                raw = base64.b64decode(field["data"], validate=True)
                packed = np.frombuffer(_inflated(raw, n_bytes) if is_compressed else raw, np.uint8).reshape(n_bytes)
            arrays[name] = np.unpackbits(packed, count=math.prod(shape), bitorder="little").view(bool).reshape(shape)
        return arrays

    def _run(self, data_bin: Any) -> Run:
        arrays: dict[str, tuple[Array, int]] = {}
        # The list keeps the order of the registers even if the file was written with sorted keys.
        for name in data_bin.get("field_names") or data_bin["fields"]:
            field = data_bin["fields"][name]
            if not isinstance(field, dict) or field.get("__type__") != "BitArray":
                raise no_shots_error(name)
            encoded = field["__value__"]["array"]["__value__"]
            arrays[name] = self._array(encoded, is_first=not arrays), field["__value__"]["num_bits"]
        return run_of_bit_arrays(arrays)

    def _array(self, encoded: str, is_first: bool) -> Array:
        """An .npy file, compressed with zlib, in base64. Its header is checked before the rest is unpacked."""
        with blaming_input("an array is damaged", zlib.error, ValueError, SyntaxError, TokenError):
            compressed = base64.b64decode(encoded, validate=True)
            head = io.BytesIO(zlib.decompressobj().decompress(compressed, _HEADER_BYTES))
            shape, is_fortran, dtype = array_header(head)
            if dtype != np.uint8 or len(shape) < 2 or min(shape) < 1:
                raise InputError(f"expected bytes of bits, got {dtype} of shape {shape}; pickles are never loaded")
            self._count(shape, is_first)
            raw = _inflated(compressed, head.tell() + math.prod(shape))
            return np.frombuffer(raw, np.uint8, offset=head.tell()).reshape(shape, order="F" if is_fortran else "C")

    def _count(self, shape: tuple[int, ...], is_first: bool) -> None:
        checks.integer("the number of parameter axes", len(shape[:-2]), 0, _MAX_AXES)
        self._n_bytes += math.prod(shape)
        self._n_shots += is_first * math.prod(shape[:-1])
        self._n_points += is_first * math.prod(shape[:-2])
        if self._n_bytes > MAX_UNPACKED_BYTES or self._n_shots > MAX_SHOTS or self._n_points > MAX_POINTS:
            raise InputError(
                f"the arrays unpack to more than the limit of {format_bytes(MAX_UNPACKED_BYTES)}, {MAX_SHOTS:,} shots "
                f"or {MAX_POINTS:,} points. {_SPLIT}"
            )
        require_memory(4 * self._n_bytes + 64 * self._n_shots, "These shots", _SPLIT)
