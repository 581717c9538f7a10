"""A `Model` put together from sources, and evaluation of one from Python."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pdip_numba._native import Callback, Floats, Outcome, take_exception
from pdip_numba.callbacks._interface import Function, Model, Request, evaluate
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._source import CALLBACK_NAMES, Kinks, Source

_ANY_FUNCTION: Any = int(Function.OBJECTIVE)  # a probe's calls are not counted


@dataclass(frozen=True)
class LinearRows:
    pattern: Pattern
    values: Floats


@dataclass(frozen=True)
class Evaluator:
    """The five sources of a problem, with what the solver must know about them."""

    sources: dict[str, Source]
    linear: LinearRows
    parameters: int
    scratch_size: int
    maximize: bool
    exact_hessian: bool
    true_hessian: Callback
    updated_hessian: Callback
    is_opaque: bool
    is_inexact: bool  # something is approximated, or comes from Python and may be noisy
    has_kinks: bool  # a derivative may jump, and hide a way down
    kinks: Kinks
    has_given_derivatives: bool
    value_noise: float
    derivative_noise: float
    approximations: tuple[str, ...]  # a line for each derivative that is approximated, with why

    def pattern(self, name: str) -> Pattern:
        pattern = self.sources[name].pattern
        assert pattern is not None
        return pattern

    @cached_property
    def needs_python(self) -> bool:
        return any(source.needs_python for source in self.sources.values())

    @cached_property
    def unknowns(self) -> int:
        """Of the Newton system, before any row is condensed."""
        rows = self.pattern("jacobian").rows + self.linear.pattern.rows
        return self.pattern("hessian").rows + rows

    @cached_property
    def model(self) -> Model:
        jacobian, hessian = self.pattern("jacobian"), self.pattern("hessian")
        all_rows = (
            jacobian.stacked_on(self.linear.pattern) if self.linear.pattern.rows else jacobian
        )
        border = hessian.rows - jacobian.columns
        return Model(
            variables=jacobian.columns,
            rows=all_rows.rows,
            nonlinear_rows=jacobian.rows,
            parameters=self.parameters,
            maximize=self.maximize,
            **{name: self.sources[name].callback for name in CALLBACK_NAMES},
            jacobian_start=all_rows.start,
            jacobian_column=all_rows.column,
            linear_values=self.linear.values,
            hessian_start=hessian.start,
            hessian_column=hessian.column,
            border=border,
            border_negative=border // 2,
            exact_hessian=self.exact_hessian,
            true_hessian=self.true_hessian,
            updated_hessian=self.updated_hessian,
            is_opaque=self.is_opaque,
            kinks=self.kinks.count,
            kink_arguments=self.kinks.arguments,
            has_given_derivatives=self.has_given_derivatives,
            value_noise=self.value_noise,
            derivative_noise=self.derivative_noise,
            scratch_size=self.scratch_size,
        )


class PatternGrewError(Exception):
    """A callback returned entries outside its pattern; its source can now `grow`."""


class Probe:
    """Evaluates sources from Python, at one point and outside any solve."""

    def __init__(self, scratch_size: int, x: Floats, params: Floats, bounds: Any) -> None:
        self.request = Request(
            x=x,
            params=params,
            lower=bounds[0],
            upper=bounds[1],
            scratch=np.zeros(scratch_size),
            calls=np.zeros(len(Function), np.int64),
        )

    def __call__(self, callback: Callback, size: int) -> Floats:
        out = np.zeros(size)
        outcome = evaluate.compiled(callback, _ANY_FUNCTION, self.request, out)
        if not outcome:
            return out
        if outcome == Outcome.RAISED:
            raise take_exception()
        if outcome == Outcome.PATTERN_GREW:
            raise PatternGrewError
        return out
