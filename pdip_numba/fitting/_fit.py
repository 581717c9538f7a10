"""`fit`: a curve fit whose parameters go by the function's own names."""

import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from pdip_numba._native import Floats
from pdip_numba.fitting._single import SingleFit
from pdip_numba.fitting.inputs import _arguments as read
from pdip_numba.fitting.inputs._curve import read_data, set_up
from pdip_numba.fitting.inputs._limits import box_limits
from pdip_numba.fitting.reports import _verdicts as verdicts
from pdip_numba.fitting.reports._result import FitResult, Setting
from pdip_numba.fitting.reports._text import CONVERGED

_Parameter = inspect.Parameter


def fit(
    f: Callable[..., Any],
    x: Any,
    y: ArrayLike,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    sigma: ArrayLike | None = None,
    likelihood: str = "normal",
    *,
    absolute_sigma: bool = True,
    **kwargs: Any,
) -> FitResult:
    """Fit ``y = f(x, a, b, ...)``. The parameters have the names that they have in `f`.

    Parameters
    ----------
    x, y
        As for `curve_fit`. A point that is masked or NaN is left out.
    start
        Values for any of the parameters. The others are searched for.
    fixed
        Values at which parameters are held.
    bounds
        ``(lower, upper)`` for any of the parameters, with None for an open side.
    sigma
        The standard errors of `y`, or their covariance matrix. Without it, one error for all the
        points is estimated from the residuals.
    likelihood
        "normal", or "poisson" for counts.
    absolute_sigma
        With False, `sigma` gives only the points' relative errors.
    **kwargs
        Those of `curve_fit`, such as `trace` and `max_nfev`.

    Returns
    -------
    FitResult
        Print it for a report. A fit that fails, or does not determine a parameter, also warns.
    """
    start, fixed, bounds = (
        _as_dict(start, "start"),
        _as_dict(fixed, "fixed"),
        _as_dict(bounds, "bounds"),
    )
    defaults, by_position = _parameters_of(f, [*start, *fixed, *bounds])
    for what, given in (("start", start), ("fixed", fixed), ("bounds", bounds)):
        if unknown := [name for name in given if name not in defaults]:
            raise ValueError(
                f"{what} names {unknown[0]!r}, but the parameters are {', '.join(defaults)}"
            )
    for name, value in fixed.items():
        _number(value, f"fixed[{name!r}]")
    free = [name for name in defaults if name not in fixed]
    if not free:
        raise ValueError("every parameter is fixed, so there is nothing to fit")
    box = _read_box(bounds, free, fixed)
    point, is_guessed = _read_start(start, free, defaults, box)
    keywords = read.read_keywords(
        kwargs, len(free), absolute_sigma and sigma is not None, likelihood
    )
    if kwargs:
        raise TypeError(f"fit got an unexpected keyword argument {next(iter(kwargs))!r}")
    if not (keywords.loss.is_linear or keywords.loss.is_poisson):
        raise ValueError(
            "fit takes no robust loss, as its statistics need a likelihood; use curve_fit"
        )
    function = f
    if fixed or by_position < len(defaults):
        function = functools.partial(_call, f, tuple(defaults), by_position, fixed)
    data = read_data(x, y, sigma, None, None, lambda x: function(x, *point), masks_nan=True)
    data = data._replace(y=data.y.copy(), sigma=data.sigma.copy())  # the result keeps them
    curve = set_up(function, None, data, point, box, is_guessed, keywords, False)
    with SingleFit(
        curve.model, box_limits(curve.start, box), keywords.goal, curve.data, is_guessed
    ) as found:
        message = (
            verdicts.remarks(found, free)
            if found.success
            else verdicts.message_of(found, -1, free, "max_nfev")
        )
    if found.is_from_search or not found.attempt.is_sound:
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    setting = Setting(function, data, curve, box, keywords.goal, sigma is not None, x, y)
    return FitResult(list(defaults), fixed, found, message or CONVERGED, setting, _title(f))


def _title(f: Any) -> str:
    name = str(getattr(f, "__name__", ""))
    return name if name.isidentifier() else "f"


