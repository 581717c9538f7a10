"""A result with the model's own names: as tables, or as JSON."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdip_numba._native import Floats
from pdip_numba._version import __version__
from pdip_numba.formats._text import one_line
from pdip_numba.problem import Problem
from pdip_numba.result import Result

if TYPE_CHECKING:
    from pdip_numba.conflict import Conflict

_LISTED = 20
_WIDEST_NAME = 40  # a longer name is printed whole, but does not widen the other lines
_COUNTS = ("nit", "nfev", "ncev", "ngev", "njev", "nhev")


def print_tables(problem: Problem, result: Result, everything: bool) -> None:
    variables = (result.x, *problem.bounds, result.z)
    rows = (result.constraint_values, *problem.constraint_bounds, result.y)
    _print_table("variable", problem.variable_names, variables, everything)
    _print_table("row", problem.row_names, rows, everything)


def _print_table(
    kind: str, names: Sequence[str] | None, columns: Sequence[Floats], everything: bool
) -> None:
    count = len(columns[0])
    shown = count if everything else min(count, _LISTED)
    if shown == 0:
        return
    labels = [one_line(names[i]) if names else str(i) for i in range(shown)]
    width = min(max(map(len, [kind, *labels])), _WIDEST_NAME)
    print(f"\n{kind:{width}} {'value':>17} {'lower':>13} {'upper':>13} {'multiplier':>13}")
    for label, value, lower, upper, multiplier in zip(labels, *columns):
        print(f"{label:{width}} {value:17.10g} {lower:13.6g} {upper:13.6g} {multiplier:13.6g}")
    if shown < count:
        print(f"... and {count - shown:,} more, which --all or --json gives")


def as_json(
    path: Path, problem: Problem, result: Result, seconds: float, more: dict[str, Any]
) -> str:
    """Strict JSON under the names of `Result`, with null for a number that is not finite."""
    record: dict[str, Any] = {
        "file": str(path),
        "version": __version__,
        "status": result.status.name,
        "success": result.success,
        "message": result.message,
        "maximize": problem.maximize,
        **{name: _finite(getattr(result, name)) for name in ("fun", "violation", "optimality")},
        **{name: getattr(result, name) for name in _COUNTS},
        "seconds": seconds,
        "variable_names": problem.variable_names,
        "row_names": problem.row_names,
    }
    for name in ("x", "z", "y", "constraint_values"):
        record[name] = [_finite(value) for value in getattr(result, name).tolist()]
    return json.dumps(record | more, allow_nan=False)


def conflict_record(problem: Problem, conflict: "Conflict") -> dict[str, Any]:
    def names(all_names: Sequence[str] | None, indices: list[int]) -> list[str] | None:
        return None if all_names is None else [all_names[index] for index in indices]

    return {
        **{name: getattr(conflict, name) for name in ("rows", "variables", "exact", "irreducible")},
        "row_names": names(problem.row_names, conflict.rows),
        "variable_names": names(problem.variable_names, conflict.variables),
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
