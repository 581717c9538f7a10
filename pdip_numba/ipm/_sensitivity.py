"""Covariances and sensitivities of a solution, from the Newton system there.

The bounds are first sorted into active and inactive ones. The barrier terms of the latter are
dropped, which leaves the KKT matrix of the active set. A column of the covariance is its response
to a unit force, and a sensitivity its response to the change that a parameter makes in the
optimality conditions. Every test for degeneracy is a ratio of like terms, so units do not matter.
"""

import enum
import math

from pdip_numba._native import (
    Callback,
    Floats,
    Longs,
    Outcome,
    Record,
    copy,
    dot,
    fill,
    is_finite,
    kernel,
    larger,
    max_norm,
    smaller,
)
from pdip_numba.callbacks._interface import Function, Request, evaluate
from pdip_numba.ipm._assembly import FREE_SLACK_CURVATURE, set_diagonal, sum_barrier_terms
from pdip_numba.ipm._codes import Status, Summary
from pdip_numba.ipm._evaluation import (
    evaluate_first_derivatives,
    evaluate_hessian_by,
    is_fixed,
    true_hessian,
)
from pdip_numba.ipm._newton import (
    can_rescue,
    factorize,
    factorize_with,
    has_right_inertia,
    perturb_fixed_order,
    solve_system,
)
from pdip_numba.ipm._state import Workspace

# Shifts against a singular matrix: of a row, of a variable's curvature, and of one that has none.
_RHO, _SHIFT, _FLOOR = 1e-11, 1e-13, 1e-17
_CLEAR = 0.01  # a share of a force this near 0 or 1 shows that a bound is inactive, or active
_SHIFTED = 0.1  # a response of which the shifts bear this share would be infinite without them
_ACROSS_KINK = 1e-5  # relative: beyond a solution's error, but too short for a function to curve
_ROUGH, _FINE = 1e-7, 1e-12  # relative residuals: of a solve for a test, and for a result
HEAD = 2  # of the output: a sum of `Degeneracy` values, and the entry of v that is weakly active


class Degeneracy(enum.IntEnum):
    """Why derivatives of a solution may not exist. The numbers are stored in files."""

    WEAKLY_ACTIVE = 1
    FLAT = 2
    DEPENDENT = 4
    KINK = 8
    INACCURATE = 16
    UNAVAILABLE = 32


class Analysis(Record):
    """What to work out, and the memory for it."""

    variables: Longs  # those of the covariance
    parameters: Longs  # those of the sensitivities
    out: Floats  # the `HEAD`, the covariance, then dx, df and dy with a column for each parameter
    relative_step: float  # of differences in the parameters
    hessian_error: float  # relative
    has_kinks: bool
    probe: Request  # for evaluating elsewhere, with an x, params and jacobian of its own
    above: Floats  # these three hold the Lagrangian, its gradient and the rows, or their changes
    below: Floats
    change: Floats
    curvature: Floats  # the magnitudes of the Hessian's diagonal
    is_held: Floats  # 1 for each entry of v that is fixed or on an active bound, otherwise 0
    needs_refinement: bool  # as a solve for irregular forces did; checking doubles the cost
    faults: int
    error: float  # the largest relative residual of a solve


@kernel
def _solve(ws: Workspace, accuracy: float) -> float:
    error = solve_system(ws, accuracy)
    if not error <= _ROUGH and can_rescue(ws) and factorize_with(ws, ws.system.rescue):
        error = solve_system(ws, accuracy)
    return error


@kernel(inline=True)
def _irregular(j: int) -> float:
    """Between 0.5 and 1.5 in size, in no pattern that a symmetry of the problem could share."""
    value = math.sin(1.0 + 2.4 * j * (j + 1))
    return value + math.copysign(0.5, value)


