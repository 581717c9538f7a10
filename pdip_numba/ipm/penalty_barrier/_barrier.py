"""Choose the barrier parameter mu, and with it the step.

The adaptive rule is Mehrotra's predictor and corrector. When it stops reducing the error, the
monotone rule holds mu until its barrier problem is solved, and then hands back.
"""

import math

from pdip_numba._native import copy, dot, kernel, larger, larger_magnitude, smaller
from pdip_numba.ipm._boundary import set_step_lengths
from pdip_numba.ipm._codes import Phase
from pdip_numba.ipm._newton import aim_at, refine_step, solve_for_change, solve_for_step
from pdip_numba.ipm._progress import residual_norm
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Step, Workspace
from pdip_numba.ipm.penalty_barrier._errors import least_mu

_SLOW_ITERATIONS = 6
_SLOW_QUADRATIC_ITERATIONS = 30
_STEP_ACCURACY = 1e-8
_MANY_BOUNDS = 100  # with fewer, an iteration saved does not repay the correctors' solves
_MOST_CORRECTORS = 2
_LONG_ENOUGH = 0.9
_BLOCKED = 0.5  # the length of a step that the bounds have cut short
_BARRIER_SHARE = 0.1  # of its predicted reduction, for all the bounds together
_CENTRAL = 10.0  # a product within this factor of mu needs no correction


@kernel
def centrality_error(ws: Workspace) -> float:
    error = 0.0
    for k in range(ws.bounds.count):
        error = larger_magnitude(error, ws.point.d[k] * ws.point.z[k] - ws.control.mu)
    return error


@kernel
def _barrier_problem_error(ws: Workspace) -> float:
    point, total = ws.point, 0.0
    for k in range(ws.bounds.count):
        total += point.z[k]
    for i in range(len(point.y)):
        total += abs(point.y[i])
    scale = larger(1.0, 0.01 * total / (ws.bounds.count + len(point.y)))
    return larger(ws.errors.residual, larger(ws.errors.stationarity, centrality_error(ws)) / scale)


@kernel(inline=True)
def may_adapt(ws: Workspace) -> bool:
    return ws.run.attempt == 0 and uses(ws, Safeguard.PREDICTOR)


@kernel
def _mu_for_blocked_step(ws: Workspace) -> float:
    """If bounds cut the last step short, a mu in keeping with the gain that it predicted."""
    step = ws.step
    was_blocked = (
        ws.progress.iteration > 0 and step.primal_length < _BLOCKED and step.backtracks == 0
    )
    if ws.control.phase == Phase.QUADRATIC or not (was_blocked and uses(ws, Safeguard.UNBLOCKING)):
        return 0.0
    # `ws.trial` is the point before. A gain that was bought with feasibility predicts nothing.
    if ws.errors.residual > larger(2.0 * residual_norm(ws, ws.trial), 1e-6):
        return 0.0
    predicted = (ws.trial.f - ws.point.f) / step.primal_length
    return smaller(_BARRIER_SHARE * predicted / ws.bounds.count, 10.0 * ws.errors.average_product)


@kernel
def update_barrier(ws: Workspace) -> None:
    """In the Newton phase: switch between the two rules, and apply the monotone one."""
    control, progress, errors = ws.control, ws.progress, ws.errors
    error = errors.residual + errors.stationarity + errors.average_product
    if ws.bounds.count == 0:
        control.mu, control.adaptive = least_mu(ws), False
    elif control.adaptive:
        progress.slow_iterations += 1
        if error < 0.99 * progress.reference_error:
            progress.reference_error, progress.slow_iterations = error, 0
        patience = (
            _SLOW_QUADRATIC_ITERATIONS if ws.control.phase == Phase.QUADRATIC else _SLOW_ITERATIONS
        )
        if progress.slow_iterations >= patience and uses(ws, Safeguard.MONOTONE_FALLBACK):
            control.mu = larger(0.5 * errors.average_product, least_mu(ws))
            control.adaptive, control.phase = False, Phase.NEWTON
    else:
        control.mu = larger(control.mu, _mu_for_blocked_step(ws))
        while control.mu > least_mu(ws) and _barrier_problem_error(ws) <= 10.0 * control.mu:
            control.mu = larger(control.mu * smaller(0.2, math.sqrt(control.mu)), least_mu(ws))
            progress.best_residual = (
                math.inf
            )  # the next subproblem's is not to be held to this one's
            if may_adapt(ws):
                control.adaptive, progress.slow_iterations, progress.reference_error = (
                    True,
                    0,
                    error,
                )
                break


