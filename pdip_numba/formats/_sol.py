"""Write AMPL's .sol format, and translate multipliers to and from AMPL's and Ipopt's signs.

AMPL's dual of a row, and Ipopt's of a bound, is the rate at which the optimal objective changes
with that limit. That is minus our multiplier when minimising, and our multiplier when maximising.

Pyomo's APPSI interface finds everything by its line number in Ipopt's file. So the message has two
lines, every value is there, and both suffixes follow, the upper bounds' first, even when empty.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.formats._nl._header import Header
from pdip_numba.formats._nl._reader import CrossedLimitsError, NLFile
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
# Clients look for these words of Ipopt's in the message, and not at the code.
_IPOPT_VERDICTS = {
    Status.OPTIMAL: "Optimal Solution Found.",
    Status.ACCEPTABLE: "Solved To Acceptable Level.",
    Status.INFEASIBLE: "Problem may be infeasible.",
    Status.UNBOUNDED: "The problem might be unbounded.",
    Status.ITERATION_LIMIT: "Maximum Number of Iterations Exceeded.",
    Status.TIME_LIMIT: "Maximum CPU Time Exceeded.",
}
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


def write_sol(
    path: Path, model: NLFile, result: Result, headline: str, remarks: Sequence[str]
) -> None:
    """Write the result's point, row duals, bound duals and code."""
    sign = 1.0 if model.problem.maximize else -1.0
    lower, upper = model.problem.bounds
    # A fixed variable's multiplier is not finite where the functions have no derivative.
    z = np.nan_to_num(result.z, posinf=0.0, neginf=0.0)
    lines = [
        *_message(headline, result.status, remarks),
        *_options_and_sizes(model.header),
        *map(_number, (sign * result.y).tolist()),
        *map(_number, result.x.tolist()),
        f"objno {model.objno - 1} {RESULT_CODES[result.status]}",
        *_bound_suffix("ipopt_zU_out", sign * np.maximum(z, 0.0), np.isfinite(upper)),
        *_bound_suffix("ipopt_zL_out", sign * np.minimum(z, 0.0), np.isfinite(lower)),
    ]
    _write_lines(path, lines)


def write_crossed_limits(
    path: Path, error: CrossedLimitsError, headline: str, remarks: Sequence[str]
) -> None:
    """For a model that was not solved: the file's own start, and no multipliers."""
    no_entries = np.zeros(0), np.zeros(0, bool)
    lines = [
        *_message(headline, Status.INFEASIBLE, remarks),
        *_options_and_sizes(error.header),
        *["0.0"] * error.header.rows,
        *map(_number, error.x0.tolist()),
        f"objno 0 {CROSSED_LIMITS_CODE}",
        *_bound_suffix("ipopt_zU_out", *no_entries),
        *_bound_suffix("ipopt_zL_out", *no_entries),
    ]
    _write_lines(path, lines)


def _write_lines(path: Path, lines: list[str]) -> None:
    # Clients decode with their locale, and only ASCII is safe in all of them.
    write_whole(path, "\n".join([*lines, ""]).encode("ascii", "backslashreplace"))


def _message(headline: str, status: Status, remarks: Sequence[str]) -> list[str]:
    """Only the headline may hold the model's names, which could be mistaken for a verdict."""
    verdict = _IPOPT_VERDICTS.get(status, "Not solved.")
    return [one_line(headline), one_line(" ".join([verdict, *remarks])), ""]


def _options_and_sizes(header: Header) -> list[str]:
    """The .nl file's options, and how many duals and values there are and follow."""
    options = header.options if len(header.options) >= len(_USUAL_OPTIONS) else _USUAL_OPTIONS
    # A second option of 3 announces a tolerance, which follows the sizes and counts as two.
    tolerance = [_number(header.bound_tolerance or 0.0)] if options[1] == 3 else []
    m, n = header.rows, header.variables
    numbers = [len(options) + 2 * len(tolerance), *options, m, m, n, n]
    return ["Options", *map(str, numbers), *tolerance]


def _bound_suffix(name: str, duals: Floats, is_bounded: np.ndarray) -> list[str]:
    """Every finite bound gets an entry, even a zero: Pyomo scripts look each one up."""
    bounded = np.flatnonzero(is_bounded)
    entries = [f"{j} {_number(dual)}" for j, dual in zip(bounded.tolist(), duals[bounded].tolist())]
    return [f"suffix {_REAL_VARIABLE_SUFFIX} {len(entries)} {len(name) + 1} 0 0", name, *entries]


def _number(value: float) -> str:
    """All the digits, no negative zero, and AMPL's spelling of what is not finite."""
    return repr(value + 0.0).replace("inf", "Infinity").replace("nan", "NaN")
