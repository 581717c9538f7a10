"""The step strategy: Levenberg-Marquardt, in the trust-region form of Moré (1978).

It never moves the point. At each one it is given the model (`update_model`), is asked for steps
(`propose`), and is told how each fared (`step_accepted`, `step_rejected`).
"""

import math

from pdip_numba._native import (
    Callback,
    Floats,
    Outcome,
    Record,
    call,
    copy,
    fill,
    is_finite,
    kernel,
    larger,
    smaller,
)
from pdip_numba.ipm.trust_region._box import solve
from pdip_numba.ipm.trust_region._projection import Projection
from pdip_numba.ipm.trust_region._subproblem import (
    FIXED,
    FREE,
    Subproblem,
    along,
    apply_inverse,
    load,
    predicted_reduction,
    set_box,
)
from pdip_numba.ipm.trust_region._sums import Level, Sums, effect_of, evaluate_at
from pdip_numba.ipm.trust_region._triangular import orthogonalize

POOR_QUALITY = 0.25  # the actual reduction over the predicted one
ILL_CONDITIONED = 1e-7  # a pivot of J'J that is this share of its diagonal entry calls for QR
_GOOD_QUALITY = 0.75
_FIRST_RADIUS = 0.25  # of the start's own length
_LEEWAY = 1.2  # a step this many times the radius will do
_MOST_SHIFTS = 10
_FRACTION_TO_BOUNDARY = 0.99
_TINY = 0.01  # a start under this, whose effect is negligible too, only stands for 0
_NEGLIGIBLE = 1e-6
_LEAST_EFFECT = 0.01  # of the cost
_RANK_TOLERANCE = 1e-14
_CAUTIOUS_RIDGE = 1e-6  # hides the directions that the data do not determine
# Gauss-Newton is slow if a step gains under this share of the cost,
_SLOW_GAIN = 0.2
_SLOW_RATE = 0.01  # and the next one predicts over this share of what that one did


class LevenbergMarquardt(Record):
    sums: Sums
    subproblem: Subproblem
    given_sizes: Floats  # of the variables; may be empty
    start_sizes: Floats  # 0 where the start tells none
    radius: float  # of |D p|
    cost: float  # at the point
    full_step: Floats  # the one with no damping
    full_reduction: float  # that the model predicts for it
    previous_full_reduction: float
    is_full_step_sound: bool  # it does minimise the model
    least_pivot: float
    length: float  # of the last proposal
    is_full: bool  # that one was not damped
    avoids_hessian: bool  # at the next point
    last_step: Floats  # the one that led here
    last_reduction: float  # infinite if there was none
    spare: Floats
    projects: bool  # the linear variables are not damped, and are solved for anew after each step
    projection: Projection
    project: Callback


@kernel(inline=True)
def rank_tolerance(sums: Sums) -> float:
    """A column of J that is this near to the span of the others cannot be told from them."""
    return larger(_RANK_TOLERANCE, 10.0 * sums.difference_error)


@kernel
def scaled_length(strategy: LevenbergMarquardt, step: Floats) -> float:
    total, scaling = 0.0, strategy.subproblem.scaling
    for j in range(len(scaling)):
        total += scaling[j] * step[j] * step[j]
    return math.sqrt(total)


@kernel
def _largest_effect(sums: Sums) -> float:
    """At least a share of the cost, so that it does not vanish with an amplitude."""
    effect = _LEAST_EFFECT * sums.cost
    for j in range(len(sums.x)):
        effect = larger(effect, effect_of(sums, j))
    return effect


