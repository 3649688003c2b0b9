"""Solvers for small systems, which assume nothing about entanglement."""
