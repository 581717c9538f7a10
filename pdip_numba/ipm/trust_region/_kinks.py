"""Go on along a kink that has stopped the steps, as the corner of a broken line does.

The gradients on its two sides are a bundle. Their shortest convex combination, in the metric of
J'J, gives a step along the kink; if that predicts no gain, the point is a minimum.
"""

import enum

from pdip_numba._native import copy, dot, kernel, larger, smaller
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.trust_region._box import solve
from pdip_numba.ipm.trust_region._stopping import TrustRegion, evaluations_left, idle_gain
from pdip_numba.ipm.trust_region._subproblem import FIXED
from pdip_numba.ipm.trust_region._sums import variance
from pdip_numba.ipm.trust_region._trial import has_slopes, move_to_trial, try_step

_BEYOND = 1e3  # times the idle gain: how far along the failed step the other side is looked for
_RIDGE = 1e-10
_LEAST_JUMP = 1e-3  # of the gradient, both squared
_TRIES = 6
_WORTHWHILE = 1e-6  # of the variance
_NO_GAIN = 0.01  # likewise


class Kink(enum.IntEnum):
    NONE = 0
    FOLLOWED = 1
    AT_MINIMUM = 2


@kernel
def _solve_bundle(ws: Workspace, region: TrustRegion) -> float:
    """The sums hold the other side. Returns the predicted reduction, or -1 if there is no kink."""
    sums, sub, step = region.strategy.sums, region.strategy.subproblem, ws.step.v
    own, other = sub.gradient, region.strategy.spare
    for j in range(len(step)):
        other[j] = 0.0 if sub.state[j] == FIXED else sums.gradient[j]
    sub.uses_hessian, sub.uses_jacobian, sub.ridge = False, False, _RIDGE
    is_solved = solve(sub, 0.0)
    copy(sub.step, step)
    sub.gradient = other
    is_solved = is_solved and solve(sub, 0.0)
    sub.gradient = own
    # What each of the two steps makes of the jump in the gradient.
    first, second = dot(other, step) - dot(own, step), dot(other, sub.step) - dot(own, sub.step)
    if not (is_solved and first - second > -_LEAST_JUMP * dot(own, step)):
        return -1.0
    share = smaller(larger(first / (first - second), 0.0), 1.0)
    for j in range(len(step)):
        step[j] += share * (sub.step[j] - step[j])
    return abs(0.5 * dot(own, step))


@kernel(rare=True)
def follow_kink(ws: Workspace, region: TrustRegion) -> int:
    """After `ws.step` has failed. Returns a `Kink`."""
    strategy, sums, step = region.strategy, region.strategy.sums, ws.step.v
    slope, unit = -dot(strategy.subproblem.gradient, step), variance(sums, strategy.cost)
    matters = strategy.full_reduction > _WORTHWHILE * unit and slope > 0.0
    if not (matters and sums.noise == 0.0 and evaluations_left(region) > _TRIES + 1):
        return Kink.NONE
    length = smaller(_BEYOND * idle_gain(region), strategy.full_reduction) / slope
    for j in range(len(step)):
        step[j] *= length
    if not (try_step(ws, strategy) > -unit and has_slopes(ws, sums, ws.trial.v)):
        return Kink.NONE
    predicted = _solve_bundle(ws, region)
    for _ in range(_TRIES if predicted > _WORTHWHILE * unit else 0):
        if try_step(ws, strategy) > _WORTHWHILE * unit and move_to_trial(ws, sums):
            return Kink.FOLLOWED
        for j in range(len(step)):
            step[j] *= 0.25
    return Kink.AT_MINIMUM if 0.0 <= predicted <= _NO_GAIN * unit else Kink.NONE
