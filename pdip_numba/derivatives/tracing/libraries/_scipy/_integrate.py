"""The adapter for the rules of `scipy.integrate` that work on samples."""

from typing import Any

import numpy as np

from pdip_numba.derivatives.tracing._values import Array, cells_of
from pdip_numba.derivatives.tracing.libraries._numpy._products import PRODUCTS
from pdip_numba.derivatives.tracing.libraries._rules import Rule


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


FUNCTIONS: dict[str, Rule] = {
    "trapezoid": PRODUCTS[np.trapezoid],
    "cumulative_trapezoid": _cumulative_trapezoid,
}
