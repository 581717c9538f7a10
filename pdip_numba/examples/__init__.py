"""Runnable models: ``python -m pdip_numba.examples.power_flow``."""
