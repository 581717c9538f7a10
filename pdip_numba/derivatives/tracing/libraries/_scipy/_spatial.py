"""The adapter for `scipy.spatial`: distances between points."""

from typing import Any

import numpy as np
from scipy.spatial.distance import squareform

from pdip_numba.derivatives.tracing._record import refuse
from pdip_numba.derivatives.tracing._values import Array, cells_of, from_cells
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless
from pdip_numba.derivatives.tracing.libraries._numpy._reductions import length_of
from pdip_numba.derivatives.tracing.libraries._rules import Rule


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


def _squareform(X: Any, force: str = "no", checks: bool = True) -> Any:
    square = from_cells(squareform(cells := cells_of(X), force, checks=False))  # cells are NaN
    if not checks or cells.ndim == 1:
        return square
    matrix = Array(cells)
    return square + nan_unless(np.all(matrix == matrix.T) & np.all(np.diag(matrix) == 0))


FUNCTIONS: dict[str, Rule] = {
    "cdist": distances,
    "pdist": pairwise_distances,
    "squareform": _squareform,
}
