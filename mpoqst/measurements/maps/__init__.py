"""Data against a model: the linear maps from a state to what is measured, and their adjoints."""
