"""MIPS as published: its start, stopping tests, step and step control.

MIPS writes each finite limit as ``h(x) + Z = 0`` and lets that equation be violated. Its Z is the
distance d here, its mu is z, and its gamma is mu. An inequality's slack always equals its row.
"""

import math

from pdip_numba._native import dot, fill, kernel, larger, larger_magnitude, max_norm
from pdip_numba.ipm._assembly import subtract_hessian_product, sum_barrier_terms
from pdip_numba.ipm._boundary import set_step_lengths
from pdip_numba.ipm._codes import RUNNING, Cause, Moment, Status
from pdip_numba.ipm._evaluation import (
    evaluate_first_derivatives,
    evaluate_hessian,
    evaluate_values,
    form_lagrangian_gradient,
    is_fixed,
)
from pdip_numba.ipm._inputs import list_bounds
from pdip_numba.ipm._newton import (
    aim_at,
    can_rescue,
    factorize,
    factorize_with,
    perturb_fixed_order,
    solve_for_step,
)
from pdip_numba.ipm._progress import measure_progress
from pdip_numba.ipm._state import Point, Run, Workspace

XI = 0.99995
SIGMA = 0.1
_SHORTEST_STEP = 1e-8
_LONGEST_STEP = 1e10
_MODEL_FIT = 0.05
NEGLIGIBLE_MULTIPLIER = 1e-5
_EPSILON = 2.2e-16


@kernel
def _follow_rows(ws: Workspace, point: Point) -> None:
    """Make each inequality's slack its value, and its y the sum of its bounds' multipliers."""
    bounds, n = ws.bounds, ws.model.variables
    for i in range(len(point.c)):
        if is_fixed(ws, n + i):
            point.v[n + i] = bounds.lower[n + i]
        else:
            point.v[n + i], point.y[i] = point.c[i], 0.0
    for k in range(bounds.count):
        if bounds.index[k] >= n:
            point.y[bounds.index[k] - n] -= bounds.sign[k] * point.z[k]


@kernel(inline=True)
def _room(ws: Workspace, point: Point, k: int) -> float:
    """How far inside bound k the point truly is: MIPS's -h."""
    return ws.bounds.sign[k] * (point.v[ws.bounds.index[k]] - ws.bounds.limit[k])


@kernel
def _start(ws: Workspace) -> bool:
    point = ws.point
    ws.scaling.objective *= ws.settings.cost_mult
    ws.control.quasi_newton = not ws.model.exact_hessian
    ws.system.floor = 0.0  # a sensitivity may have left these shifts behind
    fill(ws.control.row_rho, 0.0)
    for j in range(ws.model.variables):
        if is_fixed(ws, j):
            point.v[j] = ws.bounds.lower[j]
    if not evaluate_values(ws, point):
        return False
    list_bounds(ws)
    fill(point.y, 0.0)
    fill(point.z, 1.0)
    _follow_rows(ws, point)
    for k in range(ws.bounds.count):
        point.d[k] = larger(1.0, _room(ws, point, k))
    ws.control.mu, ws.errors.previous_objective, ws.scaling.pending = 1.0, point.f, False
    return True


@kernel
def _measure(ws: Workspace) -> bool:
    """The four conditions. False if a derivative is not finite."""
    point, errors, count, n = ws.point, ws.errors, ws.bounds.count, ws.model.variables
    has_derivatives = evaluate_first_derivatives(ws)
    form_lagrangian_gradient(ws)
    measure_progress(ws)
    violation, multiplier, size = errors.residual, max_norm(point.z[:count]), max_norm(point.v[:n])
    for k in range(count):
        violation = larger(violation, -_room(ws, point, k))
    multiplier = larger_magnitude(multiplier, max_norm(point.y))
    errors.violation = violation
    errors.primal = violation / (1.0 + larger(size, max_norm(point.d[:count])))
    errors.dual = errors.stationarity / (1.0 + multiplier) if has_derivatives else math.nan
    errors.complementarity = count * errors.average_product / (1.0 + size)
    before = errors.previous_objective
    errors.cost_change = abs(point.f - before) / (1.0 + abs(before))
    return has_derivatives


@kernel
def _zero_idle_multipliers(ws: Workspace) -> None:
    point = ws.point
    for k in range(ws.bounds.count):
        if _room(ws, point, k) > ws.settings.feastol and point.z[k] < NEGLIGIBLE_MULTIPLIER:
            point.z[k] = 0.0
    _follow_rows(ws, point)


