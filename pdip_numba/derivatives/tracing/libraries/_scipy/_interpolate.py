"""`np.interp`, and the splines and polynomials of `scipy.interpolate`, with constant knots.

At traced points, each becomes a polynomial whose coefficients are looked up. With traced values at
the knots, each is a constant matrix times those values.
"""

import importlib
from functools import partial
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.arrays._steps import Lookup
from pdip_numba.derivatives.scalar._operations import Op
from pdip_numba.derivatives.tracing._long import whole
from pdip_numba.derivatives.tracing._record import (
    ACTIVE,
    LONG,
    Kinks,
    cells_for,
    kinks_count_as,
    refuse,
)
from pdip_numba.derivatives.tracing._values import (
    Array,
    as_objects,
    cells_of,
    from_cells,
    is_traced,
    node,
    nodes_of,
    unwrap,
    wrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import where
from pdip_numba.derivatives.tracing.libraries._scipy._special import nan_unless

_MOST_HINGES = 200_000  # over all the points; a longer table is looked up, and is not smoothed


def _library() -> Any:
    return importlib.import_module("scipy.interpolate")


def _look_up(keys: Any, edges: Floats, table: Floats) -> Any:
    recording, cells = ACTIVE.get(), cells_of(keys)
    edges, table = np.array(edges, float), np.array(table, float)
    if cells.size * len(table) < LONG:
        found = cells_for(recording.add_lookup(nodes_of(keys).ravel(), edges, table))
    else:
        found = recording.add_step(Lookup(cells.size, [whole(cells)], edges, table))
    return from_cells(found.reshape(cells.shape))


def _piecewise(x: Any, breaks: Floats, coefficients: Any, extrapolate: Any) -> Any:
    """As `PPoly` has them: by falling powers, then by piece, then by the result's own axes."""
    x = from_cells(cells_of(x))
    if breaks[0] > breaks[-1]:
        refuse("it calls a spline whose knots decrease")
    if extrapolate == "periodic":
        x = breaks[0] + (x - breaks[0]) % (breaks[-1] - breaks[0])
    offset, results = x - _look_up(x, breaks[1:-1], breaks[:-1]), []
    undefined = 0.0 if extrapolate else nan_unless((x >= breaks[0]) & (x <= breaks[-1]))
    for own in np.moveaxis(cells_of(coefficients).reshape(*coefficients.shape[:2], -1), -1, 0):
        total = 0.0
        for table in own:
            total = total * offset + _look_up(x, breaks[1:-1], table)
        results.append(cells_of(total + undefined))
    return from_cells(np.stack(results, -1).reshape((*np.shape(x), *coefficients.shape[2:])))


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    if is_traced(xp):
        refuse("it calls interp with knots that are not constant")
    x, knots, values = from_cells(cells_of(x)), cells_of(xp), Array(cells_of(fp))
    widths = np.diff(knots)
    if not (widths > 0).all() or len(knots) < 2:
        refuse("it calls interp with knots that do not increase")
    if not is_traced(x):
        piece = np.clip(np.searchsorted(knots, cells_of(x), "right") - 1, 0, len(widths) - 1)
        share = np.clip((cells_of(x) - knots[piece]) / widths[piece], 0.0, 1.0)
        result = (1 - share) * values[piece] + share * values[piece + 1]
    elif is_traced(values) or np.size(x) * len(knots) <= _MOST_HINGES:
        slopes = np.concatenate([[0.0], np.diff(values) / widths, [0.0]])
        hinges = node(Op.MAXIMUM, Array(cells_of(x)[..., None]) - knots, 0.0)
        result = values[0] + hinges @ np.diff(slopes)
    else:
        ACTIVE.get().kinks = max(ACTIVE.get().kinks, Kinks.REMOTE)
        slopes = np.r_[0.0, np.diff(values.cells) / widths, 0.0]
        starts, heights = np.r_[knots[0], knots], np.r_[values.cells[0], values.cells]
        result = _look_up(x, knots, heights) + _look_up(x, knots, slopes) * (
            x - _look_up(x, knots, starts)
        )
    result = result if left is None else where(x < knots[0], left, result)
    return result if right is None else where(x > knots[-1], right, result)


def _as_pieces(spline: Any) -> tuple[Floats, Floats]:
    """The breaks and coefficients of a B-spline or of Bernstein polynomials, by Taylor's series."""
    if isinstance(spline, _library().PPoly):
        return spline.x, spline.c
    if hasattr(spline, "t"):
        breaks, degree = np.unique(spline.t[spline.k : len(spline.t) - spline.k]), spline.k
    else:
        breaks, degree = spline.x, len(spline.c) - 1
    terms = [np.moveaxis(spline(breaks[:-1], k), spline.axis, 0) for k in range(degree + 1)]
    factorials = np.cumprod([1, *range(1, degree + 1)])
    return breaks, np.array([term / k for term, k in zip(terms, factorials)])[::-1]


def _call_spline(spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    breaks, coefficients = _as_pieces(spline)
    if len(coefficients) - nu <= 2:
        ACTIVE.get().kinks = max(ACTIVE.get().kinks, Kinks.REMOTE)
    coefficients = _library().PPoly.construct_fast(coefficients, breaks).derivative(nu).c
    result = _piecewise(
        x, breaks, coefficients, spline.extrapolate if extrapolate is None else extrapolate
    )
    own = list(range(np.ndim(x), np.ndim(x) + spline.axis))  # these axes go before those of x
    return np.moveaxis(result, own, range(len(own))) if own else result


@kinks_count_as(Kinks.REMOTE)
def splev(x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    if is_traced(tck):
        made = build("BSpline", tck[0], tck[1], tck[2])
        return (
            made(x, der) if ext == 0 else refuse("it calls splev with ext on traced coefficients")
        )
    tck = unwrap(tck, [])
    spline = tck if callable(tck) else _library().BSpline(tck[0], np.transpose(tck[1]), tck[2])
    low, high, x = spline.t[spline.k], spline.t[-spline.k - 1], from_cells(cells_of(x))
    result = _call_spline(spline, np.clip(x, low, high) if ext == 3 else x, der, ext != 2)
    if spline.c.ndim > 1 and not callable(tck):
        return list(np.moveaxis(result, -1, 0)) if ext != 1 else refuse("it calls splev with ext=1")
    return where((x >= low) & (x <= high), result, 0.0) if ext == 1 else result


def _call_interp1d(made: Any, x: Any) -> Any:
    kind, x = getattr(made, "_kind", None), from_cells(cells_of(x))
    if made.y.ndim > 1 or kind not in ("linear", "spline", "quadratic", "cubic"):
        refuse("it calls this kind of interp1d, which cannot be traced")
    low, high, extends = made.x[0], made.x[-1], isinstance(made.fill_value, str)
    if kind != "linear":
        result = _call_spline(made._spline, x)[..., 0]
    else:  # the end pieces carry on
        result, slopes = interp(x, made.x, made.y), np.diff(made.y) / np.diff(made.x)
        if extends:
            result += slopes[0] * np.minimum(x - low, 0.0) + slopes[-1] * np.maximum(x - high, 0.0)
    if extends:
        return result
    below, above = np.broadcast_to(np.nan if made.bounds_error else made.fill_value, 2)
    if np.isnan(below) and np.isnan(above):
        return result + nan_unless((x >= low) & (x <= high))
    return where(x < low, below, where(x > high, above, result))


def _call_fitted(made: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    modes = {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3, None: made.ext}
    return splev(x, made._eval_args, nu, modes.get(ext, ext))


def call_interpolator(owner: Any, *args: Any, **options: Any) -> Any:
    """A constant interpolator, at traced points."""
    library, kind = _library(), type(owner).__name__
    if isinstance(owner, library.PPoly | library.BPoly | library.BSpline):
        return _call_spline(owner, *args, **options)
    if isinstance(owner, library.UnivariateSpline):
        return _call_fitted(owner, *args, **options)
    if kind == "interp1d":
        return _call_interp1d(owner, *args)
    if kind in ("BarycentricInterpolator", "KroghInterpolator") and np.ndim(owner.yi) <= 2:
        ends = owner.xi.min(), owner.xi.max()  # one polynomial, in a basis that is well conditioned
        series = np.polynomial.Chebyshev.interpolate(owner, len(owner.xi) - 1, ends)
        return series(from_cells(cells_of(*args)))
    refuse(f"it calls a {kind}, which cannot be traced")


def polynomial_rule(function: Any) -> Any:
    """NumPy's polynomials need only arithmetic of x, so x can stay whole."""
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if isinstance(owner, np.poly1d) and name == "__call__":
        return partial(np.polyval, owner.coeffs)
    if type(owner).__module__.startswith("numpy.polynomial") and name == "__call__":
        made: Any = owner
        return lambda x: made._val(np.polyval(made.mapparms()[::-1], x), made.coef)
    if name in ("chebval", "legval", "hermval", "hermeval", "lagval"):
        return lambda x, c: function(from_cells(cells_of(x)), as_objects(cells_of(c)), False)
    return None


class _LinearInValues:
    """An interpolator of traced values: the one of the identity matrix, times those values."""

    def __init__(self, basis: Any, values: Any) -> None:
        self._basis, self._values = basis, values

    def __call__(self, x: Any, *args: Any, **options: Any) -> Any:
        if is_traced(x):
            return call_interpolator(self._basis, x, *args, **options) @ self._values
        return wrap(self._basis(*unwrap((x, *args), []), **options)) @ self._values

    def derivative(self, *args: Any, **options: Any) -> "_LinearInValues":
        return _LinearInValues(self._basis.derivative(*args, **options), self._values)

    def antiderivative(self, *args: Any, **options: Any) -> "_LinearInValues":
        return _LinearInValues(self._basis.antiderivative(*args, **options), self._values)

    def integrate(self, a: float, b: float) -> Any:
        return wrap(self._basis.integrate(a, b)) @ self._values


BUILDERS = frozenset({"BSpline", "CubicSpline", "make_interp_spline", "interp1d"})


def build(name: str, knots: Any, values: Any, *args: Any, **options: Any) -> Any:
    """One of the `BUILDERS`, given traced values or coefficients."""
    values, ends = Array(cells_of(values).copy()), options.get("bc_type")
    fill = options.get("fill_value", "extrapolate")
    is_linear = (
        (ends is None or isinstance(ends, str)) and ends != "periodic" and isinstance(fill, str)
    )
    if is_traced([knots, args, options]) or values.ndim > 2 or not is_linear or "axis" in options:
        refuse(f"it makes a {name} in a way that cannot be traced")
    options = {**options, "axis": 0} if name == "interp1d" else options
    if name == "interp1d" and values.ndim > 1:
        refuse("it makes an interp1d of a traced matrix")
    identity = np.eye(len(values))
    basis = getattr(_library(), name)(unwrap(knots, []), identity, *unwrap(args, []), **options)
    return _LinearInValues(basis, values)
