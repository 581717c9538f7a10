"""`curve_fit_batch`: `curve_fit` for each row of the data, run as a batch."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pdip_numba._native import Floats
from pdip_numba.batch._captures import digest
from pdip_numba.batch._identity import Identity, code_and_constants, identify_prepared
from pdip_numba.batch._instances import Instances, real_array
from pdip_numba.batch._progress import Progress
from pdip_numba.batch._result import BatchResult
from pdip_numba.batch._running import HowToRun, run_batch
from pdip_numba.batch._solve import read_options
from pdip_numba.callbacks._results import as_floats
from pdip_numba.derivatives._plan._agreement import sample_of, warn_of_mismatch
from pdip_numba.fitting._single import Data
from pdip_numba.fitting.batches._job import FitRecipe, covariance_field, with_model
from pdip_numba.fitting.batches._result import FitBatch
from pdip_numba.fitting.forms._model import FitModel
from pdip_numba.fitting.inputs import _arguments as read
from pdip_numba.fitting.inputs._arguments import Keywords, count_parameters, default_start
from pdip_numba.fitting.inputs._curve import first_usable, spread_over, whitening
from pdip_numba.fitting.inputs._data import (
    as_argument,
    check_counts,
    is_array_or_column,
    is_pandas,
    numbers,
    predictors_of,
)
from pdip_numba.fitting.reports._verdicts import parameter_names
from pdip_numba.model._prepared import PreparedProblem
from pdip_numba.problem import Problem, prepared
from pdip_numba.reporting._messages import Labels

_MOST_ITERATIONS = 1000  # rows of mere noise often have no minimum, and should not take long
_SAMPLED_ROWS = 100  # searched for one that is whole, to try the model on


def curve_fit_batch(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = (-np.inf, np.inf),
    jac: Any = None,
    constraints: Any = (),
    likelihood: str = "normal",
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
    **kwargs: Any,
) -> tuple[Floats, Floats, FitBatch]:
    """Fit ``f(xdata, *p)`` to each row of `ydata`, as `curve_fit` does to one.

    Parameters
    ----------
    ydata
        The points are along its last axis. The others, one or more, run over the fits.
    xdata, p0, sigma, bounds
        As for one fit, and shared; or with those leading axes too. NaN or a mask in
        `xdata`, `ydata` or `sigma` marks a missing point. A square `sigma` is a shared covariance
        matrix, unless there are as many fits as points: then give it shape (1, points, points).
    likelihood
        "normal", or "poisson" for counts.
    jac
        Used only if `f` cannot be traced.
    workers, executor, checkpoint, progress
        As for `solve_batch`.
    **kwargs
        Those of `curve_fit`, such as `loss`; and `max_iter`, `time_limit`, `linear_solver` and
        `verbose` of `Options`.

    Returns
    -------
    popt, pcov
        With shapes (..., n) and (..., n, n). Both are NaN for a fit that failed, and `pcov` is
        infinite for a parameter that the data do not determine.
    batch : BatchResult
        Each fit's `success`, `message` and last point `x`. `fun` is half the sum of squares, or of
        the deviance. It also has `errors`, `names` and `derivatives`.
    """
    how = HowToRun(workers, executor, checkpoint, progress)
    y, n = numbers(ydata, "ydata"), count_parameters(f, p0)
    if y.ndim < 2 or y.shape[-1] == 0 or n == 0:
        raise ValueError(
            f"ydata must have shape (fits, points), or more leading axes, and p0 some entries, "
            f"not {y.shape} and {n}"
        )
    keywords, verbose = _read_keywords(kwargs, n, absolute_sigma, likelihood)
    if keywords.loss.is_poisson:
        check_counts(y, sigma)
    shape, y = y.shape[:-1], y.reshape(-1, y.shape[-1])
    if len(shape) > 1:
        xdata, p0, sigma, bounds = _with_one_leading_axis(
            shape, y.shape[1], xdata, p0, sigma, bounds
        )
    starts, sides, start, box = _read_starts(p0, bounds, n)
    points = _read_points(f, xdata, y, read.require_inside(start, box))

    def model_at(point: Floats) -> tuple[FitModel, dict[str, np.ndarray]]:
        return _model_and_data(f, jac, points, y, sigma, read.require_inside(point, box), keywords)

    sample = Data(_best_row(y), x=points.shared if points.rows is None else _best_row(points.rows))
    (model, data), start = first_usable(model_at, start, box, p0 is not None, sample)
    make_limits = functools.partial(read.problem_of, start, box, constraints, keywords.trace)
    limits, rows_hold = read.checked_problem(start, box, constraints, keywords.trace)
    model = dataclasses.replace(model, is_central=model.is_central or limits.m > 0)
    instances = Instances(limits, None, starts, sides, None, data)
    if instances.count != len(y):
        raise ValueError(f"ydata has {len(y)} row, but other arguments have {instances.count}")
    given = {"f": f, "jac": jac, "xdata": None if "xdata" in data else xdata}
    recipe = FitRecipe(
        model,
        make_limits,
        keywords.goal,
        instances.shared,
        instances.positions,
        parameter_names(f, n),
        None if points.rows is not None else predictors_of(points.shared, y.shape[1]),
        is_guessed=p0 is not None,
    )
    identity = functools.partial(
        _identity, recipe, limits, instances, given | {"constraints": constraints}
    )
    batch, is_confirmed = _run(recipe, limits, instances, identity, how, shape)
    solutions = batch.x.reshape(-1, n)
    if not (is_confirmed and all(rows_hold(solutions[k]) for k in sample_of(batch.success))):
        warn_of_mismatch()
        batch, _ = _run(
            recipe.without_trace(), limits, instances, identity, how.without_trace(), shape
        )
    if verbose:
        print(batch)
    return np.where(batch.success[..., None], batch.x, np.nan), batch.covariance, batch


def _run(
    recipe: FitRecipe,
    limits: Problem,
    instances: Instances,
    identity: Callable[[], Identity],
    how: HowToRun,
    shape: tuple[int, ...],
) -> tuple[FitBatch, bool]:
    """With whether the real model agrees with its trace."""
    n, m = limits.n, limits.m
    layout = (n, m, [covariance_field(n)])
    columns, errors = run_batch(
        instances, lambda: recipe.with_experience(instances), identity, layout, how
    )
    is_confirmed = recipe.job().is_confirmed(instances, columns)
    covariances = columns.pop("covariance")
    rows = BatchResult(columns, errors, Labels(n, m, None, limits.row_names))
    return FitBatch(rows, shape, covariances, recipe.names, recipe.job().form.origin), is_confirmed


def _identity(
    recipe: FitRecipe, limits: Problem, instances: Instances, given: dict[str, Any]
) -> Identity:
    """What a checkpoint must share with this call. Stored ones hold these digests."""
    own, model, goal = prepared(limits), recipe.model, recipe.goal
    sampled = PreparedProblem(with_model(own.definition, model), own.inputs)
    found = identify_prepared(sampled, instances, goal.options)
    found["problem"] |= code_and_constants(given | {"loss": model.loss.rho}, sampled.definition)
    found["options"]["of the fit"] = digest(
        *(goal.ftol, goal.xtol, goal.most_evaluations, goal.sizes, goal.covariance),
        *(model.loss.scale, model.trace, model.is_central, model.relative_step),
    )
    return found


def _with_one_leading_axis(
    shape: tuple[int, ...], size: int, xdata: Any, p0: Any, sigma: Any, bounds: Any
) -> tuple[Any, Any, Any, Any]:
    """The arguments that vary over the leading axes of `ydata`, with those made into one."""

    def flat(value: Any, name: str, own_axes: int) -> Any:
        values = numbers(value, name)
        if values.ndim <= own_axes:
            return values
        own = values.shape[-own_axes:]
        try:
            return np.broadcast_to(values, shape + own).reshape(-1, *own)
        except ValueError:
            raise ValueError(
                f"{name} has shape {values.shape}, but the fits have shape {shape}"
            ) from None

    if isinstance(xdata, np.ndarray) and xdata.ndim > len(shape):
        if all(k in (1, fits) for k, fits in zip(xdata.shape, shape)):
            xdata = flat(xdata, "xdata", xdata.ndim - len(shape))
    if np.shape(sigma) == (size, size):
        sigma = numbers(sigma, "sigma")[None]
    elif sigma is not None:
        sigma = flat(sigma, "sigma", 2 if np.ndim(sigma) > len(shape) + 1 else 1)
    sides = tuple(flat(side, "bounds", 1) for side in read.sides_of(bounds))
    return xdata, None if p0 is None else flat(p0, "p0", 1), sigma, sides


def _read_keywords(
    given: dict[str, Any], n: int, absolute_sigma: bool, likelihood: Any
) -> tuple[Keywords, bool]:
    """With `verbose`."""
    if "tol" in given:
        given.setdefault("ftol", given.pop("tol"))
    keywords = read.read_keywords(given, n, absolute_sigma, likelihood)
    if (method := given.pop("method", None)) is not None:
        read.check_method(method, False, keywords.loss)
    for name in given.keys() - {"max_iter", "time_limit", "linear_solver", "verbose"}:
        raise TypeError(f"curve_fit_batch got an unexpected keyword argument {name!r}")
    options = read_options({"max_iter": _MOST_ITERATIONS} | given)
    goal = keywords.goal._replace(
        options=dataclasses.replace(options, verbose=False),
        limits_iterations=keywords.goal.limits_iterations or "max_iter" in given,
    )
    return keywords._replace(goal=goal), options.verbose


def _read_starts(p0: Any, bounds: Any, n: int) -> tuple[Any, Any, Floats, Any]:
    """The starts and bounds if they are by row, and then one start and box that stand for all."""
    sides = tuple(real_array(side, "bounds") for side in read.sides_of(bounds))
    is_shared = max(side.ndim for side in sides) < 2
    box = read.read_box(sides, n) if is_shared else None
    if p0 is None:
        p0 = default_start(*np.broadcast_arrays(*sides, np.zeros(n))[:2])
    starts = numbers(p0, "p0")
    if starts.ndim < 2:
        return None, None if is_shared else sides, read.read_start(starts, "p0"), box
    start = np.nan_to_num(_best_row(starts).reshape(-1)[:n], nan=1.0, posinf=1.0, neginf=1.0)
    return starts, None if is_shared else sides, start if box is None else np.clip(start, *box), box


def _best_row(rows: np.ndarray) -> Floats:
    """Of the first few, the one with the most finite entries."""
    first = np.array(rows[:_SAMPLED_ROWS], float)
    if not len(first):
        return np.ones(rows.shape[1:])
    return np.asarray(first[np.isfinite(first).reshape(len(first), -1).sum(axis=1).argmax()])


class _Points(NamedTuple):
    """`xdata`: what all fits share, or else the rows that go to the model as its params."""

    shared: Any
    rows: np.ndarray | None
    is_transposed: bool = False  # so that the points run along the last axis


def _read_points(f: Callable[..., Any], xdata: Any, y: np.ndarray, start: Floats) -> _Points:
    if not (isinstance(xdata, list | tuple | np.ndarray) or np.ndim(xdata) > 1):
        return _Points(as_argument(xdata, lambda x: f(x, *start)), None)
    if is_pandas(xdata) and xdata.shape != y.shape and len(xdata) == y.shape[1]:
        return _Points(xdata, None)  # a table of predictors
    x, (fits, size) = numbers(xdata, "xdata"), y.shape
    if x.ndim > 1 and len(x) in (1, fits):
        try:  # the first axis may instead run over several predictors
            with np.errstate(all="ignore"):
                is_by_row = np.shape(f(_best_row(x), *start)) == (size,)
        except Exception:
            is_by_row = False
        if is_by_row or (x.shape == y.shape and fits > 10):
            is_transposed = x.ndim == 3 and x.shape[2] != size and x.shape[1] == size
            return _Points(None, x.transpose(0, 2, 1) if is_transposed else x, is_transposed)
    return _Points(
        np.array(x, float) if isinstance(xdata, list | tuple | np.ndarray) else xdata, None
    )


def _with_points(g: Callable[..., Any], points: _Points, size: int) -> Callable[..., Any]:
    """`f` or `jac` as a function of the variables and of the params, if there are any."""
    shared, is_transposed = points.shared, points.is_transposed
    if points.rows is None:
        return lambda p: spread_over(g(shared, *p), size)
    shape = points.rows.shape[1:]
    return lambda p, x: spread_over(
        g(x.reshape(shape).T if is_transposed else x.reshape(shape), *p), size
    )


def _missing_in(xdata: Any, values: Any, size: int) -> np.ndarray:
    """A flag for each point. A gap in a table counts only if the model's value has one too."""
    gaps = np.isnan([np.zeros(size), *predictors_of(xdata, size)]).any(axis=0)
    return np.asarray(
        gaps if is_array_or_column(xdata) else gaps & np.isnan(as_floats(values, "f"))
    )