@kernel
def _examine(ws: Workspace) -> int:
    errors, settings, step, is_first = ws.errors, ws.settings, ws.step, ws.run.iteration == 0
    if not _measure(ws):
        ws.run.cause = Cause.NOT_FINITE
        return Status.EVALUATION_ERROR
    is_close = errors.primal < settings.feastol and errors.dual < settings.gradtol
    # After a huge step the tests, being relative to the size of x, would pass anything.
    is_sane = is_first or max_norm(step.v[: ws.model.variables]) <= _LONGEST_STEP
    if is_close and is_sane and errors.complementarity < settings.comptol:
        if not errors.cost_change < settings.costtol:
            return RUNNING
        _zero_idle_multipliers(ws)
        return Status.OPTIMAL
    # MIPS would have stopped by now at its usual tolerances, so its limits on mu do not apply.
    if is_sane and larger(larger(errors.primal, errors.dual), errors.complementarity) < 1e-6:
        return RUNNING
    is_stuck = step.primal_length < _SHORTEST_STEP or step.dual_length < _SHORTEST_STEP
    if not is_first and (is_stuck or not _EPSILON <= ws.control.mu <= 1.0 / _EPSILON):
        ws.run.cause = Cause.SHORT_STEP
        return Status.STALLED
    return RUNNING


@kernel
def _solve_newton_system(ws: Workspace) -> bool:
    """MIPS does not regularise. A fixed pivot order needs a perturbation, which is refined away."""
    system, step = ws.system, ws.step
    sum_barrier_terms(ws)
    aim_at(ws, step, ws.control.mu)
    for k in range(ws.bounds.count):
        step.gap[k] = _room(ws, ws.point, k) - ws.point.d[k]
    perturb_fixed_order(ws)
    error = solve_for_step(ws, step, 1e-13) if factorize(ws, 0.0) else math.inf
    if not error < 1e-9 and can_rescue(ws):
        system.perturbation = 0.0
        factorize(ws, 0.0)
        error = solve_for_step(ws, step, 1e-13) if factorize_with(ws, system.rescue) else math.inf
    return error < math.inf


@kernel
def _move(ws: Workspace, primal: float, dual: float) -> bool:
    point, trial, step = ws.point, ws.trial, ws.step
    for j in range(ws.model.variables):
        trial.v[j] = point.v[j] + primal * step.v[j]
    for i in range(len(point.y)):
        trial.y[i] = point.y[i] + dual * step.y[i]
    for k in range(ws.bounds.count):
        trial.d[k], trial.z[k] = point.d[k], point.z[k] + dual * step.z[k]
    is_finite = evaluate_values(ws, trial)
    _follow_rows(ws, trial)
    return is_finite


@kernel
def _lagrangian(ws: Workspace, point: Point) -> float:
    """Without the terms that do not depend on x."""
    total = point.f + dot(point.y, point.c)
    for k in range(ws.bounds.count):
        if ws.bounds.index[k] < ws.model.variables:
            total -= point.z[k] * _room(ws, point, k)
    return total


@kernel
def _full_step_makes_both_worse(ws: Workspace) -> bool:
    primal, dual = ws.errors.primal, ws.errors.dual
    if not _move(ws, 1.0, 0.0):
        return True
    ws.point, ws.trial = ws.trial, ws.point
    measured = _measure(ws)
    ws.point, ws.trial = ws.trial, ws.point
    return not measured or (ws.errors.primal > primal and ws.errors.dual > dual)


@kernel
def _control_step(ws: Workspace) -> None:
    """Halve a harmful step until the Lagrangian changes as its quadratic model says."""
    step, system, n = ws.step, ws.system, ws.model.variables
    slope = dot(step.v[:n], ws.errors.dual_residual)
    fill(system.residual, 0.0)
    subtract_hessian_product(ws, system.solution, system.residual)
    curvature = -dot(system.solution[: system.primal], system.residual)
    if not _full_step_makes_both_worse(ws):
        return
    length, before = 1.0, _lagrangian(ws, ws.point)
    for _ in range(ws.settings.max_reductions):
        modelled = length * (slope + 0.5 * length * curvature)
        if _move(ws, length, 0.0):
            if abs((_lagrangian(ws, ws.trial) - before) / modelled - 1.0) < _MODEL_FIT:
                break
        length *= 0.5
    for direction in (step.v, step.y, step.d, step.z):
        for k in range(len(direction)):
            direction[k] *= length


@kernel
def _take_step(ws: Workspace) -> int:
    point, trial, step, count = ws.point, ws.trial, ws.step, ws.bounds.count
    ws.run.cause = Cause.NOT_FINITE
    if not evaluate_hessian(ws):
        return Status.EVALUATION_ERROR
    if not _solve_newton_system(ws):
        ws.run.cause = Cause.SINGULAR
        return Status.STALLED
    if ws.settings.step_control:
        _control_step(ws)
    set_step_lengths(ws, step, XI)
    if not _move(ws, step.primal_length, step.dual_length):
        return Status.EVALUATION_ERROR
    for k in range(count):
        trial.d[k] += step.primal_length * step.d[k]
    if count > 0:
        ws.control.mu = SIGMA * dot(trial.d[:count], trial.z) / count
    ws.errors.previous_objective = point.f
    ws.point, ws.trial = trial, point
    return RUNNING


@kernel
def run_mips(ws: Workspace, run: Run) -> int:
    """The plug-in: one stage of the method. Returns a `Status`, or RUNNING."""
    if run.moment == Moment.START:
        return RUNNING if _start(ws) else Status.EVALUATION_ERROR.value
    return _examine(ws) if run.moment == Moment.BEFORE_DERIVATIVES else _take_step(ws)
