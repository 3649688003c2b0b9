"""The unitary MPO of a circuit, gate by gate, with no dense matrix of the whole system."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.operators.basis import paired
from mpoqst.tt import cores as chain

Gate = tuple[Sequence[int], Array]
"""Some qubits, and the matrix that acts on them with the first most significant."""

_LARGEST_BOND = 256
_LARGEST_GATE = 4
_NO_EFFECT = ("barrier", "delay", "global_phase")


def circuit_cores(n_sites: int, gates: Iterable[Gate]) -> list[Array]:
    """(left, out * in, right) cores of the product of the gates, up to a factor."""
    cores = [np.eye(2, dtype=complex).reshape(1, 4, 1)] * n_sites
    for sites, matrix in gates:
        first, last, order = min(sites), max(sites), np.argsort(sites)
        tensor = paired(np.asarray(matrix, complex), len(sites), 2).reshape((4,) * len(sites)).transpose(order)
        parts, layer = dict(zip(sorted(sites), chain.split_dense(tensor, tolerance=1e-14))), list[Array]()
        for site in range(first, last + 1):
            bond = layer[-1].shape[3] if layer else 1
            part = parts.get(site, np.einsum("ab,s->asb", np.eye(bond), np.eye(2).ravel()))
            layer.append(part.reshape(bond, 2, 2, -1))
        cores[first : last + 1] = chain.multiply(layer, cores[first : last + 1])
        if last > first and max(chain.ranks_of(cores := chain.truncate(cores, None, 1e-12).cores)) > _LARGEST_BOND:
            raise InputError(f"the circuit needs a bond above {_LARGEST_BOND}; it is too deep to hold as an MPO")
    return cores


def quimb_gates(circuit: Any) -> Iterator[Gate]:
    """The gates of a quimb circuit. Its initial state plays no part."""
    import scipy.linalg

    for gate in circuit.gates:
        controls, size = tuple(gate.controls or ()), 2 ** len(gate.qubits)
        matrix = np.asarray(gate.array).reshape(size, size)
        yield (*controls, *gate.qubits), scipy.linalg.block_diag(np.eye(size * (2 ** len(controls) - 1)), matrix)


def qiskit_gates(circuit: Any, sites: Sequence[int] | None = None) -> Iterator[Gate]:
    """The gates of a Qiskit circuit, whose qubit k is site k."""
    from qiskit.exceptions import QiskitError
    from qiskit.quantum_info import Operator

    if circuit.layout is not None:
        raise InputError("this circuit has been laid out on a device's qubits; give it as it was before transpiling")
    if circuit.num_parameters:
        raise InputError("the circuit has unbound parameters; assign them first")
    for instruction in circuit.data:
        operation, places = instruction.operation, [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        qubits = places if sites is None else [sites[place] for place in places]
        if operation.name in _NO_EFFECT:
            continue
        if len(qubits) > _LARGEST_GATE and getattr(operation, "definition", None) is not None:
            yield from qiskit_gates(operation.definition, qubits)
            continue
        try:
            matrix = Operator(operation).data
        except QiskitError:
            raise InputError(
                f"the instruction {operation.name!r} is not unitary. Leave out measurements; for a small noisy "
                "circuit, give qiskit.quantum_info.SuperOp(circuit)"
            ) from None
        yield qubits[::-1], matrix
