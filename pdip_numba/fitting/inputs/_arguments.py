"""Read the arguments that `least_squares`, `curve_fit` and `curve_fit_batch` share."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._results import as_floats, is_sparse
from pdip_numba.fitting.forms._losses import NAMES, POISSON, Loss
from pdip_numba.fitting.forms._model import FitModel
from pdip_numba.fitting.inputs._limits import Limits, always, box_limits, limits_in, no_objective
from pdip_numba.fitting.local._fitter import Goal
from pdip_numba.minimization._constraints import read_constraints
from pdip_numba.minimization._functions import Objective, as_matrix
from pdip_numba.minimization._problem import Translation
from pdip_numba.model import _validation as check
from pdip_numba.model._definition import strictly_inside
from pdip_numba.problem import Problem

METHODS = ("trf", "dogbox", "lm")
_SCHEMES = ("2-point", "3-point", "cs")
_LSMR_OPTIONS = {"regularize", "damp", "atol", "btol", "conlim", "maxiter", "show", "x0"}
_WITHOUT_EFFECT = ("factor", "workers")  # these are of the methods that SciPy would call
_EPSILON = float(np.finfo(float).eps)


class Keywords(NamedTuple):
    """Those that SciPy passes on to `least_squares` or to `leastsq`."""

    goal: Goal
    loss: Loss
    differences: tuple[Any, Any]  # `diff_step` and `jac_sparsity`
    trace: bool


def check_method(method: Any, has_bounds: bool, loss: Loss) -> None:
    """All are one method here. What SciPy would refuse is refused, so scripts stay portable."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}")
    if method == "lm" and (has_bounds or not (loss.is_linear or loss.is_poisson)):
        raise ValueError("method 'lm' takes no bounds and no robust loss; leave method out")


def read_start(x0: Any, name: str) -> Floats:
    if np.iscomplexobj(x0):
        raise ValueError(
            f"{name} must be real: fit the real and imaginary parts as separate parameters"
        )
    if np.ndim(x0) > 1:
        raise ValueError(f"{name} must have at most one dimension, not shape {np.shape(x0)}")
    start = check.finite_vector(x0, name)
    if len(start) == 0:
        raise ValueError(f"{name} is empty: a fit needs at least one parameter")
    return start


