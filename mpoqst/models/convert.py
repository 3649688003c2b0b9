"""From whatever a user calls a state to the engine's forms, and back to quimb."""

import math
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, dagger
from mpoqst._support.errors import InputError
from mpoqst.models.dense import DenseFactor
from mpoqst.models.lpdo import MPS
from mpoqst.models.state import State, TrainState
from mpoqst.operators import bridge
from mpoqst.operators.basis import local_dimension, matrix_to_tensor
from mpoqst.operators.decomposition import eigenvector_cores, operator_to_train, require_hermitian, train_to_operator
from mpoqst.operators.tenpy import tenpy_cores
from mpoqst.tt import cores as chain
from mpoqst.tt.train import TensorTrain


def to_coefficients(state: Any, local_dim: int | None = None) -> TensorTrain:
    """The real train of tr(G_s rho) / d^(n/2). The operator is not normalized.

    `state` is a quimb MPS, a Hermitian quimb MPO in any gauge, a dense vector or a Hermitian matrix. For dense
    input, `local_dim` defaults to the smallest one that fits its size.
    """
    return as_operator(state, local_dim).train


def from_coefficients(train: TensorTrain, backend: str = "numpy") -> Any:
    """The quimb MPO of a coefficient train, with arrays of an autoray backend such as "torch" or "jax"."""
    if not isinstance(train, TensorTrain):
        raise InputError(f"expected a TensorTrain, got {type(train).__name__}")
    return bridge.make_mpo(train_to_operator(TrainState(train).train), backend)


def hermitian_decomposition(operator: Any, local_dim: int | None = None, *, method: str = "coefficients") -> Any:
    """The same operator as a quimb MPO of the same rank, whose cores are Hermitian slice by slice.

    They are real "coefficients" times the local basis, or the "eigenvectors" of Cai et al., Algorithm 4.
    """
    is_default = checks.choice("method", method, ("coefficients", "eigenvectors")) == "coefficients"
    cores = train_to_operator(to_coefficients(operator, local_dim))
    return bridge.make_mpo(cores if is_default else eigenvector_cores(cores))


def as_operator(value: Any, local_dim: int | None = None) -> State:
    """Any Hermitian operator or state vector, with its scale kept."""
    value = _native(value)
    if isinstance(value, State):
        return value
    if isinstance(value, TensorTrain):
        return TrainState(value)
    if bridge.is_network(value):
        cores = bridge.read_cores(value)
        return MPS.from_ket(cores) if cores[0].ndim == 3 else TrainState(operator_to_train(cores))
    array, n_sites, levels = _dense_input(value, local_dim)
    if array.ndim == 1:
        return MPS.from_ket(chain.split_dense(array.reshape((levels,) * n_sites), tolerance=1e-14))
    tensor = matrix_to_tensor(array, n_sites, levels).reshape((levels**2,) * n_sites)
    return TrainState(TensorTrain.from_dense(tensor))


def as_state(value: Any, local_dim: int | None = None, n_sites: int | None = None, name: str = "state") -> State:
    """Any state with unit trace. With `n_sites`, it must have that many sites of `local_dim` levels."""
    value = _native(value)
    if isinstance(value, State | TensorTrain) or bridge.is_network(value):
        state = as_operator(value)
    else:
        array, _, levels = _dense_input(value, local_dim, name)
        state = as_operator(array, levels) if array.ndim == 1 else _positive_matrix(array, levels, name)
    if n_sites is not None and (state.n_sites, state.local_dim) != (n_sites, local_dim):
        raise InputError(
            f"the {name} has {state.n_sites} sites of dimension {state.local_dim}, "
            f"but the system has {n_sites} of dimension {local_dim}"
        )
    return state.normalized()


def _native(value: Any) -> Any:
    """Estimates and other packages' states, in our order of sites and levels."""
    if hasattr(value, "_as_state"):
        return value._as_state()
    package = type(value).__module__.split(".")[0]
    if package == "tenpy":
        return MPS.from_ket(tenpy_cores(value))
    if package.startswith("qiskit") and hasattr(value, "reverse_qargs"):  # Qiskit puts qubit 0 last
        return np.asarray(value.reverse_qargs())
    if package == "qiskit" and hasattr(value, "to_operator"):
        return np.asarray(value.to_operator().reverse_qargs())
    return value


def _dense_input(value: Any, local_dim: int | None, name: str = "state") -> tuple[Array, int, int]:
    """A validated vector or Hermitian matrix, its number of sites and its local dimension."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    if not isinstance(value, list | tuple) and not hasattr(value, "__array__"):
        raise InputError(
            f"the {name} must be a quimb MPS or MPO, a TensorTrain, an Estimate, or a dense vector or matrix; "
            f"got {type(value).__name__}"
        )
    array = checks.numeric_array(f"the {name}", value, (1, 2)).astype(complex)
    if array.shape[1:] == (1,):
        array = array[:, 0]
    if array.ndim == 2:
        if array.shape[0] != array.shape[1]:
            raise InputError(f"the {name} must be a column vector or a square matrix, got shape {array.shape}")
        require_hermitian(float(np.linalg.norm(array - dagger(array)) / (2 * np.linalg.norm(array) or 1)))
    for levels in range(2, 17) if local_dim is None else [local_dimension(local_dim)]:
        n_sites = round(math.log(len(array), levels))
        if n_sites > 0 and levels**n_sites == len(array):
            return array, n_sites, levels
    raise InputError(f"the {name} has size {len(array)}, which is no power of {local_dim or 'a local dimension'}")


def _positive_matrix(matrix: Array, local_dim: int, name: str) -> State:
    values, vectors = np.linalg.eigh((matrix + dagger(matrix)) / 2)
    if values[0] < -1e-6 * abs(values[-1]):
        raise InputError(f"the {name} is not positive: it has the eigenvalue {values[0]:.3g}")
    return DenseFactor.from_spectrum(values, vectors, local_dim)
