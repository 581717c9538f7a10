"""When a fit is over. Reductions are judged against the residuals' variance, and so have no units.

With P the reduction that the model predicts for the full step:

- It has converged if what that step will leave of P is under the tolerance, or P is within the
  errors of rounding, of differences or of noise. The step is then taken as the last.
- If steps stop gaining first, as at a kink or on the way to infinity, it is acceptable only if the
  model has its minimum within a standard error, in the directions that the data determine.
"""

import enum
import math

from pdip_numba._native import Floats, Record, kernel, larger, smaller
from pdip_numba.ipm.trust_region._levenberg_marquardt import LevenbergMarquardt, cautious_reduction
from pdip_numba.ipm.trust_region._sums import EPSILON, residual_norm, size_of_terms, variance

_BEST_RATE = 1e-5  # the least share of P that the last step is trusted to leave
_BEST_NEWTON_RATE = 1e-8  # the same, with the exact Hessian
_IDLE_GAIN = 1e-10  # of the cost
_IDLE_ITERATIONS = 3
_EXPLAINED = 1e-8  # a cost this small, beside the first one or the data, leaves nothing to fit
_WINDOW = 20  # iterations, over which a drift is looked for
_INSIGNIFICANT = 1e-3  # of the variance
WITHIN_AN_ERROR = 0.25  # of the variance


class Test(enum.IntEnum):
    """The one that is met."""

    NONE = 0
    COST = 1
    STEP = 2
    NOISE = 3
    DRIFT = 4


class TrustRegion(Record):
    """The method's settings and state."""

    strategy: LevenbergMarquardt
    cost_tolerance: float  # the squared error to leave, in standard errors
    step_tolerance: float
    most_evaluations: int
    counts_differences: bool  # among those, as MINPACK does
    may_be_noisy: bool
    test: Test
    verdict: int  # the `Status` that is due once the last step is taken, or RUNNING
    rounding: float  # of the residuals' norm
    first_cost: float
    opening_cost: float  # when the region was last opened
    must_open: bool
    idle_iterations: int
    checked_at: int  # the iteration at which forward differences last were
    window_start: int  # an iteration, and the cost then
    window_cost: float


@kernel(inline=True)
def evaluations_left(region: TrustRegion) -> int:
    """Beside those that the next Jacobian takes."""
    sums = region.strategy.sums
    for_differences = sums.difference_calls + len(sums.x) * (1 if sums.is_forward else 2)
    is_counted = region.counts_differences and sums.difference_error > 0.0
    return region.most_evaluations - sums.evaluations - (for_differences if is_counted else 0)


@kernel(inline=True)
def noise_in_cost(region: TrustRegion) -> float:
    return region.strategy.sums.noise * residual_norm(region.strategy.cost)


@kernel
def resolution(region: TrustRegion) -> float:
    """The least change of the cost that can be told from rounding and noise."""
    cost = abs(region.strategy.cost)
    rounding = region.rounding * residual_norm(cost) + 4.0 * EPSILON * cost
    return larger(rounding, 3.0 * noise_in_cost(region))


@kernel(inline=True)
def idle_gain(region: TrustRegion) -> float:
    """A step that gains less than this has achieved nothing."""
    share = smaller(_IDLE_GAIN, 1e3 * region.cost_tolerance)
    return larger(resolution(region), share * region.strategy.cost)


@kernel
def _is_short(strategy: LevenbergMarquardt, x: Floats, step: Floats, tolerance: float) -> bool:
    """Near 0 a variable is measured by its start, as far as the derivatives resolve it."""
    least = 1.0 if strategy.sums.difference_error > 0.0 else tolerance
    for j in range(len(x)):
        size = abs(x[j]) + least * smaller(1.0, strategy.start_sizes[j] or 1.0)
        if not abs(step[j]) <= tolerance * size:
            return False
    return True