@kernel
def _update_scaling(strategy: LevenbergMarquardt) -> None:
    """A move is long if it changes the residuals much, or the variable by much of its own size.

    The scaling never falls, so that a variable whose effect fades is not sent far away.
    """
    sums, scaling = strategy.sums, strategy.subproblem.scaling
    effect = _largest_effect(sums)
    for j in range(len(scaling)):
        if sums.lower[j] == sums.upper[j] or (
            strategy.projects and strategy.projection.is_linear[j]
        ):
            scaling[j] = 0.0
        elif len(strategy.given_sizes) > 0:
            scaling[j] = 1.0 / strategy.given_sizes[j] ** 2
        else:
            scaling[j] = larger(scaling[j], sums.normal[sums.diagonal[j]])
            if strategy.start_sizes[j] > 0.0:
                size = larger(abs(sums.x[j]), strategy.start_sizes[j])
                scaling[j] = larger(scaling[j], smaller(effect / (size * size), 1e300))


@kernel
def open_region(strategy: LevenbergMarquardt) -> None:
    """Take the point of the sums as the start, and forget all that was learnt before."""
    sums, sub = strategy.sums, strategy.subproblem
    negligible = _NEGLIGIBLE * _largest_effect(sums)
    for j in range(len(sums.x)):
        size = abs(sums.x[j])
        strategy.start_sizes[j] = 0.0 if size < _TINY and effect_of(sums, j) < negligible else size
        sub.scaling[j], sub.state[j] = 0.0, FREE
    _update_scaling(strategy)
    strategy.radius = _FIRST_RADIUS * scaled_length(strategy, strategy.start_sizes) or math.inf
    strategy.full_reduction = strategy.last_reduction = math.inf
    sub.uses_hessian = False


@kernel
def _solve_with_ridge(sub: Subproblem, shift: float) -> None:
    """With as much more of a ridge as it takes to make the matrix definite."""
    while not solve(sub, shift):
        sub.ridge = larger(10.0 * sub.ridge, 1e-15)
        if sub.ridge > 1e10 or sub.outcome != Outcome.OK:
            fill(sub.step, 0.0)
            sub.is_solved = False
            return


@kernel
def _solve_gauss_newton(sub: Subproblem, sums: Sums) -> int:
    """Through J'J, or through the QR factorisation of J if need be. Returns an `Outcome`."""
    sub.uses_hessian = False
    if not (len(sub.factor) > 0 and len(sums.columns) > 0):
        sub.ridge = 10.0 * sums.difference_error**2
    elif solve(sub, 0.0) and sub.least_pivot > ILL_CONDITIONED:
        return Outcome.OK
    else:
        outcome = evaluate_at(sums, sums.x, Level.COLUMNS)
        if outcome != Outcome.OK:
            return outcome
        n, tolerance = len(sub.step), rank_tolerance(sums)
        for j in range(n):
            if sub.state[j] == FIXED:
                fill(sums.columns[j * sums.stride :][: sums.stride], 0.0)
        sub.least_pivot = orthogonalize(sums.columns, sums.stride, n, tolerance, sub.jacobian)
        sub.uses_jacobian, sub.ridge = True, 1e-30  # which picks the shortest of equal steps
    _solve_with_ridge(sub, 0.0)
    return sub.outcome


@kernel
def _solve_newton(strategy: LevenbergMarquardt, gradient_change: float) -> bool:
    """With the whole Hessian, if that explains the last step better than J'J, and is definite.

    `gradient_change` is what the slope along that step changed by.
    """
    sums, sub, step = strategy.sums, strategy.subproblem, strategy.last_step
    sub.outcome = evaluate_at(sums, sums.x, Level.CURVATURE)
    for k in range(len(sub.normal)):
        sub.hessian[k] = sub.normal[k]
        if is_finite(sums.curvature[k]):
            sub.hessian[k] += sums.curvature[k]
    error = abs(gradient_change - along(sub, sub.hessian, step))
    sub.uses_hessian = error < abs(gradient_change - along(sub, sub.normal, step))
    sub.uses_hessian = sub.uses_hessian and solve(sub, 0.0) and sub.least_pivot > ILL_CONDITIONED
    return sub.uses_hessian


