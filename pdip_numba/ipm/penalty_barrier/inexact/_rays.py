"""Search by values alone along a direction in x, which is put in `ws.step`."""

from pdip_numba._native import Floats, fill, kernel, smaller
from pdip_numba.ipm._boundary import step_to_boundary
from pdip_numba.ipm._evaluation import is_fixed
from pdip_numba.ipm._progress import relative_length
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._merit import merit
from pdip_numba.ipm.penalty_barrier._trial import accept_trial, place_trial

GROWTH = 4.0


@kernel
def inner_product(ws: Workspace, a: Floats, b: Floats) -> float:
    """In the variables' sizes."""
    sizes, total = ws.scaling.variables, 0.0
    for j in range(len(sizes)):
        total += a[j] * b[j] / (sizes[j] * sizes[j])
    return total


@kernel
def complete_step(ws: Workspace) -> None:
    """Let the slacks and the distances follow the step in x."""
    model, step, n = ws.model, ws.step, ws.model.variables
    fill(step.v[n:], 0.0)
    for i in range(model.rows):
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            if not is_fixed(ws, n + i):
                step.v[n + i] += ws.derivatives.jacobian[k] * step.v[model.jacobian_column[k]]
    for k in range(ws.bounds.count):
        step.d[k], step.z[k] = ws.bounds.sign[k] * step.v[ws.bounds.index[k]], 0.0


@kernel
def room_along_step(ws: Workspace) -> float:
    """The length that stays inside the bounds, and moves no variable by more than its size."""
    size = relative_length(ws, ws.step.v)
    return step_to_boundary(ws.point.d[: ws.bounds.count], ws.step.d, 0.99 * size) / size


@kernel
def descend_far(ws: Workspace, length: float, longest: float) -> float:
    """The trial point, at this length, is lower; go on while the merit falls. Returns how far."""
    best = merit(ws, ws.trial)
    while length < longest:
        longer = smaller(GROWTH * length, longest)
        ws.trial, ws.probe = ws.probe, ws.trial
        if not (place_trial(ws, ws.step, longer) and merit(ws, ws.trial) < best):
            ws.trial, ws.probe = ws.probe, ws.trial
            break
        best, length = merit(ws, ws.trial), longer
    return length


@kernel(inline=True)
def step_to_trial(ws: Workspace, length: float) -> None:
    ws.step.primal_length, ws.step.dual_length, ws.step.backtracks = length, 0.0, 0
    accept_trial(ws)
