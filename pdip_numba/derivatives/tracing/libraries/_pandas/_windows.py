"""Statistics over pandas' rolling, expanding and exponentially weighted windows."""

from functools import partialmethod
from typing import Any

import numpy as np

from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._record import Kinks, kinks_count_as, refuse
from pdip_numba.derivatives.tracing._values import Array, cells_of, is_traced, node, real_object
from pdip_numba.derivatives.tracing.libraries._numpy._convolution import convolve, fed_back
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless
from pdip_numba.derivatives.tracing.libraries._numpy._reductions import (
    accumulate,
    reduce,
    without_nan,
)
from pdip_numba.derivatives.tracing.libraries._pandas._labelled import labelled_like, values_of
from pdip_numba.derivatives.tracing.libraries._pandas._reductions import statistic
from pdip_numba.derivatives.tracing.libraries._rules import Rule


class _Windows:
    """One for each row, which gives NaN unless it holds `least` numbers."""

    def __init__(self, owner: Any, least: int) -> None:
        self._template, self._least = real_object(owner), least
        self._values = Array(cells_of(values_of(owner)).reshape(len(owner), -1).copy())
        self._is_number = self._numbers_in(self._values)

    @staticmethod
    def _numbers_in(values: Any) -> Any:
        """1 for a number and 0 for NaN."""
        if not is_traced(values):
            return Array(1.0 - np.isnan(values.cells))
        return node(Op.FREEZE, node(Op.EQUAL, values, values))

    def _combine(self, op: Op, terms: Any) -> Any:
        return accumulate(op, terms, 0)

    def _result(self, values: Any) -> Any:
        count = self._combine(Op.ADD, self._is_number)
        values = values + nan_unless(count >= self._least)
        return labelled_like(self._template, values.reshape(self._template.shape))

    def __getattr__(self, name: str) -> Any:
        refuse(f"it takes the {name} of a window, which cannot be traced")


class _Expanding(_Windows):
    def _statistic(self, name: str) -> Any:
        return self._result(statistic(name, self._values, self._combine, lambda k: k))

    sum, mean = partialmethod(_statistic, "sum"), partialmethod(_statistic, "mean")
    min, max = partialmethod(_statistic, "min"), partialmethod(_statistic, "max")


class _Rolling(_Expanding):
    def __init__(
        self, owner: Any, window: int, min_periods: Any = None, center: bool = False
    ) -> None:
        if not isinstance(window, int | np.integer) or window < 1:
            refuse("it rolls a window that is no number of rows, which cannot be traced")
        super().__init__(owner, window if min_periods is None else min_periods)
        self._size, self._ahead = window, (window - 1) // 2 if center else 0

    def _members(self, terms: Any, beyond: float) -> Any:
        """Those of each window, along a last axis."""
        ends = [(self._size - 1 - self._ahead, self._ahead), (0, 0)]
        padded = np.pad(cells_of(terms), ends, constant_values=beyond)
        return Array(np.lib.stride_tricks.sliding_window_view(padded, self._size, 0))

    def _combine(self, op: Op, terms: Any) -> Any:
        if op == Op.ADD:
            return convolve(terms, np.ones((self._size, 1)), (self._ahead, 0), np.shape(terms))
        return reduce(op, self._members(terms, np.inf if op == Op.MINIMUM else -np.inf), -1)

    def _dispersion(self, name: str, ddof: float = 1) -> Any:
        def combine(op: Op, terms: Any) -> Any:
            return reduce(op, terms, -1, keepdims=True)

        members = self._members(self._values, np.nan)
        return self._result(statistic(name, members, combine, lambda k: k, ddof=ddof)[..., 0])

    var, std = partialmethod(_dispersion, "var"), partialmethod(_dispersion, "std")


class _Exponential(_Windows):
    def __init__(
        self,
        owner: Any,
        com: Any = None,
        span: Any = None,
        halflife: Any = None,
        alpha: Any = None,
        min_periods: int = 0,
        adjust: bool = True,
    ) -> None:
        super().__init__(owner, max(min_periods, 1))
        if halflife is not None:
            alpha = -np.expm1(-np.log(2) / halflife)
        elif alpha is None:
            alpha = 2 / (span + 1) if com is None else 1 / (1 + com)
        self._alpha, self._adjusts = alpha + nan_unless((alpha > 0) & (alpha <= 1)), adjust

    @kinks_count_as(Kinks.NONE)
    def mean(self) -> Any:
        alpha, is_number, values = self._alpha, self._is_number, without_nan(self._values)
        if self._adjusts:
            weights = cells_of(alpha - 1).reshape(1)
            total, count = (Array(fed_back(weights, cells_of(k))) for k in (values, is_number))
            return self._result(total / count)
        # Each number is blended with the mean so far, whose weight has decayed since the last one.
        rows = np.arange(1.0, len(values) + 1)[:, None]
        last = np.maximum.accumulate(rows * is_number)
        last = np.pad(last[:-1], [(1, 0), (0, 0)])
        old = np.sign(last) * (1 - alpha) ** (rows - last)
        share = is_number * (alpha / (old + alpha))
        return self._result(
            Array(fed_back(cells_of(share - 1)[..., None], cells_of(share * values)))
        )


METHODS: dict[str, Rule] = {
    "rolling": _Rolling,
    "expanding": lambda owner, min_periods=1: _Expanding(owner, min_periods),
    "ewm": _Exponential,
}
