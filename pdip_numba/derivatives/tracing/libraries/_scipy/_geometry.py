"""Distances from `scipy.spatial`, and running integrals from `scipy.integrate`."""

from typing import Any

import numpy as np

from pdip_numba.derivatives.tracing._record import refuse
from pdip_numba.derivatives.tracing._values import Array, cells_of
from pdip_numba.derivatives.tracing.libraries._numpy._reductions import length_of


def _measured(gaps: list[Any], metric: str) -> Any:
    """From the differences in each coordinate."""
    if metric not in ("euclidean", "sqeuclidean", "cityblock"):
        refuse(f"it measures distances by {metric!r}, which cannot be traced")
    total = sum(abs(gap) if metric == "cityblock" else gap**2 for gap in gaps)
    return length_of(total) if metric == "euclidean" else total


def distances(XA: Any, XB: Any, metric: str = "euclidean") -> Any:
    pairs = zip(cells_of(XA).T, cells_of(XB).T, strict=True)
    return _measured([Array(a[:, None]) - Array(b) for a, b in pairs], metric)


def pairwise_distances(X: Any, metric: str = "euclidean") -> Any:
    first, second = np.triu_indices(len(points := cells_of(X)), 1)
    return _measured([Array(a[first]) - Array(a[second]) for a in points.T], metric)


def cumulative_trapezoid(
    y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    heights = Array(np.moveaxis(cells_of(y), axis, -1))
    if x is not None:
        dx = np.diff(Array(cells_of(x) if np.ndim(x) == 1 else np.moveaxis(cells_of(x), axis, -1)))
    areas = np.cumsum(dx * (heights[..., 1:] + heights[..., :-1]) / 2, -1)
    if initial is not None:
        areas = np.concatenate([np.zeros((*areas.shape[:-1], 1)), areas], -1)
    return np.moveaxis(areas, -1, axis)
