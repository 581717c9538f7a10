"""The tables of `scipy.interpolate` in several dimensions. Each is a tensor product of B-splines.

The points may be traced, or the values in the table, or both. The grid is constant.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.interpolate as library

from pdip_numba._native import Floats
from pdip_numba.derivatives.primitives._tensor_spline import tensor_spline
from pdip_numba.derivatives.tracing._opaque import record_call
from pdip_numba.derivatives.tracing._record import ACTIVE, Kinks, kinks_count_as, refuse
from pdip_numba.derivatives.tracing._values import (
    Array,
    cells_of,
    from_cells,
    is_traced,
    plain_index,
    unwrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless, where
from pdip_numba.derivatives.tracing.libraries._numpy._products import entries_times
from pdip_numba.derivatives.tracing.libraries._rules import Rule

_MOST_HINGES = 20_000  # points times entries; the kinks of a larger table are not smoothed


class _Spline(NamedTuple):
    knots: list[Floats]
    degrees: list[int]
    coefficients: Floats  # cells, with one more axis for the outputs

    def __call__(self, points: Floats, orders: Any = 0) -> Any:
        """A row for each point. Beyond the knots it extrapolates."""
        orders = np.broadcast_to(orders, len(self.knots)).tolist()
        is_kinked = any(k - order == 1 for k, order in zip(self.degrees, orders))
        if not is_traced(Array(points)):
            return self._at_constant_points(points, orders)
        is_small = len(points) * self.coefficients.size <= _MOST_HINGES
        if is_traced(Array(self.coefficients)) or (is_kinked and is_small):
            return self._by_bases(points, orders)
        if is_kinked:
            ACTIVE.get().kinks = max(ACTIVE.get().kinks, Kinks.REMOTE)
        routine = tensor_spline(self.knots, self.degrees, orders, self.coefficients, len(points))
        return Array(record_call(routine, points))

    def _at_constant_points(self, points: Floats, orders: list[int]) -> Any:
        """A sparse matrix times the coefficients."""
        places, weights = np.zeros((len(points), 1), int), np.ones((len(points), 1))
        for t, k, order, x in zip(self.knots, self.degrees, orders, points.T):
            size = len(t) - k - 1
            own = np.clip(np.searchsorted(t, x, "right") - 1 - k, 0, size - k - 1)[:, None] + range(
                k + 1
            )
            # Of the B-splines whose numbers differ by k + 1, only one reaches a point.
            combs = library.BSpline(t, np.eye(k + 1)[np.arange(size) % (k + 1)], k)(x, order)
            basis = np.take_along_axis(combs, own % (k + 1), 1)
            places = (places[:, :, None] * size + own[:, None]).reshape(len(points), -1)
            weights = (weights[:, :, None] * basis[:, None]).reshape(len(points), -1)
        rows = np.repeat(np.arange(len(points)), places.shape[1])
        table = self.coefficients.reshape(-1, self.coefficients.shape[-1])
        return Array(entries_times(rows, places.ravel(), weights.ravel(), len(points), table))

    def _by_bases(self, points: Floats, orders: list[int]) -> Any:
        """Every B-spline at every point, contracted with the table an axis at a time."""
        result = None
        for t, k, order, x in zip(self.knots, self.degrees, orders, points.T):
            size = len(t) - k - 1
            if (k, order) == (1, 0):
                basis = _hats(Array(x), t[1:-1])
            else:
                basis = Array(
                    record_call(tensor_spline([t], [k], [order], np.eye(size), len(x)), x)
                )
            if result is None:
                result = basis @ Array(self.coefficients.reshape(size, -1))
            else:
                result = np.sum(basis[..., None] * result.reshape(len(x), size, -1), 1)
        return result


def _hats(x: Any, grid: Floats) -> Any:
    """The weight of each node at each point, from hinges, whose kinks the solver can smooth."""
    gaps = x[:, None] - grid[:-1]
    hinges = np.concatenate([gaps[:, :1], np.maximum(gaps[:, 1:], 0.0), np.zeros((len(x), 1))], 1)
    ramps = -np.diff(hinges) / np.diff(grid)
    return -np.diff(ramps, prepend=1.0, append=0.0)


def _points(xi: Any, axes: int) -> tuple[Floats, tuple[int, ...]]:
    """As rows, and the shape that they came in."""
    if type(xi) is tuple and len(xi) == 1:
        xi = xi[0]
    if type(xi) is tuple:
        cells = np.stack(np.broadcast_arrays(*map(cells_of, xi)), -1)
    else:
        cells = cells_of(xi).reshape(-1, axes) if np.ndim(xi) == 1 else cells_of(xi)
    return cells.reshape(-1, axes), cells.shape[:-1]


class Grid:
    """A `RegularGridInterpolator` whose values may be traced. `made` has all the rest."""

    def __init__(self, made: Any, values: Any) -> None:
        self._made, self.values, self.grid = made, Array(cells_of(values).copy()), made.grid

    def __call__(self, xi: Any, method: Any = None) -> Any:
        made, axes, method = self._made, len(self.grid), method or self._made.method
        (points, shape), table = _points(xi, axes), self.values.cells
        table = table.reshape(*table.shape[:axes], -1)
        if method in ("linear", "slinear") and min(table.shape[:axes]) > 1:
            spline = _Spline([np.pad(k, 1, "edge") for k in self.grid], [1] * axes, table)
        elif method == made.method in ("cubic", "quintic") and not is_traced(self.values):
            own = made._spline
            spline = _Spline(list(own.t), list(own.k), own.c.reshape(table.shape))
        else:
            refuse(f"it interpolates a table by the method {method!r}, which cannot be traced")
        result, ends = spline(points), np.array([k[[0, -1]] for k in self.grid]).T
        fill = np.nan if made.bounds_error else made.fill_value
        if fill is not None:
            is_outside = np.any((Array(points) < ends[0]) | (Array(points) > ends[1]), 1)[:, None]
            with kinks_count_as(Kinks.REMOTE):
                is_nan = np.isnan(fill).all()
                result = (
                    result + nan_unless(~is_outside) if is_nan else where(is_outside, fill, result)
                )
        return Array(result.cells.reshape(shape + self.values.shape[axes:]))


def _grid(
    points: Any,
    values: Any,
    method: str = "linear",
    bounds_error: bool = True,
    fill_value: Any = np.nan,
) -> Grid:
    if is_traced([points, fill_value]):
        refuse("it makes a table whose grid or fill value is not constant")
    points, cells = unwrap(points, []), cells_of(values)
    numbers = np.zeros(cells.shape) if is_traced(values) else cells
    options = {"bounds_error": bounds_error, "fill_value": plain_index(fill_value)}
    made = library.RegularGridInterpolator(points, numbers, method, **options)
    falling = tuple(axis for axis, own in enumerate(points) if own[0] > own[-1])
    return Grid(made, Array(np.flip(cells, falling)))


def _interpn(
    points: Any,
    values: Any,
    xi: Any,
    method: str = "linear",
    bounds_error: bool = True,
    fill_value: Any = np.nan,
) -> Any:
    return _grid(points, values, method, bounds_error, fill_value)(xi)


def _nd_spline(spline: Any, xi: Any, *, nu: Any = None, extrapolate: Any = None) -> Any:
    axes, points = len(spline.t), cells_of(xi)
    table = spline.c.reshape(*spline.c.shape[:axes], -1)
    rows = points.reshape(-1, axes)
    result = _Spline(list(spline.t), list(spline.k), table)(rows, 0 if nu is None else nu)
    if not (spline.extrapolate if extrapolate is None else extrapolate):
        low, high = np.array([t[[k, -k - 1]] for t, k in zip(spline.t, spline.k)]).T
        result = (
            result + nan_unless(np.all((Array(rows) >= low) & (Array(rows) <= high), 1))[:, None]
        )
    return from_cells(result.cells.reshape(points.shape[:-1] + spline.c.shape[axes:]))


class Surface:
    """One of FITPACK's splines in two variables, whose coefficients may be traced."""

    def __init__(self, made: Any, coefficients: Any = None) -> None:
        self._knots, self._degrees = list(made.tck[:2]), list(made.degrees)
        shape = [len(t) - k - 1 for t, k in zip(self._knots, self._degrees)]
        cells = made.tck[2] if coefficients is None else cells_of(coefficients)
        self._coefficients = cells.reshape(*shape, 1)

    def __call__(self, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
        with kinks_count_as(Kinks.REMOTE):  # it is constant beyond its edges
            given: Any = [
                cells_of(np.clip(from_cells(cells_of(own)), t[0], t[-1]))
                for own, t in zip((x, y), self._knots)
            ]
        given = np.broadcast_arrays(*(np.ix_(*map(np.ravel, given)) if grid else given))
        spline = _Spline(self._knots, self._degrees, self._coefficients)
        result = spline(np.stack(given, -1).reshape(-1, 2), (dx, dy))
        return Array(result.cells.reshape(given[0].shape))

    def ev(self, xi: Any, yi: Any, dx: int = 0, dy: int = 0) -> Any:
        return self(xi, yi, dx, dy, False)


def _surface(x: Any, y: Any, z: Any, *, kx: int = 3, ky: int = 3) -> Surface:
    """A `RectBivariateSpline` through traced values."""
    if is_traced([x, y]):
        refuse("it makes a table whose grid is not constant")
    x, y = cells_of(x), cells_of(y)
    made = library.RectBivariateSpline(x, y, np.zeros(np.shape(z)), kx=kx, ky=ky)
    first, second = (
        np.linalg.inv(library.BSpline.design_matrix(own, t, k).toarray())
        for own, t, k in zip((x, y), made.tck, (kx, ky))
    )
    return Surface(made, first @ Array(cells_of(z)) @ second.T)


METHODS: dict[tuple[type, str], Rule] = {
    (library.RegularGridInterpolator, "__call__"): lambda made, xi, method=None: Grid(
        made, made.values
    )(xi, method),
    (library.NdBSpline, "__call__"): _nd_spline,
    (library.BivariateSpline, "__call__"): lambda made, x, y, dx=0, dy=0, grid=True: Surface(made)(
        x, y, dx, dy, grid
    ),
    (library.BivariateSpline, "ev"): lambda made, xi, yi, dx=0, dy=0: Surface(made).ev(
        xi, yi, dx, dy
    ),
}
FUNCTIONS: dict[str, Rule] = {
    "RegularGridInterpolator": _grid,
    "interpn": _interpn,
    "RectBivariateSpline": _surface,
}
