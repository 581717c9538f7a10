"""The trust region, which keeps a fit in the basin of its start.

The loop's shift of the Hessian serves as Levenberg and Marquardt's. It is found as in Moré, "The
Levenberg-Marquardt algorithm: implementation and theory", 1978.
"""

import math

from pdip_numba._native import Floats, Record, fill, kernel, larger
from pdip_numba.fitting._sums import Sums
from pdip_numba.fitting._trial_steps import SAFE_SHIFT, measure_by, promise_of_step, try_step_from
from pdip_numba.ipm._evaluation import is_fixed
from pdip_numba.ipm._newton import solve_system
from pdip_numba.ipm._state import Workspace

_FIRST_RADIUS = 0.25  # of the start's own length
_LEEWAY = 1.2  # a step this many times the radius will do
_MOST_SHIFTS = 10
TINY = 0.01  # a start under this, whose effect is negligible too, only stands for 0
NEGLIGIBLE = 1e-6
_LEAST_EFFECT = 0.01


class Region(Record):
    given_sizes: Floats  # of the variables; may be empty
    start_sizes: Floats  # 0 where the start tells none
    stiffness: Floats  # for each variable, the squared length of a move by 1
    radius: float
    share: float  # of its slope, that the last step was expected to gain


@kernel
def _length(region: Region, step: Floats) -> float:
    total = 0.0
    for j in range(len(region.stiffness)):
        total += region.stiffness[j] * step[j] * step[j]
    return math.sqrt(total)


@kernel(inline=True)
def effect_of(sums: Sums, j: int) -> float:
    """The squared change of the residuals that doubling this variable would make."""
    return sums.normal[sums.diagonal[j]] * sums.x[j] * sums.x[j]


@kernel
def _largest_effect(sums: Sums) -> float:
    """At least a share of the cost, so that it does not vanish with an amplitude."""
    effect = _LEAST_EFFECT * sums.cost
    for j in range(len(sums.x)):
        effect = larger(effect, effect_of(sums, j))
    return effect


@kernel
def _update_stiffness(region: Region, sums: Sums) -> None:
    """A move is long if it changes the residuals much, or the variable by much of its own size.

    Stiffness never falls, so that a variable whose effect fades is not sent far away.
    """
    stiffness, effect = region.stiffness, _largest_effect(sums)
    for j in range(len(stiffness)):
        stiffness[j] = larger(stiffness[j], sums.normal[sums.diagonal[j]])
        if len(region.given_sizes) > 0:
            stiffness[j] = (sums.units[j] / region.given_sizes[j]) ** 2
        elif region.start_sizes[j] > 0.0:
            size = larger(abs(sums.x[j]), region.start_sizes[j])
            stiffness[j] = larger(stiffness[j], effect / (size * size))


@kernel
def open_region(region: Region, sums: Sums, given_start: Floats) -> None:
    negligible = NEGLIGIBLE * _largest_effect(sums)
    for j in range(len(sums.x)):
        size = abs(sums.x[j]) if given_start[j] != 0.0 else 0.0  # or a bound has pushed it
        region.start_sizes[j] = 0.0 if size < TINY and effect_of(sums, j) < negligible else size
    fill(region.stiffness, 0.0)
    _update_stiffness(region, sums)
    region.radius = _FIRST_RADIUS * _length(region, region.start_sizes) or math.inf


@kernel
def review_step(region: Region, sums: Sums, ws: Workspace, step: Floats, quality: float) -> None:
    """`quality` is the gain over what the slope promised, or NaN if that tells nothing."""
    _update_stiffness(region, sums)
    length, quality = _length(region, step), quality / region.share
    if ws.step.backtracks > 0 and length > 0.0:
        region.radius = length
    elif quality < 0.25 and ws.bounds.count == 0:  # a barrier may rightly give up some gain
        region.radius = 0.5 * length
    elif not quality <= 0.75:
        growth = 2.0 if abs(quality - 1.0) > 0.1 else 4.0
        region.radius = larger(region.radius, growth * length)


@kernel
def _shift_for_radius(region: Region, ws: Workspace) -> None:
    """Newton's method on the inverse of the step's length, which is nearly linear in the shift."""
    system, step, stiffness = ws.system, ws.spare.v, region.stiffness
    measure_by(ws, stiffness)
    for _ in range(_MOST_SHIFTS):
        length, softness = _length(region, step), 0.0
        if length <= _LEEWAY * region.radius:
            break
        fill(system.rhs, 0.0)
        for j in range(len(stiffness)):
            system.rhs[j] = 0.0 if is_fixed(ws, j) else stiffness[j] * step[j] / length
        solve_system(ws, 1.0)
        for j in range(len(stiffness)):
            softness += system.rhs[j] * system.solution[j]
        rise = (length / region.radius - 1.0) / (softness * ws.scaling.objective)
        if not 0.0 < rise < math.inf:
            rise = larger(10.0 * system.delta, SAFE_SHIFT)
        try_step_from(ws, system.delta + rise)


@kernel
def damp(region: Region, ws: Workspace, may_shorten: bool) -> None:
    """Given the undamped trial step, set the shift from which the loop is to start."""
    region.share = 0.5
    if may_shorten and _length(region, ws.spare.v) > _LEEWAY * region.radius:
        _shift_for_radius(region, ws)
        length = _length(region, ws.spare.v)
        region.share += 0.5 * ws.system.delta * length * length / promise_of_step(ws)
    ws.control.least_delta = larger(ws.system.delta, ws.control.least_delta)
