"""How far to trust a fit: goodness of fit, identifiability, positivity and model-free estimates."""

from mpoqst.diagnostics.verdict import diagnose, diagnose_estimate

__all__ = ["diagnose", "diagnose_estimate"]
