"""The design of an experiment: which settings to measure, and the order of the sites along the chain."""
