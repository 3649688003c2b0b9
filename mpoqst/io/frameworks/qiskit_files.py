"""Qiskit's results as JSON: `Result.to_dict()`, Runtime jobs, and the data of qiskit-experiments."""

from collections.abc import Callable, Iterator
from typing import Any

from mpoqst._support.errors import blaming_input
from mpoqst.io.frameworks.jobs import first_object, read_runs, require_own_layout
from mpoqst.io.frameworks.qiskit import UNEXPECTED, experiment_shots, qiskit_runs
from mpoqst.io.frameworks.qiskit_runtime import encoded_runs, has_samples, sampled_runs, tensor_runs
from mpoqst.io.frameworks.runs import DAMAGE, Run
from mpoqst.io.options import Options, Reading


def is_qiskit_job(content: Any) -> bool:
    """From the parsed file."""
    job = first_object(content)
    circuit = first_object(job["results"]) if isinstance(job.get("results"), list) else {}
    is_result = isinstance(circuit.get("data"), dict) and (
        "header" in circuit or "success" in circuit or len(circuit) == 1
    )
    return is_result or _runtime_reader(job) is not None


def read_qiskit_job(content: Any, options: Options) -> Reading:
    """One job's result, or a list of them."""
    reader = _runtime_reader(first_object(content))
    name = "Qiskit Runtime result" if reader else "Qiskit result"
    require_own_layout(options, name, "qiskit", "bases", "register", "clbits")
    with blaming_input(UNEXPECTED, *DAMAGE, show=repr):
        return read_runs(list((reader or qiskit_runs)(content)), options, name)


def is_qiskit_experiment(content: Any) -> bool:
    """From the parsed file."""
    metadata = first_object(content).get("metadata")
    is_marked = isinstance(metadata, dict) and any(key in metadata for key in ("m_idx", "p_idx", "composite_metadata"))
    return isinstance(content, list) and is_marked


def read_qiskit_experiment(content: Any, options: Options) -> Reading:
    """What `ExperimentData.data()` gave."""
    require_own_layout(options, "file of qiskit-experiments", "qiskit")
    data, assumed, notes = experiment_shots(content, None, True, options.where, options.pool)
    return Reading(data, "qiskit-experiments data (JSON)", notes=(assumed, *notes), has_columns=True)


def _runtime_reader(job: dict[str, Any]) -> Callable[[Any], Iterator[Run]] | None:
    if "__value__" in job:
        return encoded_runs
    if "schema_version" in job and isinstance(first_object(job.get("data")).get("results"), dict):
        return tensor_runs
    return sampled_runs if isinstance(job.get("results"), list) and has_samples(first_object(job["results"])) else None