@kernel(inline=True)
def boundary_fraction(ws: Workspace) -> float:
    return smaller(larger(0.99, 1.0 - ws.control.mu), 1.0 - 1e-12)


@kernel
def _mu_for_warm_start(ws: Workspace, probe: Step) -> float:
    """It begins near the old solution's bounds, and must keep its distance while they block it."""
    average = ws.errors.average_product
    if ws.progress.iteration > 0:
        missing = 1.0 - smaller(1.0, smaller(ws.step.primal_length, ws.step.dual_length))
        return 0.5 * missing * missing * average
    predicted = -dot(ws.derivatives.gradient, probe.v) if probe.primal_length < _BLOCKED else 0.0
    return smaller(_BARRIER_SHARE * predicted / ws.bounds.count, 1e3 * average)


@kernel
def _predict_mu(ws: Workspace, probe: Step) -> float:
    """The further a step aimed at mu = 0 gets, the smaller mu may be."""
    point, count, average = ws.point, ws.bounds.count, ws.errors.average_product
    aim_at(ws, probe, 0.0)
    solve_for_step(ws, probe, 1.0)
    set_step_lengths(ws, probe, 1.0)
    total = 0.0
    for k in range(count):
        distance = point.d[k] + probe.primal_length * probe.d[k]
        total += distance * (point.z[k] + probe.dual_length * probe.z[k])
    ratio = smaller(1.0, total / (count * average))
    mu = larger(ratio * ratio * ratio, smaller(1e-3, average)) * average
    if ws.control.relaxation > 1e-4:  # the probe got far only because less was asked of the rows
        mu = average
    if ws.run.is_warm:
        mu = larger(mu, _mu_for_warm_start(ws, probe))
    return larger(larger(mu, _mu_for_blocked_step(ws)), least_mu(ws))


@kernel
def compute_step(ws: Workspace, predict: bool) -> None:
    """Set `ws.step`, its lengths, and `system.error`."""
    step, probe = ws.step, ws.spare
    if predict:
        ws.control.mu = _predict_mu(ws, probe)
    aim_at(ws, step, ws.control.mu)
    if predict:  # allow for the second-order term, as far as the predictor really went
        weight = (
            1.0 if ws.control.phase == Phase.QUADRATIC else probe.primal_length * probe.dual_length
        )
        for k in range(ws.bounds.count):
            step.target[k] -= weight * probe.d[k] * probe.z[k]
    ws.system.error = solve_for_step(ws, step, _STEP_ACCURACY)
    set_step_lengths(ws, step, boundary_fraction(ws))


@kernel
def _is_longer(ws: Workspace, other: Step) -> bool:
    set_step_lengths(ws, other, boundary_fraction(ws))
    before = ws.step.primal_length * ws.step.dual_length
    return other.primal_length * other.dual_length > 1.02 * before


@kernel
def _correct_centrality(ws: Workspace) -> bool:
    """Aim the products that a longer step would leave astray back near mu. True if that helped."""
    point, step, other, mu = ws.point, ws.step, ws.spare, ws.control.mu
    primal = smaller(1.0, 1.5 * step.primal_length + 0.3)
    dual = smaller(1.0, 1.5 * step.dual_length + 0.3)
    for k in range(ws.bounds.count):
        product = (point.d[k] + primal * step.d[k]) * (point.z[k] + dual * step.z[k])
        change = smaller(larger(product, mu / _CENTRAL), _CENTRAL * mu) - product
        other.target[k] = step.target[k] + larger(change, -_CENTRAL * mu)
    copy(step.row_rhs, other.row_rhs)
    solve_for_change(ws, other)
    if not _is_longer(ws, other):
        return False
    if not ws.system.is_accurate:  # as the step itself has shown of this factorisation
        error = refine_step(ws, other, _STEP_ACCURACY)
        if not (error <= larger(10.0 * ws.system.error, _STEP_ACCURACY) and _is_longer(ws, other)):
            return False
    ws.step, ws.spare = other, step
    return True


@kernel
def lengthen_step(ws: Workspace) -> bool:
    """Gondzio's correctors, for a step that a few of many bounds cut short. True if it changed."""
    if ws.bounds.count < _MANY_BOUNDS or not uses(ws, Safeguard.CENTRALITY):
        return False
    for corrections in range(_MOST_CORRECTORS):
        is_long = smaller(ws.step.primal_length, ws.step.dual_length) > _LONG_ENOUGH
        if is_long or not _correct_centrality(ws):
            return corrections > 0
    return True
