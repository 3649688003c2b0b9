"""The fidelity with a pure target, straight from the data: one estimator for each way of choosing settings."""
