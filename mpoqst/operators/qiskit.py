"""Qiskit's states and dense operators, with qubit k on site k, read without importing Qiskit."""

from typing import Any

import numpy as np

from mpoqst._support.arrays import Array, complex_normal
from mpoqst._support.errors import InputError
from mpoqst._support.foreign import is_a
from mpoqst.operators.basis import gell_mann
from mpoqst.operators.paulis import symplectic_indices
from mpoqst.tt import cores as chain

_MAX_STABILIZER_BOND = 256


def qiskit_array(value: Any, local_dim: int | None) -> tuple[Array, int]:
    """The array of a Statevector, DensityMatrix or Operator with qubit 0 the most significant, and its local_dim."""
    dims = {*value.input_dims(), *value.output_dims()} if is_a(value, "Qiskit", "Operator") else set(value.dims())
    if len(dims) > 1 or (local_dim is not None and dims != {local_dim}):
        raise InputError(
            f"the {type(value).__name__} has subsystems of dimension {sorted(map(int, dims))}, but every site must "
            f"have {local_dim or 'the same'}; make it with dims= for each site"
        )
    return np.asarray(value.reverse_qargs().data), int(dims.pop())


def stabilizer_cores(state: Any) -> list[Array]:
    """(left, level, right) cores of a StabilizerState: a generic product state, projected by each (1 + g) / 2."""
    clifford = state.clifford
    letters = symplectic_indices(clifford.stab_x, clifford.stab_z)
    cores = list(complex_normal(np.random.default_rng(0), (len(letters), 1, 2, 1)))
    # The first pass shrinks the state to 2^-n of its weight, and the second removes the rounding error of that.
    for _ in range(2):
        for row, is_negative in zip(letters, clifford.stab_phase):
            image = [gell_mann(2)[letter] @ core for letter, core in zip(row, cores)]
            image[0] = -image[0] if is_negative else image[0]
            cores = chain.truncate(chain.add(cores, image), tolerance=1e-10).cores
            if max(chain.ranks_of(cores)) > _MAX_STABILIZER_BOND:
                raise InputError(
                    f"this StabilizerState needs an MPS of bond above {_MAX_STABILIZER_BOND}; "
                    "if it is small enough, pass Statevector(state.clifford.to_circuit())"
                )
    return cores