def _model_and_data(
    f: Callable[..., Any],
    jac: Any,
    points: _Points,
    y: np.ndarray,
    sigma: Any,
    start: Floats,
    keywords: Keywords,
) -> tuple[FitModel, dict[str, np.ndarray]]:
    """The model, and the arrays of rows that its fits read, in the order of a `Fitter`'s inputs."""
    fits, size = y.shape
    function = _with_points(f, points, size)
    model = FitModel(
        function,
        size,
        keywords.loss,
        read.checked_jacobian(_with_points(jac, points, 1), (size, len(start)))
        if callable(jac)
        else None,
        None if points.rows is None else _best_row(points.rows).reshape(-1),
        points.rows is not None and points.rows.shape[-1] == size,
        trace=keywords.trace,
        name="f",
        **read.read_differences(jac, *keywords.differences, (size, len(start))),
    )
    with np.errstate(all="ignore"):
        sample = function(*model.arguments(start))
    if as_floats(sample, "what f returns").shape != (size,) and size > 1:
        raise ValueError(
            f"f returned shape {np.shape(sample)}, but each row of ydata has {size} points"
        )
    model = dataclasses.replace(
        model, is_single_precision=getattr(sample, "dtype", None) == np.float32
    )

    spread = numbers(1.0 if sigma is None else sigma, "sigma")
    if spread.shape == (size, size) and fits != size and size > 1:
        spread = spread[None]
    gaps = np.where(_missing_in(points.shared, sample, size), np.nan, 0.0)
    data = {"ydata": y} | ({} if points.rows is None else {"xdata": points.rows})
    if spread.ndim == 3 and spread.shape[1:] == (size, size):
        return _with_correlations(model, data, spread, gaps)
    rows = np.atleast_2d(spread)
    if rows.ndim != 2 or rows.shape[1] not in (1, size):
        raise ValueError(f"sigma has shape {spread.shape}, but ydata has shape {y.shape}")
    rows = np.broadcast_to(rows, (len(rows), size))
    return model, {"ydata": y, "sigma": rows + gaps if np.isnan(gaps).any() else rows} | data


