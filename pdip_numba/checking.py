"""`check_derivatives`: find the mistakes in hand-written derivatives and declared structures."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.model import _validation as check
from pdip_numba.model._forms import Values
from pdip_numba.model._references import (
    Comparison,
    TracedDerivatives,
    compare_matrices,
    compare_with_differences,
)
from pdip_numba.problem import Problem, flat_view, labels_of, params_of, prepared
from pdip_numba.reporting._messages import Labels

__all__ = ["DerivativeCheck", "DerivativeReport", "Mismatch", "check_derivatives"]

_SHOWN = 5
_OBJ_FACTOR = 0.75  # not 1, so that a Hessian that ignores it is found out


class Mismatch(NamedTuple):
    """One entry. A gradient's `row` is 0, and a Hessian's entries are in its lower triangle."""

    row: int
    column: int
    given: float
    expected: float
    error: float  # the difference, relative to the larger of 1 and `expected`


@dataclass(frozen=True)
class DerivativeCheck:
    """What was found in one derivative. Both lists have the worst entry first."""

    reference: str  # "tracing" or "differences"
    wrong: tuple[Mismatch, ...]
    missing: tuple[Mismatch, ...]  # nonzero, but not in the declared structure
    complete: bool  # False if the search was cut short, or the reference was not finite

    @property
    def ok(self) -> bool:
        return self.complete and not self.wrong and not self.missing


@dataclass(frozen=True, repr=False)
class DerivativeReport:
    """The result of `check_derivatives`. Print it, or test `ok`."""

    checks: dict[str, DerivativeCheck]  # for each of "gradient", "jacobian", "hessian" checked
    x: Any
    y: Any  # with `obj_factor`, the weights of the Hessian that was checked
    obj_factor: float
    variable_names: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None
    _labels: Labels | None = None  # of a problem with names or shapes

    @property
    def ok(self) -> bool:
        return all(found.ok for found in self.checks.values())

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [line for name in self.checks for line in self._describe(name)]
        return "\n".join(lines) or "Nothing to check: no derivative or structure was given."

    def _describe(self, name: str) -> list[str]:
        found = self.checks[name]
        counts = [f"{len(found.wrong)} wrong"] * bool(found.wrong)
        counts += [f"{len(found.missing)} missing from {name}_structure"] * bool(found.missing)
        verdict = ", ".join(counts) or ("correct" if found.complete else "no mistake found")
        lines = [f"{name}: {verdict} (compared with {found.reference})"]
        for entries in found.wrong, found.missing:
            for entry in entries[:_SHOWN]:
                given = f"is {entry.given:.8g}" if entries is found.wrong else "is missing"
                lines.append(f"  {self._label(name, entry)} {given}; expected {entry.expected:.8g}")
            if len(entries) > _SHOWN:
                lines.append(f"  and {len(entries) - _SHOWN} more")
        if not found.complete:
            lines.append("  Not all was checked: many entries differ, or a value is not finite.")
        is_suspect = any(not self.checks[other].ok for other in self.checks if other != name)
        if name == "hessian" and found.reference == "differences" and counts and is_suspect:
            lines.append("  Correct the first derivatives first: these values may come from them.")
        return lines

    def _label(self, name: str, entry: Mismatch) -> str:
        places = [(entry.column, 0)]
        if name != "gradient":
            places.insert(0, (entry.row, 0 if name == "hessian" else 1))
        labels, shown = self._labels or Labels(0, 0, self.variable_names, self.row_names), []
        for index, which in places:
            shown.append(check.label("", index, labels.names(which)).lstrip())
        return f"{name}[{', '.join(shown)}]"


def check_derivatives(
    problem: Problem,
    x: Values | None = None,
    *,
    params: Values | None = None,
    tolerance: float = 1e-5,
) -> DerivativeReport:
    """Compare the derivatives and structures that `problem` was given with independent ones.

    The reference is exact where the functions can be traced, and otherwise comes from differences
    that stay inside the bounds. An entry is wrong if it is off by more than `tolerance` times the
    larger of 1 and its size. The default `x` is an irregular point near the start, since many
    mistakes vanish at zeros and ones. ``report.checks[name]`` has the `wrong` entries and those
    `missing` from a declared structure, worst first.

    Above 200 variables, differences test all columns at once and then bisect, so a correct matrix
    costs four calls and each mistake a few dozen. That can miss a mistake that is below the
    rounding error of its whole row. The search stops after 1,800 calls; `complete` is then false.
    """
    definition = prepared(problem).definition
    if not isinstance(tolerance, Real) or not 0.0 < tolerance < np.inf:
        raise ValueError(f"tolerance must be a positive number, not {tolerance!r}")
    point = definition.points_near_start(2)[1] if x is None else _inside_bounds(problem, x)
    supplied = {*definition.functions, *definition.structures}
    names = [name for name in ("gradient", "jacobian", "hessian") if name in supplied]
    if definition.nonlinear_rows == 0 and "jacobian" in names:
        names.remove("jacobian")
    y = np.random.default_rng(0).uniform(0.5, 1.5, problem.m)
    values = params_of(problem, params)
    params = None if params is None else values
    checks = {}
    if names:
        with np.errstate(all="ignore"):
            checker = _Checker(flat_view(problem), set(names), point, y, params, float(tolerance))
            checks = {name: checker.check(name) for name in names}
    forms, labels = problem._all_forms(), labels_of(problem)
    where = forms.x.split(point), forms.rows.split(y), _OBJ_FACTOR
    listed = problem.variable_names, problem.row_names
    return DerivativeReport(checks, *where, *listed, labels if labels.forms else None)


def _inside_bounds(problem: Problem, x: Values) -> Floats:
    point, (lower, upper) = problem._all_forms().x.join(x, "x"), flat_view(problem).bounds
    for j in np.flatnonzero((point < lower) | (point > upper))[:1]:
        name = problem._all_forms().x.label(j)
        raise ValueError(f"{name} = {point[j]} is outside its bounds [{lower[j]}, {upper[j]}]")
    return point


class _Checker:
    def __init__(
        self, problem: Problem, names: set[str], x: Floats, y: Floats, params: Any, tolerance: float
    ) -> None:
        self.problem, self.x, self.y, self.params, self.tolerance = problem, x, y, params, tolerance
        self.definition = prepared(problem).definition
        self.rows = self.definition.nonlinear_rows
        self.evaluator = prepared(problem).plan(recheck=True).evaluator
        self.traced = TracedDerivatives(self.definition, names)

    def check(self, name: str) -> DerivativeCheck:
        from scipy.sparse import tril

        claimed = self._claimed(name, self.x)
        if name in self.traced:
            claimed = tril(claimed, format="csr") if name == "hessian" else claimed
            reference, found = "tracing", compare_matrices(claimed, self._exact(name, self.x))
        else:
            reference, found = "differences", self._by_differences(name, claimed)
        scale = np.maximum(1.0, abs(found.reference))
        gap = np.nan_to_num(abs(found.claimed - found.reference), nan=np.inf, posinf=np.inf)
        is_known = np.isfinite(found.reference)
        is_wrong = is_known & (gap > self.tolerance * scale + found.uncertainty)
        is_missing = np.zeros(len(gap), bool)
        if structure := self.definition.structures.get(name):
            is_missing = is_known & (structure.pattern.positions(found.row, found.column) < 0)
            is_missing &= abs(found.reference) > found.uncertainty
        is_wrong &= ~is_missing & (name in self.definition.functions)
        given = np.where(is_missing, 0.0, found.claimed)
        error = np.where(is_missing, abs(found.reference), gap) / scale

        def worst_first(chosen: Any) -> tuple[Mismatch, ...]:
            order = np.flatnonzero(chosen)[np.argsort(-error[chosen], kind="stable")]
            columns = (found.row, found.column, given, found.reference, error)
            return tuple(map(Mismatch, *(column[order].tolist() for column in columns)))

        is_complete = found.is_complete and bool(is_known.all())
        return DerivativeCheck(
            reference, worst_first(is_wrong), worst_first(is_missing), is_complete
        )

    def _claimed(self, name: str, x: Floats) -> Any:
        from scipy.sparse import csr_array

        if name == "gradient":
            return csr_array(self.problem.gradient(x, self.params)[None])
        if name == "jacobian":
            return csr_array(self.problem.jacobian(x, self.params))[: self.rows]
        return csr_array(self.problem.hessian(x, self.y, _OBJ_FACTOR, self.params))

    def _exact(self, name: str, x: Floats) -> Any:
        params = params_of(self.problem, self.params)
        return self.traced.matrix(name, x, params, self.y[: self.rows], _OBJ_FACTOR)

    def _lagrangian_gradient(self, x: Floats) -> Floats:
        total = np.zeros(len(x))
        for name, weights in (
            ("gradient", np.array([_OBJ_FACTOR])),
            ("jacobian", self.y[: self.rows]),
        ):
            if len(weights):
                total += weights @ (self._exact if name in self.traced else self._claimed)(name, x)
        return total

    def _by_differences(self, name: str, claimed: Any) -> Comparison:
        problem, noise = self.problem, self.evaluator.value_noise
        function = {
            "gradient": lambda x: np.array([problem.objective(x, self.params)]),
            "jacobian": lambda x: problem.constraints(x, self.params)[: self.rows],
            "hessian": self._lagrangian_gradient,
        }[name]
        if name == "hessian":
            noise = max(noise, self.evaluator.derivative_noise)
        lower, upper = bounds = problem.bounds
        found = compare_with_differences(claimed, function, self.x, bounds, noise, self.tolerance)
        if name != "hessian":
            return found
        # Each entry off the diagonal was measured twice, and either time may have shown a mistake.
        row, column = np.maximum(found.row, found.column), np.minimum(found.row, found.column)
        order = np.argsort(found.uncertainty)
        order = order[(lower < upper)[found.row[order]]]
        kept = order[np.unique((row * problem.n + column)[order], return_index=True)[1]]
        values = found.claimed[kept], found.reference[kept], found.uncertainty[kept]
        return Comparison(row[kept], column[kept], *values, found.is_complete)
