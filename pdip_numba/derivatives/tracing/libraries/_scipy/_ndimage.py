"""The adapter for `scipy.ndimage`: its linear filters, each of which is a convolution."""

from functools import partial
from typing import Any

import numpy as np
import scipy.ndimage as library

from pdip_numba.derivatives.tracing._record import refuse
from pdip_numba.derivatives.tracing._values import Array, cells_of, freeze, is_traced, unwrap
from pdip_numba.derivatives.tracing.libraries._numpy._convolution import convolve
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless
from pdip_numba.derivatives.tracing.libraries._rules import Rule

_MODES = {"reflect": "symmetric", "grid-mirror": "symmetric", "mirror": "reflect"}
_MODES |= {"nearest": "edge", "wrap": "wrap", "grid-wrap": "wrap"}
_LEAST_REACH = 64


def _filter(
    is_correlation: bool,
    input: Any,
    weights: Any,
    *,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    may_round: bool = False,
) -> Any:
    if np.asarray(unwrap(input, [])).dtype != np.float64:  # the result would have its type
        refuse("it filters an array that is not float64, which cannot be traced")
    taps = cells_of(weights)
    first = np.array(taps.shape) // 2 + origin
    if is_correlation:
        taps, first = np.flip(taps), np.array(taps.shape) - 1 - first
    return convolve(input, Array(taps), first, np.shape(input), _MODES.get(mode, cval), may_round)


def _filter1d(
    is_correlation: bool,
    input: Any,
    weights: Any,
    axis: int = -1,
    *,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: int = 0,
    may_round: bool = False,
) -> Any:
    is_along = np.arange(np.ndim(input)) == axis % np.ndim(input)
    taps = Array(cells_of(weights).reshape(np.where(is_along, -1, 1)))
    options = {"mode": mode, "cval": cval, "origin": origin * is_along, "may_round": may_round}
    return _filter(is_correlation, input, taps, **options)


def _gaussian1d(
    input: Any,
    sigma: Any,
    axis: int = -1,
    order: int = 0,
    *,
    mode: Any = "reflect",
    cval: Any = 0.0,
    truncate: float = 4.0,
    radius: Any = None,
) -> Any:
    along = partial(_filter1d, False, input, axis=axis, mode=mode, cval=cval)
    if not is_traced(sigma):  # the taps are SciPy's response to an impulse
        radius = int(truncate * float(sigma) + 0.5) if radius is None else radius
        impulse = np.pad([1.0], radius)
        return along(
            library.gaussian_filter1d(impulse, sigma, 0, order, mode="constant", radius=radius)
        )
    if order:
        refuse("it takes a derivative of a Gaussian filter whose width is not constant")
    # SciPy cuts the kernel off by its width. Here it is undefined once it is wider than the signal.
    reach = max(np.shape(input)[axis], _LEAST_REACH) if radius is None else radius
    distance, cut = np.arange(-reach, reach + 1.0), truncate * freeze(sigma) + 0.5
    bell = np.exp(-0.5 * distance**2 / sigma**2)
    if radius is None:
        bell = bell * np.maximum(np.sign(np.floor(cut) + 0.5 - abs(distance)), 0.0)
        bell = bell + nan_unless((cut >= 0) & (cut < reach + 1))
    return along(bell / np.sum(bell), may_round=radius is None)


def _each_axis(input: Any, axes: Any, *settings: Any) -> Any:
    """Each axis, with its own value of settings that may also be given once for all."""
    axes = range(np.ndim(input)) if axes is None else np.atleast_1d(axes)
    return zip(axes, *(k if np.ndim(k) else [k] * len(axes) for k in settings), strict=True)


def _gaussian(
    input: Any,
    sigma: Any,
    order: Any = 0,
    *,
    mode: Any = "reflect",
    cval: Any = 0.0,
    truncate: float = 4.0,
    radius: Any = None,
    axes: Any = None,
) -> Any:
    for axis, width, own, end, reach in _each_axis(input, axes, sigma, order, mode, radius):
        if is_traced(width) or width > 1e-15:
            options = {"mode": end, "cval": cval, "truncate": truncate, "radius": reach}
            input = _gaussian1d(input, width, axis, own, **options)
    return input * 1.0


def _uniform1d(
    input: Any,
    size: int,
    axis: int = -1,
    *,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: int = 0,
) -> Any:
    return _filter1d(
        True, input, np.full(size, 1 / size), axis, mode=mode, cval=cval, origin=origin
    )


def _uniform(
    input: Any,
    size: Any = 3,
    *,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    axes: Any = None,
) -> Any:
    for axis, own, end, shift in _each_axis(input, axes, size, mode, origin):
        input = _uniform1d(input, own, axis, mode=end, cval=cval, origin=shift)
    return input


def _laplace(input: Any, *, mode: Any = "reflect", cval: Any = 0.0) -> Any:
    return sum(
        _filter1d(True, input, [1, -2, 1], axis, mode=end, cval=cval)
        for axis, end in _each_axis(input, None, mode)
    )


def _edges(
    smoothing: list[int], input: Any, axis: int = -1, *, mode: Any = "reflect", cval: Any = 0.0
) -> Any:
    ends, axis = dict(_each_axis(input, None, mode)), axis % np.ndim(input)
    result = _filter1d(True, input, [-1, 0, 1], axis, mode=ends.pop(axis), cval=cval)
    for other, end in ends.items():
        result = _filter1d(True, result, smoothing, other, mode=end, cval=cval)
    return result


FUNCTIONS: dict[str, Rule] = {
    "convolve": partial(_filter, False),
    "correlate": partial(_filter, True),
    "convolve1d": partial(_filter1d, False),
    "correlate1d": partial(_filter1d, True),
    "gaussian_filter1d": _gaussian1d,
    "gaussian_filter": _gaussian,
    "uniform_filter1d": _uniform1d,
    "uniform_filter": _uniform,
    "laplace": _laplace,
    "sobel": partial(_edges, [1, 2, 1]),
    "prewitt": partial(_edges, [1, 1, 1]),
}