@kernel(inline=True)
def _next_rate(strategy: LevenbergMarquardt) -> float:
    """The share of P that the full step will leave. Newton's method squares the last such rate."""
    if strategy.last_reduction == math.inf or not strategy.is_full:
        return 1.0
    rate = smaller(1.0, abs(strategy.full_reduction / strategy.previous_full_reduction))
    if strategy.subproblem.uses_hessian and strategy.sums.is_curvature_cheap:
        return larger(rate * rate, _BEST_NEWTON_RATE)
    return larger(rate, _BEST_RATE)


@kernel
def test_convergence(region: TrustRegion, x: Floats) -> int:
    """Returns a `Test`. The sums must be those of the point."""
    strategy, sums = region.strategy, region.strategy.sums
    predicted, unit = strategy.full_reduction, variance(sums, sums.cost)
    region.rounding = 2.0 * EPSILON * size_of_terms(sums)
    if not strategy.is_full_step_sound:
        return Test.NONE
    feigned = len(x) * sums.difference_error**2 * sums.cost / strategy.least_pivot
    floor = larger(region.rounding**2, smaller(feigned, _INSIGNIFICANT * unit))
    if predicted <= floor or 2.0 * predicted * _next_rate(strategy) <= region.cost_tolerance * unit:
        return Test.COST
    if predicted <= noise_in_cost(region):
        return Test.NOISE
    # A step that is short beside a time stamp, or beside a wild start, may still move the curve.
    tolerance = region.step_tolerance
    moves_curve = 0.0 < 100.0 * tolerance * tolerance * sums.data_square < predicted
    if not moves_curve and _is_short(strategy, x, strategy.full_step, tolerance):
        return Test.STEP
    return Test.NONE


@kernel
def is_idle(region: TrustRegion, reduction: float) -> bool:
    """After a step: whether several in a row have gained nothing, and P has not fallen either."""
    strategy = region.strategy
    is_converging = strategy.full_reduction < 0.5 * strategy.previous_full_reduction
    is_gain = reduction > idle_gain(region) or is_converging
    region.idle_iterations = 0 if is_gain else region.idle_iterations + 1
    return region.idle_iterations >= _IDLE_ITERATIONS


@kernel
def is_drifting(region: TrustRegion, x: Floats, iteration: int) -> bool:
    """Whether steps have long gained next to nothing, towards a minimum that stays far away."""
    strategy, is_far = region.strategy, False
    if iteration < region.window_start + _WINDOW:
        return False
    gain = region.window_cost - strategy.cost
    is_slight = 0.0 < gain < _INSIGNIFICANT * variance(strategy.sums, strategy.cost)
    if is_slight and strategy.subproblem.uses_hessian:  # whose step is short in a curved valley
        strategy.avoids_hessian = True
        return False
    region.window_start, region.window_cost = iteration, strategy.cost
    for j in range(len(x)):
        is_far |= abs(strategy.full_step[j]) > 0.5 * abs(x[j])
    return is_far and is_slight and gain < 0.01 * strategy.full_reduction


@kernel
def _is_explained(region: TrustRegion) -> bool:
    """Whether the residuals are nil beside the data or the first ones, or are the model's noise."""
    sums, cost = region.strategy.sums, region.strategy.cost
    scale = sums.data_square or region.first_cost
    is_noise = cost <= 10.0 * sums.points * sums.noise**2 and cost <= 1e-6 * scale
    return is_noise or cost <= _EXPLAINED * scale


@kernel
def is_too_noisy(region: TrustRegion) -> bool:
    """Whether noise in the model hides a move of a standard error."""
    unit = variance(region.strategy.sums, region.strategy.cost)
    return noise_in_cost(region) > WITHIN_AN_ERROR * unit and not _is_explained(region)


@kernel(rare=True)
def is_as_good_as_can_be_told(region: TrustRegion, x: Floats) -> bool:
    strategy = region.strategy
    unit = variance(strategy.sums, strategy.cost)
    if cautious_reduction(strategy, x, unit) <= WITHIN_AN_ERROR * unit:
        return True
    return _is_explained(region) and _is_short(strategy, x, strategy.subproblem.step, 1e-4)
