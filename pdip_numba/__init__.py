"""A primal-dual interior-point solver for smooth nonlinear programs, in Python and Numba.

The names in `__all__`, and those of `compat` and `examples`, are the public interface. They are
imported on first use, so that ``pdip --help`` does not wait for Numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pdip_numba._moved import keep_old_modules_importable
from pdip_numba._version import __version__

if TYPE_CHECKING:
    from pdip_numba.batch import BatchResult, multistart, solve_batch
    from pdip_numba.checking import check_derivatives
    from pdip_numba.compiled import CompiledResult, CompiledSolver
    from pdip_numba.conflict import Conflict, find_conflict
    from pdip_numba.derivatives.tracing.external._decorator import external
    from pdip_numba.fitting._curve_fit import curve_fit
    from pdip_numba.fitting._curve_fit_batch import curve_fit_batch
    from pdip_numba.fitting._fit import fit
    from pdip_numba.fitting._least_squares import least_squares
    from pdip_numba.fitting.reports._result import FitResult
    from pdip_numba.formats._nl._reader import NLFormatError, read_nl
    from pdip_numba.minimization._minimize import minimize
    from pdip_numba.options import Options
    from pdip_numba.problem import Problem
    from pdip_numba.result import Iterate, Result, Status
    from pdip_numba.sensitivity import DegenerateSolutionWarning, Sensitivity
    from pdip_numba.solver import Solver, solve

keep_old_modules_importable()

_HOMES = {
    "batch": ("BatchResult", "multistart", "solve_batch"),
    "checking": ("check_derivatives",),
    "derivatives.tracing.external._decorator": ("external",),
    "fitting._curve_fit": ("curve_fit",),
    "fitting._curve_fit_batch": ("curve_fit_batch",),
    "fitting._fit": ("fit",),
    "fitting._fit_result": ("FitResult",),
    "fitting._least_squares": ("least_squares",),
    "minimization._minimize": ("minimize",),
    "compiled": ("CompiledResult", "CompiledSolver"),
    "conflict": ("Conflict", "find_conflict"),
    "formats._nl._reader": ("NLFormatError", "read_nl"),
    "options": ("Options",),
    "problem": ("Problem",),
    "result": ("Iterate", "Result", "Status"),
    "sensitivity": ("DegenerateSolutionWarning", "Sensitivity"),
    "solver": ("Solver", "solve"),
}
_SUBPACKAGES = ("compat", "examples")

__all__ = [
    "BatchResult",
    "CompiledResult",
    "CompiledSolver",
    "Conflict",
    "DegenerateSolutionWarning",
    "FitResult",
    "Iterate",
    "NLFormatError",
    "Options",
    "Problem",
    "Result",
    "Sensitivity",
    "Solver",
    "Status",
    "__version__",
    "check_derivatives",
    "curve_fit",
    "curve_fit_batch",
    "external",
    "find_conflict",
    "fit",
    "least_squares",
    "minimize",
    "multistart",
    "read_nl",
    "solve",
    "solve_batch",
]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES]
