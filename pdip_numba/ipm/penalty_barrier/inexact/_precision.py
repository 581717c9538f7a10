"""Ask the user's functions for no more precision than the next step needs, since calls are dear.

A run begins with forward differences and a quasi-Newton Hessian. It goes over to central
differences, to intervals that suit a measured noise, and to a differenced Hessian, each when the
cheaper one limits progress.
"""

import math

from pdip_numba._native import kernel, larger
from pdip_numba.ipm._progress import relative_length
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import difference_error
from pdip_numba.ipm.penalty_barrier.inexact._noise import (
    forget_noise,
)

NEAR_THE_END = 1e-5  # an error from which a few steps reach the tolerance
CLEAR_SIGNAL = 30.0  # a slope that is this many times its finite-difference error can be followed
_NEAR = 1e-3  # of the variables' sizes: as far as a differenced Hessian is carried
_MOST_REUSES = 5


@kernel
def start_cheaply(ws: Workspace) -> None:
    model, is_first = ws.model, ws.run.attempt == 0
    can_move = ws.bounds.fixed_variables < model.variables
    ws.request.is_forward = is_first and model.derivative_noise > 0.0 and can_move
    ws.control.keeps_gradient = ws.control.keeps_jacobian = ws.request.is_five_point = False
    ws.control.quasi_newton = model.updated_hessian.function != 0
    if not is_first and ws.noise.level == 0.0 and model.true_hessian.function != 0:
        ws.control.quasi_newton = False
    ws.exploration.rank, ws.control.hessian_age, ws.noise.lost_steps = 0, math.inf, 0
    ws.noise.is_kinked, ws.noise.linear_steps, ws.noise.linear_row_steps = False, 0, 0
    ws.noise.has_overshot &= not is_first
    if is_first or not ws.run.is_warm:
        forget_noise(ws)


@kernel
def review_precision(ws: Workspace) -> None:
    """After the errors are measured: choose what the next derivatives are to be."""
    errors, request, n, is_clear = ws.errors, ws.request, ws.model.variables, False
    for j in range(len(request.difference_error)):
        error = difference_error(ws, j)
        request.difference_error[j] = error / abs(ws.scaling.objective)
        is_clear |= abs(errors.dual_residual[j]) > CLEAR_SIGNAL * error
    others = larger(errors.primal, errors.complementarity)
    if others < NEAR_THE_END and (
        errors.dual < NEAR_THE_END or not (is_clear or ws.noise.is_kinked)
    ):
        request.is_forward = False
    # By now differences of an exact gradient would have cost little more, and they converge faster.
    has_lasted = ws.progress.iteration > (30 + 10 * n)
    is_exact = ws.model.derivative_noise == ws.noise.level == 0.0 and not ws.noise.is_kinked
    if has_lasted and is_exact and ws.model.true_hessian.function != 0:
        ws.control.quasi_newton = False


@kernel
def restart_approximations(ws: Workspace) -> None:
    """What was learnt under another level of noise is worthless."""
    ws.request.is_forward, ws.request.history, ws.noise.lost_steps = False, 0, 0
    ws.request.is_five_point = False
    ws.control.quasi_newton = ws.model.updated_hessian.function != 0
    ws.control.least_delta, ws.control.hessian_age = 0.0, math.inf


@kernel
def hessian_is_due(ws: Workspace) -> bool:
    """One that was differenced at great cost is kept while x stays near."""
    control = ws.control
    is_dear = ws.model.updated_hessian.function != 0 and not control.quasi_newton
    if is_dear and control.hessian_age < _NEAR and ws.progress.iteration > 0:
        control.hessian_age += _NEAR / _MOST_REUSES + ws.step.primal_length * relative_length(
            ws, ws.step.v
        )
        if control.hessian_age < _NEAR:
            return False
    control.hessian_age = 0.0 if is_dear else math.inf
    return True
