"""Derivatives of a solution with respect to the parameters; see `Solver.sensitivity`."""

from typing import Any, NamedTuple

__all__ = ["DegenerateSolutionWarning", "Sensitivity"]


class Sensitivity(NamedTuple):
    """Derivatives at a solution, with one column for each parameter.

    With names, ``dx_dparams[variable][parameter]`` has the variable's shape and then the
    parameter's. What has no names has no level of dicts.
    """

    dx_dparams: Any
    df_dparams: Any
    dy_dparams: Any


class DegenerateSolutionWarning(UserWarning):
    """The solution may not be a differentiable function of the parameters."""
