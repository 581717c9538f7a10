"""Comparisons with other solvers; see ``python -m benchmarks.peers --help``."""
