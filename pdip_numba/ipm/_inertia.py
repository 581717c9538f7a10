"""Inertia correction: shift the Hessian until the step is one of descent."""

from pdip_numba._native import Outcome, kernel, larger
from pdip_numba.ipm._newton import factorize
from pdip_numba.ipm._state import Workspace

LARGEST_DELTA = 1e30


@kernel
def has_right_inertia(ws: Workspace) -> bool:
    """Whether the Hessian is positive definite on the directions that the rows leave free."""
    system = ws.system
    return system.matrix.negative == system.matrix.order - system.primal + ws.model.border_negative


@kernel
def next_delta(ws: Workspace, delta: float) -> float:
    last, T = ws.system.last_delta, ws.settings.T
    if delta == 0.0:
        return 1e-4 if last == 0.0 else larger(last / T[8], 1e-20)
    return delta * (100.0 if last == 0.0 else T[9])


@kernel
def factorize_with_descent(ws: Workspace, delta: float) -> bool:
    """Factorise with the first shift, from `delta` up, that gives the right inertia."""
    while delta < LARGEST_DELTA and ws.run.interruption == Outcome.OK:
        if factorize(ws, delta, ws.control.rho) and has_right_inertia(ws):
            if delta > 0.0:
                ws.system.last_delta = delta
            return True
        delta = next_delta(ws, delta)
    return False
