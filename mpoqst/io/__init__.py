"""Measurement files and other frameworks' objects, in and out. No framework is a required dependency."""

# ruff: noqa: F401 (every function imported here is public)
from mpoqst.io.channels import read_channel
from mpoqst.io.circuits import to_qasm, to_qiskit_circuits, to_qiskit_density_matrix
from mpoqst.io.cirq import from_cirq
from mpoqst.io.inspection import inspect
from mpoqst.io.pennylane import from_pennylane
from mpoqst.io.qiskit import from_qiskit, from_qiskit_experiments
from mpoqst.io.reading import read
from mpoqst.io.sweeps import read_sweep
from mpoqst.io.targets import read_readout, read_state
from mpoqst.io.writing import write

__all__ = [name for name in dir() if callable(globals()[name])]
