"""The feasibility restoration phase, which takes over when Newton steps stop gaining feasibility.

It drops the objective, and minimises ``|r|^2 / (2 rho) - mu sum(ln d)`` by Levenberg-Marquardt
steps. It ends back in the Newton phase, or at a point where the violation is locally least.
"""

from pdip_numba._native import fill, kernel, larger, smaller
from pdip_numba.ipm._codes import Phase
from pdip_numba.ipm._evaluation import scale_first_derivatives
from pdip_numba.ipm._progress import residual_norm
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._errors import acceptable_error, is_feasible
from pdip_numba.ipm.penalty_barrier._infeasibility import violation_cosine
from pdip_numba.ipm.penalty_barrier._regularization import reset_regularization

_BARRIER_SHARE = 0.1  # of the penalty term, at most, for all bounds together
_LEAST_SHARE = 1e-12  # of that
_FIRST_DAMPING = 100.0  # times mu, so that the barrier does not push x far
_RESTORED = 0.1  # of the residual on entry
_LARGEST_MULTIPLIER = 1e3


@kernel
def _largest_mu(ws: Workspace) -> float:
    total, n = 0.0, ws.model.variables
    for i in range(len(ws.point.c)):
        total += (ws.point.c[i] - ws.point.v[n + i]) ** 2
    return _BARRIER_SHARE * 0.5 * total / (ws.control.rho * larger(ws.bounds.count, 1))


@kernel
def enter_restoration(ws: Workspace) -> None:
    """The derivatives are left to be brought up to date."""
    control, point, progress, n = ws.control, ws.point, ws.progress, ws.model.variables
    residual, cosine = ws.errors.residual, violation_cosine(ws)
    reset_regularization(ws)
    control.phase, control.adaptive, progress.newton_mu = Phase.RESTORATION, False, control.mu
    control.rho = smaller(residual, 1.0)  # so that y = r / rho is not tiny
    control.sigma = 1.0 / control.rho
    fill(control.estimate, 0.0)
    # Near the least violation already, a large mu would only push the point away.
    control.mu = larger(smaller(cosine, 1.0), 1e-4) * _largest_mu(ws)
    control.least_delta = _FIRST_DAMPING * control.mu
    # Each entry asks for more than the last, so that the two phases cannot cycle.
    progress.target = _RESTORED * smaller(residual, progress.target)
    for i in range(len(point.y)):
        point.y[i] = (point.c[i] - point.v[n + i]) / control.rho
    for k in range(ws.bounds.count):
        point.z[k] = smaller(control.mu / point.d[k], residual / control.rho)
    point.f, ws.request.history = 0.0, 0
    scale_first_derivatives(ws)


@kernel
def update_restoration(ws: Workspace) -> None:
    """After a step, mu follows the predicted reduction: down, or up if the bounds cut it short."""
    control, step, largest = ws.control, ws.step, _largest_mu(ws)
    is_blocked = step.primal_length < 0.5 and step.backtracks == 0
    low, high = (1.0, 10.0) if is_blocked else (0.05, 1.0)
    wanted = -step.slope / larger(ws.bounds.count, 1)
    mu = smaller(larger(wanted, low * control.mu), high * control.mu)
    control.mu = larger(smaller(mu, largest), _LEAST_SHARE * largest)


@kernel
def is_restored(ws: Workspace) -> bool:
    has_fallen = residual_norm(ws, ws.point) <= ws.progress.target
    return has_fallen or is_feasible(ws, ws.point, acceptable_error(ws))


@kernel
def leave_restoration(ws: Workspace) -> None:
    """Take up the objective again, with new multipliers. Call this before the derivatives."""
    control, point, progress = ws.control, ws.point, ws.progress
    reset_regularization(ws)
    control.phase, control.sigma = Phase.NEWTON, 0.0
    progress.best_residual = residual_norm(ws, point)
    progress.unimproved = progress.blocked_steps = 0
    control.mu = larger(smaller(progress.newton_mu, 10.0), smaller(0.1, progress.best_residual))
    fill(point.y, 0.0)
    for k in range(ws.bounds.count):
        point.z[k] = smaller(control.mu / point.d[k], _LARGEST_MULTIPLIER)
    point.f, ws.request.history = point.values[0] * ws.scaling.objective, 0
