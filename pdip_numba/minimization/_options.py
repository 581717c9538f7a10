"""Turn SciPy's `method`, `tol` and `options` into the solver's options."""

import dataclasses
import numbers
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeWarning

from pdip_numba.options import Options
from pdip_numba.solving._engine import read_options

_SCIPY_METHODS = frozenset(
    "slsqp trust-constr cobyla cobyqa l-bfgs-b tnc bfgs cg newton-cg dogleg trust-ncg "
    "trust-exact trust-krylov nelder-mead powell".split()
)
_OWN_METHODS = ("penalty_barrier", "mips")
_METHODS = _SCIPY_METHODS.union(_OWN_METHODS)
_OWN_OPTIONS = frozenset(field.name for field in dataclasses.fields(Options)) - {
    "callback",
    "history",
}
_TOLERANCES: tuple[str, ...] = ("tol", "ftol", "gtol")
_RENAMED = {"maxiter": "max_iter", "initial_barrier_parameter": "mu_init"}
# These tune the insides of SLSQP or trust-constr, and do not change what a solution is.
_WITHOUT_EFFECT = frozenset(
    "eps finite_diff_rel_step workers xtol barrier_tol initial_constr_penalty initial_tr_radius "
    "initial_barrier_tolerance factorization_method".split()
)
_SMALLEST_TOL = 1e-14  # scripts write 0 or 1e-30 for "as well as you can"


class Settings(NamedTuple):
    method: str | None  # the SciPy method that the caller named, in lower case
    solver_options: dict[str, Any]
    trace: bool
    prints_summary: bool
    sparse_jacobian: bool | None


def read_settings(method: Any, tol: Any, options: dict[str, Any]) -> Settings:
    given = {name: value for name, value in options.items() if value is not None}
    solver_options: dict[str, Any] = {}
    if method is not None:
        if not isinstance(method, str) or method.lower() not in _METHODS:
            raise ValueError(
                f"Unknown solver {method!r}: method must be None, 'penalty_barrier', 'mips' or "
                "the name of one of SciPy's methods"
            )
        method = method.lower()
        if method in _OWN_METHODS:
            solver_options["method"], method = method, None
    tolerances = {name: given.pop(name) for name in _TOLERANCES if name in given}
    if tolerances or tol is not None:
        solver_options["tol"] = _tightest(tolerances or {"tol": tol})
    verbosity = _pop_verbosity(given)
    if verbosity > 1:
        solver_options["verbose"] = True
    trace, sparse_jacobian = given.pop("trace", True), given.pop("sparse_jacobian", None)
    if trace not in (True, False):
        raise ValueError(f"trace must be True or False, not {trace!r}")
    if isinstance(given.get("maxiter"), float):  # SciPy takes 1e3, 100.5 and inf
        given["maxiter"] = np.floor(min(given["maxiter"], 1e18))
    unknown = []
    for name, value in given.items():
        if name in _RENAMED or name in _OWN_OPTIONS:
            solver_options[_RENAMED.get(name, name)] = value
        elif name not in _WITHOUT_EFFECT:
            unknown.append(str(name))
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    if solver_options:
        read_options(solver_options)  # report a bad value before any function is called
    return Settings(method, solver_options, bool(trace), verbosity == 1, sparse_jacobian)


def _tightest(tolerances: dict[str, Any]) -> float:
    for name, value in tolerances.items():
        if not isinstance(value, (float, numbers.Real)) or not float(value) >= 0:
            raise ValueError(f"{name} must be a number, at least 0, not {value!r}")
    return max(float(min(tolerances.values())), _SMALLEST_TOL)


def _pop_verbosity(given: dict[str, Any]) -> int:
    """0 for silence, 1 for a summary, more for the table: SLSQP's and trust-constr's levels."""
    disp, iprint, verbose = given.pop("disp", 0), given.pop("iprint", 1), given.pop("verbose", 0)
    if not isinstance(verbose, (int, numbers.Real)) or not isinstance(iprint, (int, numbers.Real)):
        raise ValueError(f"verbose and iprint must be numbers, not {verbose!r} and {iprint!r}")
    return int(max(2.0 if verbose is True else float(verbose), float(iprint) if disp else 0.0))
