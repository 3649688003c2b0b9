"""The Pauli operators of Qiskit, PennyLane and Cirq, as sums of strings with qubit k on site k."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError, blaming_input
from mpoqst._support.foreign import framework_of, is_a
from mpoqst._support.limits import MAX_SITES, require_memory

PAULI_LETTERS = "IXYZ"


class PauliSum(NamedTuple):
    """(m, n) positions in `PAULI_LETTERS`, and the (m,) complex weight of each string."""

    indices: Array
    weights: Array


def pauli_sum(value: Any, n_sites: int | None = None) -> PauliSum | None:
    """The terms of a framework's sum of Pauli strings, or None for any other object.

    PennyLane and Cirq name only the qubits that are acted on: `n_sites` adds the idle ones after the last.
    """
    if is_a(value, "Qiskit", "Pauli"):
        return _from_symplectic(value, [1])
    if is_a(value, "Qiskit", "SparsePauliOp"):
        return _from_symplectic(value.paulis, value.coeffs)
    if is_a(value, "Qiskit", "QubitSparsePauli", "PhasedQubitSparsePauli"):
        return pauli_sum(value.to_pauli())
    if is_a(value, "Qiskit", "SparseObservable"):
        # Each projector doubles the strings of its term.
        n_strings = sum(2 ** sum(letter not in PAULI_LETTERS for letter in term[0]) for term in value.to_sparse_list())
        remedy = "For one projector on all the qubits, ask for the fidelity with its state."
        require_memory(n_strings * (500 + 50 * value.num_qubits), "These projectors as Pauli strings", remedy)
        terms = value.as_paulis().to_sparse_list()
        return _from_terms([(dict(zip(qubits, word)), weight) for word, qubits, weight in terms], value.num_qubits)
    if is_a(value, "Qiskit", "ScalarOp") and value.num_qubits:
        return _from_terms([({}, value.coeff)], value.num_qubits)
    if framework_of(value) == "PennyLane" and getattr(value, "pauli_rep", None) is not None:
        return _from_terms(value.pauli_rep.items(), n_sites)
    if is_a(value, "Cirq", "BaseDensePauliString"):
        return _from_terms([(dict(enumerate(map(str, value))), value.coefficient)], len(value))
    if is_a(value, "Cirq", "PauliString", "PauliSum"):
        strings = value if is_a(value, "Cirq", "PauliSum") else [value]
        return _from_terms([(_on_line(string), string.coefficient) for string in strings], n_sites)
    return None


def spelled(name: str, strings: Any, n_sites: int | None = None) -> Any:
    """One Pauli string or a list of them, with each of a framework's written as text, site 0 leftmost."""
    if is_a(strings, "Qiskit", "PauliList"):
        return _text(name, _from_symplectic(strings, np.ones(len(strings))))
    if framework_of(strings):
        strings = [strings]
    if not isinstance(strings, list | tuple) or not any(map(framework_of, {type(s): s for s in strings}.values())):
        return strings
    return [_one_string(name, string, n_sites) if framework_of(string) else string for string in strings]


def _one_string(name: str, value: Any, n_sites: int | None) -> str:
    if (terms := pauli_sum(value, n_sites)) is None or len(terms.weights) != 1:
        raise InputError(
            f"{name}: {framework_of(value)}'s {type(value).__name__} is not one Pauli string. "
            "Pass a list of strings to expectations(), and their sum to energy()"
        )
    return _text(name, terms)[0]


def _text(name: str, terms: PauliSum) -> list[str]:
    if (factors := terms.weights[terms.weights != 1]).size:
        raise InputError(f"{name}: a Pauli string has the factor {factors[0]:g}. Drop it, or pass it to energy()")
    return ["".join(PAULI_LETTERS[index] for index in row) for row in terms.indices]


def symplectic_indices(x: Array, z: Array) -> Array:
    """(m, n) positions in `PAULI_LETTERS` from Qiskit's x and z bits, whose column k is qubit k, unlike its labels."""
    checks.integer("the number of qubits", x.shape[-1], 1, MAX_SITES)
    return np.atleast_2d(x.astype(np.uint8) ^ 3 * z.astype(np.uint8))


def _from_symplectic(paulis: Any, weights: Any) -> PauliSum:
    return PauliSum(symplectic_indices(paulis.x, paulis.z), _numbers(weights) * (-1j) ** paulis.phase)


def _on_line(string: Any) -> dict[Any, str]:
    return {qubit.x if is_a(qubit, "Cirq", "LineQubit") else qubit: str(gate) for qubit, gate in string.items()}


def _from_terms(terms: Iterable[tuple[Mapping[Any, str], Any]], n_sites: int | None) -> PauliSum:
    words, weights = zip(*(list(terms) or [({}, 0)]))
    qubits = {qubit for word in words for qubit in word}
    for qubit in qubits:
        if not isinstance(qubit, numbers.Integral) or not 0 <= int(qubit) < (n_sites or MAX_SITES):
            raise InputError(
                f"the operator acts on {qubit!r}, which is not the number of a site"
                f"{f', 0 to {n_sites - 1}' if n_sites else ''}. Number the qubits from 0, with map_wires in PennyLane "
                "or with_qubits and LineQubit in Cirq"
            )
    indices = np.zeros((len(words), n_sites or max(qubits, default=0) + 1), np.uint8)
    for row, word in zip(indices, words):
        row[list(word)] = [PAULI_LETTERS.index(letter) for letter in word.values()]
    return PauliSum(indices, _numbers(weights))


def _numbers(weights: Sequence[Any]) -> Array:
    with blaming_input("the operator's coefficients must be numbers; assign its parameters", TypeError, RuntimeError):
        return checks.numeric_array("the operator's coefficients", [complex(weight) for weight in weights])
