"""Splines in one variable whose values are traced.

Each is linear in some vector: its values, with any slopes and end conditions. So it is SciPy's own
spline of the identity matrix, times that vector.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.interpolate as library
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from pdip_numba.derivatives.tracing._record import Kinks, kinks_count_as, refuse
from pdip_numba.derivatives.tracing._values import (
    Array,
    cells_of,
    from_cells,
    is_traced,
    unwrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless, where
from pdip_numba.derivatives.tracing.libraries._numpy._fft import linear_function
from pdip_numba.derivatives.tracing.libraries._numpy._interpolation import interp
from pdip_numba.derivatives.tracing.libraries._numpy._products import sparse_product
from pdip_numba.derivatives.tracing.libraries._rules import Rule
from pdip_numba.derivatives.tracing.libraries._scipy._pieces import call_spline, call_tck, with_ends

_MOST_DENSE = 200  # values; the identity of more would take time and memory in their square


class _Spline:
    """`basis` has a column for each of the `values`, whose other axes go around `axis`."""

    def __init__(self, basis: Any, values: Any, axis: int = 0) -> None:
        self._basis, self._values = basis, Array(cells_of(values).copy())
        self._axis = axis % self._values.ndim

    def _times_values(self, matrix: Any) -> Any:
        flat = self._values.reshape(len(self._values), -1)
        result = matrix.reshape(-1, len(flat)) @ (flat if self._values.ndim > 1 else self._values)
        return self._arranged(result, matrix.shape[:-1])

    def _arranged(self, result: Any, shape: tuple[int, ...]) -> Any:
        cells = cells_of(result).reshape(shape + self._values.shape[1:])
        return Array(
            np.moveaxis(cells, range(len(shape), len(shape) + self._axis), range(self._axis))
        )

    def __call__(self, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
        if is_traced(x):
            return self._times_values(call_spline(self._basis, x, nu, extrapolate))
        return self._times_values(Array(self._basis(cells_of(x), nu, extrapolate)))

    def derivative(self, nu: int = 1) -> "_Spline":
        return _Spline(self._basis.derivative(nu), self._values, self._axis)

    def antiderivative(self, nu: int = 1) -> "_Spline":
        return _Spline(self._basis.antiderivative(nu), self._values, self._axis)

    def integrate(self, a: Any, b: Any) -> Any:
        if not is_traced([a, b]):
            return self._times_values(Array(self._basis.integrate(a, b)))
        total = self.antiderivative()
        return total(b) - total(a)


class _LongSpline(_Spline):
    """A B-spline with many coefficients, which at constant points is a sparse matrix times them."""

    def __init__(self, t: Any, k: int, values: Any, axis: int, extrapolate: Any) -> None:
        self._t, self._k, self._extrapolate = t, k, extrapolate
        self._values, self._axis = Array(cells_of(values).copy()), axis % np.ndim(values)

    @property
    def _basis(self) -> Any:
        return library.BSpline(self._t, np.eye(len(self._values)), self._k, self._extrapolate)

    def __call__(self, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
        extrapolate = self._extrapolate if extrapolate is None else extrapolate
        if is_traced(x) or nu or extrapolate is not True or not np.isfinite(cells_of(x)).all():
            return super().__call__(x, nu, extrapolate)
        matrix = library.BSpline.design_matrix(cells_of(x).ravel(), self._t, self._k, True)
        flat = self._values.reshape(len(self._values), -1)
        return self._arranged(sparse_product(matrix, flat, True), np.shape(x))


def _constant(knots: Any) -> Any:
    if is_traced(knots):
        refuse("it makes a spline whose knots are not constant")
    return np.array(cells_of(knots))


def _rows(values: Any, axis: int) -> Any:
    return Array(np.moveaxis(cells_of(values), axis, 0))


def _b_spline(t: Any, c: Any, k: int, extrapolate: Any = True, axis: int = 0) -> _Spline:
    t = _constant(t)
    values = _rows(c, axis)[: len(t) - k - 1]
    if len(values) > _MOST_DENSE:
        return _LongSpline(t, k, values, axis, extrapolate)
    return _Spline(library.BSpline(t, np.eye(len(values)), k, extrapolate), values, axis)


def _through(x: Any, t: Any, k: int, values: Any) -> Any:
    """The coefficients of the B-spline that passes through these values."""
    matrix = csr_array(library.BSpline.design_matrix(x, t, k))
    factors = splu(matrix.tocsc(), permc_spec="NATURAL")
    return linear_function("spline", factors.solve, partial(factors.solve, trans="T"), values.cells)


def _with_end_conditions(make: Any, values: Any, bc_type: Any, axis: int) -> _Spline:
    """`make` takes values and end conditions. Each derivative that they give joins the values."""
    size, given = len(values), []
    if isinstance(bc_type, str) or bc_type is None:
        identity = np.eye(size)
        if bc_type == "periodic":  # SciPy requires the last value to be the first
            identity[-1] = identity[0]
        return _Spline(make(identity, bc_type=bc_type), values, axis)
    is_pair = [
        end is not None and not isinstance(end, str) and np.ndim(end[0]) == 0 for end in bc_type
    ]
    ends = [[end] if pair else end for end, pair in zip(bc_type, is_pair)]
    lists = [end for end in ends if end is not None and not isinstance(end, str)]
    columns = iter((identity := np.eye(size + sum(map(len, lists))))[size:])
    given = [
        np.broadcast_to(cells_of(value), values.shape[1:]) for end in lists for _, value in end
    ]
    ends = [
        end if end is None or isinstance(end, str) else [(order, next(columns)) for order, _ in end]
        for end in ends
    ]
    conditions = tuple(end[0] if pair else end for end, pair in zip(ends, is_pair))
    values = Array(np.concatenate([values.cells, np.reshape(given, (-1, *values.shape[1:]))]))
    return _Spline(make(identity[:size], bc_type=conditions), values, axis)


def _interpolating(
    x: Any, y: Any, k: int = 3, t: Any = None, bc_type: Any = None, axis: int = 0
) -> _Spline:
    x, t, values = _constant(x), None if t is None else _constant(t), _rows(y, axis)
    if bc_type is None and len(x) > _MOST_DENSE:
        t = library.make_interp_spline(x, np.zeros(len(x)), k, t).t
        return _LongSpline(t, k, _through(x, t, k, values), axis, True)
    make = partial(library.make_interp_spline, x, k=k, t=t)
    return _with_end_conditions(make, values, bc_type, axis)


def _cubic(
    x: Any, y: Any, axis: int = 0, bc_type: Any = "not-a-knot", extrapolate: Any = None
) -> _Spline:
    if len(x) > _MOST_DENSE and bc_type == "not-a-knot" and extrapolate in (None, True):
        return _interpolating(x, y, axis=axis)
    make = partial(library.CubicSpline, _constant(x), extrapolate=extrapolate)
    return _with_end_conditions(make, _rows(y, axis), bc_type, axis)


def _hermite(x: Any, y: Any, dydx: Any, axis: int = 0, extrapolate: Any = None) -> _Spline:
    halves = np.split(np.eye(2 * len(x)), 2)
    basis = library.CubicHermiteSpline(_constant(x), *halves, extrapolate=extrapolate)
    return _Spline(basis, np.concatenate([_rows(y, axis), _rows(dydx, axis)]), axis)


@kinks_count_as(Kinks.REMOTE)
def _pchip(x: Any, y: Any, axis: int = 0, extrapolate: Any = None) -> _Spline:
    """Fritsch and Butland's slopes: a harmonic mean of the two secants, or 0 at an extreme."""
    values = _rows(y, axis)
    h = np.diff(_constant(x)).reshape(-1, *[1] * (values.ndim - 1))
    secants = np.diff(values, axis=0) / h

    def at_end(near: int, far: int) -> Any:
        first, second = secants[near], secants[far]
        slope = ((2 * h[near] + h[far]) * first - h[near] * second) / (h[near] + h[far])
        overshoots = (np.sign(first) != np.sign(second)) & (abs(slope) > 3 * abs(first))
        return np.where(
            np.sign(slope) != np.sign(first), 0.0, np.where(overshoots, 3 * first, slope)
        )

    left, right, u, v = secants[:-1], secants[1:], 2 * h[1:] + h[:-1], h[1:] + 2 * h[:-1]
    inner = np.where(left * right > 0, (u + v) * left * right / (u * right + v * left), 0.0)
    ends = (at_end(0, 1), at_end(-1, -2)) if len(h) > 1 else (secants[0], secants[0])
    slopes = np.concatenate([np.expand_dims(ends[0], 0), inner, np.expand_dims(ends[1], 0)])
    return _hermite(x, y, np.moveaxis(slopes, 0, axis), axis, extrapolate)


