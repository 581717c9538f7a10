"""The solve that every subcommand shares."""

from typing import Any

from pdip_numba.cli._console import UsageError
from pdip_numba.cli._settings import Settings
from pdip_numba.formats._nl._reader import NLFile
from pdip_numba.formats._sol import warm_start_from
from pdip_numba.result import Result
from pdip_numba.solver import Solver


def solve_model(model: NLFile, settings: Settings, **observers: Any) -> Result:
    """`observers` are the options `verbose`, `history` and `callback`."""
    try:
        solver = Solver(model.problem, **settings.options, **observers)
    except ValueError as error:  # an option that does not suit this model
        raise UsageError(str(error)) from None
    warm_start: Any = warm_start_from(model) if settings.warm_start else None
    return solver.solve(warm_start=warm_start)
