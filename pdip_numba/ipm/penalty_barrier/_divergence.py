"""Tell an objective that falls without limit from one that is merely large.

The proof is a feasible point with a huge gain: beyond where any limit counts, or at a pole.
"""

import math

from pdip_numba._native import Outcome, copy, fill, is_finite, kernel, larger, max_norm, smaller
from pdip_numba.ipm._codes import RUNNING, Cause, Status
from pdip_numba.ipm._evaluation import evaluate_values
from pdip_numba.ipm._progress import length_norm, measure_progress
from pdip_numba.ipm._state import Point, Workspace
from pdip_numba.ipm.penalty_barrier._best import save_best
from pdip_numba.ipm.penalty_barrier._errors import acceptable_error, is_feasible

_HUGE = 1e20  # a limit this large is usually open
_HUGE_GAIN = 1e10
_HOPELESS = 1e30
_POLE_DISTANCE = 1e-12
_FAR_ROUNDING = 1e-10  # of a row's terms; far out, they dwarf any tolerance
_LOOK_EVERY = 10  # iterations
_STEADY_GROWTH = 1.01  # in that time
_STRIDE = 10.0
_DRIFT = 1e-3  # a variable that grows by less than this share of the fastest is converging


@kernel
def _holds_far_out(ws: Workspace, point: Point) -> bool:
    """Whether the rows hold, but for the rounding of their terms with the current Jacobian."""
    model, bounds, n = ws.model, ws.bounds, ws.model.variables
    for i in range(model.rows):
        c, terms = point.c[i], 0.0
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            terms += abs(ws.derivatives.jacobian[k] * point.v[model.jacobian_column[k]])
        allowed = _FAR_ROUNDING * terms + acceptable_error(ws) * ws.scaling.rows[i]
        if not bounds.lower[n + i] - allowed <= c <= bounds.upper[n + i] + allowed:
            return False
    return True


@kernel(inline=True)
def _gain(ws: Workspace, point: Point) -> float:
    """Since the start, in the larger of the user's 1 and the first objective."""
    first = ws.progress.first_objective
    gain = point.values[0] - first if ws.model.maximize else first - point.values[0]
    return gain / larger(1.0, abs(first))


@kernel(inline=True)
def _growth(ws: Workspace, j: int, move: float) -> float:
    return abs(move) / larger(ws.scaling.units[j], abs(ws.point.v[j]))


@kernel
def _aim_along_point(ws: Workspace) -> float:
    """Far out, the point itself is the more accurate ray, since the rows hold there."""
    ray, x = ws.spare.v[: ws.model.variables], ws.point.v
    for j in range(len(ray)):
        is_free = not is_finite(ws.bounds.upper[j] if x[j] > 0.0 else ws.bounds.lower[j])
        ray[j] = x[j] if is_free else 0.0
    return max_norm(ray)


@kernel
def _aim_outward(ws: Workspace) -> float:
    """Keep the part of the last step that no bound can stop, and return its length."""
    ray, bounds, n = ws.spare.v[: ws.model.variables], ws.bounds, ws.model.variables
    fastest = 0.0
    for j in range(n):
        move = ws.step.v[j]
        is_free = not is_finite(bounds.upper[j] if move > 0.0 else bounds.lower[j])
        ray[j] = move if is_free else 0.0
        fastest = larger(fastest, _growth(ws, j, ray[j]))
    for j in range(n):
        if not _growth(ws, j, ray[j]) > _DRIFT * fastest:
            ray[j] = 0.0
    return max_norm(ray)


@kernel
def _falls_along_ray(ws: Workspace, length: float) -> bool:
    """Stride along the ray while the rows hold and the objective falls.

    If that goes on for ever, `ws.probe` is left at the last point with finite values.
    """
    point, probe, n = ws.point, ws.probe, ws.model.variables
    size, f = larger(1.0, max_norm(point.v[:n])), point.f
    if length == 0.0:
        return False
    reach = 0.0
    while size < _HOPELESS:
        before, reach, size = reach, size / length, size * _STRIDE
        is_usable = _place_on_ray(ws, reach)
        overflows = probe.f == -math.inf and ws.run.interruption == Outcome.OK
        if not ((is_usable or overflows) and probe.f < f and _holds_far_out(ws, probe)):
            return False
        if overflows:
            return _place_on_ray(ws, before)
        f = probe.f
    return _gain(ws, probe) > _HUGE_GAIN


@kernel
def _place_on_ray(ws: Workspace, reach: float) -> bool:
    for j in range(ws.model.variables):
        ws.probe.v[j] = ws.point.v[j] + reach * ws.spare.v[j]
    return evaluate_values(ws, ws.probe)


@kernel
def _move_to_far_point(ws: Workspace) -> None:
    point, probe, bounds, n = ws.point, ws.probe, ws.bounds, ws.model.variables
    save_best(ws)
    for i in range(len(probe.c)):
        probe.v[n + i] = smaller(larger(probe.c[i], bounds.lower[n + i]), bounds.upper[n + i])
    copy(point.d, probe.d)
    fill(probe.y, 0.0)
    fill(probe.z, 0.0)
    ws.point, ws.probe = probe, point
    measure_progress(ws)


@kernel
def _is_at_pole(ws: Workspace) -> bool:
    moved = length_norm(ws, ws.step.v) * ws.step.primal_length
    is_steep = moved < _POLE_DISTANCE and _gain(ws, ws.point) > 1.2 * _gain(ws, ws.trial)
    return is_steep and is_feasible(ws, ws.point, acceptable_error(ws))


@kernel(rare=True)
def _size_beyond_limits(ws: Workspace) -> float:
    """Of x, where limits may be huge, as SciPy's may. What one holds back is not far out."""
    bounds, n, size, reach = ws.bounds, ws.model.variables, 0.0, 1.0
    for j in range(len(ws.point.v)):
        value = ws.point.v[j]
        limit = abs(bounds.upper[j] if value > 0.0 else bounds.lower[j])
        if j < n and not is_finite(limit):
            size = larger(size, abs(value))
        elif j >= n and is_finite(limit) and abs(value) > 1e-10 * limit:
            reach = larger(reach, _STRIDE * limit / _HUGE)
    return size / reach


@kernel
def judge_divergence(ws: Workspace) -> int:
    """UNBOUNDED, STALLED or RUNNING. `ws.trial` is the point before."""
    progress, point = ws.progress, ws.point
    size, has_huge_gain = max_norm(point.v[: ws.model.variables]), _gain(ws, point) > _HUGE_GAIN
    size, is_growing = _size_beyond_limits(ws) if size > _HUGE else size, False
    if progress.iteration % _LOOK_EVERY == 0:
        is_growing = progress.iteration > _LOOK_EVERY and size > _STEADY_GROWTH * progress.distance
        progress.distance = larger(progress.distance, size)
    if progress.iteration == 0 or not (is_growing or has_huge_gain or size > _HUGE):
        return RUNNING
    if point.f < ws.trial.f and _holds_far_out(ws, point):
        if has_huge_gain and (size > _HUGE or _is_at_pole(ws)):
            return Status.UNBOUNDED
        if _falls_along_ray(ws, _aim_outward(ws)) or _falls_along_ray(ws, _aim_along_point(ws)):
            _move_to_far_point(ws)
            return Status.UNBOUNDED
    if size > _HOPELESS or (size > _HUGE and not _holds_far_out(ws, point)):
        ws.run.cause = Cause.DIVERGED
        return Status.STALLED
    return RUNNING
