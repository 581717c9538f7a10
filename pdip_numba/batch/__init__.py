"""Many solves of one problem: on threads or an executor, with checkpoints, or from many starts."""

from pdip_numba.batch._multistart import multistart
from pdip_numba.batch._result import BatchResult
from pdip_numba.batch._solve import solve_batch

__all__ = ["BatchResult", "multistart", "solve_batch"]