def _polynomials(c: Any, x: Any, extrapolate: Any = None) -> _Spline:
    powers, pieces, *rest = np.shape(c)
    identity = np.eye(powers * pieces).reshape(powers, pieces, -1)
    return _Spline(library.PPoly(identity, _constant(x), extrapolate), np.reshape(c, (-1, *rest)))


def _splrep(x: Any, y: Any, *, k: int = 3, s: Any = None) -> tuple[Any, Any, int]:
    if s:
        refuse("it makes a smoothing spline of values that are not constant")
    t = library.splrep(x := _constant(x), np.zeros(len(x)), k=k)[0]
    return t, np.concatenate([_through(x, t, k, _rows(y, 0)), np.zeros(k + 1)]), k


def _splev(x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    if not is_traced(tck):
        return call_tck(x, tck, der, ext)
    t, c, k = tck
    return with_ends(_b_spline(t, c, k), (t[k], t[-k - 1]), x, der, ext)


class _Fitted:
    """A `UnivariateSpline` through traced values."""

    def __init__(self, spline: _Spline, ends: tuple[float, float], ext: Any) -> None:
        self._spline, self._ends, self._ext = spline, ends, ext

    def __call__(self, x: Any, nu: int = 0, ext: Any = None) -> Any:
        return with_ends(self._spline, self._ends, x, nu, self._ext if ext is None else ext)

    def derivative(self, n: int = 1) -> "_Fitted":
        ext = 1 if self._ext in (3, "const") else self._ext
        return _Fitted(self._spline.derivative(n), self._ends, ext)

    def integral(self, a: Any, b: Any) -> Any:
        return self._spline.integrate(*(np.clip(end, *self._ends) for end in (a, b)))[()]


def _univariate(x: Any, y: Any, *, k: int = 3, s: Any = None, ext: Any = 0) -> _Fitted:
    t, c, _ = _splrep(x, y, k=k, s=1 if s is None else s)
    return _Fitted(_b_spline(t, c, k), (t[0], t[-1]), ext)


def _interp1d(
    x: Any,
    y: Any,
    kind: Any = "linear",
    axis: int = -1,
    *,
    bounds_error: Any = None,
    fill_value: Any = np.nan,
) -> Any:
    degree = {"linear": 1, "slinear": 1, "quadratic": 2, "cubic": 3}.get(kind, kind)
    if type(degree) is not int or not degree or (is_traced(x) and (degree > 1 or np.ndim(y) > 1)):
        refuse("it makes this kind of interp1d, which cannot be traced")
    x, y = Array(cells_of(x).copy()), Array(cells_of(y).copy())
    if not is_traced(x):
        x, y = x[order := np.argsort(cells_of(x), kind="stable")], np.take(y, order, axis)
    extends = isinstance(fill_value, str)
    raises = not extends if bounds_error is None else bounds_error

    def call(at: Any) -> Any:
        at = from_cells(cells_of(at))
        if degree > 1 or y.ndim > 1:
            result = _interpolating(x, y, degree, axis=axis)(at)
            at = np.reshape(at, np.shape(at) + (1,) * (y.ndim - 1 - axis % y.ndim))
        else:
            result = interp(at, x, y)
            if extends:  # the end pieces carry on
                first, last = ((y[k + 1] - y[k]) / (x[k + 1] - x[k]) for k in (0, -2))
                result = (
                    result + first * np.minimum(at - x[0], 0) + last * np.maximum(at - x[-1], 0)
                )
        if extends:
            return result
        below, above = fill_value if type(fill_value) is tuple else (fill_value, fill_value)
        if raises or (not is_traced(fill_value) and np.isnan(unwrap([below, above], [])).all()):
            return result + nan_unless((at >= x[0]) & (at <= x[-1]))
        return where(at < x[0], below, where(at > x[-1], above, result))

    return call


FUNCTIONS: dict[str, Rule] = {
    "BSpline": _b_spline,
    "PPoly": _polynomials,
    "make_interp_spline": _interpolating,
    "CubicSpline": _cubic,
    "CubicHermiteSpline": _hermite,
    "PchipInterpolator": _pchip,
    "pchip_interpolate": lambda xi, yi, x, der=0, axis=0: _pchip(xi, yi, axis)(x, der),
    "splrep": _splrep,
    "splev": _splev,
    "UnivariateSpline": _univariate,
    "InterpolatedUnivariateSpline": lambda x, y, *, k=3, ext=0: _univariate(
        x, y, k=k, s=0, ext=ext
    ),
    "interp1d": _interp1d,
}
