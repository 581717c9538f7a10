"""The reading and solving that the subcommands share."""

import os
import time
from pathlib import Path
from typing import Any

from pdip_numba.cli._console import UsageError
from pdip_numba.cli._settings import Settings
from pdip_numba.compat._ipopt._log import Log
from pdip_numba.formats._nl._files import stub_of
from pdip_numba.formats._nl._reader import NLFile
from pdip_numba.formats._sol import warm_start_from
from pdip_numba.problem import Problem
from pdip_numba.result import Result
from pdip_numba.solver import Solver


def refuse_log_over_model(path: Path, settings: Settings) -> None:
    if os.path.exists(settings.output_file):
        for part in (path, Path(stub_of(path) + ".col"), Path(stub_of(path) + ".row")):
            if part.exists() and part.samefile(settings.output_file):
                raise UsageError(f"output_file would write over {part}, which is the model's")


def limits_of(problem: Problem, settings: Settings) -> dict[str, Any]:
    """The keywords `bounds` and `constraint_bounds` of a solve with these settings."""
    return {
        "bounds": settings.opened(*problem.bounds),
        "constraint_bounds": settings.opened(*problem.constraint_bounds),
    }


def solve_model(model: NLFile, settings: Settings, **observers: Any) -> Result:
    """`observers` are the options `verbose`, `history` and `callback`."""
    try:
        solver = Solver(model.problem, **settings.options, **observers)
    except ValueError as error:  # an option that does not suit this model
        raise UsageError(str(error)) from None
    warm_start: Any = warm_start_from(model) if settings.warm_start_init_point else None
    return solver.solve(warm_start=warm_start, **limits_of(model.problem, settings))


def solve_with_log(model: NLFile, settings: Settings, log: Log, **observers: Any) -> Result:
    log.begin(model.problem.n, model.problem.m)
    started = time.perf_counter()
    result = solve_model(
        model, settings, callback=log.add_row if log.has_table else None, **observers
    )
    log.end(result, time.perf_counter() - started)
    return result
