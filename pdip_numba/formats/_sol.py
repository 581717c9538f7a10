"""Write AMPL's .sol format, and translate multipliers to and from AMPL's and Ipopt's signs.

AMPL's dual of a row, and Ipopt's of a bound, is the rate at which the optimal objective changes
with that limit. That is minus our multiplier when minimising, and our multiplier when maximising.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.formats._nl._header import Header
from pdip_numba.formats._nl._reader import NLFile
from pdip_numba.formats._text import one_line, write_whole
from pdip_numba.result import Result, Status

# The hundreds are AMPL's classes: solved, infeasible, unbounded, limit and failure.
RESULT_CODES = {
    Status.OPTIMAL: 0,
    Status.ACCEPTABLE: 1,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.ITERATION_LIMIT: 400,
    Status.TIME_LIMIT: 401,
    Status.STOPPED: 402,
    Status.STALLED: 500,
    Status.EVALUATION_ERROR: 501,
    Status.NOT_RUN: 502,
}
CROSSED_LIMITS_CODE = 201
_REAL_VARIABLE_SUFFIX = 4
_USUAL_OPTIONS = (1, 1, 0)


class WarmStart(NamedTuple):
    x: Floats
    y: Floats
    z: Floats


def warm_start_from(model: NLFile) -> WarmStart:
    """The file's start, duals, and ipopt_zL_in and ipopt_zU_in suffixes, with our signs."""
    problem = model.problem
    sign = 1.0 if problem.maximize else -1.0
    z = np.zeros(problem.n)
    # The suffix's name says which bound it is for, so either sign convention can be accepted.
    for name, side in (("ipopt_zL_in", -1.0), ("ipopt_zU_in", 1.0)):
        for index, value in model.suffixes.get(("variable", name), {}).items():
            z[index] += side * abs(value) if math.isfinite(value) else 0.0
    y = np.zeros(problem.m) if model.duals is None else sign * model.duals
    return WarmStart(problem.x0, y, z)


def write_sol(path: Path, model: NLFile, result: Result, message: Sequence[str]) -> None:
    """Write the result's point, row duals, bound duals and code, under the lines of `message`."""
    sign = 1.0 if model.problem.maximize else -1.0
    lower, upper = model.problem.bounds
    # A fixed variable's multiplier is not finite where the functions have no derivative.
    z = np.nan_to_num(result.z, posinf=0.0, neginf=0.0)
    lines = [
        *_preamble(model.header, message, has_values=True),
        *map(_number, (sign * result.y).tolist()),
        *map(_number, result.x.tolist()),
        f"objno 0 {RESULT_CODES[result.status]}",
        *_bound_suffix("ipopt_zL_out", sign * np.minimum(z, 0.0), lower),
        *_bound_suffix("ipopt_zU_out", sign * np.maximum(z, 0.0), upper),
    ]
    _write_lines(path, lines)


def write_verdict(path: Path, header: Header, code: int, message: Sequence[str]) -> None:
    """Write a .sol file that has a result code but no point."""
    _write_lines(path, [*_preamble(header, message, has_values=False), f"objno 0 {code}"])


def _write_lines(path: Path, lines: list[str]) -> None:
    # Clients decode with their locale, and only ASCII is safe in all of them.
    write_whole(path, "\n".join([*lines, ""]).encode("ascii", "backslashreplace"))


def _preamble(header: Header, message: Sequence[str], has_values: bool) -> list[str]:
    """The message, the .nl file's options, and how many duals and values there are and follow."""
    options = header.options if len(header.options) >= len(_USUAL_OPTIONS) else _USUAL_OPTIONS
    # A second option of 3 announces a tolerance, which follows the sizes and counts as two.
    tolerance = [_number(header.bound_tolerance or 0.0)] if options[1] == 3 else []
    m, n = header.rows, header.variables
    numbers = [len(options) + 2 * len(tolerance), *options, m, m * has_values, n, n * has_values]
    return [*map(one_line, message), "", "Options", *map(str, numbers), *tolerance]


def _bound_suffix(name: str, duals: Floats, bounds: Floats) -> list[str]:
    """Every finite bound gets an entry, even a zero: Pyomo scripts look each one up."""
    bounded = np.flatnonzero(np.isfinite(bounds))
    if len(bounded) == 0:
        return []
    entries = [f"{j} {_number(dual)}" for j, dual in zip(bounded.tolist(), duals[bounded].tolist())]
    return [f"suffix {_REAL_VARIABLE_SUFFIX} {len(entries)} {len(name) + 1} 0 0", name, *entries]


def _number(value: float) -> str:
    """All the digits, no negative zero, and AMPL's spelling of what is not finite."""
    return repr(value + 0.0).replace("inf", "Infinity").replace("nan", "NaN")
