"""Evaluate the problem at a point, scale the results, and notice what is not finite."""

from pdip_numba._native import Callback, Floats, Indices, Outcome, is_finite, kernel, max_norm
from pdip_numba.callbacks._interface import Function, evaluate
from pdip_numba.ipm._codes import Phase
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import FixedEntries, Point, Workspace


@kernel(inline=True)
def is_fixed(ws: Workspace, j: int) -> bool:
    return ws.bounds.lower[j] == ws.bounds.upper[j]


@kernel(inline=True)
def _call(ws: Workspace, callback: Callback, function: Function, out: Floats) -> bool:
    """False if Python must step in. Nothing more is then called until it has."""
    if ws.run.interruption == Outcome.OK:
        ws.run.function = function
        ws.run.interruption = evaluate(callback, function, ws.request, out)
    return ws.run.interruption == Outcome.OK


@kernel(rare=True)
def _note_fault(ws: Workspace, function: Function, values: Floats) -> bool:
    ws.run.function, ws.run.index = function, 0
    while is_finite(values[ws.run.index]):
        ws.run.index += 1
    return False


@kernel(inline=True)
def _all_finite(ws: Workspace, function: Function, values: Floats) -> bool:
    """If not, note the callback and the position at fault."""
    return is_finite(max_norm(values)) or _note_fault(ws, function, values)


@kernel
def _call_functions(ws: Workspace, point: Point) -> bool:
    model, x = ws.model, point.v[: ws.model.variables]
    f, c = point.values[:1], point.values[1:]
    ws.request.x = x
    if not _call(ws, model.objective, Function.OBJECTIVE, f):
        return False
    if model.nonlinear_rows > 0:
        if not _call(ws, model.constraints, Function.CONSTRAINTS, c[: model.nonlinear_rows]):
            return False
    for i in range(model.nonlinear_rows, model.rows):
        total = 0.0
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            total += ws.request.jacobian[k] * x[model.jacobian_column[k]]
        c[i] = total
    return True


@kernel
def evaluate_values(ws: Workspace, point: Point) -> bool:
    """Set the point's f, c and values. False unless all are finite."""
    f, c, smoothing = point.values[:1], point.values[1:], ws.request.smoothing
    if not _call_functions(ws, point):
        return False
    point.f = 0.0 if ws.control.phase == Phase.RESTORATION else f[0] * ws.scaling.objective
    for i in range(len(c)):
        point.c[i] = c[i] * ws.scaling.rows[i]
    is_usable = _all_finite(ws, Function.OBJECTIVE, f) and _all_finite(
        ws, Function.CONSTRAINTS, point.c
    )
    if is_usable and len(smoothing) > 0:  # f and c are of the smoothed functions, the values never
        ws.request.smoothing = smoothing[:0]
        is_usable = _call_functions(ws, point) and _all_finite(ws, Function.CONSTRAINTS, c)
        is_usable = is_usable and _all_finite(ws, Function.OBJECTIVE, f)
        ws.request.smoothing = smoothing
    return is_usable


@kernel
def _list_entries(
    ws: Workspace, start: Indices, column: Indices, symmetric: bool, fixed: FixedEntries
) -> None:
    n, fixed.count = ws.model.variables, 0
    for i in range(len(start) - 1 if ws.bounds.fixed_variables > 0 else 0):
        is_row_fixed = symmetric and i < n and is_fixed(ws, i)
        for k in range(start[i], start[i + 1]):
            if is_row_fixed or (column[k] < n and is_fixed(ws, column[k])):
                fixed.position[fixed.count] = k
                fixed.count += 1


@kernel
def list_fixed_entries(ws: Workspace) -> None:
    """Whenever the limits or the patterns have changed."""
    model, known = ws.model, ws.derivatives
    _list_entries(ws, model.jacobian_start, model.jacobian_column, False, known.fixed_in_jacobian)
    _list_entries(ws, model.hessian_start, model.hessian_column, True, known.fixed_in_hessian)


