"""Choose the barrier parameter mu, and with it the step.

The adaptive rule is Mehrotra's predictor and corrector. When it stops reducing the error, the
monotone rule holds mu until its barrier problem is solved, and then hands back.
"""

import math

from pdip_numba._native import kernel, larger, larger_magnitude, smaller
from pdip_numba.ipm._boundary import set_step_lengths
from pdip_numba.ipm._newton import aim_at, solve_for_step
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Step, Workspace
from pdip_numba.ipm.penalty_barrier._errors import least_mu
from pdip_numba.ipm.penalty_barrier._trial import trial_residual

_SLOW_ITERATIONS = 6
_STEP_ACCURACY = 1e-8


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
    """If bounds cut the last step short, a mu in keeping with the gain that it promised."""
    step = ws.step
    was_blocked = ws.watch.iteration > 0 and step.primal_length < 0.5 and step.backtracks == 0
    if not (was_blocked and uses(ws, Safeguard.UNBLOCKING)):
        return 0.0
    # `ws.trial` is the point before. A gain that was bought with feasibility promises nothing.
    if ws.errors.residual > larger(2.0 * trial_residual(ws), 1e-6):
        return 0.0
    promised = (ws.trial.f - ws.point.f) / step.primal_length
    return smaller(0.1 * promised / ws.bounds.count, 10.0 * ws.errors.average_product)


@kernel
def update_barrier(ws: Workspace) -> None:
    """In the Newton phase: switch between the two rules, and apply the monotone one."""
    control, watch, errors = ws.control, ws.watch, ws.errors
    error = errors.residual + errors.stationarity + errors.average_product
    if ws.bounds.count == 0:
        control.mu, control.adaptive = least_mu(ws), False
    elif control.adaptive:
        watch.slow_iterations += 1
        if error < 0.99 * watch.reference_error:
            watch.reference_error, watch.slow_iterations = error, 0
        if watch.slow_iterations >= _SLOW_ITERATIONS and uses(ws, Safeguard.MONOTONE_FALLBACK):
            control.mu, control.adaptive = (
                larger(0.5 * errors.average_product, least_mu(ws)),
                False,
            )
    else:
        control.mu = larger(control.mu, _mu_for_blocked_step(ws))
        while control.mu > least_mu(ws) and _barrier_problem_error(ws) <= 10.0 * control.mu:
            control.mu = larger(control.mu * smaller(0.2, math.sqrt(control.mu)), least_mu(ws))
            if may_adapt(ws):
                control.adaptive, watch.slow_iterations, watch.reference_error = True, 0, error
                break


@kernel(inline=True)
def boundary_fraction(ws: Workspace) -> float:
    return smaller(larger(0.99, 1.0 - ws.control.mu), 1.0 - 1e-12)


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
    return larger(larger(mu, _mu_for_blocked_step(ws)), least_mu(ws))


@kernel
def compute_step(ws: Workspace, predict: bool) -> None:
    """Set `ws.step`, its lengths, and `system.error`."""
    step, probe = ws.step, ws.spare
    if predict:
        ws.control.mu = _predict_mu(ws, probe)
    aim_at(ws, step, ws.control.mu)
    if predict:  # allow for the second-order term, as far as the predictor really went
        weight = probe.primal_length * probe.dual_length
        for k in range(ws.bounds.count):
            step.target[k] -= weight * probe.d[k] * probe.z[k]
    ws.system.error = solve_for_step(ws, step, _STEP_ACCURACY)
    set_step_lengths(ws, step, boundary_fraction(ws))