@functools.lru_cache(maxsize=4)
def _whitening_for(covariance: bytes, kept: bytes) -> Floats:
    is_kept = np.frombuffer(kept, bool)
    return whitening(np.frombuffer(covariance).reshape(len(kept), -1)[np.ix_(is_kept, is_kept)])


def _with_correlations(
    model: FitModel, data: dict[str, np.ndarray], covariances: np.ndarray, gaps: Floats
) -> tuple[FitModel, dict[str, np.ndarray]]:
    """Whitening depends on which points a row has, so it is done in Python.

    The params gain y and the covariance. The values are y plus the whitened residuals.
    """
    size, own = model.size, 0 if model.params is None else len(model.params)

    def whitened(function: Callable[..., Any], is_values: bool) -> Callable[..., Any]:
        def call(p: Floats, params: Floats) -> Floats:
            x, y, covariance = params[:own], params[own : own + size], params[own + size :]
            found = np.array(function(p, x) if own else function(p), float)
            kept = ~np.isnan(y + gaps)
            matrix = _whitening_for(covariance.tobytes(), kept.tobytes())
            offset = y[kept] if is_values else 0.0
            found[kept] = offset + matrix @ (found[kept] - offset)
            return found

        return call

    sample = [model.params if own else (), np.zeros(size), np.eye(size).ravel()]
    mixed = dataclasses.replace(
        model,
        function=whitened(model.function, True),
        jacobian=model.jacobian and whitened(model.jacobian, False),
        params=np.concatenate(sample),  # type: ignore[arg-type]
        has_params_by_point=False,
        trace=False,
        sparsity=None,
    )
    first = {"ydata": data["ydata"], "sigma's diagonal": 1.0 + gaps[None]}
    return mixed, first | data | {"ydata, again": data["ydata"], "sigma": covariances}
