"""Write the current point to the output, in the user's units and signs."""

import math

from pdip_numba._native import Floats, copy, fill, kernel, larger, larger_magnitude
from pdip_numba.callbacks._interface import Function
from pdip_numba.ipm._codes import Cause, Summary
from pdip_numba.ipm._evaluation import is_fixed
from pdip_numba.ipm._inputs import lower_limits_in, start_in, upper_limits_in
from pdip_numba.ipm._state import Workspace


@kernel
def _write_bound_multipliers(ws: Workspace, y: Floats, z: Floats) -> None:
    model, bounds, n = ws.model, ws.bounds, ws.model.variables
    fill(z, 0.0)
    for k in range(bounds.count):
        if bounds.index[k] < n and not ws.scaling.is_flat:
            z[bounds.index[k]] -= bounds.sign[k] * ws.point.z[k] / abs(ws.scaling.objective)
    if bounds.fixed_variables == 0:
        return
    for j in range(n):  # a fixed variable's multiplier balances all else
        if is_fixed(ws, j):
            z[j] = ws.request.gradient[j] * (1.0 if model.maximize else -1.0)
    for i in range(model.rows):
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            if is_fixed(ws, model.jacobian_column[k]):
                z[model.jacobian_column[k]] -= y[i] * ws.request.jacobian[k]


@kernel
def _write_worst_rows(ws: Workspace, c: Floats, worst: Floats) -> None:
    n = ws.model.variables
    lower, upper = lower_limits_in(ws, ws.run.inputs)[n:], upper_limits_in(ws, ws.run.inputs)[n:]
    for k in range(0, len(worst), 2):
        worst[k], worst[k + 1] = -1.0, 0.0
    for i in range(len(c)):
        row, amount = float(i), larger(lower[i] - c[i], c[i] - upper[i])
        for k in range(0, len(worst), 2):
            if amount > worst[k + 1]:
                worst[k], row = row, worst[k]
                worst[k + 1], amount = amount, worst[k + 1]


@kernel
def write_point(ws: Workspace, out: Floats) -> None:
    point, n, m = ws.point, ws.model.variables, ws.model.rows
    x = out[Summary.SIZE.value :]
    z, y, c = x[n : 2 * n], x[2 * n : 2 * n + m], x[2 * n + m : 2 * (n + m)]
    for j in range(n):
        x[j] = point.v[j]
    for i in range(m):
        y[i] = point.y[i] * ws.scaling.rows[i] / abs(ws.scaling.objective)
        c[i] = point.values[1 + i]
    if ws.scaling.is_flat:
        fill(y, 0.0)
    _write_bound_multipliers(ws, y, z)
    _write_worst_rows(ws, c, out[Summary.WORST_ROWS.value : Summary.SIZE.value])
    out[Summary.OBJECTIVE] = point.values[0]
    out[Summary.VIOLATION] = ws.errors.violation
    out[Summary.OPTIMALITY] = larger_magnitude(ws.errors.dual, ws.errors.complementarity)


@kernel
def write_verdict(ws: Workspace, status: int) -> None:
    run, out = ws.run, ws.run.output
    out[Summary.STATUS], out[Summary.CAUSE] = status, run.cause
    out[Summary.FUNCTION], out[Summary.INDEX] = run.function, run.index
    if run.cause == Cause.NOT_FINITE and run.function >= Function.JACOBIAN:  # name the row
        start = (
            ws.model.jacobian_start if run.function == Function.JACOBIAN else ws.model.hessian_start
        )
        row = 0
        while row + 2 < len(start) and start[row + 1] <= run.index:
            row += 1
        out[Summary.INDEX] = row


@kernel
def write_unstarted(ws: Workspace, status: int) -> None:
    """For a run that never had a usable point: its start, and NaN for all else."""
    out, n = ws.run.output, ws.model.variables
    fill(out, math.nan)
    x = ws.point.v[:n] if ws.run.cause == Cause.NOT_FINITE else start_in(ws, ws.run.inputs)
    copy(x, out[Summary.SIZE.value :])
    write_verdict(ws, status)


@kernel
def write_counts(ws: Workspace) -> None:
    out = ws.run.output
    out[Summary.ITERATIONS] = ws.run.iteration
    for k in range(len(ws.request.calls)):
        out[Summary.CALLS + k] = ws.request.calls[k]
