"""A problem's bounds and rows, without its objective.

They are numbered together, as members: first each variable's bounds, then each row's limits.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from pdip_numba._native import Floats, Longs
from pdip_numba.model._prepared import PreparedProblem

_PROBE_SIZES = (1.0, -1.0, 1e3, -1e3, 1e9, -1e9)


class System:
    """`point` is where the solve ended; it is inside the bounds."""

    def __init__(
        self, problem: PreparedProblem, lower: Floats, upper: Floats, params: Floats, point: Floats
    ) -> None:
        self._problem, self._params = problem, params
        self.lower, self.upper, self.point = lower, upper, point
        self.n = n = problem.variables
        self.function_rows = problem.definition.nonlinear_rows
        origins = problem.plan().origins
        self.has_jacobian = origins["jacobian"].kind != "differences"
        self.has_hessian = origins["hessian"].kind in ("given", "exact")
        is_taped = origins["jacobian"].kind == "exact"  # so no code of the caller's runs
        self._has_whole_pattern = is_taped or "jacobian" in problem.definition.structures

        # A linear member's value is ``gradients @ x + offset``; the others' are at `point`.
        linear = problem.definition.linear
        jacobian = self.jacobian(point) if self.function_rows else csr_array((0, n))
        blocks = [eye_array(n), jacobian, linear.pattern.matrix(linear.values)]
        self.gradients = csr_array(vstack([csr_array(block) for block in blocks]))
        self.gradients.data[~np.isfinite(self.gradients.data)] = 1.0
        self.offset, self.is_linear = np.zeros(len(lower)), np.ones(len(lower), bool)
        functions = slice(n, n + self.function_rows)
        self.is_linear[functions] = False
        if is_taped and self.function_rows:
            self.offset[functions], self.is_linear[functions] = self._find_linear_rows(jacobian)
        sizes = abs(self.gradients).max(axis=1).toarray().ravel()
        self.sizes = np.where(sizes > 0, sizes, 1.0)

    def _find_linear_rows(self, jacobian: Any) -> tuple[Floats, Any]:
        """The constant term of each of a tape's rows, and whether the row is linear.

        A derivative that depends on x is NaN where x is. That misses branches and steps, whose
        pieces are linear, so the row must also follow one plane at points near and far.
        """
        offset = self.values(np.zeros(self.n))
        is_linear = np.isfinite(self.jacobian(np.full(self.n, np.nan)) @ np.ones(self.n))
        for k, size in enumerate(_PROBE_SIZES):
            x = size * np.sin(1.0 + k // 2 + 2.4 * np.arange(self.n) ** 2)
            with np.errstate(all="ignore"):
                miss = abs(self.values(x) - jacobian @ x - offset)
                is_linear &= miss <= 1e-12 * (abs(jacobian) @ abs(x) + abs(offset))
                is_linear &= np.isfinite(miss)
        return np.where(is_linear, offset, 0.0), is_linear

    def members(self) -> Longs:
        """All that limit anything."""
        return np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))

    def variables_in(self, rows: Longs) -> Longs:
        """The variables that these members may depend on."""
        if self._has_whole_pattern or self.is_linear[rows].all():
            return np.unique(self.gradients[rows].indices).astype(np.int64)
        return np.arange(self.n)

    def unit_gradients(self, members: Longs) -> Any:
        return diags_array(1.0 / self.sizes[members]) @ self.gradients[members]

    def values(self, x: Floats) -> Floats:
        """Of the rows that are functions, and not a matrix."""
        values = self._evaluate("constraints", x)
        return np.full(self.function_rows, np.nan) if values is None else values

    def jacobian(self, x: Floats) -> Any:
        matrix = self._evaluate("jacobian", x)
        if matrix is None:
            return np.nan * self.gradients[self.n : self.n + self.function_rows]
        return matrix

    def hessian(self, x: Floats, y: Floats) -> Any:
        """The lower triangle of that of ``y @ values(x)``.

        The objective and the rows that are left out have no weight, but may have no value at x.
        What that spoils is taken as 0, which can slow a solve but not mislead it.
        """
        if (matrix := self._evaluate("hessian", x, y, 0.0)) is None:
            return csr_array((self.n, self.n))
        matrix.data[~np.isfinite(matrix.data)] = 0.0
        matrix.eliminate_zeros()
        return matrix

    def _evaluate(self, name: str, x: Floats, *weights: Any) -> Any:
        """None if it raises outside the bounds, where no function is expected to work."""
        try:
            with np.errstate(all="ignore"):
                return self._problem.evaluate(name, x, self._params, *weights)
        except Exception:
            if ((x < self.lower[: self.n]) | (x > self.upper[: self.n])).any():
                return None
            raise
