"""Covariances and sensitivities of a solution, from the Newton system there."""

from pdip_numba.ipm._sensitivity._responses import analyse
from pdip_numba.ipm._sensitivity._state import HEAD, Analysis, Degeneracy

__all__ = ["HEAD", "Analysis", "Degeneracy", "analyse"]
