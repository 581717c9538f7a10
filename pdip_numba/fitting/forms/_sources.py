"""Where a model's values and Jacobian come from, and the record that `_general` works on."""

from typing import Any

import numpy as np

from pdip_numba._native import (
    Callback,
    Floats,
    Outcome,
    compiled_callback,
    python_callback,
    take_exception,
)
from pdip_numba.callbacks._interface import Function, Request
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._python import PythonFunction
from pdip_numba.callbacks._results import as_floats, is_sparse
from pdip_numba.callbacks._source import Scratch, Source
from pdip_numba.derivatives._plan._parts import Traced
from pdip_numba.derivatives.approximate._differences import difference_step, first_differences
from pdip_numba.fitting.forms._general import General, Jacobian, Secant, evaluate
from pdip_numba.fitting.forms._losses import new_weighing
from pdip_numba.fitting.forms._model import FitModel
from pdip_numba.ipm.trust_region._sums import Level, Sums, evaluate_at


class GeneralForm:
    """Without a trace, the model's functions are called."""

    is_formula = False

    def __init__(
        self,
        model: FitModel,
        origin: str,
        traced: Traced | None = None,
        first_pattern: Pattern | None = None,  # of a given Jacobian, if it is sparse
    ) -> None:
        self.model, self.origin, self.is_traced = model, origin, traced is not None
        self.traced, self.first_pattern = traced, first_pattern
        self.jumps = traced.structure.jumps if traced else ()

    def linear_parameters(self, n: int) -> list[int] | None:
        return None

    def attach(self, sums: Sums) -> "GeneralEvaluator":
        return GeneralEvaluator(self, sums)


class GeneralEvaluator:
    def __init__(self, form: GeneralForm, sums: Sums) -> None:
        model, scratch, n, size = form.model, Scratch(), len(sums.x), len(sums.y)
        self._sums, self._errors = sums, (0.0, 0.0)  # of forward and of central differences
        self.caller: Caller | None = None
        request = Request(x=sums.x, params=sums.params, lower=sums.lower, upper=sums.upper)
        if form.traced is None:
            sources = self._called(form, request, scratch)
        else:
            self._data = form.traced.data.copy()
            sources = form.traced._replace(data=self._data).sources(scratch, len(sums.params))
        request.values, request.y, request.units = np.zeros(1 + size), np.zeros(size), np.zeros(n)
        request.scratch, request.calls = np.zeros(scratch.size), np.zeros(len(Function), np.int64)
        self.scratch_size = scratch.size
        request.is_forward = not model.is_central
        if self._errors[0]:
            request.noise = np.zeros(1 + size)
        self._general = General(
            request=request,
            values=sources["constraints"].callback,
            loss=model.loss.callback(),
            weighing=new_weighing(size),
            scale=np.zeros(size),
            ones=np.ones(size),
            starts_forward=self._errors[0] > 0.0 and not model.is_central,
            forward_error=self._errors[0],
            central_error=self._errors[1],
            least_unit=1.0 if model.relative_step is None else 1e-3,
        )
        self._hessian = sources.get("hessian")
        self._use(sources["jacobian"])
        self.needs_python = sources["constraints"].needs_python or callable(model.loss.rho)
        sums.evaluator = compiled_callback(evaluate, self._general)

    def _called(self, form: GeneralForm, request: Request, scratch: Scratch) -> dict[str, Source]:
        model, full = form.model, (form.model.size, len(request.x))
        self.caller = Caller(model, request, self._sums)
        values = Source(python_callback(self.caller.run), needs_python=True)
        if model.jacobian is not None:
            pattern = Pattern.full(*full) if form.first_pattern is None else form.first_pattern
            given = PythonFunction("jacobian", model.jacobian, model.params is not None, pattern)
            return {"constraints": values, "jacobian": given.source()}
        noise = float(np.finfo(np.float32 if model.is_single_precision else float).eps)
        if model.relative_step is not None:
            noise = model.relative_step ** (3 if model.is_central else 2)
        # A long interval of the caller's choice says little about the values' own error.
        error = min(noise, float(np.finfo(np.float32 if model.is_single_precision else float).eps))
        self._errors = error**0.5, error / difference_step(error)
        pattern = Pattern.full(*full) if model.sparsity is None else model.sparsity
        jacobian = first_differences(values, Function.CONSTRAINTS, pattern, noise, scratch)
        return {"constraints": values, "jacobian": jacobian}

    def _use(self, source: Source) -> None:
        assert source.pattern is not None
        general, hessian, n = self._general, self._hessian, source.pattern.columns
        self._source = source
        general.derivatives, general.hessian = source.callback, Callback()
        self.pattern = _normal_pattern(source.pattern)
        if hessian is not None and hessian.pattern:
            self.pattern = self.pattern.with_entries(hessian.pattern.row, hessian.pattern.column)
            general.hessian, general.hessian_values = (
                hessian.callback,
                np.zeros(len(hessian.pattern)),
            )
            general.hessian_position = self.pattern.keys.searchsorted(hessian.pattern.keys).astype(
                "i4"
            )
        general.jacobian, general.secant = _jacobian_on(source.pattern, self.pattern), Secant()
        if hessian is None and len(self.pattern) == n * (n + 1) // 2:
            vectors = dict(zip(("x", "gradient", "change", "product"), np.zeros((4, n))))
            general.secant = Secant(estimate=np.zeros(len(self.pattern)), **vectors)

    def use_data(self, traced: Traced) -> None:
        self._data[:] = traced.data

    def grow(self) -> bool:
        if (larger := self._source.grow()) is not None:
            self._use(larger)
        return larger is not None

    def jacobian(self, x: Floats) -> Any:
        if evaluate_at(self._sums, x, Level.SLOPES) == Outcome.RAISED:
            raise take_exception()
        pattern, values = self._source.pattern, self._general.jacobian.values
        assert pattern is not None
        if len(pattern) == pattern.rows * pattern.columns:
            return values.reshape(pattern.rows, pattern.columns).copy()
        return pattern.matrix(values)


