"""The default method's three stages: start, examine and step."""

import math

from pdip_numba._native import Outcome, copy, fill, kernel, larger, max_norm, smaller
from pdip_numba.ipm._assembly import sum_barrier_terms
from pdip_numba.ipm._barrier import compute_step, update_barrier
from pdip_numba.ipm._codes import RUNNING, Cause, Status, Summary
from pdip_numba.ipm._curvature import escape_saddle
from pdip_numba.ipm._errors import measure_errors, measure_progress, overall_error
from pdip_numba.ipm._evaluation import (
    evaluate_first_derivatives,
    evaluate_hessian,
    evaluate_values,
    form_lagrangian_gradient,
    is_fixed,
)
from pdip_numba.ipm._inertia import factorize_with_descent, next_delta
from pdip_numba.ipm._line_search import accept_trial, armijo_search, place_trial, tie
from pdip_numba.ipm._merit import merit_slope
from pdip_numba.ipm._newton import can_rescue, factorize_with, factorize, solve_system
from pdip_numba.ipm._penalty import (
    enter_newton_phase,
    enter_penalty_phase,
    newton_phase_is_stuck,
    update_penalty,
)
from pdip_numba.ipm._report import write_point, write_verdict
from pdip_numba.ipm._start import (
    choose_scaling,
    push_inside,
    rescale_objective,
    shrink_enlarged_rows,
    start_slacks_and_multipliers,
)
from pdip_numba.ipm._state import Workspace


@kernel
def start(ws: Workspace) -> bool:
    control, system, n, T = ws.control, ws.system, ws.model.variables, ws.settings.T
    fill(ws.point.y, 0.0)
    if ws.run.attempt == 0:
        copy(ws.run.warm[n:], ws.point.y)
    if ws.run.attempt >= T[124]:
        for j in range(n):
            ws.point.v[j] += T[125] * math.sin(ws.run.attempt + 2.4 * j * (j + 1)) * larger(1e-2, abs(ws.point.v[j]))
    push_inside(ws, 0, n, T[45] if ws.run.is_warm else T[114] if ws.run.attempt < 2 else 0.1)
    control.iteration = control.acceptable_run = control.retreats = control.failures = 0
    control.escapes = control.idle = 0
    ws.scaling.is_flat = False
    control.mu = T[46] if ws.run.is_warm else ws.settings.mu_init if ws.run.attempt == 0 else T[47]
    control.adaptive = T[13] > 0 and ws.run.attempt == 0
    control.reference_error, control.slow_iterations = math.inf, 0
    system.delta = system.last_delta = system.least_delta = 0.0
    system.floor = T[48] if system.primary.pivots else T[49]
    return evaluate_values(ws, ws.point)


@kernel
def _evaluate_derivatives(ws: Workspace) -> bool:
    """Where they are not finite, back off towards the point before."""
    while not (evaluate_first_derivatives(ws) and evaluate_hessian(ws)):
        ws.control.retreats += 1
        if ws.run.interruption != Outcome.OK or ws.control.iteration == 0:
            return False
        function, index = ws.run.function, ws.run.index
        ws.point, ws.trial = ws.trial, ws.point
        ws.step.primal_length *= 0.25
        ws.step.dual_length *= 0.25
        if ws.control.retreats > 30 or not place_trial(ws, ws.step, ws.step.primal_length):
            ws.run.function, ws.run.index = function, index
            return False
        accept_trial(ws)
    return True


@kernel
def _estimate_multipliers(ws: Workspace) -> None:
    system, n, T = ws.system, ws.model.variables, ws.settings.T
    if max_norm(ws.derivatives.gradient) == 0.0:
        return
    fill(ws.derivatives.hessian[: ws.model.hessian_start[n]], 0.0)
    if T[82] == 1:
        fill(system.barrier, 0.0)
    else:
        sum_barrier_terms(ws)
    if factorize(ws, 1.0, 1e-8):
        for j in range(n):
            system.rhs[j] = -ws.errors.terms[j]
        for i in range(ws.model.rows):
            system.rhs[system.primal + i] = 0.0 if is_fixed(ws, n + i) else -ws.errors.terms[n + i] / (1.0 + system.barrier[n + i])
        solve_system(ws, 1.0)
        if max_norm(system.solution[system.primal :]) < T[83]:
            for i in range(ws.model.rows):
                ws.point.y[i] += system.solution[system.primal + i]
    system.delta = 0.0
    if T[104] > 0:
        tie(ws, ws.point)
    evaluate_hessian(ws)
    form_lagrangian_gradient(ws)
    measure_progress(ws)
    measure_errors(ws)


