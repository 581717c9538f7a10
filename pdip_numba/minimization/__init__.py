"""`pdip_numba.minimize`: SciPy's interface to the solver."""
