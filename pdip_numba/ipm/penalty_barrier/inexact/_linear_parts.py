"""Spend no calls on differences of functions that are behaving as linear ones.

This holds only while differences are forward ones: every verdict rests on new central ones.
"""

import math

from pdip_numba._native import kernel, larger
from pdip_numba.ipm._state import Workspace

_ENOUGH_STEPS = 2  # one may hide a product of which only one factor moved


@kernel
def _changed_linearly(ws: Workspace, i: int) -> bool:
    """Whether the objective (0) or row i - 1 changed over the last step as its slopes said."""
    model, now, before = ws.model, ws.point, ws.trial
    first, stop = 0, model.variables
    if i > 0:
        first, stop = model.jacobian_start[i - 1], model.jacobian_start[i]
    error, terms, length = now.values[i] - before.values[i], abs(before.values[i]), 0.0
    for k in range(first, stop):
        j = model.jacobian_column[k] if i > 0 else k
        slope = ws.request.jacobian[k] if i > 0 else ws.request.gradient[k]
        size = larger(ws.scaling.units[j], abs(before.v[j]))
        error -= slope * (now.v[j] - before.v[j])
        terms, length = terms + abs(slope) * size, length + abs(now.v[j] - before.v[j]) / size
    return abs(error) <= math.sqrt(model.value_noise) * terms * length and length > 1e-5


@kernel
def keep_linear_parts(ws: Workspace) -> None:
    """Keep the forward differences that the last steps have borne out."""
    noise, control = ws.noise, ws.control
    if not ws.request.is_forward or ws.progress.iteration == 0 or noise.is_kinked:
        return
    noise.linear_steps = noise.linear_steps + 1 if _changed_linearly(ws, 0) else 0
    noise.linear_row_steps += 1
    for i in range(ws.model.nonlinear_rows):
        if noise.linear_row_steps > 0 and not _changed_linearly(ws, 1 + i):
            noise.linear_row_steps = 0
    control.keeps_gradient = noise.linear_steps >= (1 if ws.scaling.is_flat else _ENOUGH_STEPS)
    control.keeps_jacobian = noise.linear_row_steps >= _ENOUGH_STEPS
