"""The automatic choice of a model."""

from mpoqst.solvers.auto.choice import Auto

__all__ = ["Auto"]