@kernel
def _keep_full_step(strategy: LevenbergMarquardt) -> None:
    sub = strategy.subproblem
    copy(sub.step, strategy.full_step)
    strategy.full_reduction, strategy.least_pivot = predicted_reduction(sub), sub.least_pivot
    strategy.is_full_step_sound = sub.is_solved and sub.ridge < _CAUTIOUS_RIDGE


@kernel
def update_model(strategy: LevenbergMarquardt) -> int:
    """At the point of the sums, which know their slopes. Returns an `Outcome`.

    Gauss-Newton is kept while the cost falls fast. After that the rest of the Hessian would save
    iterations; unless it is cheap, it waits until they prove slow.
    """
    sums, sub, gradient_change = strategy.sums, strategy.subproblem, 0.0
    is_level = strategy.last_reduction < _SLOW_GAIN * sums.cost and not strategy.avoids_hessian
    strategy.avoids_hessian = False
    is_at_hand = sub.uses_hessian or sums.is_curvature_cheap
    for j in range(len(sums.x) if is_level else 0):
        if strategy.last_step[j] != 0.0:
            gradient_change += (sums.gradient[j] - sub.gradient[j]) * strategy.last_step[j]
    strategy.cost, strategy.previous_full_reduction = sums.cost, strategy.full_reduction
    sub.outcome = Outcome.OK
    _update_scaling(strategy)
    load(sub, sums)
    set_box(sub, sums, sums.x, 1.0)
    if not (is_level and is_at_hand and _solve_newton(strategy, gradient_change)):
        sub.outcome = sub.outcome or _solve_gauss_newton(sub, sums)
    _keep_full_step(strategy)
    is_slow = strategy.full_reduction > _SLOW_RATE * strategy.previous_full_reduction
    if is_level and is_slow and not is_at_hand and sub.outcome == Outcome.OK:
        if _solve_newton(strategy, gradient_change):
            _keep_full_step(strategy)
    will_level = sums.is_curvature_cheap and strategy.full_reduction < _SLOW_GAIN * sums.cost
    sums.expects_curvature = sub.uses_hessian or will_level
    return sub.outcome


@kernel
def _newton_rise(strategy: LevenbergMarquardt, length: float) -> float:
    """Of the shift, by Newton's method on the inverse of the step's length: it is nearly linear."""
    sub, direction, rate = strategy.subproblem, strategy.spare, 0.0
    for j in range(len(direction)):
        direction[j] = sub.scaling[j] * (sub.step[j] / length) if sub.state[j] == FREE else 0.0
    apply_inverse(sub, direction)
    for j in range(len(direction)):
        rate += direction[j] * sub.scaling[j] * (sub.step[j] / length)
    return (length / strategy.radius - 1.0) / rate


@kernel
def _fit_radius(strategy: LevenbergMarquardt) -> None:
    """Find the shift at which the step is as long as the radius. Bounds make Newton's method
    overshoot, so the shift is kept in a bracket."""
    sub, shift, low, high = strategy.subproblem, 0.0, 0.0, 0.0
    for j in range(len(sub.step)):
        high += sub.gradient[j] ** 2 / sub.scaling[j] if sub.scaling[j] > 0.0 else 0.0
    high = math.inf if strategy.projects else math.sqrt(high) / strategy.radius
    _solve_with_ridge(sub, 0.0)
    for _ in range(_MOST_SHIFTS):
        length = scaled_length(strategy, sub.step)
        if not length <= _LEEWAY * strategy.radius:
            low = shift
        elif shift > 0.0 and length < 0.6 * strategy.radius:
            high = shift
        else:
            return
        shift += _newton_rise(strategy, length)
        if not low < shift < high:
            middle = larger(math.sqrt(low * high), 0.01 * high)
            shift = middle if high < math.inf else larger(10.0 * low, _CAUTIOUS_RIDGE)
        _solve_with_ridge(sub, shift)
    factor = smaller(1.0, strategy.radius / scaled_length(strategy, sub.step))
    for j in range(len(sub.step)):
        sub.step[j] *= factor