def _call(
    f: Callable[..., Any],
    names: tuple[str, ...],
    by_position: int,
    fixed: dict[str, Any],
    x: Any,
    *free: Any,
) -> Any:
    rest = list(free)
    values = [fixed[name] if name in fixed else rest.pop(0) for name in names]
    return f(x, *values[:by_position], **dict(zip(names[by_position:], values[by_position:])))


def _as_dict(given: Any, what: str) -> dict[str, Any]:
    if given is not None and not hasattr(given, "items"):
        raise TypeError(
            f"{what} must be a dict by the parameters' names, not a {type(given).__name__}"
        )
    return {} if given is None else dict(given.items())


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _number(value: Any, what: str) -> float:
    if not (_is_number(value) and math.isfinite(value)):
        raise ValueError(f"{what} must be a finite number, not {value!r}")
    return float(value)


def _parameters_of(f: Any, named: list[str]) -> tuple[dict[str, Any], int]:
    """Each parameter with its default, and how many of them are passed by position.

    An argument that is keyword-only, or whose default is no number, is an option of the function
    unless the caller has `named` it. ``*args`` and ``**kwargs`` take their names from there too.
    """
    if not callable(f):
        raise TypeError(f"f must be a function, not {type(f).__name__}")
    own = inspect.signature(f).parameters
    defaults, by_position, is_in_order = dict[str, Any](), 0, True
    for name, parameter in list(own.items())[1:]:
        kind, default = parameter.kind, parameter.default
        is_positional = kind < _Parameter.KEYWORD_ONLY
        if kind in (_Parameter.VAR_POSITIONAL, _Parameter.VAR_KEYWORD):
            defaults |= {other: None for other in named if other not in own}
        elif (
            default is _Parameter.empty or name in named or (is_positional and _is_number(default))
        ):
            defaults[name] = default
        else:
            is_in_order = False
        if is_in_order and is_positional:
            by_position = len(defaults)
    if not defaults:
        raise ValueError("f has no parameters after x; if it takes *args, name them in start")
    return defaults, by_position


def _read_box(
    bounds: dict[str, Any], free: list[str], fixed: dict[str, Any]
) -> tuple[Floats, Floats] | None:
    lower, upper = np.full(len(free), -np.inf), np.full(len(free), np.inf)
    for name, pair in bounds.items():
        is_pair = hasattr(pair, "__len__") and len(pair) == 2
        if not (is_pair and all(side is None or _is_number(side) for side in pair)):
            raise ValueError(f"bounds[{name!r}] must be (lower, upper), not {pair!r}")
        low, high = (
            open_end if side is None else side for side, open_end in zip(pair, (-np.inf, np.inf))
        )
        if not low < high:
            raise ValueError(
                f"bounds[{name!r}] is {pair!r}, which leaves no room; to hold it, use fixed"
            )
        if name not in fixed:
            lower[free.index(name)], upper[free.index(name)] = low, high
        elif not low <= fixed[name] <= high:
            raise ValueError(f"fixed[{name!r}] is {fixed[name]}, outside its bounds {pair!r}")
    return read.read_box((lower, upper), len(free))


def _read_start(
    start: dict[str, Any],
    free: list[str],
    defaults: dict[str, Any],
    box: tuple[Floats, Floats] | None,
) -> tuple[Floats, Any]:
    """The point, and which entries are the caller's. A default in `f` is only tried first."""
    lower, upper = box or (np.full(len(free), -np.inf), np.full(len(free), np.inf))
    point = read.default_start(lower, upper)
    for j, name in enumerate(free):
        if name in start:
            point[j] = _number(start[name], f"start[{name!r}]")
            if not lower[j] <= point[j] <= upper[j]:
                raise ValueError(f"start[{name!r}] is {point[j]:g}, outside its bounds")
        elif _is_number(defaults[name]) and lower[j] < defaults[name] < upper[j]:
            point[j] = defaults[name]
    is_guessed = [name in start for name in free]
    return point, all(is_guessed) or np.array(is_guessed)
