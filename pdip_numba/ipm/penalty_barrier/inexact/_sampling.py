"""Go on from a kink in an objective that was not traced, or show that it is a minimum.

No one gradient vanishes there, but a mixture of those close around it does (Burke, Lewis and
Overton, 2005). The shortest mixture is the steepest way down; where that way fails, the gradient
just along it joins the others.
"""

import math

from pdip_numba._native import Floats, copy, fill, is_finite, kernel, larger, smaller
from pdip_numba.ipm._assembly import sum_barrier_terms
from pdip_numba.ipm._boundary import step_to_boundary
from pdip_numba.ipm._codes import RUNNING, Cause, Status
from pdip_numba.ipm._evaluation import evaluate_gradient_at, is_fixed
from pdip_numba.ipm._newton import factorize, solve_system
from pdip_numba.ipm._progress import relative_length
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import resolution
from pdip_numba.ipm.penalty_barrier._merit import judge_by_lagrangian, merit
from pdip_numba.ipm.penalty_barrier._trial import accept_trial, place_trial

_RADIUS = 1e-6  # of a variable's size: far above the interval of forward differences
_CANCELLED = 1e-5  # the share of the longest gradient that the mixture may keep
_EXCHANGES = 300  # for each gradient
_STEEPEST = 10.0  # a longer gradient, as beside a pole, excuses no more
_GROWTH = 4.0
_FALSE_PRESSURE = 1e-3  # of the objective's unit


@kernel(inline=True)
def _step_of(ws: Workspace, k: int) -> Floats:
    return ws.bundle.steps[k * ws.model.variables :][: ws.model.variables]


@kernel
def _project(ws: Workspace, gradient: Floats) -> None:
    """Solve for the steepest descent of the Lagrangian with this gradient of the objective."""
    system, n = ws.system, ws.model.variables
    fill(system.rhs, 0.0)
    for j in range(n):
        change = gradient[j] - ws.derivatives.gradient[j]
        system.rhs[j] = 0.0 if is_fixed(ws, j) else -ws.errors.dual_residual[j] - change
    for i in range(ws.model.rows):
        system.rhs[system.primal + i] = -ws.errors.dual_residual[n + i] * system.slack_inverse[i]
    solve_system(ws, 1e-10)


@kernel
def _add_sample(ws: Workspace) -> bool:
    """The gradient at the trial point."""
    bundle, sizes, most = ws.bundle, ws.scaling.variables, len(ws.bundle.weights)
    if not evaluate_gradient_at(ws, ws.trial, bundle.gradient):
        return False
    for j in range(len(sizes)):
        bundle.gradient[j] *= ws.scaling.objective
    _project(ws, bundle.gradient)
    new = bundle.count
    copy(ws.system.solution[: len(sizes)], _step_of(ws, new))
    for k in range(new + 1):
        total = 0.0
        for j in range(len(sizes)):
            total += _step_of(ws, new)[j] * _step_of(ws, k)[j] / (sizes[j] * sizes[j])
        bundle.products[new * most + k] = bundle.products[k * most + new] = total
    bundle.weights[new], bundle.count = 0.0 if new else 1.0, new + 1
    return is_finite(bundle.products[new * most + new])


@kernel
def _shorten_mixture(ws: Workspace) -> float:
    """Shift weight between pairs until that helps no more. Returns the share of the length left."""
    bundle, count, most = ws.bundle, ws.bundle.count, len(ws.bundle.weights)
    weights, slopes, products = bundle.weights, bundle.slopes, bundle.products
    longest = square = 0.0
    for k in range(count):
        longest, slopes[k] = larger(longest, products[k * most + k]), 0.0
        for other in range(count):
            slopes[k] += products[k * most + other] * weights[other]
    longest = smaller(longest, _STEEPEST * _STEEPEST)
    for _ in range(_EXCHANGES * count):
        low, high, square = 0, -1, 0.0
        for k in range(count):
            square += weights[k] * slopes[k]
            low = k if slopes[k] < slopes[low] else low
            high = k if weights[k] > 0.0 and (high < 0 or slopes[k] > slopes[high]) else high
        if slopes[low] > 0.9 * square or square <= _CANCELLED * _CANCELLED * longest:
            break
        bend = (
            products[low * most + low]
            - 2.0 * products[low * most + high]
            + products[high * most + high]
        )
        shift = smaller(weights[high], (slopes[high] - slopes[low]) / bend)
        weights[low] += shift
        weights[high] -= shift
        for k in range(count):
            slopes[k] += shift * (products[k * most + low] - products[k * most + high])
    return math.sqrt(larger(square, 0.0) / longest) if longest > 0.0 else 0.0


