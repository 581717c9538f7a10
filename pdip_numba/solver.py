"""`solve`, for one solve, and `Solver`, for many solves of one problem."""

import functools
import threading
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pdip_numba._native import Floats
from pdip_numba.derivatives._plan._agreement import is_sampled, warn_of_mismatch
from pdip_numba.ipm._codes import Stage, Summary
from pdip_numba.ipm._loop import begin
from pdip_numba.ipm._report import write_point
from pdip_numba.ipm._state import Settings
from pdip_numba.model import _validation as check
from pdip_numba.model._pairs import AnyBounds
from pdip_numba.options import Options
from pdip_numba.problem import Problem, prepared
from pdip_numba.reporting._messages import Labels, with_notes
from pdip_numba.result import Result
from pdip_numba.solving._engine import Engine, make_settings
from pdip_numba.solving._observer import Observer

if TYPE_CHECKING:
    from pdip_numba.sensitivity import Sensitivity

__all__ = ["Solver", "solve"]

_Limits = tuple[ArrayLike | None, ArrayLike | None]
_BUSY = "this Solver is already solving; use a separate one for each thread or nested solve"
_PLAIN = frozenset((bool, int, float, str, type(None)))
_SUMMARY_SIZE = Summary.SIZE.value


def solve(
    problem: Problem,
    *,
    x0: ArrayLike | None = None,
    params: ArrayLike | None = None,
    bounds: AnyBounds | None = None,
    constraint_bounds: _Limits | None = None,
    warm_start: Result | None = None,
    **options: Any,
) -> Result:
    """Solve a problem once. See `Solver.solve` for the named keywords, `Options` for the rest."""
    return Solver(problem, **options).solve(x0, params, bounds, constraint_bounds, warm_start)


