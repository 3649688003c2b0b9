"""The automatic choice of a model: candidates, one held-out comparison, and the search."""
