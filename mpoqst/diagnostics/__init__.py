"""How far to trust a fit: goodness of fit, identifiability, positivity and model-free estimates."""

from mpoqst.diagnostics.estimates import diagnose_estimate
from mpoqst.diagnostics.verdict import diagnose

__all__ = ["diagnose", "diagnose_estimate"]
