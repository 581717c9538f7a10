"""`multistart`: a batch from many starts, boiled down to its distinct local optima."""

import math
import numbers
import warnings
from typing import Any

import numpy as np

from pdip_numba._native import Floats, Longs
from pdip_numba.batch._result import BatchResult
from pdip_numba.batch._solve import solve_batch
from pdip_numba.callbacks._results import as_floats
from pdip_numba.model._forms import NamedLimits, Values
from pdip_numba.model._pairs import AnyBounds
from pdip_numba.options import Options
from pdip_numba.problem import Problem, flat_view, prepared, replace_inputs
from pdip_numba.reporting._messages import Labels

_BETWEEN = 0.381966  # an irrational share, so that evenly spaced optima do not hide their ridges
_SHOWN = 10


class Optima(BatchResult):
    """Distinct local optima, best first.

    `hits` counts the starts that led to each. `runs` is the batch of all the starts.
    """

    def __init__(self, runs: BatchResult, best_runs: Longs, hits: Longs) -> None:
        best = runs[best_runs]
        super().__init__(best._columns, best._errors, best._labels, best._wanted)
        self.runs = runs
        self.hits = hits

    def __repr__(self) -> str:
        return f"<Optima: {len(self):,} distinct, from {len(self.runs):,} starts>"

    def __str__(self) -> str:
        lines = [
            f"{len(self):,} distinct local optima from {len(self.runs):,} starts, "
            f"of which {self.hits.sum():,} converged"
        ]
        lines += [f"  {f:<17.10g} from {k:,}" for f, k in zip(self.fun[:_SHOWN], self.hits)]
        return "\n".join(lines + ["  ..."] * (len(self) > _SHOWN))


def multistart(
    problem: Problem,
    starts: int | Values = 100,
    seed: int | np.random.Generator | None = 0,
    *,
    spread: float = 200.0,
    distance: float | None = None,
    params: Values | None = None,
    bounds: AnyBounds | NamedLimits | None = None,
    constraint_bounds: NamedLimits | None = None,
    **keywords: Any,
) -> Optima:
    """Solve from many starts, and return the distinct local optima, best first.

    Parameters
    ----------
    starts
        An array with one start in each row, a dict of such arrays, or a count. A count takes the
        problem's own start, and draws the others uniformly from within the bounds.
    seed
        For ``numpy.random.default_rng``. A checkpoint needs a fixed one.
    spread
        The width sampled where a bound is missing: next to the other bound, or else around x0.
    distance
        Solutions this close in every variable are one optimum. By default they are if they are
        within sqrt(tol), or within a relative ``tol ** 0.2`` with no ridge of the Lagrangian
        between them. So a flat optimum counts once, but a long valley of optima gives several.
    params, bounds, constraint_bounds
        As in `Solver.solve`: one value for all the starts.

    The other keywords go to `solve_batch`. The result is a `BatchResult` that also has `hits` and
    `runs`; it is empty, with a warning, if no start converged.
    """
    model = prepared(problem)
    if "x0" in keywords:
        raise TypeError("multistart takes its starts as starts=, not x0=")
    if not (isinstance(spread, numbers.Real) and 0 < spread < math.inf):
        raise ValueError(f"spread must be a positive number, not {spread!r}")
    if distance is not None and not (isinstance(distance, numbers.Real) and distance >= 0):
        raise ValueError(f"distance must be a number, at least 0, or None, not {distance!r}")
    inputs, layout = model.inputs.copy(), model.layout
    replace_inputs(problem, inputs, None, params, bounds, constraint_bounds)
    box = inputs[layout.lower], inputs[layout.upper]
    params = None if params is None else inputs[layout.params]
    if constraint_bounds is not None:
        constraint_bounds = inputs[layout.row_lower], inputs[layout.row_upper]

    points: Any = starts  # with names or a shape, the batch checks them
    if problem._all_forms().x.is_flat or isinstance(starts, numbers.Number):
        points = _starting_points(inputs[layout.start], starts, seed, box, spread)
    runs = solve_batch(problem, params, points, box, constraint_bounds, **keywords)
    if not runs.success.any():
        warnings.warn(
            f"none of the {len(runs):,} starts converged. The first ended so: {runs.message[0]}",
            RuntimeWarning,
            stacklevel=2,
        )
    flat = BatchResult(runs._columns, {}, Labels(*runs._labels))
    tol = keywords.get("tol", Options.tol)
    return Optima(runs, *_Grouping(flat_view(problem), params, flat, box, tol, distance).groups())


