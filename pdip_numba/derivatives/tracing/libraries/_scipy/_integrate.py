"""The adapter for `scipy.integrate`: the rules that work on samples, and those of `_odes`."""

from typing import Any

import numpy as np

from pdip_numba.derivatives.tracing._values import Array, cells_of
from pdip_numba.derivatives.tracing.libraries._numpy._products import PRODUCTS
from pdip_numba.derivatives.tracing.libraries._rules import Rule
from pdip_numba.derivatives.tracing.libraries._scipy._odes import odeint, quad, solve_ivp


def _cumulative_trapezoid(
    y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    heights = Array(np.moveaxis(cells_of(y), axis, -1))
    if x is not None:
        dx = np.diff(Array(cells_of(x) if np.ndim(x) == 1 else np.moveaxis(cells_of(x), axis, -1)))
    areas = np.cumsum(dx * (heights[..., 1:] + heights[..., :-1]) / 2, -1)
    if initial is not None:
        areas = np.concatenate([np.full((*areas.shape[:-1], 1), initial), areas], -1)
    return np.moveaxis(areas, -1, axis)


def _simpson(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    """A parabola over each pair of intervals. One left over gets that of the last three points."""
    heights: Any = Array(np.moveaxis(cells_of(y), axis, -1))
    if (count := heights.shape[-1]) < 3:
        return np.trapezoid(y, x, dx, axis)
    widths = dx * Array(np.ones(count - 1))
    if x is not None:
        widths = np.diff(
            Array(cells_of(x) if np.ndim(x) == 1 else np.moveaxis(cells_of(x), axis, -1))
        )
    end = count - 1 - (count - 1) % 2
    a, b = widths[..., 0:end:2], widths[..., 1:end:2]
    left, middle, right = (heights[..., k : end + k - 1 : 2] for k in range(3))
    sixth = (a + b) / 6
    areas = sixth * (2 - b / a) * left + sixth * (a + b) ** 2 / (a * b) * middle
    total = np.sum(areas + sixth * (2 - a / b) * right, -1)
    if count % 2:
        return total
    a, b, (left, middle, right) = widths[..., -2], widths[..., -1], np.moveaxis(heights, -1, 0)[-3:]
    last = (
        (2 * b + 3 * a) / (a + b) * right + (b + 3 * a) / a * middle - b * b / (a * (a + b)) * left
    )
    return total + b / 6 * last


# These only steer SciPy's own integrators.
SETTINGS = frozenset(
    "method first_step min_step jac jac_sparsity lband uband limit "
    "Dfun col_deriv ml mu tcrit h0 hmin mxstep ixpr mxhnil mxordn mxords printmessg".split()
)
CALLERS: dict[str, Rule] = {"odeint": odeint, "solve_ivp": solve_ivp, "quad": quad}
FUNCTIONS: dict[str, Rule] = {
    "trapezoid": PRODUCTS[np.trapezoid],
    "simpson": _simpson,
    "cumulative_trapezoid": _cumulative_trapezoid,
}
