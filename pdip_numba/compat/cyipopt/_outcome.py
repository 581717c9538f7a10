"""How a solve ended, in cyipopt's codes, messages and signs."""

import enum
import logging
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.result import Status

_LOGGER = logging.getLogger("cyipopt")


class Code(enum.IntEnum):
    """Ipopt's return statuses, as far as they can occur here."""

    SOLVED = 0
    ACCEPTABLE = 1
    INFEASIBLE = 2
    TINY_STEP = 3
    DIVERGING = 4
    USER_STOP = 5
    ITERATION_LIMIT = -1
    TIME_LIMIT = -4
    INVALID_PROBLEM = -11
    INVALID_OPTION = -12
    INVALID_NUMBER = -13
    UNRECOVERABLE = -100


CODE_OF = {
    Status.OPTIMAL: Code.SOLVED,
    Status.ACCEPTABLE: Code.ACCEPTABLE,
    Status.INFEASIBLE: Code.INFEASIBLE,
    Status.STALLED: Code.TINY_STEP,
    Status.UNBOUNDED: Code.DIVERGING,
    Status.STOPPED: Code.USER_STOP,
    Status.ITERATION_LIMIT: Code.ITERATION_LIMIT,
    Status.TIME_LIMIT: Code.TIME_LIMIT,
    Status.EVALUATION_ERROR: Code.INVALID_NUMBER,
    Status.NOT_RUN: Code.INVALID_PROBLEM,
}
# Pyomo finds the status by looking this text up, so every byte is part of the interface.
_MESSAGES = {
    Code.SOLVED: (
        b"Algorithm terminated successfully at a locally optimal point, satisfying the "
        b"convergence tolerances (can be specified by options)."
    ),
    Code.ACCEPTABLE: (
        b'Algorithm stopped at a point that was converged, not to "desired" tolerances, but to '
        b'"acceptable" tolerances (see the acceptable-... options).'
    ),
    Code.INFEASIBLE: (
        b"Algorithm converged to a point of local infeasibility. Problem may be infeasible."
    ),
    Code.TINY_STEP: b"Algorithm proceeds with very little progress.",
    Code.DIVERGING: b"It seems that the iterates diverge.",
    Code.USER_STOP: (
        b"The user call-back function intermediate_callback (see Section 3.3.4 in the "
        b"documentation) returned false, i.e., the user code requested a premature termination "
        b"of the optimization."
    ),
    Code.ITERATION_LIMIT: (
        b"Maximum number of iterations exceeded (can be specified by an option)."
    ),
    Code.TIME_LIMIT: b"Maximum CPU time exceeded.",
    Code.INVALID_PROBLEM: b"Invalid problem definition.",
    Code.INVALID_OPTION: b"Invalid option encountered.",
    Code.INVALID_NUMBER: (
        b"Algorithm received an invalid number (such as NaN or Inf) from the NLP; see also "
        b"option check_derivatives_for_naninf."
    ),
    Code.UNRECOVERABLE: b"Some uncaught Ipopt exception encountered.",
}
# Clients may also look up the statuses that never occur here.
STATUS_MESSAGES = {code.value: text for code, text in _MESSAGES.items()} | {
    6: b"Feasible point for square problem found.",
    -2: b"Restoration phase failed, algorithm doesn't know how to proceed.",
    -3: b"An unrecoverable error occurred while Ipopt tried to compute the search direction.",
    -10: b"Problem has too few degrees of freedom.",
    -101: b"Unknown Exception caught in Ipopt.",
    -102: b"Not enough memory.",
    -199: (
        b"An unknown internal error occurred. Please contact the Ipopt authors through the "
        b"mailing list."
    ),
}


class FaultError(Exception):
    """A fault in the caller's problem that cyipopt reports by a status, and not by raising."""

    def __init__(self, code: Code, cause: str) -> None:
        super().__init__(cause)
        self.code = code

    def report(self) -> None:
        """The status does not name the cause, so the log does; unless configured, on stderr."""
        _LOGGER.error("%s", self)


def set_logging_level(level: int | None = None) -> None:
    """Set the level of the logger "cyipopt", which says why a problem was found invalid."""
    _LOGGER.setLevel(level or logging.NOTSET)


def multipliers(y: Floats, z: Floats, maximize: bool) -> dict[str, Floats]:
    """Ipopt's satisfy ``grad f + J'mult_g - mult_x_L + mult_x_U = 0``, even when maximising."""
    sign = -1.0 if maximize else 1.0
    return {
        "mult_g": sign * y,
        "mult_x_L": sign * np.maximum(-z, 0.0),
        "mult_x_U": sign * np.maximum(z, 0.0),
    }


def info(
    code: Code, x: Floats, fun: float, g: Floats, y: Floats, z: Floats, maximize: bool
) -> dict[str, Any]:
    return {
        "x": x.copy(),
        "g": g.copy(),
        "obj_val": fun,
        **multipliers(y, z, maximize),
        "status": code.value,
        "status_msg": _MESSAGES[code],
    }
