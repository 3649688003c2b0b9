"""Recognizing what a JSON file holds: a framework's saved results, or else counts and records."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpoqst.io.decoding.json_text import load_json
from mpoqst.io.formats import kwiat
from mpoqst.io.formats.records import read_records
from mpoqst.io.frameworks.braket import is_braket, read_braket
from mpoqst.io.frameworks.pytket import is_pytket, read_pytket
from mpoqst.io.frameworks.qiskit_experiments import is_qiskit_experiment, read_qiskit_experiment
from mpoqst.io.frameworks.qiskit_files import is_qiskit_job, read_qiskit_job
from mpoqst.io.options import Options, Reading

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
    return next((read for recognizes, read in FORMATS if recognizes(content)), read_records)(content, options)