@kernel
def examine(ws: Workspace) -> int:
    """Evaluate the derivatives and the errors. Returns a `Status`, or RUNNING."""
    control, errors, T = ws.control, ws.errors, ws.settings.T
    if not _evaluate_derivatives(ws):
        ws.run.cause = Cause.NOT_FINITE
        return Status.EVALUATION_ERROR
    first = ws.scaling.pending
    if first:
        choose_scaling(ws)
        start_slacks_and_multipliers(ws, T[45] if ws.run.is_warm else T[50])
    if ws.scaling.enlarged_rows > 0:
        shrink_enlarged_rows(ws)
    form_lagrangian_gradient(ws)
    slope = larger(max_norm(ws.derivatives.gradient), 1e-300)
    if (
        T[51] > 0
        and slope < T[51]
        and abs(ws.scaling.objective) < 1.0
        and not control.penalty_phase
    ):
        rescale_objective(ws, smaller(1.0 / abs(ws.scaling.objective), 1.0 / T[51]))
    measure_progress(ws)
    measure_errors(ws)
    if first:
        control.residual_cap = T[52] * larger(1.0, errors.residual)
        enter_newton_phase(ws)
        if T[82] > 0 and ws.model.nonlinear_rows > 0 and not ws.run.is_warm:
            _estimate_multipliers(ws)
        if ws.run.attempt == T[126] and errors.primal > 1e-6:
            enter_penalty_phase(ws)
    error = overall_error(ws)
    if error <= ws.settings.tol:
        return Status.OPTIMAL
    if errors.rounded <= larger(1e-6, ws.settings.tol):
        control.acceptable_run += 1
        write_point(ws, ws.run.output)
        write_verdict(ws, Status.ACCEPTABLE)
        if control.acceptable_run >= T[88]:
            return Status.ACCEPTABLE
    control.idle += 1
    if first or error < 0.5 * control.best_error or abs(ws.point.f - control.idle_f) > 1e-6 * abs(ws.point.f) + 100 * errors.merit_noise or (errors.primal > 1e-6 and abs(errors.residual - control.idle_r) > 1e-3 * errors.residual):
        control.idle, control.idle_f, control.idle_r = 0, ws.point.f, errors.residual
        control.best_error = error if first else smaller(error, control.best_error)
    size = max_norm(ws.point.v[: ws.model.variables])
    if ws.point.f < -1e20 * larger(1.0, abs(ws.scaling.objective)) or size > 1e20:
        if (
            errors.residual <= 1e-10 * size
            and ws.point.f < ws.trial.f
            and ws.point.f < -1e10 * abs(ws.scaling.objective)
        ):
            return Status.UNBOUNDED
        if size > 1e30 or errors.residual > 1e-10 * size:
            ws.run.cause = Cause.DIVERGED
            return Status.STALLED
    if control.idle > T[89] or (ws.run.attempt < T[61] and control.iteration > T[62] and errors.violation > 1e-2):
        ws.run.cause = Cause.NO_DESCENT
        return Status.STALLED
    return RUNNING


@kernel
def _find_step(ws: Workspace) -> bool:
    """Factorise and solve, with a larger shift or the pivoting back end until that is accurate."""
    system, T = ws.system, ws.settings.T
    sum_barrier_terms(ws)
    delta = system.least_delta
    for _ in range(8):
        if not factorize_with_descent(ws, delta):
            return False
        system.error = compute_step(ws, ws.control.adaptive and ws.bounds.count > 0)
        if not system.error <= T[53] and can_rescue(ws) and T[54] > 0:
            if factorize_with(ws, system.rescue):
                system.error = compute_step(ws, ws.control.adaptive and ws.bounds.count > 0)
        if system.error <= T[53]:
            return True
        delta = next_delta(ws, system.delta)
    return system.error <= 1.0


