"""SciPy's conventions, behind `pdip_numba.minimize`."""
