"""Projected gradient descent on the frequencies of a POVM (Qin et al.)."""