@kernel
def _stop_short_of_bounds(strategy: LevenbergMarquardt) -> bool:
    """By a share that tends to 0, so that an active bound is reached superlinearly."""
    sub, reaches_a_bound = strategy.subproblem, False
    for j in range(len(sub.step) if sub.has_box else 0):
        reaches_a_bound |= sub.step[j] != 0.0 and not sub.lower[j] < sub.step[j] < sub.upper[j]
    if reaches_a_bound:
        rest = smaller(1.0 - _FRACTION_TO_BOUNDARY, abs(strategy.full_reduction / strategy.cost))
        for j in range(len(sub.step)):
            sub.step[j] *= 1.0 - larger(rest, 1e-8)
    return reaches_a_bound


@kernel
def propose(strategy: LevenbergMarquardt, least_reduction: float, step: Floats) -> float:
    """A step that stays strictly inside the bounds. Returns its predicted reduction.

    The region is enlarged if it would not allow `least_reduction`.
    """
    sub, predicted = strategy.subproblem, strategy.full_reduction
    copy(strategy.full_step, sub.step)
    strategy.length = scaled_length(strategy, sub.step)
    strategy.is_full = strategy.length <= _LEEWAY * strategy.radius
    while not strategy.is_full:
        _fit_radius(strategy)
        predicted, strategy.length = predicted_reduction(sub), scaled_length(strategy, sub.step)
        if not (predicted < least_reduction and 0.0 < 0.1 * strategy.radius < strategy.length):
            break
        strategy.radius *= 10.0
    if _stop_short_of_bounds(strategy):
        predicted = predicted_reduction(sub)
    copy(sub.step, step)
    return predicted


@kernel(rare=True)
def improve_trial(strategy: LevenbergMarquardt, x: Floats) -> int:
    """Solve for the linear variables at the end of a step. Returns an `Outcome`."""
    strategy.projection.x, strategy.projection.fraction = x, _FRACTION_TO_BOUNDARY
    return call(strategy.project.function, strategy.project.context, strategy)


@kernel
def step_accepted(
    strategy: LevenbergMarquardt, before: Floats, x: Floats, reduction: float, quality: float
) -> None:
    for j in range(len(x)):
        strategy.last_step[j] = x[j] - before[j]
    strategy.last_reduction = reduction
    if quality < POOR_QUALITY:
        strategy.radius = 0.5 * strategy.length
    elif quality > _GOOD_QUALITY:
        growth = 2.0 if abs(quality - 1.0) > 0.1 else 4.0
        strategy.radius = larger(strategy.radius, growth * strategy.length)


@kernel
def step_rejected(strategy: LevenbergMarquardt, quality: float) -> None:
    """Shrink to about where a parabola along the step is least."""
    vertex = 1.0 / (2.0 - quality) if quality < 0.0 else 0.5
    strategy.radius = larger(vertex, 0.25) * smaller(strategy.length, strategy.radius)


@kernel(rare=True)
def cautious_reduction(strategy: LevenbergMarquardt, x: Floats, variance: float) -> float:
    """What Gauss-Newton predicts in the directions that the data determine.

    A variable counts as undetermined if ten times its size is within a standard error. The step is
    left in the subproblem.
    """
    sub, scaling = strategy.subproblem, strategy.subproblem.scaling
    for j in range(len(x)):
        size = 10.0 * larger(abs(x[j]), strategy.start_sizes[j] or 1.0)
        strategy.spare[j] = variance / (size * size)
    ridge, sub.ridge, uses_hessian, sub.uses_hessian = (
        sub.ridge,
        _CAUTIOUS_RIDGE,
        sub.uses_hessian,
        False,
    )
    sub.scaling = strategy.spare
    _solve_with_ridge(sub, 1.0)
    reduction = predicted_reduction(sub) if sub.is_solved else math.inf
    sub.scaling, sub.ridge, sub.uses_hessian = scaling, ridge, uses_hessian
    return reduction
