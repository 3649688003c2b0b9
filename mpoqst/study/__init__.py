"""Benchmarks: methods set against known states, over numbers of shots and seeds."""
