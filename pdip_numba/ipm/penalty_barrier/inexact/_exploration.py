"""Tell whether a quasi-Newton run can have ended at a saddle point.

Descent leaves a saddle point unless a symmetry keeps all steps off its downward direction. So
differences of the gradient are worth their calls only if some free direction was never taken.
"""

import math

from pdip_numba._native import Floats, dot, fill, kernel, larger, smaller
from pdip_numba.ipm._codes import Phase
from pdip_numba.ipm._evaluation import evaluate_values, is_fixed
from pdip_numba.ipm._progress import length_norm
from pdip_numba.ipm._state import Workspace

_PROBE = 1e-4  # of a variable's size
_NEW_SHARE = 1e-3  # of a step, outside the directions before it
_SHORTEST_STEP = 1e-5  # a shorter one may point where only the errors of differences do


@kernel(inline=True)
def _candidate(ws: Workspace) -> Floats:
    """Where the next direction is written."""
    n = ws.model.variables
    return ws.exploration.basis[ws.exploration.rank * n :][:n]


@kernel
def _add_candidate(ws: Workspace) -> None:
    new, n = _candidate(ws), ws.model.variables
    length = math.sqrt(dot(new, new))
    for k in range(ws.exploration.rank):
        known = ws.exploration.basis[k * n :]
        share = dot(new, known)
        for j in range(n):
            new[j] -= share * known[j]
    rest = math.sqrt(dot(new, new))
    if rest > _NEW_SHARE * length and ws.exploration.rank < n:
        for j in range(n):
            new[j] /= rest
        ws.exploration.rank += 1


@kernel
def note_step(ws: Workspace) -> None:
    """Of the step from `ws.point` to `ws.trial`."""
    if len(ws.exploration.basis) > 0:
        new, longest = _candidate(ws), 0.0
        for j in range(len(new)):
            new[j] = (ws.point.v[j] - ws.trial.v[j]) / ws.scaling.units[j]
            longest = larger(longest, abs(new[j]) / larger(1.0, abs(ws.point.v[j])))
        if longest > _SHORTEST_STEP:
            _add_candidate(ws)


@kernel
def _add_normal(ws: Workspace, j: int) -> None:
    """Of the limit of entry j of v."""
    model, new, i = ws.model, _candidate(ws), j - ws.model.variables
    fill(new, 0.0)
    if i < 0:
        new[j] = 1.0
    else:
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            column = model.jacobian_column[k]
            new[column] = ws.derivatives.jacobian[k] * ws.scaling.units[column]
    _add_candidate(ws)


@kernel
def _count_unexplored(ws: Workspace) -> int:
    """Complete the basis with the active limits' normals, and then with the free directions that
    no step has taken. Returns the number of those, which are its last rows."""
    point, bounds, n, rank = ws.point, ws.bounds, ws.model.variables, ws.exploration.rank
    for j in range(len(point.v)):
        if is_fixed(ws, j) and (j < n or ws.control.phase != Phase.RESTORATION):
            _add_normal(ws, j)
    for k in range(bounds.count):
        if point.d[k] < _NEW_SHARE * point.z[k] and (
            bounds.index[k] < n or ws.control.phase != Phase.RESTORATION
        ):
            _add_normal(ws, bounds.index[k])
    count = n - ws.exploration.rank
    for j in range(n if count > 0 else 0):
        _add_normal(ws, j)
    ws.exploration.rank = rank
    return count


@kernel
def _curvature_along(ws: Workspace, direction: Floats, length: float) -> float:
    """The second derivative of the Lagrangian, from one more value of it."""
    point, probe, bounds, total = ws.point, ws.probe, ws.bounds, 0.0
    for j in range(ws.model.variables):
        x = point.v[j] + length * direction[j] * ws.scaling.units[j]
        probe.v[j] = smaller(larger(x, bounds.lower[j]), bounds.upper[j])
        total -= ws.derivatives.lagrangian[j] * (probe.v[j] - point.v[j])
    if not evaluate_values(ws, probe):
        return 0.0
    for i in range(len(point.c)):
        total += point.y[i] * (probe.c[i] - point.c[i])
    return 2.0 * (total + (probe.f - point.f)) / (length * length)


@kernel
def _may_curve_down(ws: Workspace, count: int) -> bool:
    """Find the Hessian in the last `count` directions from values, and seek a negative pivot."""
    n, work = ws.model.variables, ws.exploration.curvature
    directions, both = ws.exploration.basis[(n - count) * n :], work[n * n :]
    length = _PROBE * larger(1.0, length_norm(ws, ws.point.v))
    noise = _PROBE * ws.errors.unit + 10.0 * ws.errors.noise / (length * length)
    for a in range(count):
        own = work[a * n + a] = _curvature_along(ws, directions[a * n :], length)
        for b in range(a):
            for j in range(n):
                both[j] = directions[a * n + j] + directions[b * n + j]
            work[a * n + b] = 0.5 * (_curvature_along(ws, both, length) - own - work[b * n + b])
    for a in range(count):
        pivot = work[a * n + a] * (1.0 + _PROBE) + noise
        if not pivot > 0.0:
            return True
        for b in range(a + 1, count):
            for c in range(a + 1, b + 1):
                work[b * n + c] -= work[b * n + a] * work[c * n + a] / pivot
    return False


@kernel
def may_be_saddle(ws: Workspace) -> bool:
    if len(ws.exploration.basis) == 0:
        return True
    count = _count_unexplored(ws)
    # Where the gradient itself is differenced, values are by far the cheaper way to look.
    is_dear = ws.model.derivative_noise > 0.0
    return count > 0 and (not is_dear or _may_curve_down(ws, count))
