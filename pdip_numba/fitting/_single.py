"""One fit, from the choice of its form to its checked result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats, is_sparse
from pdip_numba.fitting._covariance import find_covariance
from pdip_numba.fitting._fitter import Fitter, Goal
from pdip_numba.fitting._forms import called_form, choose_form
from pdip_numba.fitting._intervals import jacobian_by_trial
from pdip_numba.fitting._limits import Limits, box_limits
from pdip_numba.fitting._model import FitModel, Form
from pdip_numba.fitting._registers import PointwiseEvaluator, PointwiseForm
from pdip_numba.fitting._sources import GeneralForm
from pdip_numba.ipm._codes import Cause, Status, Summary
from pdip_numba.ipm._state import Workspace
from pdip_numba.result import Result

_ROUNDING = 1e-10  # of a trace's values, relative to the function's
_ILL_CONDITIONED = 1e11  # an inflation of a variance at which J'J has only five digits left
_EPSILON = float(np.finfo(float).eps)
_KEPT_FITTERS, _MOST_KEPT_POINTS = 4, 100_000
_idle_fitters: dict[Any, Fitter] = {}  # oldest first

Observer = Callable[[Fitter, Workspace], None]


class SingleFit:
    """Fits `model` to `y` within `limits`. Use it in a ``with``; `jacobian` ends with that."""

    def __init__(
        self,
        model: FitModel,
        limits: Limits,
        goal: Goal,
        y: Any = 0.0,
        sigma: Any = 1.0,
        observer: Observer | None = None,
        refines: bool = True,
    ) -> None:
        self._model, self._limits, self._goal = model, limits, goal
        self._y, self._sigma, self._observer = y, sigma, observer
        definition = limits.problem.definition
        start = definition.point if definition.start is None else definition.start
        self._run(choose_form(model, start, lambda: definition.points_near_start(3)))
        if self.form.is_traced and not self._trace_holds():
            why = "its trace gives other values, so it may read changing state"
            self._run(called_form(model, start, why))
        if self._has_useless_differences():
            self._run_with_other_intervals(start)
        if refines and self._may_be_refined():
            self._refine()

    def __enter__(self) -> "SingleFit":
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._key is not None and self._fitter.is_as_new:
            _idle_fitters[self._key] = self._fitter
            for key in list(_idle_fitters)[:-_KEPT_FITTERS]:
                _idle_fitters.pop(key, None)
        del self._fitter

    def _borrow_fitter(self, form: Form) -> Fitter:
        """Making one costs more than most fits, so one that has had the same formula is reused."""
        model, goal, problem = self._model, self._goal, self._limits.problem
        self._key = None
        is_plain = not problem.rows and goal.sizes is None and model.size <= _MOST_KEPT_POINTS
        if isinstance(form, PointwiseForm) and is_plain:
            formula = form.formula
            self._key = (
                formula.nodes,
                len(formula.columns),
                problem.variables,
                model.size,
                model.loss,
                goal,
            )
            if (fitter := _idle_fitters.pop(self._key, None)) is not None:
                assert isinstance(fitter.evaluator, PointwiseEvaluator)
                fitter.evaluator.use_columns(formula.columns)
                fitter.inputs[: len(problem.inputs)] = problem.inputs
                return fitter
        return Fitter(model, form, problem, goal)

    def _run(self, form: Form) -> None:
        limits, observer = self._limits, self._observer
        self.form, self._fitter = form, self._borrow_fitter(form)
        fitter, labels = self._fitter, limits.labels
        fitter.y[:], fitter.sigma[:] = self._y, self._sigma
        with np.errstate(all="ignore"):  # a trial point may overflow; the search then steps back
            fitter.run(observer and (lambda ws: observer(fitter, ws)))
        self.result = Result(fitter.output.copy(), labels, None)
        self.x, self.nfev, self.njev = self.result.x.copy(), self.result.nfev, self.result.ngev
        self.covariance = fitter.fit.covariance.matrix.reshape(-1, labels.n).copy()
        self._evaluate()

    def _evaluate(self) -> None:
        with np.errstate(all="ignore"):
            self._values = as_floats(self._model.function(self.x.copy()), self._model.name).ravel()
            self.residuals = (self._values - self._y) / self._sigma
            self.cost, self.slopes, self.weights = self._model.loss.weigh(self.residuals)

    def jacobian(self) -> Any:
        """Of the residuals, at `x`."""
        with np.errstate(all="ignore"):
            return self._fitter.evaluator.jacobian(self.x)

    def _trace_holds(self) -> bool:
        if not (np.isfinite(self.cost) and np.isfinite(self.result.fun)):
            return bool(np.isfinite(self.cost) == np.isfinite(self.result.fun))
        values = self._values / self._sigma
        error = abs(np.sqrt(abs(self.cost)) - np.sqrt(abs(self.result.fun)))
        if error <= _ROUNDING * np.sqrt(self.cost + values @ values):
            return True
        effects = abs(self.jacobian()) @ abs(
            self.x
        )  # the values may be what is left of large terms
        return bool(error <= _ROUNDING * np.sqrt(effects @ effects))

    def _has_useless_differences(self) -> bool:
        model, status = self._model, self.result.status
        has_failed = status == Status.STALLED or self._has_used_all_iterations()
        is_usual = model.sparsity is None and model.relative_step is None
        return has_failed and is_usual and self._fitter.evaluator.derivative_noise > 0.0

    def _has_used_all_iterations(self) -> bool:
        return self.result.status == Status.ITERATION_LIMIT and not self._goal.most_evaluations

    def _run_with_other_intervals(self, start: Floats) -> None:
        definition = self._limits.problem.definition
        sizes = np.where(start == 0.0, 1.0, abs(start))
        with np.errstate(all="ignore"):
            jacobian = jacobian_by_trial(
                self._model.function, definition.point, sizes, definition.bounds
            )
        if jacobian is not None:
            spent, self._model = self.nfev, dataclasses.replace(self._model, jacobian=jacobian)
            self._run(GeneralForm(self._model, self.form.origin))
            self.nfev += spent

    def _may_be_refined(self) -> bool:
        """Whether J'J may have lost what J still tells, and the variables are free to be mixed."""
        limits, fit, status = self._limits, self._fitter.fit, self.result.status
        if not (self.result.success or status == Status.STALLED or self._has_used_all_iterations()):
            return False
        if self._fitter.output[Summary.CAUSE] == Cause.NOISE:
            return False
        if limits.labels.m or not len(fit.covariance.matrix) or self._model.size < limits.labels.n:
            return False
        if status > Status.ACCEPTABLE:
            self.jacobian()
            find_covariance(fit.covariance, self._fitter.sums, fit.ws)
        return not fit.covariance.inflation < _ILL_CONDITIONED

    def _refine(self) -> None:
        """Fit again in variables that make the Jacobian orthogonal, as far as it has full rank."""
        lower, upper = self._limits.problem.definition.bounds
        x, model, evaluator = self.x, self._model, self._fitter.evaluator
        jacobian = _dense(self.jacobian())
        norms = np.sqrt((jacobian * jacobian).sum(axis=0))
        if not (np.isfinite(norms) & (norms > 0) & (lower < x) & (x < upper)).all():
            return
        _, singular, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
        if singular[-1] <= 10.0 * max(_EPSILON * len(x), evaluator.derivative_noise) * singular[0]:
            return
        basis, sigma = directions.T / singular / norms[:, None], np.reshape(self._sigma, (-1, 1))

        def values(u: Floats) -> Any:
            moved = x + basis @ u
            is_inside = ((lower <= moved) & (moved <= upper)).all()
            return model.function(moved) if is_inside else np.full(model.size, np.nan)

        def slopes(u: Floats) -> Floats:
            return _dense(evaluator.jacobian(x + basis @ u)) @ basis * sigma

        mixed = dataclasses.replace(model, function=values, jacobian=slopes, trace=False)
        goal = self._goal._replace(sizes=None)
        limits = box_limits(np.zeros(len(x)), None)
        again = SingleFit(mixed, limits, goal, self._y, self._sigma, refines=False)
        self.nfev, self.njev = self.nfev + again.nfev, self.njev + again.njev
        if again.result.success:
            self.x, self.result, self.covariance = (
                x + basis @ again.x,
                again.result,
                again.covariance,
            )
            if np.isfinite(again.covariance).all():
                product = basis @ again.covariance @ basis.T
                self.covariance = 0.5 * (product + product.T)
            self._evaluate()


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if is_sparse(matrix) else matrix
