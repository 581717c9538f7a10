"""`Iterate`: what a callback or a history sees of one iteration."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Iterate:
    """The state after `nit` iterations, in the problem's own units."""

    nit: int
    x: Any  # these three are in the forms of a `Result`'s
    y: Any
    z: Any
    fun: float
    violation: float
    feasibility: float  # the three errors that must fall below `tol`
    stationarity: float
    complementarity: float
    mu: float  # this and `regularization` are in the units of the scaled problem
    phase: str  # "newton", "penalty" or "mips"
    restarts: int
    step_norm: float  # of the direction that led here; this and the rest are 0 at a start
    primal_step: float
    dual_step: float
    regularization: float
    backtracks: int

    @property
    def optimality(self) -> float:
        return max(self.stationarity, self.complementarity)
