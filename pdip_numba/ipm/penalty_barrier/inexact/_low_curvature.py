"""Before noise is blamed for a halt, look far along the directions of least curvature.

Differences along the variables must keep to the width of a narrow valley, and over that width its
fall may be lost in the noise. Values far along it show that fall.
"""

import math

from pdip_numba._native import Floats, copy, fill, kernel, larger, smaller
from pdip_numba.ipm._evaluation import is_fixed
from pdip_numba.ipm._newton import solve_system
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import resolution
from pdip_numba.ipm.penalty_barrier._merit import judge_by_lagrangian, merit
from pdip_numba.ipm.penalty_barrier._trial import place_trial
from pdip_numba.ipm.penalty_barrier.inexact._rays import (
    complete_step,
    descend_far,
    inner_product,
    room_along_step,
    step_to_trial,
)

_MOST_DIRECTIONS = 10
_POWER_STEPS = 8
_MOST_TRIALS = 8
_GROWTH = 3.0
_RISE = 2.0  # times what can be told: this much shows that a direction leads up
_BLOCKED = 1e-6  # of the weakest direction's response: the limits hold this one


@kernel
def _find_weak_direction(ws: Workspace, known: Floats, out: Floats) -> float:
    """Inverse iteration with Newton's system, clear of the `known` ones. Returns 1 / curvature."""
    system, sizes, n, size = ws.system, ws.scaling.variables, len(out), 0.0
    for j in range(n):
        out[j] = sizes[j] * math.sin(1.0 + 2.4 * (j + 1) * (j + 2 + len(known)))
    for _ in range(_POWER_STEPS):
        fill(system.rhs, 0.0)
        for j in range(n):
            system.rhs[j] = 0.0 if is_fixed(ws, j) else out[j] / (sizes[j] * sizes[j])
        solve_system(ws, 1e-8)
        copy(system.solution[:n], out)
        for k in range(len(known) // n):
            share = inner_product(ws, out, known[k * n :])
            for j in range(n):
                out[j] -= share * known[k * n + j]
        size = math.sqrt(inner_product(ws, out, out))
        if not size > 0.0:
            return 0.0
        for j in range(n):
            out[j] /= size
    return size


@kernel
def _falls_along_step(ws: Workspace, start: float, length: float) -> bool:
    """Go further each time, until the merit clearly rises or falls. If it falls, move there."""
    room = room_along_step(ws)
    for _ in range(_MOST_TRIALS):
        length = smaller(length, room)
        change = merit(ws, ws.trial) - start if place_trial(ws, ws.step, length) else math.inf
        if change < -resolution(ws):
            step_to_trial(ws, descend_far(ws, length, room))
            return True
        if not change < _RISE * resolution(ws) or length == room:
            break
        length *= _GROWTH
    return False


@kernel
def search_low_curvature(ws: Workspace) -> bool:
    """True after a step down. Otherwise the point stays, and `ws.step` is lost."""
    step, basis, n, weakest = ws.step, ws.exploration.basis, ws.model.variables, 0.0
    judge_by_lagrangian(ws)
    fill(step.y, 0.0)
    start, ws.exploration.rank = merit(ws, ws.point), 0
    for k in range(smaller(n, _MOST_DIRECTIONS) if len(basis) > 0 else 1):
        response = _find_weak_direction(ws, basis[: k * n], step.v[:n])
        weakest = larger(weakest, response)
        if not response > _BLOCKED * weakest:
            break
        if len(basis) > 0:
            copy(step.v[:n], basis[k * n :])
        length = math.sqrt(4.0 * _RISE * resolution(ws) * response)  # twice that rise is expected
        for _ in range(2):
            for j in range(n):
                step.v[j] = -step.v[j]
            complete_step(ws)
            if _falls_along_step(ws, start, length):
                return True
    return False