def sides_of(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb"):  # which makes a vector of a single number
        return np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    if bounds is not None and not (hasattr(bounds, "__len__") and len(bounds) == 2):
        raise ValueError("bounds must be (lower, upper) or a scipy.optimize.Bounds")
    lower, upper = (None, None) if bounds is None else bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def read_box(bounds: Any, n: int) -> tuple[Floats, Floats] | None:
    """None if there is no finite bound."""
    lower, upper = sides_of(bounds)
    if type(lower) is float and type(upper) is float and -lower == upper == math.inf:
        return None
    sides = check.limit_arrays((lower, upper), "bounds", math.inf)  # 1e20 is a number, as in SciPy
    for side in sides:
        if side.ndim and side.shape != (n,):
            raise ValueError(f"bounds have shape {side.shape}, but there are {n} parameters")
    box = check.limits(sides, n, "bounds", "variable")
    return box if np.isfinite(box).any() else None


def count_parameters(f: Any, p0: Any) -> int:
    if not callable(f):
        raise TypeError(f"f must be a function, not {type(f).__name__}")
    if p0 is not None:
        return np.shape(p0)[-1] if np.ndim(p0) else 1
    if type(f) is FunctionType and not vars(f) and f.__code__.co_argcount > 1:
        return f.__code__.co_argcount - 1  # a signature takes longer to make than a fit
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    count = sum(p.kind in kinds for p in inspect.signature(f).parameters.values()) - 1
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters: give p0")
    return count


def default_start(lower: Floats, upper: Floats) -> Floats:
    """Ones; or the middle of the bounds, or 1 inside the only one."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        choices = [0.5 * lower + 0.5 * upper, lower + 1.0, upper - 1.0]
    return np.select([has_lower & has_upper, has_lower, has_upper], choices, 1.0)


def read_start_and_box(f: Any, p0: Any, bounds: Any) -> tuple[Floats, tuple[Floats, Floats] | None]:
    p0 = None if p0 is None else read_start(np.ravel(p0), "p0")
    n = count_parameters(f, p0)
    box = read_box(bounds, n)
    if p0 is None:
        return np.ones(n) if box is None else default_start(*box), box
    return p0, box


def require_inside(start: Floats, box: tuple[Floats, Floats] | None) -> Floats:
    """Returns a point at which the function may safely be tried."""
    if box is None:
        return start
    if ((start < box[0]) | (start > box[1])).any():
        raise ValueError("Initial guess is outside of provided bounds")
    return start if ((box[0] < start) & (start < box[1])).all() else strictly_inside(start, *box)


def checked_problem(
    start: Floats, box: tuple[Floats, Floats] | None, constraints: Any, trace: bool
) -> tuple[Problem, Callable[[Floats], bool]]:
    """The start, bounds and constraints, as a problem with no objective.

    With it comes a test of whether the real constraints agree with their trace at a point.
    """
    if _are_absent(constraints):
        return Problem(no_objective, start, bounds=box, trace=False), always
    box = box or check.Sides(np.full(len(start), -np.inf), np.full(len(start), np.inf))
    point = strictly_inside(start, *box)
    with np.errstate(all="ignore"):
        rows = read_constraints(constraints, point)
    objective = Objective(no_objective, (), None, None, None, point)
    not_traced = None if trace else "tracing is turned off"
    translation = Translation(objective, rows, start, box, not_traced, None)
    return translation.problem, translation.traced.holds_at if translation.traced else always


def problem_of(
    start: Floats,
    box: tuple[Floats, Floats] | None,
    constraints: Any,
    trace: bool,
    may_trace: bool = True,
) -> Problem:
    return checked_problem(start, box, constraints, trace and may_trace)[0]


def _are_absent(constraints: Any) -> bool:
    return constraints is None or (isinstance(constraints, tuple | list) and not constraints)


def limits_of(
    start: Floats, box: tuple[Floats, Floats] | None, constraints: Any, trace: bool
) -> Limits:
    if _are_absent(constraints):
        return box_limits(start, box)
    problem, holds_at = checked_problem(start, box, constraints, trace)
    untraced = functools.partial(limits_of, start, box, constraints, False)
    return limits_in(problem)._replace(holds_at=holds_at, untraced=untraced)


def read_loss(loss: Any, f_scale: Any) -> Loss:
    if not callable(loss) and not (isinstance(loss, str) and loss in NAMES):
        raise ValueError(f"loss must be a function or one of {NAMES}, not {loss!r}")
    return Loss(loss, 1.0 if loss == "linear" else _positive(f_scale, "f_scale"))


def _positive(value: Any, name: str) -> float:
    number = as_floats(value, name)
    if number.size != 1 or not 0.0 < number.item() < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(number.item())


def _is_real(value: Any) -> bool:
    return isinstance(value, float | numbers.Real)


def read_goal(n: int, ftol: Any, xtol: Any, gtol: Any, x_scale: Any, max_nfev: Any) -> Goal:
    """The tightest of `ftol` and `gtol` sets the error left in the cost."""
    given = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    for name, value in given.items():
        if value is not None and not (_is_real(value) and 0 <= value < math.inf):
            raise ValueError(f"{name} must be None or a number that is at least 0, not {value!r}")
    if not any(value and value >= _EPSILON for value in given.values()):
        raise ValueError("at least one of ftol, xtol and gtol must be above the machine epsilon")
    if max_nfev is not None and not (_is_real(max_nfev) and max_nfev >= 1):
        raise ValueError(f"max_nfev must be None or a positive number, not {max_nfev!r}")
    cost = max(ftol or 0.0, _EPSILON)
    cost = min(cost, max(gtol, _EPSILON)) if gtol and gtol < 1e-8 else cost
    most = None if max_nfev is None else int(min(max_nfev, 2**62))
    step, sizes = float(max(xtol or 0.0, 1e-14)), _read_sizes(x_scale, n)
    return Goal(float(cost), step, most, sizes, limits_iterations=most is None)


def read_keywords(
    given: dict[str, Any], n: int, absolute_sigma: bool, likelihood: Any, is_minpack: bool = False
) -> Keywords:
    """Those of the functions that fit curves. It takes the ones that it knows out of `given`."""
    if not (isinstance(likelihood, str) and likelihood in ("normal", POISSON)):
        raise ValueError(f"likelihood must be 'normal' or 'poisson', not {likelihood!r}")
    if not given:
        return _default_keywords(bool(absolute_sigma), likelihood, is_minpack)
    return _read_keywords(given, n, absolute_sigma, likelihood, is_minpack)


@functools.cache
def _default_keywords(absolute_sigma: bool, likelihood: str, is_minpack: bool) -> Keywords:
    return _read_keywords({}, 0, absolute_sigma, likelihood, is_minpack)


def _read_keywords(
    given: dict[str, Any], n: int, absolute_sigma: bool, likelihood: str, is_minpack: bool
) -> Keywords:
    if "args" in given or given.pop("kwargs", None):
        raise ValueError("'args' and 'kwargs' are not supported here: use a lambda or a partial")
    for name in _WITHOUT_EFFECT:
        given.pop(name, None)
    check_ignored(given.pop("tr_solver", None), given.pop("tr_options", None))
    most, step, sizes = (given.pop(name, None) for name in ("max_nfev", "diff_step", "x_scale"))
    most = given.pop("maxfev", None) or most
    if epsfcn := given.pop("epsfcn", None):
        step = np.sqrt(max(epsfcn, _EPSILON))
    if (diag := given.pop("diag", None)) is not None:
        sizes = 1.0 / as_floats(diag, "diag")
    ftol, xtol, gtol = (given.pop(name, 1e-8) for name in ("ftol", "xtol", "gtol"))
    loss = read_loss(given.pop("loss", "linear"), given.pop("f_scale", 1.0))
    if likelihood == POISSON and not loss.is_linear:
        raise ValueError("likelihood='poisson' takes no robust loss")
    goal = read_goal(n, ftol, xtol, gtol, sizes, most)._replace(
        covariance="absolute" if absolute_sigma or likelihood == POISSON else "estimated",
        counts_differences=is_minpack,
    )
    differences = (step, given.pop("jac_sparsity", None))
    loss = Loss(POISSON) if likelihood == POISSON else loss
    return Keywords(goal, loss, differences, bool(given.pop("trace", True)))


def _read_sizes(x_scale: Any, n: int) -> Floats | None:
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return None
    sizes = np.asarray(x_scale)
    if sizes.dtype.kind not in "iuf" or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError(f"x_scale must be 'jac' or positive numbers, not {x_scale!r}")
    if sizes.shape not in ((), (n,)):
        raise ValueError(f"x_scale has shape {sizes.shape}, but there are {n} parameters")
    return np.full(n, sizes, float)


def read_differences(
    jac: Any, diff_step: Any, sparsity: Any, shape: tuple[int, int]
) -> dict[str, Any]:
    """Fields of a `FitModel`. They matter only if the function cannot be traced."""
    if not (jac is None or callable(jac) or (isinstance(jac, str) and jac in _SCHEMES)):
        raise ValueError(f"jac must be a function or one of {_SCHEMES}, not {jac!r}")
    fields: dict[str, Any] = {"is_central": isinstance(jac, str) and jac != "2-point"}
    if diff_step is not None:
        fields["relative_step"] = _positive(np.abs(diff_step).max(), "diff_step")
    if sparsity is not None:
        matrix = sparsity if is_sparse(sparsity) else np.atleast_2d(sparsity)
        if matrix.shape != shape:
            raise ValueError(f"jac_sparsity has shape {matrix.shape}; expected {shape}")
        fields["sparsity"] = Pattern.of_entries(*shape, *matrix.nonzero())
    return fields


class Remembered:
    """A function of x that, asked twice running about one point, makes one call."""

    def __init__(self, function: Callable[[Floats], Any]) -> None:
        self._function, self._key, self._value = function, b"", None

    def __call__(self, x: Floats) -> Any:
        if (key := x.tobytes()) != self._key:
            self._value, self._key = self._function(x), key
        return self._value


def checked_jacobian(jac: Callable[..., Any], shape: tuple[int, int]) -> Callable[..., Any]:
    def jacobian(*arguments: Floats) -> Any:
        value = jac(*arguments)
        if np.ndim(value) > 2:
            raise ValueError(f"jac returned shape {np.shape(value)}; expected {shape}")
        return as_matrix(value, shape, "jac")

    return jacobian


def check_ignored(tr_solver: Any, tr_options: Any) -> None:
    """Steps are always solved for by factorising, densely or sparsely."""
    if tr_solver not in (None, "exact", "lsmr"):
        raise ValueError(f"tr_solver must be None, 'exact' or 'lsmr', not {tr_solver!r}")
    if tr_options is not None and not isinstance(tr_options, Mapping):
        raise TypeError(f"tr_options must be a dict, not {type(tr_options).__name__}")
    for name in set(tr_options or ()) - _LSMR_OPTIONS if tr_solver == "lsmr" else ():
        raise TypeError(f"{name!r} is not one of lsmr's tr_options")


def model_of(
    function: Callable[[Floats], Any],
    jac: Any,
    point: Floats,
    keywords: Keywords,
    has_rows: bool,
    name: str = "fun",
    y: Floats | None = None,
    bare: Any = None,
) -> FitModel:
    """Call the function once, at `point`. It need have no value where `y` is NaN."""
    _, loss, differences, trace = keywords
    if callable(jac) or not trace:  # it will not be traced, so it may keep state
        function = Remembered(function)
    with np.errstate(all="ignore"):
        sample = function(point.copy())
    values = as_floats(sample, f"what {name} returns")
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"{name} must return a vector of residuals, not shape {values.shape}")
    if not (is_finite := np.isfinite(values)).all() and (
        y is None or not np.isnan(y[~is_finite.ravel()]).all()
    ):
        raise NotFiniteAtStartError("Residuals are not finite in the initial point.")
    shape = (values.size, len(point))
    fields = read_differences(jac, *differences, shape)
    fields["is_central"] |= has_rows  # the loop's own test of optimality asks for more digits
    return FitModel(
        function,
        values.size,
        loss,
        Remembered(checked_jacobian(jac, shape)) if callable(jac) else None,
        trace=bool(trace) and not callable(jac),
        name=name,
        is_single_precision=getattr(sample, "dtype", None) == np.float32,
        bare=bare,
        **fields,
    )


class NotFiniteAtStartError(ValueError, RuntimeError):
    """SciPy raises the one or, from MINPACK, the other."""
