"""Evaluate the problem at a point, scale the results, and notice what is not finite."""

from pdip_numba._native import Callback, Floats, Indices, Outcome, is_finite, kernel
from pdip_numba.callbacks._interface import Function, evaluate
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Point, Workspace


@kernel(inline=True)
def is_fixed(ws: Workspace, j: int) -> bool:
    return ws.bounds.lower[j] == ws.bounds.upper[j]


@kernel
def _call(ws: Workspace, callback: Callback, function: Function, out: Floats) -> bool:
    """False if Python must step in. Nothing more is then called until it has."""
    if ws.run.interruption == Outcome.OK:
        ws.run.function = function
        ws.run.interruption = evaluate(callback, function, ws.request, out)
    return ws.run.interruption == Outcome.OK


@kernel
def _all_finite(ws: Workspace, function: Function, values: Floats) -> bool:
    """If not, note the callback and the position at fault."""
    faults = 0
    for k in range(len(values)):
        faults += not is_finite(values[k])
    if faults > 0:
        ws.run.function, ws.run.index = function, 0
        while is_finite(values[ws.run.index]):
            ws.run.index += 1
    return faults == 0


@kernel
def evaluate_values(ws: Workspace, point: Point) -> bool:
    """Set the point's f and c. False unless all are finite."""
    model, x, c = ws.model, point.v[: ws.model.variables], point.c
    ws.request.x = x
    value = ws.sizes.multiplier_terms[:1]  # any spare float
    if not _call(ws, model.objective, Function.OBJECTIVE, value):
        return False
    point.f = value[0] * ws.scaling.objective
    if model.nonlinear_rows > 0:
        if not _call(ws, model.constraints, Function.CONSTRAINTS, c[: model.nonlinear_rows]):
            return False
    for i in range(model.nonlinear_rows, model.rows):
        total = 0.0
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            total += ws.request.jacobian[k] * x[model.jacobian_column[k]]
        c[i] = total
    for i in range(len(c)):
        c[i] *= ws.scaling.rows[i]
    return _all_finite(ws, Function.OBJECTIVE, value) and _all_finite(ws, Function.CONSTRAINTS, c)


@kernel
def _drop_fixed_columns(
    ws: Workspace, start: Indices, column: Indices, values: Floats, symmetric: bool
) -> None:
    n = ws.model.variables
    for i in range(len(start) - 1):
        for k in range(start[i], start[i + 1]):
            if (column[k] < n and is_fixed(ws, column[k])) or (
                symmetric and i < n and is_fixed(ws, i)
            ):
                values[k] = 0.0


@kernel
def scale_first_derivatives(ws: Workspace) -> None:
    """Fixed variables drop out here, along with any NaN in their derivatives."""
    model, derivatives = ws.model, ws.derivatives
    for j in range(model.variables):
        derivatives.gradient[j] = (
            0.0 if is_fixed(ws, j) else ws.request.gradient[j] * ws.scaling.objective
        )
    for i in range(model.rows):
        scale = ws.scaling.rows[i]
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            derivatives.jacobian[k] = ws.request.jacobian[k] * scale
    if ws.bounds.fixed_variables > 0:
        _drop_fixed_columns(
            ws, model.jacobian_start, model.jacobian_column, derivatives.jacobian, False
        )


@kernel
def evaluate_first_derivatives(ws: Workspace) -> bool:
    model, request = ws.model, ws.request
    request.x = ws.point.v[: model.variables]
    if not _call(ws, model.gradient, Function.GRADIENT, request.gradient):
        return False
    nonlinear = request.jacobian[: model.jacobian_start[model.nonlinear_rows]]
    if model.nonlinear_rows > 0 and not _call(ws, model.jacobian, Function.JACOBIAN, nonlinear):
        return False
    scale_first_derivatives(ws)
    return _all_finite(ws, Function.GRADIENT, ws.derivatives.gradient) and _all_finite(
        ws, Function.JACOBIAN, ws.derivatives.jacobian
    )


@kernel
def evaluate_hessian_by(ws: Workspace, callback: Callback) -> bool:
    """The callback gets the user's own multipliers, and a weight of 1 or -1 on the objective."""
    model, request, hessian = ws.model, ws.request, ws.derivatives.hessian
    scale, n = abs(ws.scaling.objective), model.variables
    request.obj_factor = -1.0 if model.maximize else 1.0
    for i in range(model.nonlinear_rows):
        y = ws.point.y[i]
        # A multiplier that presses on a limit which is not there would make a convex row concave.
        limit = ws.bounds.upper[n + i] if y > 0.0 else ws.bounds.lower[n + i]
        if not is_finite(limit) and uses(ws, Safeguard.SIGNED_CURVATURE):
            y = 0.0
        request.y[i] = y * ws.scaling.rows[i] / scale
    if not _call(ws, callback, Function.HESSIAN, hessian):
        return False
    request.history += 1
    for k in range(len(hessian)):
        hessian[k] *= scale
    if ws.bounds.fixed_variables > 0:
        _drop_fixed_columns(ws, model.hessian_start, model.hessian_column, hessian, True)
    return _all_finite(ws, Function.HESSIAN, hessian)


@kernel(inline=True)
def evaluate_hessian(ws: Workspace) -> bool:
    return evaluate_hessian_by(ws, ws.model.hessian)


@kernel
def form_lagrangian_gradient(ws: Workspace) -> None:
    model, derivatives, n = ws.model, ws.derivatives, ws.model.variables
    for j in range(n):
        derivatives.lagrangian[j] = derivatives.gradient[j]
    for i in range(model.rows):
        y = ws.point.y[i]
        derivatives.lagrangian[n + i] = 0.0 if is_fixed(ws, n + i) else -y
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            derivatives.lagrangian[model.jacobian_column[k]] += y * derivatives.jacobian[k]
