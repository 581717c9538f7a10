"""Central differences with intervals found by trial, for a model that defeats the usual ones.

Noise, as from an ODE solver, needs longer intervals. A variable that is far larger than the scale
on which the model varies, as a time stamp is, needs shorter ones.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats

_LADDER = 10.0 ** np.arange(-13.0, -0.5)  # relative intervals
_AGREEMENT = 0.1  # between the slopes of neighbouring intervals, short of which neither tells much


def jacobian_by_trial(
    function: Callable[[Floats], Any], x: Floats, sizes: Floats, bounds: tuple[Floats, Floats]
) -> Callable[[Floats], Floats] | None:
    """Each interval is the one whose slopes at `x` change least at ten times the length."""

    def slopes(x: Floats, j: int, interval: float) -> Floats:
        above, below = x.copy(), x.copy()
        above[j], below[j] = min(x[j] + interval, bounds[1][j]), max(x[j] - interval, bounds[0][j])
        width = above[j] - below[j] or np.inf  # a fixed variable has no slope
        return np.asarray((np.array(function(above), float) - function(below)).ravel() / width)

    intervals = sizes.copy()
    for j in np.flatnonzero(bounds[0] < bounds[1]).tolist():
        table = np.array([slopes(x, j, step * sizes[j]) for step in _LADDER])
        change = np.linalg.norm(table[1:] - table[:-1], axis=1) / np.linalg.norm(table[1:], axis=1)
        best = int(np.nan_to_num(change, nan=np.inf).argmin())
        if table.any() and not change[best] < _AGREEMENT:
            return None
        intervals[j] *= 3.0 * _LADDER[best]
    return lambda x: np.column_stack([slopes(x, j, step) for j, step in enumerate(intervals)])
