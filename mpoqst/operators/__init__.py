"""Operator bases, the three forms a state takes inside the engine, and the bridge to quimb."""

from mpoqst.operators.basis import gell_mann
from mpoqst.operators.convert import as_state, from_coefficients, hermitian_decomposition, to_coefficients
from mpoqst.operators.dense import DenseState
from mpoqst.operators.purification import PurifiedState
from mpoqst.operators.state import State, TrainState

__all__ = [
    "DenseState",
    "PurifiedState",
    "State",
    "TrainState",
    "as_state",
    "from_coefficients",
    "gell_mann",
    "hermitian_decomposition",
    "to_coefficients",
]