@kernel
def _adapt_regularization(ws: Workspace) -> None:
    system, step, control, errors, T = ws.system, ws.step, ws.control, ws.errors, ws.settings.T
    system.least_delta = 0.0
    if step.backtracks >= T[55]:
        system.least_delta = larger(T[56] * system.delta, 1e-4 if system.last_delta == 0.0 else system.last_delta)
    if step.primal_length < T[57]:
        control.short_steps += 1
    elif T[58] > 0:
        control.short_steps = 0
    pivots = system.primary.pivots
    if step.primal_length < T[115] and step.backtracks <= T[122]:
        control.relaxation = smaller(larger(T[116] * control.relaxation, T[117]), T[107])
    elif step.primal_length > T[118]:
        control.relaxation *= T[119]
    if step.backtracks == 0 and system.error < 1e-6:
        wanted = T[90] * larger(errors.stationarity, errors.least_mu) / max_norm(step.v[: ws.model.variables])
        system.floor = larger(smaller(smaller(T[48] if pivots else T[49], 100.0 * system.floor), wanted), larger(0.01 * system.floor, 1e-40))
        if not control.penalty_phase and step.primal_length > T[91] and (errors.residual < T[106] or ws.model.nonlinear_rows == 0):
            wanted = T[59] * larger(errors.residual, 1e-9 * errors.residual / larger(errors.primal, 1e-300) if errors.primal > 0 else 1e-9) / max_norm(step.y)
            control.base_rho = larger(smaller(smaller(T[33] if pivots else T[34], 100.0 * control.base_rho), wanted), larger(0.01 * control.base_rho, T[60] if pivots else T[92]))


@kernel
def take_step(ws: Workspace, status: int) -> int:
    """Move to the next point. Returns a `Status`, or RUNNING."""
    control, system, T = ws.control, ws.system, ws.settings.T
    if status == RUNNING:
        was, rho = control.penalty_phase, control.rho
        if control.penalty_phase:
            if update_penalty(ws):
                status = Status.INFEASIBLE
        elif newton_phase_is_stuck(ws) or (
            control.failures >= 2 and ws.errors.primal > ws.settings.tol
        ):
            enter_penalty_phase(ws)
            control.failures = 0
        if was and not control.penalty_phase and max_norm(ws.point.y) > T[105]:
            fill(ws.point.y, 0.0)
            for k in range(ws.bounds.count):
                ws.point.z[k] = smaller(ws.point.z[k], larger(T[105], control.mu / ws.point.d[k]))
        if control.penalty_phase != was or rho != control.rho:
            evaluate_hessian(ws)
            form_lagrangian_gradient(ws)
            measure_progress(ws)
    if status != RUNNING:
        doubtful = system.delta > 0.0 or control.iteration == 0 or status == Status.INFEASIBLE
        if doubtful and (status == Status.INFEASIBLE or not ws.scaling.is_flat) and ws.model.exact_hessian and control.escapes < 10 and escape_saddle(ws):
            control.escapes += 1
            control.acceptable_run = 0
            ws.run.output[Summary.STATUS] = Status.NOT_RUN
            return RUNNING
        return status
    if not control.penalty_phase:
        control.rho = larger(control.base_rho, smaller(1e-2, control.relaxation * ws.errors.residual / larger(1.0, max_norm(ws.point.y))))
    update_barrier(ws)
    while True:
        if not _find_step(ws):
            ws.run.cause = Cause.SINGULAR
            return Status.STALLED
        sigma = control.sigma
        slope = merit_slope(ws)
        if control.adaptive and ws.bounds.count > 0 and (slope >= 0.0 or control.failures > 0):
            control.sigma = sigma
            compute_step(ws, False)
            slope = merit_slope(ws)
        if armijo_search(ws, smaller(slope, 0.0)):
            break
        control.failures += 1
        if control.failures > 4 or ws.run.interruption != Outcome.OK:
            ws.run.cause = Cause.NO_DESCENT
            return Status.STALLED
        n = ws.model.variables
        system.least_delta = larger(T[84] * system.delta, larger(T[85], T[86] * abs(slope) / (max_norm(ws.step.v[:n]) * larger(1.0, max_norm(ws.point.v[:n])))))
    control.failures = 0
    _adapt_regularization(ws)
    accept_trial(ws)
    return RUNNING