@kernel
def _set_shifts(ws: Workspace, analysis: Analysis) -> None:
    model, sizes = ws.model, ws.scaling.variables
    for j in range(model.variables):
        last = model.hessian_start[j + 1] - 1
        has_diagonal = last >= model.hessian_start[j] and model.hessian_column[last] == j
        analysis.curvature[j] = abs(ws.derivatives.hessian[last]) if has_diagonal else 0.0
    for i in range(model.rows):
        compliance = 0.0  # about the row's entry of J H^-1 J'
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            j = model.jacobian_column[k]
            stiffness = larger(analysis.curvature[j], 1.0 / (sizes[j] * sizes[j]))
            compliance += ws.derivatives.jacobian[k] ** 2 / stiffness
        ws.control.row_rho[i] = _RHO * (smaller(1.0, compliance) if compliance > 0.0 else 1.0)
    ws.system.floor = _FLOOR
    perturb_fixed_order(ws)


@kernel
def _is_near(ws: Workspace, analysis: Analysis, k: int) -> bool:
    """Whether bound k is near, by the size of its entry of v or by the curvature there."""
    model, j, n = ws.model, ws.bounds.index[k], ws.model.variables
    size, compliance = abs(ws.point.v[j]), 0.0
    if j < n:
        size, compliance = larger(size, ws.scaling.variables[j]), 1.0 / analysis.curvature[j]
    else:
        for entry in range(model.jacobian_start[j - n], model.jacobian_start[j - n + 1]):
            slope, column = ws.derivatives.jacobian[entry], model.jacobian_column[entry]
            size += abs(slope) * ws.scaling.variables[column]
            compliance += slope * slope / analysis.curvature[column] if slope != 0.0 else 0.0
    distance = ws.point.d[k]
    return distance < _CLEAR * size or _CLEAR < ws.point.z[k] / distance * compliance < math.inf


@kernel
def _keep_active_bounds(ws: Workspace, analysis: Analysis) -> bool:
    """Leave in the barrier only the bounds that are active, by Tapia's indicators.

    Without the barrier's forces, a Newton step would close the whole distance to an active bound,
    none of that to an inactive one, and half of it where the multiplier is also 0.
    """
    system, bounds, point, n = ws.system, ws.bounds, ws.point, ws.model.variables
    force = system.force
    sum_barrier_terms(ws)
    for j in range(len(point.v)):
        analysis.is_held[j], force[j] = 1.0 if is_fixed(ws, j) else 0.0, 0.0
    is_any_near = False
    for k in range(bounds.count):
        force[bounds.index[k]] -= bounds.sign[k] * point.z[k]
        is_any_near = is_any_near or _is_near(ws, analysis, k)
    if is_any_near:
        if not factorize(ws, 0.0):
            return False
        copy(force[:n], system.rhs)
        for i in range(ws.model.rows):
            system.rhs[system.primal + i] = force[n + i] * system.slack_inverse[i]
        _solve(ws, _ROUGH)
    for j in range(n):
        system.barrier[j] = _SHIFT * analysis.curvature[j]
    fill(system.barrier[n:], FREE_SLACK_CURVATURE)
    for k in range(bounds.count):
        j = bounds.index[k]
        if not _is_near(ws, analysis, k):  # in a flat direction, even a far one would seem active
            continue
        move = system.solution[j if j < n else system.primal + j - n]
        move = move if j < n else (move + force[j]) * system.slack_inverse[j - n]
        share = -bounds.sign[k] * move / point.d[k]
        is_weak = _CLEAR < share < 1.0 - _CLEAR
        if is_weak and not analysis.faults & Degeneracy.WEAKLY_ACTIVE.value:
            analysis.faults |= Degeneracy.WEAKLY_ACTIVE.value
            analysis.out[1] = j
        if share > 0.5:
            analysis.is_held[j] = 1.0
            # Stiff enough to give way to only 1e-8 of a force.
            system.barrier[j] += point.z[k] / point.d[k] * larger(1.0, 1e8 * (1.0 - share))
    return True


