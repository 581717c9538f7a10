"""Where a model's values and Jacobian come from, and the record that `_general` works on."""

from collections.abc import Callable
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
from pdip_numba.derivatives.approximate._differences import difference_step, first_differences
from pdip_numba.fitting._general import General, Jacobian, Secant, evaluate
from pdip_numba.fitting._losses import new_weighing
from pdip_numba.fitting._model import FitModel
from pdip_numba.fitting._sums import Level, Sums, evaluate_at


class GeneralForm:
    """`traced` gives the sources of a trace. Without one, the model's functions are called."""

    def __init__(
        self,
        model: FitModel,
        origin: str,
        traced: Callable[[Scratch], dict[str, Source]] | None = None,
        first_pattern: Pattern | None = None,  # of a given Jacobian, if it is sparse
    ) -> None:
        self.model, self.origin, self.is_traced = model, origin, traced is not None
        self.traced, self.first_pattern = traced, first_pattern

    def attach(self, sums: Sums) -> "GeneralEvaluator":
        return GeneralEvaluator(self, sums)


class GeneralEvaluator:
    def __init__(self, form: GeneralForm, sums: Sums) -> None:
        model, scratch, n, size = form.model, Scratch(), len(sums.x), len(sums.y)
        self._sums, self.derivative_noise = sums, 0.0
        request = Request(x=sums.x, params=sums.params, lower=sums.lower, upper=sums.upper)
        sources = form.traced(scratch) if form.traced else self._called(form, request, scratch)
        request.values, request.y, request.units = np.zeros(1 + size), np.zeros(size), np.zeros(n)
        request.scratch, request.calls = np.zeros(scratch.size), np.zeros(len(Function), np.int64)
        request.is_forward = not model.is_central
        is_usual = model.relative_step is None and self.derivative_noise > 0.0
        sums.is_rough = is_usual and not model.is_central
        weighing = new_weighing(size)
        if model.loss.is_linear:
            weighing.slope, weighing.weight = weighing.residuals, np.ones(size)
        self._general = General(
            request=request,
            values=sources["constraints"].callback,
            loss=model.loss.callback(),
            weighing=weighing,
            scale=np.zeros(size),
            is_differenced=self.derivative_noise > 0.0,
            least_unit=1.0 if model.relative_step is None else 1e-3,
        )
        self._hessian = sources.get("hessian")
        self._use(sources["jacobian"])
        self.needs_python = not form.is_traced or callable(model.loss.rho)
        sums.evaluator = compiled_callback(evaluate, self._general)

    def _called(self, form: GeneralForm, request: Request, scratch: Scratch) -> dict[str, Source]:
        model, full = form.model, (form.model.size, len(request.x))
        values = Source(python_callback(_caller(model, request)), needs_python=True)
        if model.jacobian is not None:
            pattern = Pattern.full(*full) if form.first_pattern is None else form.first_pattern
            given = PythonFunction("jacobian", model.jacobian, model.params is not None, pattern)
            return {"constraints": values, "jacobian": given.source()}
        noise = float(np.finfo(np.float32 if model.is_single_precision else float).eps)
        if model.relative_step is not None:
            noise = model.relative_step ** (3 if model.is_central else 2)
        self.derivative_noise = noise / (difference_step(noise) if model.is_central else noise**0.5)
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


def _caller(model: FitModel, request: Request) -> Callable[[int], int]:
    function, size, has_params = model.function, model.size, model.params is not None

    def run(address: int) -> int:
        x = request.x.copy()
        values = function(x, request.params.copy()) if has_params else function(x)
        if type(values) is not np.ndarray or values.dtype != float or values.shape != (size,):
            values = as_floats(values, f"what {model.name} returns").ravel()
            if len(values) != size:
                raise ValueError(f"{model.name} returned {len(values)} values, but {size} at first")
        request.out[:] = values
        return Outcome.OK

    return run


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
