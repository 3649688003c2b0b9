"""Operator bases, the Hermitian decomposition, and the one bridge to quimb."""

from mpoqst.operators.basis import gell_mann

__all__ = ["gell_mann"]