@kernel
def _aim_along_mixture(ws: Workspace) -> None:
    model, step, n = ws.model, ws.step, ws.model.variables
    fill(step.v, 0.0)
    for k in range(ws.bundle.count):
        for j in range(n):
            step.v[j] += ws.bundle.weights[k] * _step_of(ws, k)[j]
    for i in range(model.rows):
        for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
            if not is_fixed(ws, n + i):
                step.v[n + i] += ws.derivatives.jacobian[k] * step.v[model.jacobian_column[k]]
    for k in range(ws.bounds.count):
        step.d[k], step.z[k] = ws.bounds.sign[k] * step.v[ws.bounds.index[k]], 0.0


@kernel
def _limits_really_press(ws: Workspace) -> bool:
    """Whether the mixture leaves each bound's multiplier its sign."""
    for k in range(ws.bounds.count):
        multiplier = ws.point.z[k] * (1.0 - ws.step.d[k] / ws.point.d[k])
        if multiplier < -_FALSE_PRESSURE * ws.errors.unit:
            return False
    return True


@kernel
def _descend_far(ws: Workspace, length: float, longest: float) -> None:
    """The trial point, at this length, is lower; go on while the merit falls."""
    best = merit(ws, ws.trial)
    while length < longest:
        longer = smaller(_GROWTH * length, longest)
        ws.trial, ws.probe = ws.probe, ws.trial
        if not (place_trial(ws, ws.step, longer) and merit(ws, ws.trial) < best):
            ws.trial, ws.probe = ws.probe, ws.trial
            break
        best, length = merit(ws, ws.trial), longer
    ws.step.primal_length, ws.step.dual_length, ws.step.backtracks = length, 0.0, 0
    accept_trial(ws)


@kernel
def sample_gradients(ws: Workspace) -> int:
    """RUNNING after a step down, ACCEPTABLE at a minimum, and otherwise STALLED."""
    step, bundle = ws.step, ws.bundle
    fill(ws.derivatives.hessian, 0.0)
    fill(step.y, 0.0)
    sum_barrier_terms(ws)
    judge_by_lagrangian(ws)
    start, bundle.count, ws.run.cause = merit(ws, ws.point), 0, Cause.NO_DESCENT
    if not factorize(ws, 1.0):
        return Status.STALLED
    while bundle.count < len(bundle.weights):
        size = relative_length(ws, step.v)
        longest = step_to_boundary(ws.point.d[: ws.bounds.count], step.d, 0.99 * size) / size
        length = smaller(_RADIUS / size, longest)
        if not place_trial(ws, step, length):
            break
        if (
            bundle.count > 0
            and merit(ws, ws.trial) < start - 0.1 * length * _square_length(ws) - ws.errors.noise
        ):
            _descend_far(ws, length, longest)
            return RUNNING if merit(ws, ws.point) < start - resolution(ws) else Status.STALLED.value
        if not _add_sample(ws):
            break
        share = _shorten_mixture(ws)
        _aim_along_mixture(ws)
        if share <= _CANCELLED:
            if not _limits_really_press(ws):
                break
            ws.run.cause = Cause.KINK
            return Status.ACCEPTABLE
    return Status.STALLED


@kernel
def _square_length(ws: Workspace) -> float:
    total = 0.0
    for j in range(ws.model.variables):
        total += (ws.step.v[j] / ws.scaling.variables[j]) ** 2
    return total
