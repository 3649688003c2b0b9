"""Qiskit's results as JSON: `Result.to_dict()`, Runtime jobs, and the data of qiskit-experiments."""

from typing import Any

from mpoqst._support.errors import blaming_input
from mpoqst.io.frameworks.jobs import first_object, read_runs, require_own_layout
from mpoqst.io.frameworks.qiskit import UNEXPECTED, experiment_shots, qiskit_runs
from mpoqst.io.frameworks.qiskit_runtime import encoded_runs, has_samples, sampled_runs
from mpoqst.io.frameworks.runs import DAMAGE
from mpoqst.io.options import Options, Reading


def is_qiskit_job(content: Any) -> bool:
    """From the parsed file."""
    job = first_object(content)
    circuit = first_object(job["results"]) if isinstance(job.get("results"), list) else {}
    is_result = isinstance(circuit.get("data"), dict) and (
        "header" in circuit or "success" in circuit or len(circuit) == 1
    )
    return is_result or has_samples(circuit) or _is_encoded(job)


def read_qiskit_job(content: Any, options: Options) -> Reading:
    """One job's result, or a list of them."""
    job = first_object(content)
    is_runtime = _is_encoded(job) or has_samples(first_object(job["results"]))
    name = "Qiskit Runtime result" if is_runtime else "Qiskit result"
    require_own_layout(options, name, "qiskit", "bases", "register", "clbits")
    reader = encoded_runs if _is_encoded(job) else sampled_runs if is_runtime else qiskit_runs
    with blaming_input(UNEXPECTED, *DAMAGE, show=repr):
        return read_runs(list(reader(content)), options, name)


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


def _is_encoded(job: dict[str, Any]) -> bool:
    return "__value__" in job
