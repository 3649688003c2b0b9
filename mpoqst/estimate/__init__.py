"""The result of a reconstruction, what is computed from it, and its stored form."""

from mpoqst.estimate.records import FitWarning, ModelScore, Record, Status
from mpoqst.estimate.result import Estimate, load

__all__ = ["Estimate", "FitWarning", "ModelScore", "Record", "Status", "load"]
