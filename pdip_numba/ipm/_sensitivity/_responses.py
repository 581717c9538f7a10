"""A column of the covariance is the response to a unit force. A sensitivity is the response to the
change that a parameter makes in the optimality conditions.
"""

import math

from pdip_numba._native import (
    Floats,
    Outcome,
    copy,
    fill,
    is_finite,
    kernel,
    larger,
    max_norm,
)
from pdip_numba.ipm._codes import Status, Summary
from pdip_numba.ipm._evaluation import (
    is_fixed,
)
from pdip_numba.ipm._newton import (
    has_right_inertia,
    solve_system,
)
from pdip_numba.ipm._sensitivity._active_set import (
    FINE,
    factorize_at_solution,
    has_dependent_rows,
    has_flat_direction,
    is_flat,
    solve,
)
from pdip_numba.ipm._sensitivity._conditions import change_with, is_on_kink
from pdip_numba.ipm._sensitivity._state import HEAD, Analysis, Degeneracy
from pdip_numba.ipm._state import Workspace


@kernel
def _write_sensitivities(ws: Workspace, analysis: Analysis, out: Floats) -> None:
    system, scaling, change = ws.system, ws.scaling, analysis.change
    n, count, one = ws.model.variables, len(analysis.parameters), abs(ws.scaling.objective)
    for column in range(count):
        change_with(ws, analysis, analysis.parameters[column])
        fill(system.rhs, 0.0)
        for j in range(n):
            system.rhs[j] = 0.0 if is_fixed(ws, j) else -change[1 + j] * one
        for i in range(ws.model.nonlinear_rows):
            system.rhs[system.primal + i] = -change[1 + n + i] * scaling.rows[i]
        if not is_finite(max_norm(system.rhs)):
            analysis.faults |= Degeneracy.UNAVAILABLE.value
            continue
        analysis.error = larger(analysis.error, solve(ws, FINE))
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
            analysis.error = larger(analysis.error, solve(ws, FINE))
        else:
            solve_system(ws, 1.0)
        for b in range(a + 1):
            if analysis.is_held[chosen[b]] == 0.0:
                value = system.solution[chosen[b]] * abs(ws.scaling.objective)
                out[a * count + b] = out[b * count + a] = value
        variance = out[a * count + a]
        if analysis.faults & Degeneracy.FLAT.value and (variance < 0.0 or is_flat(ws, analysis)):
            out[a * count + a] = math.inf
        elif variance < 0.0:  # rounding, where the rows leave the variable no freedom
            out[a * count + a] = 0.0
    for a in range(count):
        for b in range(count if out[a * count + a] == math.inf else 0):
            if a != b:
                out[a * count + b] = out[b * count + a] = math.nan


@kernel
def analyse(ws: Workspace, analysis: Analysis) -> int:
    """Fill `analysis.out` for the run that has just ended. Returns the callbacks' `Outcome`."""
    out, probe, n = analysis.out, analysis.probe, ws.model.variables
    fill(out, math.nan)
    out[0], out[1], analysis.faults, analysis.error = 0.0, -1.0, 0, 0.0
    if ws.run.output[Summary.STATUS] > Status.ACCEPTABLE.value:
        return Outcome.OK
    ws.run.interruption, out[0] = Outcome.OK, Degeneracy.UNAVAILABLE.value
    if not factorize_at_solution(ws, analysis):
        return ws.run.interruption
    copy(ws.point.v[:n], probe.x)
    copy(ws.request.params, probe.params)
    probe.lower, probe.upper, probe.units = ws.request.lower, ws.request.upper, ws.scaling.units
    is_minimum = has_right_inertia(ws)
    if has_flat_direction(ws, analysis) or not is_minimum:
        analysis.faults |= Degeneracy.FLAT.value
    if has_dependent_rows(ws, analysis):
        analysis.faults |= Degeneracy.DEPENDENT.value
    if analysis.has_kinks and is_on_kink(ws, analysis):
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