def _starting_points(
    x0: Floats, starts: Any, seed: Any, box: tuple[Floats, Floats], spread: float
) -> Floats:
    n = len(x0)
    if isinstance(starts, numbers.Integral) and not isinstance(starts, bool) and int(starts) > 0:
        lower, upper = box
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        low = np.where(has_lower, lower, np.where(has_upper, upper - spread, x0 - spread / 2))
        high = np.where(has_upper, upper, low + spread)
        points = np.random.default_rng(seed).uniform(low, high, (int(starts), n))
        points[0] = x0
        return points
    points = as_floats(starts, "starts")
    if points.ndim == 0 or points.size == 0:
        raise ValueError(f"starts must be a count, at least 1, or an array of starts: {starts!r}")
    if points.ndim > 2 or not (points.shape[-1] == n or points.ndim == n == 1):
        raise ValueError(f"starts has shape {points.shape}, but must have shape (starts, {n})")
    return points


class _Grouping:
    """Sorts the converged runs by objective; each joins the first better run at its optimum.

    Runs that reach a regular optimum agree to about tol, but only to sqrt(tol) where a bound is
    weakly active, and less still where the curvature vanishes. So a radius that merges them all
    would also merge true neighbours, and beyond sqrt(tol) the functions are asked.
    """

    def __init__(
        self,
        problem: Problem,
        params: Any,
        runs: BatchResult,
        box: tuple[Floats, Floats],
        tol: float,
        distance: float | None,
    ) -> None:
        self._problem, self._params, self._runs = problem, params, runs
        self._ranges, self._tol, self._distance = box[1] - box[0], tol, distance
        self._sign = -1.0 if problem.maximize else 1.0

    def groups(self) -> tuple[Longs, Longs]:
        """The best run of each group, and the group's size."""
        x, converged = self._runs.x, np.flatnonzero(self._runs.success)
        ranked = converged[np.argsort(self._sign * self._runs.fun[converged], kind="stable")]
        # Neighbours are looked up along one variable, so that many optima are not all compared.
        axis = int(np.ptp(x[converged], axis=0).argmax()) if len(converged) else 0
        along = converged[np.argsort(x[converged, axis])]
        places, is_grouped = x[along, axis], np.zeros(len(x), bool)
        leaders, sizes = [], []
        for leader in ranked:
            if is_grouped[leader]:
                continue
            sure, possible = self._radii(x[leader])
            first = np.searchsorted(places, x[leader, axis] - possible[axis], "left")
            last = np.searchsorted(places, x[leader, axis] + possible[axis], "right")
            near = along[first:last][~is_grouped[along[first:last]]]
            gaps = abs(x[near] - x[leader])
            joins = (gaps <= sure).all(axis=1)
            for k in np.flatnonzero(~joins & (gaps <= possible).all(axis=1)):
                joins[k] = self._share_a_valley(leader, near[k])
            is_grouped[near[joins]] = True
            leaders.append(leader)
            sizes.append(np.count_nonzero(joins))
        return np.array(leaders, np.int64), np.array(sizes, np.int64)

    def _radii(self, x: Floats) -> tuple[Floats, Floats]:
        """For each variable, how near the same optimum surely is, and how far it may be."""
        if self._distance is not None:
            return np.full(len(x), self._distance), np.full(len(x), self._distance)
        sure = math.sqrt(self._tol) * np.minimum(self._ranges, 1.0) + self._tol * abs(x)
        scale = np.minimum(self._ranges, np.maximum(1.0, abs(x)))
        return sure, np.maximum(sure, self._tol**0.2 * scale)

    def _share_a_valley(self, leader: int, other: int) -> bool:
        """Whether the Lagrangian, which allows for curved rows, has no ridge between two runs."""
        runs, y = self._runs, self._runs.y[leader]
        x = runs.x[leader] + _BETWEEN * (runs.x[other] - runs.x[leader])
        try:
            with np.errstate(all="ignore"):
                f = self._problem.objective(x, self._params)
                c = self._problem.constraints(x, self._params)
        except Exception:  # the functions are not defined all the way
            return False
        pair = [leader, other]
        ends = self._sign * runs.fun[pair] + runs.constraint_values[pair] @ y
        rounding = 1e-13 * (abs(f) + abs(c) @ abs(y))
        return bool(self._sign * f + c @ y <= ends.max() + self._tol + rounding)