class Solver:
    """Analyses a problem and allocates for it once, so that each `solve` only computes.

    A solver does one solve at a time; give each thread its own. See `Options` for the keywords.
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        self._prepared = prepared(problem)
        self._problem, self._keywords = problem, options
        self._options, self._settings = _read_options(options)
        n, m = self._prepared.variables, self._prepared.rows
        self._labels = Labels(n, m, problem.variable_names, problem.row_names)
        self._output_size = _SUMMARY_SIZE + 2 * (n + m)
        self._is_observed = self._settings.observed
        self._begin = begin.compiled
        self._busy = threading.Lock()
        self._build_engine()

    def _build_engine(self) -> None:
        problem = self._prepared
        plan = problem.plan(recheck=True)
        self._engine = Engine(
            plan,
            self._settings,
            self._options.linear_solver,
            problem.equalities,
            threads=self._options.threads,
        )
        self._labels = with_notes(Labels(*self._labels), plan.evaluator.approximations)
        self._successes = 0
        self._has_multipliers = problem.start_multipliers is not None
        self._had_other_rows = False
        self._last_run: tuple[Floats, Floats] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Solver, **self._keywords), (self._problem,)

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def options(self) -> Options:
        return self._options

    def solve(
        self,
        x0: ArrayLike | None = None,
        params: ArrayLike | None = None,
        bounds: AnyBounds | None = None,
        constraint_bounds: _Limits | None = None,
        warm_start: Result | None = None,
    ) -> Result:
        """Solve, with these in place of the problem's own values for this call only.

        `constraint_bounds` covers either the nonlinear rows or all the rows. `warm_start` supplies
        an earlier result's multipliers (not to MIPS), and its x unless `x0` is given.
        """
        if not self._busy.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            result = self._run(x0, params, bounds, constraint_bounds, warm_start)
            may_have_changed = True
            while result.success and not self._is_confirmed(result):
                if not (may_have_changed and self._engine.plan.is_stale()):
                    warn_of_mismatch()
                    self._prepared = self._prepared.without_trace()
                may_have_changed = False  # one that changes at every call cannot be traced
                self._build_engine()
                result = self._run(x0, params, bounds, constraint_bounds, warm_start)
            return result
        finally:
            self._busy.release()

    def _run(
        self, x0: Any, params: Any, bounds: Any, constraint_bounds: Any, warm_start: Any
    ) -> Result:
        if not self._engine.is_usable:
            self._build_engine()
        engine, inputs = self._engine, self._prepared.inputs
        if warm_start is not None or self._has_multipliers:
            x0 = self._load_multipliers(warm_start, x0)
        if not (x0 is None and params is None and bounds is None and constraint_bounds is None):
            inputs = self._inputs_with(x0, params, bounds, constraint_bounds)
        if constraint_bounds is not None or self._had_other_rows:
            self._had_other_rows = True  # even if this is interrupted
            engine.fit_equalities(self._prepared.layout.equalities(inputs))
            self._had_other_rows = constraint_bounds is not None
        output = np.empty(self._output_size)
        self._last_run = (inputs, output)  # the workspace points into both
        event = self._begin(engine.ws, inputs, output, warm_start is not None)
        if self._is_observed:
            return self._observe(event, output)
        if event:
            engine.finish(event)
        return Result(output, self._labels, None)

    def _is_confirmed(self, result: Result) -> bool:
        """Compare the first success with the real functions, and then ever fewer."""
        if is_sampled(self._successes):
            assert self._last_run is not None
            params = self._last_run[0][self._prepared.layout.params]
            plan = self._engine.plan
            if not plan.holds_at(result.x, params, result.fun, result.constraint_values):
                return False
        self._successes += 1
        return True

    def sensitivity(self) -> "Sensitivity":
        """The derivatives of the last solution's x, objective and y with respect to `params`.

        They come from the Newton system at the solution, with no further solve. Where the solution
        is degenerate they may not exist, and a `DegenerateSolutionWarning` says why.
        """
        from pdip_numba.sensitivity import _sensitivity

        if not len(check.params(None, self._prepared)):
            raise ValueError("the problem has no params to differentiate with respect to")
        if not self._busy.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            return _sensitivity(self._engine, self._solution_at_hand(), self._labels)
        finally:
            self._busy.release()

    def covariance(self) -> Floats:
        """The inverse of the Hessian at the last solution, within the limits that are active.

        If the objective is a negative log-likelihood, this is the covariance of the estimates. A
        variable that is not identified gets an infinite variance, and a warning names it.
        """
        from pdip_numba.solving._curvature import inverse_reduced_hessian

        if not self._busy.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            if self._last_run is None or self._engine.ws.run.stage != Stage.DONE:
                raise RuntimeError("covariance needs a finished solve first")
            if not (last := Result(self._last_run[1], self._labels, None)).success:
                ending = last.status.name
                raise RuntimeError(f"covariance needs a solution, but the solve ended {ending}")
            units = self._engine.ws.scaling.units.copy()
            return inverse_reduced_hessian(
                self._engine.plan, self._last_run[0], last, units, self._labels
            )
        finally:
            self._busy.release()

    def _solution_at_hand(self) -> Result:
        """The last solution, as the workspace holds it."""
        ws = self._engine.ws
        if self._last_run is None or ws.run.stage != Stage.DONE:
            raise RuntimeError("sensitivity needs a finished solve first")
        if not (last := Result(self._last_run[1], self._labels, None)).success:
            raise RuntimeError(
                f"sensitivity needs a solution, but the solve ended {last.status.name}"
            )
        output = np.empty(self._output_size)
        write_point(ws, output)
        current = Result(output, self._labels, None)
        if not np.isclose(current.fun, last.fun, rtol=1e-4, atol=1e-6):
            raise RuntimeError("the solver moved on from the solution; solve again with warm_start")
        return current

    def _observe(self, event: int, output: Floats) -> Result:
        observer = Observer(self._options, self._labels)
        self._engine.finish(event, observer)
        result = Result(output, self._labels, observer.history)
        if self._options.verbose:
            print(result)
        return result

    def _load_multipliers(self, warm_start: Any, x0: Any) -> Any:
        """Set the starting multipliers, and return the start that goes with them."""
        n, m, y0 = self._labels.n, self._labels.m, self._prepared.start_multipliers
        multipliers = self._engine.ws.run.warm
        self._has_multipliers = True
        if warm_start is None:
            multipliers[n:] = 0.0 if y0 is None else y0
            self._has_multipliers = y0 is not None
            return x0
        if not all(hasattr(warm_start, name) for name in "xyz"):
            raise TypeError(f"warm_start must be a Result, not {type(warm_start).__name__}")
        x = check.finite_vector(warm_start.x, "warm_start.x", n)
        # A fixed variable's multiplier is NaN where the function has no derivative.
        z = np.nan_to_num(warm_start.z, posinf=0.0, neginf=0.0)
        multipliers[:n] = check.finite_vector(z, "warm_start.z", n)
        multipliers[n:] = check.finite_vector(warm_start.y, "warm_start.y", m)
        return x if x0 is None else x0

    def _inputs_with(self, x0: Any, params: Any, bounds: Any, constraint_bounds: Any) -> Floats:
        problem, (n, _, variable_names, row_names) = self._prepared, self._labels
        inputs, layout = problem.inputs.copy(), problem.layout
        if x0 is not None:
            inputs[layout.start] = check.finite_vector(x0, "x0", n)
        if params is not None:
            inputs[layout.params] = check.params(params, problem)
        if bounds is not None:
            inputs[layout.lower], inputs[layout.upper] = check.bounds(bounds, n, variable_names)
        if constraint_bounds is not None:
            lower, upper = check.row_limits(constraint_bounds, problem, row_names)
            inputs[layout.row_lower][: len(lower)] = lower
            inputs[layout.row_upper][: len(upper)] = upper
        return inputs


def _read_options(keywords: dict[str, Any]) -> tuple[Options, Settings]:
    """Checking options costs more than a small solve, so plain ones are remembered."""
    if _PLAIN.issuperset(map(type, keywords.values())):
        return _remembered_options(**keywords)
    return _remembered_options.__wrapped__(**keywords)


@functools.lru_cache(maxsize=32, typed=True)
def _remembered_options(**keywords: Any) -> tuple[Options, Settings]:
    options = Options._from_keywords(keywords)
    return options, make_settings(options, np.inf)  # large limits were opened as they were read
