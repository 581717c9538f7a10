"""Differences of the optimality conditions: in a parameter, and across a possible kink."""

from pdip_numba._native import (
    Callback,
    Floats,
    Outcome,
    copy,
    kernel,
    larger,
    smaller,
)
from pdip_numba.callbacks._interface import Function, Request, evaluate
from pdip_numba.ipm._sensitivity._state import CLEAR, Analysis, irregular
from pdip_numba.ipm._state import Workspace

_ACROSS_KINK = 1e-5  # relative: beyond a solution's error, but too short for a function to curve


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
def change_with(ws: Workspace, analysis: Analysis, k: int) -> None:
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
def _jump_of_slopes(ws: Workspace, analysis: Analysis, length: float) -> None:
    """Leave in `above` the change of the conditions across the solution, over a short move."""
    x, v, bounds = analysis.probe.x, ws.point.v, ws.bounds
    for side in range(2):
        for j in range(len(x)):
            room = smaller(v[j] - bounds.lower[j], bounds.upper[j] - v[j])
            size = smaller(ws.scaling.variables[j], 0.5 * room / _ACROSS_KINK)
            move = (1.0 - analysis.is_held[j]) * length * irregular(j) * size
            x[j] = v[j] + (move if side == 0 else -move)
        _conditions(ws, analysis.probe, analysis.above if side == 0 else analysis.below)
    copy(v[: len(x)], x)
    for j in range(len(analysis.above)):
        analysis.above[j] -= analysis.below[j]


@kernel
def is_on_kink(ws: Workspace, analysis: Analysis) -> bool:
    """A smooth gradient changes half as much over half the move, and one that jumps as much."""
    _jump_of_slopes(ws, analysis, _ACROSS_KINK)
    copy(analysis.above, analysis.change)
    _jump_of_slopes(ws, analysis, 0.5 * _ACROSS_KINK)
    whole = defect = 0.0
    for j in range(ws.model.variables):
        weight = (1.0 - analysis.is_held[j]) * ws.scaling.variables[j]
        whole = larger(whole, weight * abs(analysis.change[1 + j]))
        defect = larger(defect, weight * abs(analysis.change[1 + j] - 2.0 * analysis.above[1 + j]))
    return defect > CLEAR * whole
