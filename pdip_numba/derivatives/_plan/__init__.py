"""The planner: where each derivative of a model comes from."""

from pdip_numba._moved import finder

__getattr__ = finder(__name__)  # pickles of release 0.1 name this module
