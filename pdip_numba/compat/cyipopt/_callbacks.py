"""Call the functions of a cyipopt problem in the order that Ipopt does.

Ipopt asks for a derivative only where it has just asked for the values, and clients count on that:
CVXPY's `gradient` does not even look at its x. Our differenced Hessians and our checks do not keep
that order, so here each function is preceded by those that it may build on.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats, Longs
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._results import as_floats
from pdip_numba.compat.cyipopt._outcome import Code, FaultError
from pdip_numba.model import _validation as check

_BUILDS_ON = {
    "objective": (),
    "constraints": (),
    "gradient": ("objective",),
    "jacobian": ("constraints",),
    "hessian": ("objective", "constraints", "gradient", "jacobian"),
}


class CyIpoptEvaluationError(ArithmeticError):
    """For a callback to raise where it has no value.

    From `objective` or `constraints` it shortens the step. From a derivative it ends the solve,
    with the status -13.
    """


class Callbacks:
    """The functions for one solve. Each is called at most once at a point, but the Hessian."""

    def __init__(
        self, functions: dict[str, Callable[..., Any]], n: int, m: int, unused: frozenset[str]
    ) -> None:
        unused |= set() if m else {"constraints", "jacobian"}
        self._functions = {k: f for k, f in functions.items() if k in _BUILDS_ON.keys() - unused}
        self._sizes = {"objective": 1, "constraints": m, "gradient": n}
        self.structures: dict[str, tuple[Longs, Longs]] = {}
        if m:
            self.structures["jacobian"] = _jacobian_structure(functions, m, n)
        if "hessian" in self._functions:
            self.structures["hessian"] = _hessian_structure(functions, n)
        self._sizes |= {name: len(rows) for name, (rows, _) in self.structures.items()}
        self._point = b""
        self._known: dict[str, Floats] = {}  # at `_point`

    def keywords(self) -> dict[str, Any]:
        """The functions and structures, as `pdip_numba.Problem` takes them."""
        functions = {name: getattr(self, name) for name in self._functions}
        return functions | {f"{name}_structure": pair for name, pair in self.structures.items()}

    def objective(self, x: Floats) -> float:
        return float(self._result("objective", x)[0])

    def constraints(self, x: Floats) -> Floats:
        return self._result("constraints", x) if "constraints" in self._functions else np.zeros(0)

    def gradient(self, x: Floats) -> Floats:
        return self._result("gradient", x)

    def jacobian(self, x: Floats) -> Floats:
        return self._result("jacobian", x)

    def hessian(self, x: Floats, y: Floats, obj_factor: float) -> Floats:
        self._move_to(x)
        return self._call("hessian", x, y, obj_factor)

    def _move_to(self, x: Floats) -> None:
        if (point := x.tobytes()) != self._point:
            self._point, self._known = point, {}

    def _result(self, name: str, x: Floats) -> Floats:
        self._move_to(x)
        if name not in self._known:
            self._known[name] = self._call(name, x)
        return self._known[name]

    def _call(self, name: str, x: Floats, *more: Any) -> Floats:
        size = self._sizes[name]
        for earlier in _BUILDS_ON[name]:
            if earlier in self._functions:
                values = self._result(earlier, x)
                if not _BUILDS_ON[earlier] and not np.isfinite(values).all():
                    return np.full(size, np.nan)  # Ipopt never asks for derivatives there
        try:
            returned = self._functions[name](x.copy(), *more)
        except CyIpoptEvaluationError as error:
            if _BUILDS_ON[name]:
                raise FaultError(Code.INVALID_NUMBER, f"{name} raised {error!r}") from None
            return np.full(size, np.nan)
        values = as_floats(returned, f"what {name} returns").flatten()  # clients reuse buffers
        if len(values) != size:
            cause = f"{name} returned {len(values)} values, but {size} are needed"
            raise FaultError(Code.INVALID_NUMBER, cause)
        return values


def _jacobian_structure(functions: dict[str, Any], m: int, n: int) -> Any:
    if "jacobianstructure" not in functions:
        pattern = Pattern.full(m, n)
        return pattern.row, pattern.column
    return _declared(functions, "jacobianstructure", (m, n), Code.UNRECOVERABLE)


def _hessian_structure(functions: dict[str, Any], n: int) -> Any:
    if "hessianstructure" not in functions:
        pattern = Pattern.lower_triangle(n)
        return pattern.row, pattern.column
    rows, columns = _declared(functions, "hessianstructure", (n, n), Code.INVALID_OPTION)
    if (rows < columns).any():
        cause = f"hessianstructure: entry {np.argmax(rows < columns)} is above the diagonal"
        raise FaultError(Code.INVALID_OPTION, cause)
    return rows, columns


def _declared(functions: dict[str, Any], name: str, shape: tuple[int, int], code: Code) -> Any:
    """`code` is the status that cyipopt gives if this structure is wrong."""
    pair = functions[name]()
    try:
        return check.structure([np.ravel(indices) for indices in pair], shape, name)
    except ValueError as error:
        raise FaultError(code, str(error)) from None