@kernel(inline=True)
def _doubt(ws: Workspace, analysis: Analysis, j: int) -> float:
    """The part of variable j's curvature that is a shift, or may be an error."""
    return _FLOOR / ws.scaling.variables[j] ** 2 + analysis.hessian_error * analysis.curvature[j]


@kernel
def _is_flat(ws: Workspace, analysis: Analysis) -> bool:
    """Whether the last response met no more curvature than is in doubt."""
    u, n, doubted = ws.system.solution, ws.model.variables, 0.0
    for j in range(n):
        doubted += _doubt(ws, analysis, j) * u[j] * u[j]
    return doubted > _SHIFTED * abs(dot(u[:n], ws.system.rhs))


@kernel
def _has_flat_direction(ws: Workspace, analysis: Analysis) -> bool:
    fill(ws.system.rhs, 0.0)
    for j in range(ws.model.variables):
        if analysis.is_held[j] == 0.0:
            ws.system.rhs[j] = _irregular(j) * math.sqrt(_doubt(ws, analysis, j))
    _solve(ws, _ROUGH)
    analysis.needs_refinement = not ws.system.is_accurate
    return _is_flat(ws, analysis)


@kernel
def _has_dependent_rows(ws: Workspace, analysis: Analysis) -> bool:
    """Move the active rows' limits. If x cannot follow, the shifts and the barrier give way."""
    system, n = ws.system, ws.model.variables
    if max_norm(analysis.is_held[n:]) == 0.0:
        return False
    u, given_way, work = system.solution, 0.0, 0.0
    fill(system.rhs, 0.0)
    for i in range(ws.model.rows):
        at = system.primal + i
        system.rhs[at] = analysis.is_held[n + i] * _irregular(i) * math.sqrt(system.diagonal[at])
    _solve(ws, _ROUGH)
    for j in range(n):
        given_way += system.barrier[j] * u[j] * u[j]
    for i in range(ws.model.rows):
        at = system.primal + i
        given_way += system.diagonal[at] * u[at] * u[at]
        work += system.rhs[at] * u[at]
    return given_way > _SHIFTED * abs(work)


@kernel
def _call(ws: Workspace, callback: Callback, probe: Request, out: Floats) -> None:
    if ws.run.interruption == Outcome.OK:
        ws.run.interruption = evaluate(callback, Function.OBJECTIVE, probe, out)


@kernel
def _conditions(ws: Workspace, probe: Request, out: Floats) -> None:
    """At the probe's x and params: the Lagrangian, its gradient and the rows, all unscaled."""
    model, n, m = ws.model, ws.model.variables, ws.model.nonlinear_rows
    gradient, rows = out[1 : 1 + n], out[1 + n : 1 + n + m]
    _call(ws, model.objective, probe, out[:1])
    _call(ws, model.gradient, probe, gradient)
    if m > 0:
        _call(ws, model.constraints, probe, rows)
        _call(ws, model.jacobian, probe, probe.jacobian)
    for k in range(1 + n if model.maximize else 0):
        out[k] = -out[k]
    for i in range(m):
        y = ws.point.y[i] * ws.scaling.rows[i] / abs(ws.scaling.objective)
        out[0] += y * rows[i]
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            gradient[model.jacobian_column[k]] += y * probe.jacobian[k]


@kernel
def _slope(ws: Workspace, analysis: Analysis, k: int, step: float) -> None:
    """Leave in `above` a central difference of the conditions in parameter k."""
    params, value = analysis.probe.params, analysis.probe.params[k]
    params[k] = high = value + step
    _conditions(ws, analysis.probe, analysis.above)
    params[k] = low = value - step
    _conditions(ws, analysis.probe, analysis.below)
    params[k] = value
    for j in range(len(analysis.above)):
        analysis.above[j] = (analysis.above[j] - analysis.below[j]) / (high - low)


