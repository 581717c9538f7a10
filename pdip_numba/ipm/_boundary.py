"""How far a step may go before a distance or a multiplier would stop being positive."""

from pdip_numba._native import Floats, kernel, larger_magnitude, smaller
from pdip_numba.ipm._state import Step, Workspace


@kernel(vectorize=True)
def step_to_boundary(values: Floats, step: Floats, fraction: float) -> float:
    """The largest length up to 1 that uses at most `fraction` of each positive value."""
    steepest = fraction
    for k in range(len(values)):
        steepest = larger_magnitude(steepest, smaller(step[k], 0.0) / values[k])
    return fraction / steepest


@kernel
def set_step_lengths(ws: Workspace, step: Step, fraction: float) -> None:
    count = ws.bounds.count
    step.primal_length = step_to_boundary(ws.point.d[:count], step.d, fraction)
    step.dual_length = step_to_boundary(ws.point.z[:count], step.z, fraction)
