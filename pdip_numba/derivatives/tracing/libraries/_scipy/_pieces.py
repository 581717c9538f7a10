"""Constant splines and polynomials in one variable, at traced points.

Each becomes a polynomial whose coefficients are looked up.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.interpolate as library

from pdip_numba._native import Floats
from pdip_numba.derivatives.tracing._record import (
    ACTIVE,
    Kinks,
    kinks_count_as,
    refuse,
)
from pdip_numba.derivatives.tracing._values import (
    cells_of,
    from_cells,
    unwrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy._calls import call_numpy
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless, where
from pdip_numba.derivatives.tracing.libraries._numpy._interpolation import interp, look_up
from pdip_numba.derivatives.tracing.libraries._rules import Rule


def _piecewise(x: Any, breaks: Floats, coefficients: Any, extrapolate: Any) -> Any:
    """As `PPoly` has them: by falling powers, then by piece, then by the result's own axes."""
    x = from_cells(cells_of(x))
    if breaks[0] > breaks[-1]:
        refuse("it calls a spline whose knots decrease")
    if extrapolate == "periodic":
        x = breaks[0] + (x - breaks[0]) % (breaks[-1] - breaks[0])
    offset, results = x - look_up(x, breaks[1:-1], breaks[:-1]), []
    undefined = 0.0 if extrapolate else nan_unless((x >= breaks[0]) & (x <= breaks[-1]))
    for own in np.moveaxis(cells_of(coefficients).reshape(*coefficients.shape[:2], -1), -1, 0):
        total = 0.0
        for table in own:
            total = total * offset + look_up(x, breaks[1:-1], table)
        results.append(cells_of(total + undefined))
    return from_cells(np.stack(results, -1).reshape((*np.shape(x), *coefficients.shape[2:])))


def _as_pieces(spline: Any) -> tuple[Floats, Floats]:
    """The breaks and coefficients of a B-spline or of Bernstein polynomials, by Taylor's series."""
    if isinstance(spline, library.PPoly):
        return spline.x, spline.c
    if hasattr(spline, "t"):
        breaks, degree = np.unique(spline.t[spline.k : len(spline.t) - spline.k]), spline.k
    else:
        breaks, degree = spline.x, len(spline.c) - 1
    terms = [np.moveaxis(spline(breaks[:-1], k), spline.axis, 0) for k in range(degree + 1)]
    factorials = np.cumprod([1, *range(1, degree + 1)])
    return breaks, np.array([term / k for term, k in zip(terms, factorials)])[::-1]


def call_spline(spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    breaks, coefficients = _as_pieces(spline)
    if len(coefficients) - nu <= 2:
        ACTIVE.get().kinks = max(ACTIVE.get().kinks, Kinks.REMOTE)
    coefficients = library.PPoly.construct_fast(coefficients, breaks).derivative(nu).c
    result = _piecewise(
        x, breaks, coefficients, spline.extrapolate if extrapolate is None else extrapolate
    )
    own = list(range(np.ndim(x), np.ndim(x) + spline.axis))  # these axes go before those of x
    return np.moveaxis(result, own, range(len(own))) if own else result


@kinks_count_as(Kinks.REMOTE)
def with_ends(spline: Any, ends: tuple[float, float], x: Any, nu: int, ext: Any) -> Any:
    """FITPACK's ways to go on beyond the ends. It extrapolates a derivative that should be held."""
    ext = {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}.get(ext, ext)
    x = from_cells(cells_of(x))
    result = spline(np.clip(x, *ends) if ext == 3 and nu == 0 else x, nu)
    if ext not in (1, 2):
        return result
    is_inside = (x >= ends[0]) & (x <= ends[1])
    is_inside = np.reshape(is_inside, np.shape(x) + (1,) * (np.ndim(result) - np.ndim(x)))
    return where(is_inside, result, 0.0) if ext == 1 else result + nan_unless(is_inside)


def call_tck(x: Any, tck: Any, der: int = 0, ext: Any = 0) -> Any:
    tck = unwrap(tck, [])
    spline = tck if callable(tck) else library.BSpline(tck[0], np.transpose(tck[1]), tck[2])
    ends = spline.t[spline.k], spline.t[-spline.k - 1]
    result = with_ends(partial(call_spline, spline), ends, x, der, ext)
    return list(np.moveaxis(result, -1, 0)) if spline.c.ndim > 1 and not callable(tck) else result


def _call_interp1d(made: Any, x: Any) -> Any:
    kind, x = getattr(made, "_kind", None), from_cells(cells_of(x))
    if made.y.ndim > 1 or kind not in ("linear", "spline", "quadratic", "cubic"):
        refuse("it calls this kind of interp1d, which cannot be traced")
    low, high, extends = made.x[0], made.x[-1], isinstance(made.fill_value, str)
    if kind != "linear":
        result = call_spline(made._spline, x)[..., 0]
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
    return call_tck(x, made._eval_args, nu, made.ext if ext is None else ext)


def _call_polynomial(made: Any, x: Any) -> Any:
    if np.ndim(made.yi) > 2:
        refuse(f"it calls a {type(made).__name__} of matrices, which cannot be traced")
    ends = made.xi.min(), made.xi.max()  # one polynomial, in a basis that is well conditioned
    series = np.polynomial.Chebyshev.interpolate(made, len(made.xi) - 1, ends)
    return call_numpy(series.__call__, from_cells(cells_of(x)))


# What a constant interpolator of each class does at traced points.
CALLS: dict[type, Rule] = {
    **{kind: call_spline for kind in (library.PPoly, library.BPoly, library.BSpline)},
    library.UnivariateSpline: _call_fitted,
    library.interp1d: _call_interp1d,
    library.BarycentricInterpolator: _call_polynomial,
    library.KroghInterpolator: _call_polynomial,
}
