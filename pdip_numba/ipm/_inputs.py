"""Read a run's input vector: the start, the lower limits of v, the upper ones, the parameters.

`model.InputLayout` names the same parts for Python.
"""

import math

from pdip_numba._native import Floats, fill, is_finite, kernel
from pdip_numba.ipm._codes import Cause, Phase
from pdip_numba.ipm._evaluation import is_fixed, list_fixed_entries
from pdip_numba.ipm._state import Workspace


@kernel(inline=True)
def start_in(ws: Workspace, inputs: Floats) -> Floats:
    return inputs[: ws.model.variables]


@kernel(inline=True)
def lower_limits_in(ws: Workspace, inputs: Floats) -> Floats:
    return inputs[ws.model.variables :][: len(ws.point.v)]


@kernel(inline=True)
def upper_limits_in(ws: Workspace, inputs: Floats) -> Floats:
    return inputs[ws.model.variables + len(ws.point.v) :][: len(ws.point.v)]


@kernel(inline=True)
def params_in(ws: Workspace, inputs: Floats) -> Floats:
    return inputs[ws.model.variables + 2 * len(ws.point.v) :]


@kernel
def load_inputs(ws: Workspace) -> bool:
    """Take the run's start, limits and parameters, unscaled. False if they make no sense."""
    run, bounds, n = ws.run, ws.bounds, ws.model.variables
    start = start_in(ws, run.inputs)
    lower_limits, upper_limits = lower_limits_in(ws, run.inputs), upper_limits_in(ws, run.inputs)
    ws.request.params = params_in(ws, run.inputs)
    ws.request.lower, ws.request.upper = bounds.lower[:n], bounds.upper[:n]
    ws.scaling.objective, ws.scaling.pending = -1.0 if ws.model.maximize else 1.0, True
    ws.scaling.is_flat = False
    ws.control.phase = Phase.NEWTON
    fill(ws.scaling.rows, 1.0)
    if run.attempt == 0:
        fill(ws.scaling.variables, 1.0)
        fill(ws.scaling.units, 1.0)
    bounds.fixed_variables = 0
    for j in range(len(ws.point.v)):
        lower, upper = lower_limits[j], upper_limits[j]
        is_open = lower != upper
        bounds.lower[j] = -math.inf if is_open and lower <= -ws.settings.infinity else lower
        bounds.upper[j] = math.inf if is_open and upper >= ws.settings.infinity else upper
        if not (lower <= upper and lower < math.inf and upper > -math.inf):
            run.cause, run.index = Cause.BAD_LIMITS, j
            return False
        if j < n:
            ws.point.v[j] = start[j]
            bounds.fixed_variables += lower == upper
            if not is_finite(start[j]):
                run.cause, run.index = Cause.BAD_START, j
                return False
    for k in range(len(ws.request.params)):
        if not is_finite(ws.request.params[k]):
            run.cause, run.index = Cause.BAD_PARAMS, k
            return False
    list_fixed_entries(ws)
    return True


@kernel
def list_bounds(ws: Workspace) -> None:
    bounds, point, count = ws.bounds, ws.point, 0
    for j in range(len(point.v)):
        for side in range(2):
            limit, sign = (bounds.upper[j], -1.0) if side else (bounds.lower[j], 1.0)
            if is_finite(limit) and not is_fixed(ws, j):
                bounds.index[count], bounds.sign[count], bounds.limit[count] = j, sign, limit
                point.d[count] = sign * (point.v[j] - limit)
                count += 1
    bounds.count = count
