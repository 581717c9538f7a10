"""Which rows and bounds of an infeasible problem cannot hold together."""

from pdip_numba.conflict._conflict import Conflict
from pdip_numba.conflict._find import find_conflict

__all__ = ["Conflict", "find_conflict"]
