"""`find_conflict`: from the verdict of a solve to a conflict with names."""

import time
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.conflict._conflict import Conflict
from pdip_numba.conflict._search import Search
from pdip_numba.conflict._system import System
from pdip_numba.conflict._trial import Trial, Verdict
from pdip_numba.model._definition import strictly_inside
from pdip_numba.model._forms import NamedLimits, Values
from pdip_numba.options import Options
from pdip_numba.problem import Problem, labels_of, prepared, replace_inputs
from pdip_numba.reporting._messages import Labels
from pdip_numba.result import Result, Status
from pdip_numba.solver import Solver


def find_conflict(
    problem: Problem,
    *,
    x0: Values | None = None,
    params: Values | None = None,
    bounds: NamedLimits | None = None,
    constraint_bounds: NamedLimits | None = None,
    **options: Any,
) -> Conflict:
    """Find rows and bounds that cannot hold together, and of which none can be left out.

    The keywords are those of `solve`, with which this begins; `time_limit` is for the whole search.
    A problem may have several conflicts: mend this one, and ask again. To learn whether a bound is
    needed, the constraints are called outside it.

    Raises `RuntimeError` if it finds neither a feasible point nor a conflict.
    """
    started = time.perf_counter()
    given: dict[str, Any] = {
        "x0": x0,
        "params": params,
        "bounds": bounds,
        "constraint_bounds": constraint_bounds,
    }
    solver = Solver(problem, **options)
    return conflict_behind(solver.solve(**given), problem, solver.options, started, **given)


def conflict_behind(
    result: Result,
    problem: Problem,
    options: Options,
    started: float,
    x0: Any = None,
    params: Any = None,
    bounds: Any = None,
    constraint_bounds: Any = None,
) -> Conflict:
    """For a solve that was made with these arguments. The time limit counts from `started`."""
    labels, inputs = labels_of(problem), prepared(problem).inputs.copy()
    replace_inputs(problem, inputs, x0, params, bounds, constraint_bounds)
    layout, result = prepared(problem).layout, result._flat()
    # A point that has run away proves nothing: its rounding errors can hide any violation.
    is_feasible = result.violation <= options.tol and (result.success or abs(result.x).max() < 1e8)
    if is_feasible or result.status == Status.OPTIMAL or problem.m == 0:
        return Conflict()
    lower = np.append(inputs[layout.lower], inputs[layout.row_lower])
    upper = np.append(inputs[layout.upper], inputs[layout.row_upper])
    box = lower[: problem.n], upper[: problem.n]
    start = strictly_inside(inputs[layout.start], *box)
    has_verdict = result.status == Status.INFEASIBLE
    point = result.x.copy() if has_verdict else start
    system = System(prepared(problem), lower, upper, inputs[layout.params], point)
    deadline = None if options.time_limit is None else started + options.time_limit
    starts = [point] * has_verdict + [strictly_inside(_far_from(point), *box), start]
    search = Search(system, starts, options.tol, deadline)

    members = system.members()
    multipliers = np.append(result.z, result.y)[members] if has_verdict else np.zeros(len(members))
    trial = search.first_failure(Trial(members, Verdict.UNKNOWN, multipliers))
    if trial.verdict == Verdict.HOLDS or (trial.verdict == Verdict.UNKNOWN and result.success):
        return Conflict(solves=1 + search.solves)
    if trial.verdict == Verdict.UNKNOWN:
        raise RuntimeError(
            "found neither a feasible point nor a conflict, because the least violation could not "
            f"be reached. The problem itself ended {result.status.name}: {result.message}"
        )
    trial, is_irreducible = search.reduce(trial)
    return _describe(labels, system, trial, is_irreducible, 1 + search.solves)


def _far_from(x: Floats) -> Floats:
    """An irregular start, to get away from a violation that is least only by symmetry."""
    return x + np.maximum(1.0, abs(x)) * np.sin(1.0 + 2.4 * np.arange(len(x)) ** 2)


def _describe(
    labels: Labels, system: System, trial: Trial, is_irreducible: bool, solves: int
) -> Conflict:
    n, members = labels.n, trial.members
    is_exact = bool(system.is_linear[members].all())
    names, lines = {}, {}
    for member, multiplier in zip(members.tolist(), trial.multipliers):
        name = names[member] = labels.variable(member) if member < n else labels.row(member - n)
        low, high = system.lower[member], system.upper[member]
        if is_exact and is_irreducible and -np.inf < low < high < np.inf:  # one side is to blame
            low, high = (-np.inf, high) if multiplier > 0 else (low, np.inf)
        lines[member] = f"{name if name.isprintable() else ascii(name)[1:-1]} {_range(low, high)}"
    rows, variables = members[members >= n].tolist(), members[members < n].tolist()
    return Conflict(
        rows=[member - n for member in rows],
        variables=variables,
        exact=is_exact,
        irreducible=is_irreducible,
        solves=solves,
        names=tuple(names[member] for member in rows + variables),
        _lines=tuple(lines[member] for member in rows + variables),
    )


def _range(low: float, high: float) -> str:
    if low == high:
        return f"= {low:.12g}"
    sides = [f">= {low:.12g}"] * bool(low > -np.inf) + [f"<= {high:.12g}"] * bool(high < np.inf)
    return " and ".join(sides)
