"""The interface of the package cyipopt, with this package's solver in place of Ipopt.

Import it in cyipopt's place, or let `use_as_cyipopt` do so for other packages.
"""

from pdip_numba.compat.cyipopt._callbacks import CyIpoptEvaluationError
from pdip_numba.compat.cyipopt._minimize import minimize_ipopt
from pdip_numba.compat.cyipopt._outcome import STATUS_MESSAGES, set_logging_level
from pdip_numba.compat.cyipopt._problem import Problem
from pdip_numba.compat.cyipopt._wrapper import (
    INF,
    IpoptProblemWrapper,
    convert_to_bytes,
    get_bounds,
    get_constraint_bounds,
    get_constraint_dimensions,
    replace_option,
)

# Clients decide by these which features to use, so they are those of the interface.
__version__ = "1.7.0"
IPOPT_VERSION = (3, 14, 19)

__all__ = [
    "INF",
    "IPOPT_VERSION",
    "STATUS_MESSAGES",
    "CyIpoptEvaluationError",
    "IpoptProblemWrapper",
    "Problem",
    "convert_to_bytes",
    "get_bounds",
    "get_constraint_bounds",
    "get_constraint_dimensions",
    "minimize_ipopt",
    "replace_option",
    "set_logging_level",
]
