"""What a fit is of, and the choice of how to evaluate it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from pdip_numba._native import Floats
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.derivatives._plan._parts import Traced
from pdip_numba.fitting.forms._losses import Loss
from pdip_numba.ipm.trust_region._sums import Sums


@dataclass(frozen=True)
class FitModel:
    """Values for `size` points. The functions take the variables, and `params` if there are any."""

    function: Callable[..., Any]
    size: int
    loss: Loss
    jacobian: Callable[..., Any] | None = None
    params: Floats | None = None  # a sample of them
    has_params_by_point: bool = False  # they are whole sets of points, so NaN marks a missing one
    trace: bool = True
    name: str = "fun"  # for messages
    sparsity: Pattern | None = None  # these are for differences
    is_central: bool = False
    relative_step: float | None = None
    is_single_precision: bool = False
    # The same as ``bare[0](x, *bare[1])``, without the checks, whose reads would tie down a trace.
    bare: tuple[Callable[..., Any], tuple[Any, ...]] | None = None

    def arguments(self, x: Floats) -> list[Floats]:
        return [x.copy()] if self.params is None else [x.copy(), self.params.copy()]


class Evaluator(Protocol):
    """Fills in one `Sums`, for one thread."""

    pattern: Pattern  # of the lower triangle of J'J
    needs_python: bool

    def jacobian(self, x: Floats) -> Any:
        """That of the residuals: dense, or a scipy.sparse array if it has a pattern."""

    def use_data(self, traced: Traced) -> None:
        """Go on with another trace that has the same structure."""

    def grow(self) -> bool:
        """After ``Outcome.PATTERN_GREW``: whether it was this pattern, which is now larger."""


class Form(Protocol):
    """A model made ready, which threads may share."""

    origin: str  # where the derivatives come from
    is_traced: bool
    traced: Traced | None
    jumps: tuple[int, ...]  # the parameters that enter only through a traced jump
    is_formula: bool  # one for all points: it is cheap, and has no noise

    def linear_parameters(self, n: int) -> list[int] | None:
        """Some in which the values are jointly linear; None if the form does not show that."""

    def attach(self, sums: Sums) -> Evaluator:
        """Set `sums.evaluator`."""
