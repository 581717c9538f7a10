"""Find the search direction: factorise and solve until the step is accurate."""

import math

from pdip_numba._native import kernel
from pdip_numba.ipm._assembly import assemble_reduced_system, sum_barrier_terms
from pdip_numba.ipm._newton import can_rescue, factorize, factorize_with, has_right_inertia
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._barrier import (
    compute_step,
)
from pdip_numba.ipm.penalty_barrier._regularization import (
    factorize_for_step,
    next_delta,
)

_USABLE_ERROR = 1e-4  # the relative residual of a step that is worth searching along
_TRUSTED_ERROR = 1e-6
_PERTURBATION = 1e-7
_MOST_SHIFTS = 8


@kernel
def _rescue_step(ws: Workspace, predict: bool) -> None:
    """A fixed order has failed. Pivoting is dear, so first try a perturbation, or one without.

    It steadies the small pivots, but refinement cannot take it out of a nearly singular system.
    """
    system = ws.system
    system.perturbation = _PERTURBATION - system.perturbation
    if factorize(ws, system.delta) and has_right_inertia(ws):
        compute_step(ws, predict)
        if system.error <= _TRUSTED_ERROR:
            return
    system.perturbation = 0.0
    assemble_reduced_system(ws)
    if factorize_with(ws, system.rescue):
        compute_step(ws, predict)
    else:
        system.error = math.inf


@kernel
def find_direction(ws: Workspace, predict: bool) -> bool:
    """Factorise and solve, with the pivoting back end or a larger shift until that is accurate."""
    system, delta = ws.system, ws.control.least_delta
    sum_barrier_terms(ws)
    for _ in range(_MOST_SHIFTS):
        if not factorize_for_step(ws, delta):
            return False
        compute_step(ws, predict)
        if not system.error <= _USABLE_ERROR and can_rescue(ws):
            _rescue_step(ws, predict)
        if system.error <= _USABLE_ERROR:
            return True
        delta = next_delta(ws, system.delta)
    return system.error <= 1.0
