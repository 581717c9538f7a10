"""Leave a saddle point or a maximiser along a direction of negative curvature."""

import math

from pdip_numba._native import Outcome, dot, fill, kernel, larger
from pdip_numba.ipm._assembly import sum_barrier_terms
from pdip_numba.ipm._boundary import set_step_lengths
from pdip_numba.ipm._codes import Phase, Status, Summary
from pdip_numba.ipm._evaluation import evaluate_hessian_by, is_fixed
from pdip_numba.ipm._newton import factorize, has_right_inertia, solve_system
from pdip_numba.ipm._progress import length_norm, residual_norm
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import least_mu, resolution
from pdip_numba.ipm.penalty_barrier._merit import judge_by_lagrangian, merit, merit_noise
from pdip_numba.ipm.penalty_barrier._regularization import correct_inertia
from pdip_numba.ipm.penalty_barrier._trial import accept_trial, place_trial

_POWER_STEPS = 30
_HALVINGS = 20
_SHIFT_HALVINGS = 7  # which span the widest rung of the shifts' ladder
_MOST_ESCAPES = 10


@kernel
def _tighten_shift(ws: Workspace) -> bool:
    """Inverse iteration singles out the least eigenvalue only with a shift that is close to it."""
    for _ in range(_SHIFT_HALVINGS):
        delta = ws.system.delta
        if not (factorize(ws, 0.5 * delta) and has_right_inertia(ws)):
            return factorize(ws, delta)
    return True


@kernel
def _find_direction(ws: Workspace) -> float:
    """Inverse iteration with the shifted factor. Returns the curvature along `ws.step`."""
    system, step, n = ws.system, ws.step, ws.model.variables
    sizes = ws.scaling.variables
    fill(system.rhs, 0.0)
    for j in range(n):  # irregular, so that no symmetry of the problem hides the direction
        system.rhs[j] = 0.0 if is_fixed(ws, j) else math.sin(1.0 + 2.4 * j * (j + 1)) / sizes[j]
    curvature, size = 0.0, 1.0
    for _ in range(_POWER_STEPS):
        solve_system(ws, 1e-8)
        p = system.solution[:n]
        size = length_norm(ws, p)
        if not size > 0.0:
            return 0.0
        before, curvature = curvature, dot(p, system.rhs)
        for j in range(n):
            system.rhs[j] = p[j] / (size * sizes[j] * sizes[j])
        curvature = (curvature / size - (system.delta + system.floor) * dot(p, system.rhs)) / size
        if curvature < 0.0 and curvature > 1.1 * before:
            break
    sign = -1.0 if dot(ws.derivatives.gradient, system.solution) > 0.0 else 1.0
    for j in range(n):
        step.v[j] = system.solution[j] / size
    for i in range(len(step.y)):
        step.y[i] = system.solution[system.primal + i] / size
        step.v[n + i] = step.y[i] * system.slack_inverse[i]
    for j in range(len(step.v)):
        step.v[j] *= sign
    fill(step.y, 0.0)
    for k in range(ws.bounds.count):
        step.d[k], step.z[k] = ws.bounds.sign[k] * step.v[ws.bounds.index[k]], 0.0
    return curvature


@kernel
def _load_true_curvature(ws: Workspace) -> bool:
    """Make the Hessian one that can show a saddle point. False if there is no need, or no way."""
    model, is_flat = ws.model, ws.scaling.is_flat and ws.control.phase != Phase.RESTORATION
    if not ws.control.quasi_newton:
        # A last step that needed no shift has already shown the curvature near here to be right.
        is_in_doubt = (
            ws.system.delta > 0.0
            or ws.progress.iteration == 0
            or ws.control.phase == Phase.RESTORATION
        )
        return is_in_doubt and not is_flat
    if is_flat:
        fill(ws.point.y, 0.0)
    return ws.control.may_be_saddle and evaluate_hessian_by(ws, model.true_hessian)


@kernel
def may_escape(ws: Workspace) -> bool:
    """Not from a curved valley of solutions, where the last escape came back no lower."""
    progress = ws.progress
    gain = (progress.escaped_from - ws.point.values[0]) * ws.scaling.objective
    is_futile = (
        progress.escapes > 0
        and ws.run.status != Status.INFEASIBLE
        and gain <= 10.0 * resolution(ws)
    )
    return (
        progress.escapes < _MOST_ESCAPES
        and not is_futile
        and uses(ws, Safeguard.NEGATIVE_CURVATURE)
    )


@kernel
def escape_to_trial(ws: Workspace) -> None:
    progress, out = ws.progress, ws.run.output
    progress.escapes, progress.escaped_from = progress.escapes + 1, ws.point.values[0]
    if out[Summary.STATUS] == Status.ACCEPTABLE:  # that was the point that is being left
        out[Summary.STATUS], progress.acceptable_iterations = Status.NOT_RUN, 0
    ws.step.backtracks = 0
    accept_trial(ws)


@kernel
def escape_saddle(ws: Workspace) -> bool:
    """At a stationary point, take a step that curves downward, if there is one worth taking."""
    step, control = ws.step, ws.control
    if not _load_true_curvature(ws):
        return False
    sum_barrier_terms(ws)
    if not correct_inertia(ws, 0.0) or ws.system.delta == 0.0 or not _tighten_shift(ws):
        return False
    curvature = _find_direction(ws)
    judge_by_lagrangian(ws)  # whose curvature this is
    start, worthwhile = merit(ws, ws.point), 100.0 * larger(merit_noise(ws), least_mu(ws))
    set_step_lengths(ws, step, 0.9)
    for _ in range(_HALVINGS):
        length = step.primal_length
        predicted = -0.25 * length * length * curvature
        if not predicted > worthwhile or ws.run.interruption != Outcome.OK:
            break
        if place_trial(ws, step, length) and merit(ws, ws.trial) <= start - predicted:
            if control.phase == Phase.RESTORATION or residual_norm(ws, ws.trial) <= 0.1 * length:
                escape_to_trial(ws)
                return True
        step.primal_length *= 0.5
    return False