@kernel(inline=True)
def _drop(fixed: FixedEntries, values: Floats) -> None:
    for k in range(fixed.count):
        values[fixed.position[k]] = 0.0


@kernel
def scale_first_derivatives(ws: Workspace) -> None:
    """Fixed variables drop out here, along with any NaN in their derivatives."""
    model, derivatives = ws.model, ws.derivatives
    for j in range(model.variables):
        derivatives.gradient[j] = (
            0.0
            if is_fixed(ws, j) or ws.control.phase == Phase.RESTORATION
            else ws.request.gradient[j] * ws.scaling.objective
        )
    for i in range(model.rows):
        scale = ws.scaling.rows[i]
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            derivatives.jacobian[k] = ws.request.jacobian[k] * scale
    _drop(derivatives.fixed_in_jacobian, derivatives.jacobian)


@kernel
def evaluate_first_derivatives(ws: Workspace) -> bool:
    return update_first_derivatives(ws, True, True)


@kernel
def update_first_derivatives(ws: Workspace, of_objective: bool, of_rows: bool) -> bool:
    """Those that are not asked for stay as they were."""
    model, request = ws.model, ws.request
    request.x, request.values = ws.point.v[: model.variables], ws.point.values
    nonlinear = request.jacobian[: model.jacobian_start[model.nonlinear_rows]]
    is_done = not of_objective or _call(ws, model.gradient, Function.GRADIENT, request.gradient)
    if is_done and of_rows and model.nonlinear_rows > 0:
        is_done = _call(ws, model.jacobian, Function.JACOBIAN, nonlinear)
    request.values = request.values[:0]  # they are of this point alone
    if not is_done:
        return False
    scale_first_derivatives(ws)
    return _all_finite(ws, Function.GRADIENT, ws.derivatives.gradient) and _all_finite(
        ws, Function.JACOBIAN, ws.derivatives.jacobian
    )


@kernel
def evaluate_gradient_at(ws: Workspace, point: Point, out: Floats) -> bool:
    """The objective's alone, unscaled, at a point whose values are known."""
    request = ws.request
    request.x, request.values = point.v[: ws.model.variables], point.values
    is_done = _call(ws, ws.model.gradient, Function.GRADIENT, out)
    request.values = request.values[:0]
    return is_done


@kernel
def evaluate_hessian_by(ws: Workspace, callback: Callback) -> bool:
    """The callback gets the user's own multipliers, and a weight of 1 or -1 on the objective."""
    model, request, hessian = ws.model, ws.request, ws.derivatives.hessian
    scale, n = abs(ws.scaling.objective), model.variables
    request.obj_factor = (
        0.0 if ws.control.phase == Phase.RESTORATION else -1.0 if model.maximize else 1.0
    )
    for i in range(model.nonlinear_rows):
        y = ws.point.y[i]
        # A multiplier that presses on a limit which is not there would make a convex row concave.
        limit = ws.bounds.upper[n + i] if y > 0.0 else ws.bounds.lower[n + i]
        if not is_finite(limit) and uses(ws, Safeguard.SIGNED_CURVATURE):
            y = 0.0
        request.y[i] = y * ws.scaling.rows[i] / scale
    request.x = ws.point.v[:n]
    if not _call(ws, callback, Function.HESSIAN, hessian):
        return False
    request.history += 1
    for k in range(len(hessian) if scale != 1.0 else 0):
        hessian[k] *= scale
    _drop(ws.derivatives.fixed_in_hessian, hessian)
    return _all_finite(ws, Function.HESSIAN, hessian)


@kernel(inline=True)
def true_hessian(ws: Workspace) -> Callback:
    """The exact Hessian or differences. Its function is 0 if there are only updates."""
    return ws.model.hessian if ws.model.exact_hessian else ws.model.true_hessian


@kernel
def evaluate_hessian(ws: Workspace) -> bool:
    callback = ws.model.updated_hessian if ws.control.quasi_newton else true_hessian(ws)
    return evaluate_hessian_by(ws, callback)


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
