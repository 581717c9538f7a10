"""Find out whether steps fail for noise in the model, or for forward differences.

The noise is measured as the default method does it, in the cost. Each residual is taken to have an
equal share, and the differences choose their intervals by that.
"""

import math

from pdip_numba._native import dot, kernel, larger, smaller
from pdip_numba.ipm._evaluation import evaluate_values
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier.inexact._noise import aim_table, is_outdated, measure_noise
from pdip_numba.ipm.trust_region._levenberg_marquardt import scaled_length
from pdip_numba.ipm.trust_region._stopping import (
    TrustRegion,
    evaluations_left,
    noise_in_cost,
    resolution,
)
from pdip_numba.ipm.trust_region._subproblem import FIXED
from pdip_numba.ipm.trust_region._sums import Level, residual_norm, variance

_SHORT_STEP = 1e-4  # of the variables; any smooth model is linear over it
_WORTH_MENDING = 1e-6  # of the variance
_WRONG_SLOPE = 0.05
_HARMLESS = 1e-3  # of the variance: noise that need not be measured again
_BETWEEN_MEASUREMENTS = 5  # iterations
_CALLS_TO_MEASURE = 16
_SPACINGS = (1e-5, 1e-4, 1e-3, 1e-2)  # of the variables, at which a staircase is looked for


@kernel
def _start_afresh(region: TrustRegion) -> bool:
    """With central differences. What was learnt from the Jacobians before is worthless."""
    sums = region.strategy.sums
    sums.is_forward, sums.known, region.must_open = False, Level.NOTHING, True
    return True


@kernel(inline=True)
def _is_flat_table(ws: Workspace) -> bool:
    """Whether the last measurement saw only treads of a staircase, and so tells nothing."""
    table = ws.noise.table
    return table[0] == table[1] or table[1] == table[2] or table[2] == table[3]


@kernel
def _finds_other_noise(ws: Workspace, region: TrustRegion, may_fall: bool) -> bool:
    strategy = region.strategy
    if not region.may_be_noisy or evaluations_left(region) < _CALLS_TO_MEASURE:
        return False
    ws.request.noise[0] = noise_in_cost(region)
    ws.sizes.lagrangian = region.rounding * residual_norm(strategy.cost) / ws.model.value_noise
    if not measure_noise(ws, may_fall) or (ws.request.noise[0] == 0.0 and _is_flat_table(ws)):
        return False
    ws.noise.level = ws.request.noise[0]
    strategy.sums.noise = ws.noise.level / residual_norm(strategy.cost)
    return True


@kernel
def _has_wrong_slope(ws: Workspace, region: TrustRegion, share: float) -> bool:
    """Whether even this small share of the step changes the cost otherwise than is predicted."""
    strategy, step = region.strategy, ws.step.v
    for j in range(len(step)):
        ws.probe.v[j] = ws.point.v[j] + share * step[j]
    predicted = share * dot(strategy.subproblem.gradient, step)
    if not (-predicted > 100.0 * resolution(region) and evaluate_values(ws, ws.probe)):
        return False
    return abs(ws.probe.f - ws.point.f - predicted) > -_WRONG_SLOPE * predicted


@kernel(rare=True)
def mends_poor_step(ws: Workspace, region: TrustRegion, predicted: float, is_final: bool) -> bool:
    """After a step that gained far less than was predicted. True if the model must be made anew.

    A long step may fail for the model's curvature. So one call checks the slope along it first.
    """
    strategy, sums = region.strategy, region.strategy.sums
    matters = strategy.full_reduction > _WORTH_MENDING * variance(sums, strategy.cost)
    if not (matters and predicted > 0.0 and evaluations_left(region) > 1):
        return False
    share = smaller(1.0, _SHORT_STEP * scaled_length(strategy, ws.point.v) / strategy.length)
    iteration = ws.progress.iteration
    if share < 1.0 and not is_final:
        if not sums.is_forward or iteration < region.checked_at + _BETWEEN_MEASUREMENTS:
            return False
        region.checked_at, share = iteration, 0.1 * share
        if not _has_wrong_slope(ws, region, share):
            return False
    if iteration >= ws.noise.measured_at + (1 if is_final else _BETWEEN_MEASUREMENTS):
        aim_table(ws, 0.6 * share)
        if _finds_other_noise(ws, region, False):
            return _start_afresh(region)
    return sums.is_forward and _start_afresh(region)


@kernel
def _finds_staircase(ws: Workspace, region: TrustRegion) -> bool:
    """A simulator that prints a few digits looks flat to differences."""
    for j in range(len(ws.step.v)):
        size = larger(abs(ws.point.v[j]), region.strategy.start_sizes[j] or 1.0)
        ws.step.v[j] = size * math.sin(1.0 + 2.4 * j * (j + 1))
    for spacing in _SPACINGS:
        aim_table(ws, spacing)
        if _finds_other_noise(ws, region, False):
            return True
        if not _is_flat_table(ws):  # it is smooth
            break
    return False


@kernel(rare=True)
def doubts_verdict(ws: Workspace, region: TrustRegion) -> bool:
    """Before a success. True if it rests on a model that must be made anew."""
    sums, sub, has_flat_column = region.strategy.sums, region.strategy.subproblem, False
    if sums.noise > 0.0:
        matters = noise_in_cost(region) > _HARMLESS * variance(sums, region.strategy.cost)
        return (
            matters
            and is_outdated(ws)
            and _finds_other_noise(ws, region, True)
            and _start_afresh(region)
        )
    if sums.difference_error == 0.0:
        return False
    for j in range(len(sub.step)):
        has_flat_column |= sub.state[j] == FIXED and sums.lower[j] < sums.upper[j]
    if (
        has_flat_column
        and ws.noise.measured_at < ws.progress.iteration
        and _finds_staircase(ws, region)
    ):
        return _start_afresh(region)
    return sums.is_forward and (has_flat_column or sub.uses_jacobian) and _start_afresh(region)