@kernel
def _change_with(ws: Workspace, analysis: Analysis, k: int) -> None:
    """Set `change`, with a smaller step for a small parameter that the conditions bend on."""
    size, step = abs(analysis.probe.params[k]), analysis.relative_step
    _slope(ws, analysis, k, step * larger(1.0, size))
    copy(analysis.above, analysis.change)
    if 0.0 < size < 0.01:
        _slope(ws, analysis, k, 0.5 * step)
        for j in range(len(analysis.change)):
            if not abs(analysis.change[j] - analysis.above[j]) <= 1e-6 + 1e-5 * abs(
                analysis.above[j]
            ):
                _slope(ws, analysis, k, step * size)
                copy(analysis.above, analysis.change)
                return


@kernel
def _write_sensitivities(ws: Workspace, analysis: Analysis, out: Floats) -> None:
    system, scaling, change = ws.system, ws.scaling, analysis.change
    n, count, one = ws.model.variables, len(analysis.parameters), abs(ws.scaling.objective)
    for column in range(count):
        _change_with(ws, analysis, analysis.parameters[column])
        fill(system.rhs, 0.0)
        for j in range(n):
            system.rhs[j] = 0.0 if is_fixed(ws, j) else -change[1 + j] * one
        for i in range(ws.model.nonlinear_rows):
            system.rhs[system.primal + i] = -change[1 + n + i] * scaling.rows[i]
        if not is_finite(max_norm(system.rhs)):
            analysis.faults |= Degeneracy.UNAVAILABLE.value
            continue
        analysis.error = larger(analysis.error, _solve(ws, _FINE))
        for j in range(n):
            out[j * count + column] = system.solution[j] if analysis.is_held[j] == 0.0 else 0.0
        out[n * count + column] = -change[0] if ws.model.maximize else change[0]
        for i in range(ws.model.rows):
            dy = system.solution[system.primal + i] * scaling.rows[i] / one
            out[(n + 1 + i) * count + column] = dy if analysis.is_held[n + i] != 0.0 else 0.0


@kernel
def _write_covariance(ws: Workspace, analysis: Analysis, out: Floats) -> None:
    """A variable that is not identified gets an infinite variance, and NaN beside it."""
    system, chosen, count = ws.system, analysis.variables, len(analysis.variables)
    fill(out, 0.0)
    for a in range(count):
        if analysis.is_held[chosen[a]] != 0.0:
            continue
        fill(system.rhs, 0.0)
        system.rhs[chosen[a]] = 1.0
        if analysis.needs_refinement:
            analysis.error = larger(analysis.error, _solve(ws, _FINE))
        else:
            solve_system(ws, 1.0)
        for b in range(a + 1):
            if analysis.is_held[chosen[b]] == 0.0:
                value = system.solution[chosen[b]] * abs(ws.scaling.objective)
                out[a * count + b] = out[b * count + a] = value
        variance = out[a * count + a]
        if analysis.faults & Degeneracy.FLAT.value and (variance < 0.0 or _is_flat(ws, analysis)):
            out[a * count + a] = math.inf
        elif variance < 0.0:  # rounding, where the rows leave the variable no freedom
            out[a * count + a] = 0.0
    for a in range(count):
        for b in range(count if out[a * count + a] == math.inf else 0):
            if a != b:
                out[a * count + b] = out[b * count + a] = math.nan


@kernel
def _jump_of_slopes(ws: Workspace, analysis: Analysis, length: float) -> None:
    """Leave in `above` the change of the conditions across the solution, over a short move."""
    x, v, bounds = analysis.probe.x, ws.point.v, ws.bounds
    for side in range(2):
        for j in range(len(x)):
            room = smaller(v[j] - bounds.lower[j], bounds.upper[j] - v[j])
            size = smaller(ws.scaling.variables[j], 0.5 * room / _ACROSS_KINK)
            move = (1.0 - analysis.is_held[j]) * length * _irregular(j) * size
            x[j] = v[j] + (move if side == 0 else -move)
        _conditions(ws, analysis.probe, analysis.above if side == 0 else analysis.below)
    copy(v[: len(x)], x)
    for j in range(len(analysis.above)):
        analysis.above[j] -= analysis.below[j]


