"""Measurement files and other frameworks' objects, in and out. No framework is a required dependency.

`reading` recognizes a file and hands it to a module of `formats`. The subpackages stand on one another in this order:
`decoding`, `notation`, `tables` and `frameworks`, `formats`.
"""

# ruff: noqa: F401 (every function imported here is public)
from mpoqst.io.channels import read_channel
from mpoqst.io.frameworks.circuits import to_qasm, to_qiskit_circuits, to_qiskit_density_matrix
from mpoqst.io.frameworks.cirq import from_cirq
from mpoqst.io.frameworks.pennylane import from_pennylane
from mpoqst.io.frameworks.qiskit import from_qiskit
from mpoqst.io.frameworks.qiskit_experiments import from_qiskit_experiments
from mpoqst.io.inspection import inspect
from mpoqst.io.reading import read
from mpoqst.io.sweeps import read_sweep
from mpoqst.io.targets import read_readout, read_state
from mpoqst.io.writing import write

__all__ = [name for name in dir() if callable(globals()[name])]
