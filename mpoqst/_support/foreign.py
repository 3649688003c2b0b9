"""Telling which framework an object belongs to, without importing any."""

import numbers
from typing import Any

import numpy as np

from mpoqst._support.errors import InputError

# Their objects may convert to arrays, but in an order of qubits and levels that is their own.
_FRAMEWORKS = {
    "qiskit": "Qiskit",
    "pennylane": "PennyLane",
    "cirq": "Cirq",
    "tenpy": "TeNPy",
    "braket": "Braket",
    "pytket": "pytket",
}
_ARRAY_PACKAGES = {"numpy", "torch", "jax", "jaxlib", "tensorflow", "pandas", "xarray", "h5py", "dask", "zarr", "sympy"}


def framework_of(value: Any) -> str | None:
    """The framework that defines the class of `value` or one of its parents. Plain arrays and numbers have none."""
    if isinstance(value, np.ndarray | numbers.Number | str):
        return None
    return next((_FRAMEWORKS[package] for package in _packages(value) if package in _FRAMEWORKS), None)


def is_a(value: Any, framework: str, *classes: str) -> bool:
    """Whether `value` is an instance of one of the framework's classes of these names."""
    return framework.lower() in _packages(value) and any(kind.__name__ in classes for kind in type(value).__mro__)


def is_array(value: Any) -> bool:
    """Whether this is a list or the array of a numerical package, and so means nothing but its entries."""
    is_convertible = hasattr(value, "__array__") and not _ARRAY_PACKAGES.isdisjoint(_packages(value))
    return isinstance(value, list | tuple) or is_convertible


def is_device_array(value: Any) -> bool:
    """Whether this is an array of torch or JAX."""
    return not {"torch", "jax", "jaxlib"}.isdisjoint(_packages(value))


def require_plain(name: str, value: Any, depth: int = 8) -> None:
    """Refuse a framework's object, alone or in nested lists, where an array is expected."""
    if isinstance(value, list | tuple):
        if depth and value and not isinstance(value[0], numbers.Number):
            for item in value:
                require_plain(name, item, depth - 1)
    elif (framework := framework_of(value)) and not _has_no_order(value):
        example = ", such as Operator(gate).reverse_qargs().data" if framework == "Qiskit" else ""
        raise InputError(
            f"{name} must be a plain array with site 0 the most significant{example}; "
            f"got {framework}'s {type(value).__name__}"
        )


def _has_no_order(value: Any) -> bool:
    kinds = ("Operator", "Statevector", "DensityMatrix", "Gate", "Pauli", "PauliList", "SparsePauliOp")
    return is_a(value, "Qiskit", *kinds) and value.num_qubits == 1


def _packages(value: Any) -> list[str]:
    """The packages of a class and its parents. An add-on such as qiskit_aer counts as its framework.

    A class can have None for its module, as those of Qiskit's gates without parameters do.
    """
    return [str(kind.__module__).split(".")[0].split("_")[0] for kind in type(value).__mro__]