@kernel
def _is_on_kink(ws: Workspace, analysis: Analysis) -> bool:
    """A smooth gradient changes half as much over half the move, and one that jumps as much."""
    _jump_of_slopes(ws, analysis, _ACROSS_KINK)
    copy(analysis.above, analysis.change)
    _jump_of_slopes(ws, analysis, 0.5 * _ACROSS_KINK)
    whole = defect = 0.0
    for j in range(ws.model.variables):
        weight = (1.0 - analysis.is_held[j]) * ws.scaling.variables[j]
        whole = larger(whole, weight * abs(analysis.change[1 + j]))
        defect = larger(defect, weight * abs(analysis.change[1 + j] - 2.0 * analysis.above[1 + j]))
    return defect > _CLEAR * whole


@kernel
def _factorize_at_solution(ws: Workspace, analysis: Analysis) -> bool:
    returned = ws.run.output[Summary.OBJECTIVE]
    if not abs(ws.point.values[0] - returned) <= 1e-6 + 1e-4 * abs(returned):
        return False  # the run returned an earlier point than the workspace holds
    if not (evaluate_first_derivatives(ws) and evaluate_hessian_by(ws, true_hessian(ws))):
        return False
    _set_shifts(ws, analysis)
    if not _keep_active_bounds(ws, analysis):
        return False
    # A fixed order of pivots perturbs each. A variable that has curvature needs none of that, and
    # where the curvature is small, refinement would not take it all out again.
    system = ws.system
    copy(system.barrier, system.force)
    for j in range(ws.model.variables):
        if analysis.curvature[j] > 1e-4 * system.perturbation:
            system.barrier[j] -= system.perturbation
    is_factorized = factorize(ws, 0.0)
    copy(system.force, system.barrier)
    set_diagonal(ws, 0.0)
    return is_factorized


@kernel
def analyse(ws: Workspace, analysis: Analysis) -> int:
    """Fill `analysis.out` for the run that has just ended. Returns the callbacks' `Outcome`."""
    out, probe, n = analysis.out, analysis.probe, ws.model.variables
    fill(out, math.nan)
    out[0], out[1], analysis.faults, analysis.error = 0.0, -1.0, 0, 0.0
    if ws.run.output[Summary.STATUS] > Status.ACCEPTABLE.value:
        return Outcome.OK
    ws.run.interruption, out[0] = Outcome.OK, Degeneracy.UNAVAILABLE.value
    if not _factorize_at_solution(ws, analysis):
        return ws.run.interruption
    copy(ws.point.v[:n], probe.x)
    copy(ws.request.params, probe.params)
    probe.lower, probe.upper, probe.units = ws.request.lower, ws.request.upper, ws.scaling.units
    is_minimum = has_right_inertia(ws)
    if _has_flat_direction(ws, analysis) or not is_minimum:
        analysis.faults |= Degeneracy.FLAT.value
    if _has_dependent_rows(ws, analysis):
        analysis.faults |= Degeneracy.DEPENDENT.value
    if analysis.has_kinks and _is_on_kink(ws, analysis):
        analysis.faults |= Degeneracy.KINK.value
    end = HEAD + len(analysis.variables) ** 2
    _write_covariance(ws, analysis, out[HEAD:end])
    _write_sensitivities(ws, analysis, out[end:])
    if analysis.faults == 0 and not analysis.error < 1e-6:
        analysis.faults = Degeneracy.INACCURATE.value
    out[0] = analysis.faults
    if ws.run.interruption != Outcome.OK:
        fill(out[end:], math.nan)
        out[0] = Degeneracy.UNAVAILABLE.value
    return ws.run.interruption
