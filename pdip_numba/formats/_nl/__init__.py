"""AMPL's .nl format."""

from pdip_numba._moved import finder

__getattr__ = finder(__name__)  # pickles of release 0.1 look for `read_nl` here
