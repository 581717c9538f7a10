"""Notice that a Hessian which the user gave is not that of the functions, where it slows the run.

One that is only approximate, as Gauss-Newton's is, stays in use for as long as it converges well.
"""

import math

from pdip_numba._native import Outcome, dot, fill, kernel, larger, smaller
from pdip_numba.ipm._assembly import subtract_hessian_product
from pdip_numba.ipm._progress import relative_length
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier.inexact._goldstein import is_long_step
from pdip_numba.ipm.penalty_barrier.inexact._noise import evaluate_on_line

_SLOW_STEPS = 4  # between two tests
_SPACING = 1e-3  # of the variables' sizes
_MISMATCH = 0.3
_DENIALS = 2


@kernel
def _second_difference(ws: Workspace) -> float:
    """Of the Lagrangian over `noise.direction`, with the weights that the Hessian was given."""
    request, here, there, total = ws.request, ws.point.values, ws.probe.values, 0.0
    for side in range(2):
        if not evaluate_on_line(ws, -1.0 if side else 1.0):
            return math.nan
        total += request.obj_factor * (there[0] - here[0])
        for i in range(len(request.y)):
            total += request.y[i] * (there[1 + i] - here[1 + i])
    return total * abs(ws.scaling.objective)


@kernel
def _test_along_step(ws: Workspace) -> None:
    """Count a denial if the values curve otherwise than the Hessian says; else forget all."""
    move, x, bounds = ws.noise.direction, ws.point.v, ws.bounds
    length = _SPACING / relative_length(ws, ws.step.v)
    for j in range(len(move)):  # a function may be singular at a bound
        room = smaller(x[j] - bounds.lower[j], bounds.upper[j] - x[j])
        wanted = length * ws.step.v[j]
        move[j] = smaller(larger(wanted, -0.1 * room), 0.1 * room)
    product = ws.system.residual
    fill(product, 0.0)
    subtract_hessian_product(ws, move, product)
    claimed, measured = -dot(move, product), _second_difference(ws)
    size = larger(abs(claimed), abs(measured))
    if size > 100.0 * ws.errors.noise:
        is_denied = abs(claimed - measured) > _MISMATCH * size
        ws.given.denials = ws.given.denials + 1 if is_denied else 0


@kernel
def review_given_hessian(ws: Workspace) -> bool:
    """Before a search. True if Python is to take the Hessian away, and the point examined anew."""
    given, error = ws.given, ws.errors.dual
    if ws.progress.iteration == 0:
        given.slow_steps, given.denials, given.last_error = 0, 0, math.inf
    was_slow = error > 0.5 * given.last_error or ws.control.least_delta > 0.0
    given.slow_steps, given.last_error = given.slow_steps + was_slow, error
    is_due = was_slow and (given.slow_steps >= _SLOW_STEPS or given.denials > 0)
    if is_due or (ws.progress.iteration == 0 and is_long_step(ws)):
        given.slow_steps = 0
        _test_along_step(ws)
    if given.denials < _DENIALS or ws.run.interruption != Outcome.OK:
        return False
    given.may_be_dropped, given.misleads = False, True
    ws.run.interruption = Outcome.PATTERN_GREW  # to that of the approximation
    return True