class Caller:
    """The callback for the values of a model that is not traced."""

    def __init__(self, model: FitModel, request: Request, sums: Sums) -> None:
        self.function, self._model, self._request, self._sums = model.function, model, request, sums

    def run(self, address: int) -> int:
        model, request, size = self._model, self._request, self._model.size
        x = request.x.copy()
        try:
            values = (
                self.function(x)
                if model.params is None
                else self.function(x, request.params.copy())
            )
        except Exception:
            if not self._sums.is_probing:
                raise
            values = np.full(size, np.nan)
        if type(values) is not np.ndarray or values.dtype != float or values.shape != (size,):
            values = as_floats(values, f"what {model.name} returns").ravel()
            if len(values) != size:
                raise ValueError(f"{model.name} returned {len(values)} values, but {size} at first")
        request.out[:] = values
        return Outcome.OK


def pattern_of(matrix: Any) -> Pattern | None:
    """None for a dense one."""
    if not is_sparse(matrix):
        return None
    entries = matrix.tocoo()
    return Pattern.of_entries(matrix.shape[0], matrix.shape[1], entries.row, entries.col)


def _normal_pattern(jacobian: Pattern) -> Pattern:
    n = jacobian.columns
    if n <= 8 or np.diff(jacobian.start).max() == n:
        return Pattern.lower_triangle(n)
    ones = jacobian.matrix(np.ones(len(jacobian)))
    product, own = (ones.T @ ones).tocoo(), np.arange(n)
    is_lower = product.row > product.col
    rows, columns = (np.append(side[is_lower], own) for side in (product.row, product.col))
    return Pattern.of_entries(n, n, rows, columns)


def _jacobian_on(pattern: Pattern, normal: Pattern) -> Jacobian:
    n = pattern.columns
    jacobian = Jacobian(
        values=np.zeros(len(pattern)),
        start=pattern.start,
        column=pattern.column,
        row_of_normal=np.zeros(n),
    )
    if len(pattern) < pattern.rows * n:
        order = np.argsort(pattern.column, kind="stable").astype(np.int32)
        jacobian.by_column_start = pattern.column[order].searchsorted(np.arange(n + 1)).astype("i4")
        jacobian.by_column_entry, jacobian.by_column_row = order, pattern.row[order]
        jacobian.normal_start, jacobian.normal_column = normal.start, normal.column
    return jacobian
