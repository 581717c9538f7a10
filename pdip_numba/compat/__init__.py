"""Other packages' calling conventions: PYPOWER's here, and SciPy's as `pdip_numba.minimize`."""

from pdip_numba.compat._pypower._pips import pips, qps_pips
from pdip_numba.compat._pypower._substitution import use_in_pypower

__all__ = ["pips", "qps_pips", "use_in_pypower"]
