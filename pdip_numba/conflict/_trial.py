"""Find out whether some members can hold together, by making their largest violation least.

    minimise t   subject to   the members' bounds,   sign * (row - limit) <= width * t,   t >= 0

with a line for each finite side of each of the members' rows. This problem is always feasible. If
its least t is above 0, the sides and bounds that have multipliers are a conflict by themselves.
Since only the worst violation counts, and the widths are irregular so that there are no ties, they
are usually a single conflict and nothing else.
"""

import enum
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from pdip_numba._native import Floats, Longs
from pdip_numba.conflict._system import System
from pdip_numba.problem import Problem
from pdip_numba.result import Result
from pdip_numba.solver import Solver

_GOLDEN = (5**0.5 - 1) / 2
_MAX_ITER = 500  # a solve that wanders for longer is better given up for the next start
_ROUNDING = 1e-14
_ROUGHEST = 1e-4  # error in a solve that can still show a large violation to be the least
_TOL = 1e-10  # of each solve: it must tell a violation of the caller's `tol` from none


class Verdict(enum.Enum):
    HOLDS = enum.auto()
    FAILS = enum.auto()
    UNKNOWN = enum.auto()


class Trial(NamedTuple):
    members: Longs
    verdict: Verdict
    multipliers: Floats  # one for each member, positive on an upper limit; 0 if all were met


class LeastViolation:
    """The problem above, in the variables that the members' rows depend on, and then t."""

    def __init__(self, system: System, members: Longs) -> None:
        self._system, self._members = system, members
        rows = members[members >= system.n]
        self._columns = system.variables_in(rows)
        has_upper, has_lower = np.isfinite(system.upper[rows]), np.isfinite(system.lower[rows])
        row = np.concatenate([rows[has_upper], rows[has_lower]])
        sign = np.repeat([1.0, -1.0], [has_upper.sum(), has_lower.sum()])
        order = np.argsort(system.is_linear[row], kind="stable")  # as the solver orders its rows
        self._row, self._sign = row, sign = row[order], sign[order]
        self._limit = np.where(sign > 0, system.upper[row], -system.lower[row])
        self._limit -= sign * system.offset[row]
        is_linear = system.is_linear[row]
        self._curved, self._flat = slice(0, (~is_linear).sum()), slice((~is_linear).sum(), None)
        # A violation is in the row's own units, but small coefficients must not hide one.
        self._width = np.where(is_linear, np.minimum(system.sizes[row], 1.0), 1.0)
        self._width *= 1.0 + (2 * row + (sign > 0)) * _GOLDEN % 1.0
        self._matrix = self._with_t(system.gradients[row[self._flat]], self._flat)
        is_bounded = np.isin(self._columns, members)
        self._lower = np.append(np.where(is_bounded, system.lower[self._columns], -np.inf), 0.0)
        self._upper = np.append(np.where(is_bounded, system.upper[self._columns], np.inf), np.inf)

    def solve(self, start: Floats, tol: float, time_limit: float | None) -> Trial:
        v = np.clip(np.append(start[self._columns], 0.0), self._lower, self._upper)
        worst = self._worst_violation(v)
        v[-1] = 1.0 + 1.1 * worst if np.isfinite(worst) else 1.0
        options = {"tol": min(_TOL, 0.01 * tol), "max_iter": _MAX_ITER, "time_limit": time_limit}
        result = Solver(self._problem(v), **options).solve()
        multipliers = np.zeros(len(self._system.lower))
        if self._worst_violation(result.x) <= tol:
            return Trial(self._members, Verdict.HOLDS, multipliers[self._members])
        multipliers[self._columns] = result.z[:-1]
        np.add.at(multipliers, self._row, self._sign * result.y)
        return Trial(self._members, self._verdict(result, tol), multipliers[self._members])

    def _verdict(self, result: Result, tol: float) -> Verdict:
        error = max(result.optimality, result.violation)
        if not error <= _ROUGHEST:
            return Verdict.UNKNOWN
        # The barrier keeps t above its least value. The Lagrangian is below it, by duality.
        x, y, z = result.x[:-1], np.maximum(result.y, 0.0), result.z[:-1]
        bound = np.where(z > 0, self._upper[:-1], self._lower[:-1])
        excess, rounding = self._excess(result.x)
        least = y @ (excess - rounding) + z @ np.where(np.isfinite(bound), x - bound, 0.0)
        if least > max(tol, 100.0 * error):
            return Verdict.FAILS
        return Verdict.HOLDS if result.success else Verdict.UNKNOWN

    def _excess(self, v: Floats) -> tuple[Floats, Floats]:
        """How far each side is beyond its limit, and how much of that may be rounding."""
        v = np.append(v[:-1], 0.0)
        curved = self._values(v) if self._curved.stop else np.zeros(0)
        terms = np.concatenate([abs(curved), abs(self._matrix) @ abs(v)]) + abs(self._limit)
        return np.concatenate([curved, self._matrix @ v]) - self._limit, _ROUNDING * terms

    def _worst_violation(self, v: Floats) -> float:
        """NaN where a row has no value."""
        with np.errstate(all="ignore"):
            return float(np.max(self._excess(v)[0] / self._width, initial=0.0))

    def _problem(self, start: Floats) -> Problem:
        system, size = self._system, len(start)
        gradient = np.eye(1, size, size - 1)[0]
        parts: dict[str, Any] = {
            "hessian": lambda v, y, obj_factor: (),
            "hessian_structure": ([], []),
        }
        if self._curved.stop:
            parts = {
                "constraints": self._values,
                "constraint_bounds": (None, self._limit[self._curved]),
                # The system's own differences would stay inside bounds that are left out here.
                "jacobian": self._jacobian if system.has_jacobian else None,
                "hessian": self._hessian if system.has_hessian else None,
            }
        return Problem(
            lambda v: v[-1],
            start,
            gradient=lambda v: gradient,
            bounds=(self._lower, self._upper),
            linear=(self._matrix, None, self._limit[self._flat]),
            trace=False,
            **parts,
        )

    def _whole(self, v: Floats) -> Floats:
        x = self._system.point.copy()
        x[self._columns] = v[:-1]
        return x

    def _curved_rows(self) -> Longs:
        return self._row[self._curved] - self._system.n

    def _values(self, v: Floats) -> Floats:
        values = self._system.values(self._whole(v))[self._curved_rows()]
        return self._sign[self._curved] * values - self._width[self._curved] * v[-1]

    def _jacobian(self, v: Floats) -> Any:
        jacobian = self._system.jacobian(self._whole(v))
        return self._with_t(jacobian[self._curved_rows()], self._curved)

    def _hessian(self, v: Floats, y: Floats, obj_factor: float) -> Any:
        signed, rows = self._sign[self._curved] * y, self._system.function_rows
        weights = np.bincount(self._curved_rows(), signed, rows).astype(float)
        matrix = self._system.hessian(self._whole(v), weights)[self._columns][:, self._columns]
        matrix.resize((len(v), len(v)))
        return matrix

    def _with_t(self, gradients: Any, sides: slice) -> Any:
        matrix = gradients[:, self._columns]
        matrix.data *= np.repeat(self._sign[sides], np.diff(matrix.indptr))
        return hstack([matrix, csr_array(-self._width[sides, None])], format="csr")
