"""The adapter for the root finders of `scipy.optimize`.

Whatever method is named, a compiled one finds the root to full precision from the same bracket or
guess. The root's derivatives follow from its equation.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.primitives._routine import Accuracy
from pdip_numba.derivatives.routines._build import Root
from pdip_numba.derivatives.tracing._record import refuse
from pdip_numba.derivatives.tracing._values import UNSEEN, Array, from_cells, wrap
from pdip_numba.derivatives.tracing.control._inner import InnerFunction, flat_cells
from pdip_numba.derivatives.tracing.libraries._reports import Report

_BRACKETING = ("brentq", "brenth", "ridder", "bisect", "toms748")
_TOLERANCE, _BRACKET_TOLERANCE = 1.49e-8, 2e-12  # SciPy's own
_LOOSE_TOLERANCE = 1e-5  # of the methods of `root` that stop on the residual


def find_root(
    name: str, equations: Callable[[Array], Any], guess: Floats, accuracy: Any, far_end: Any = ()
) -> Floats:
    with InnerFunction(name, np.append(guess, 0.0)) as inner:
        residuals = inner.call(lambda: equations(inner.state), len(guess))
        inner.extract(guess, residuals, np.array(far_end, float))
    inner.require_inputs()
    task = Root(accuracy, has_bracket=len(far_end) > 0, is_linear=inner.is_linear)
    return inner.record(task)


def _as_tuple(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def _outcome(name: str, root: Any) -> Report:
    counts = {"iterations": UNSEEN, "function_calls": UNSEEN}
    return Report(name, root=root, converged=True, flag="converged", **counts)


def _in_bracket(name: str) -> Callable[..., Any]:
    def rule(
        f: Any,
        a: Any,
        b: Any,
        args: Any = (),
        xtol: float = _BRACKET_TOLERANCE,
        rtol: float = 1e-15,
        full_output: bool = False,
    ) -> Any:
        ends, accuracy = flat_cells([a, b]), Accuracy(rtol, xtol)
        found = find_root(name, lambda u: f(u[0], *_as_tuple(args)), ends[:1], accuracy, ends[1:])
        root = wrap(found.item())
        return (root, _outcome(name, root)) if full_output else root

    return rule


def _newton(
    func: Any,
    x0: Any,
    args: Any = (),
    tol: float = _TOLERANCE,
    rtol: float = 0.0,
    full_output: bool = False,
) -> Any:
    shape, guess = np.shape(x0), flat_cells(x0)
    if full_output and len(guess) > 1:
        refuse("it asks newton for the full output of many equations")

    def equations(u: Array) -> Any:
        return func(from_cells(u.cells.reshape(shape)), *args)

    root = from_cells(find_root("newton", equations, guess, Accuracy(rtol, tol)).reshape(shape))
    return (root, _outcome("newton", root)) if full_output else root


def _root_scalar(
    f: Any,
    args: Any = (),
    method: str | None = None,
    bracket: Any = None,
    fprime: Any = None,
    fprime2: Any = None,
    x0: Any = None,
    xtol: float | None = None,
    rtol: float | None = None,
) -> Any:
    def value(u: Any) -> Any:
        found = f(u, *_as_tuple(args))
        return found[0] if fprime is True or fprime2 is True else found

    if bracket is not None and (method is None or method.lower() in _BRACKETING):
        low, high, *_ = bracket
        find = _in_bracket("root_scalar")
        root = find(value, low, high, xtol=xtol or _BRACKET_TOLERANCE, rtol=rtol or 1e-15)
    else:
        root = _newton(value, x0, tol=xtol or _TOLERANCE, rtol=rtol or 0.0)
    return _outcome("root_scalar", root)


def _fsolve(
    func: Any,
    x0: Any,
    args: Any = (),
    full_output: Any = 0,
    xtol: float = _TOLERANCE,
) -> Any:
    accuracy = Accuracy(xtol, 1e-3 * xtol)
    root = Array(find_root("fsolve", lambda u: func(u, *_as_tuple(args)), flat_cells(x0), accuracy))
    if not full_output:
        return root
    details = Report("fsolve", fvec=Array(np.zeros(len(root))), nfev=UNSEEN)
    return root, details, 1, "The solution converged."


def _root(
    fun: Any,
    x0: Any,
    args: Any = (),
    method: str = "hybr",
    jac: Any = None,
    tol: float | None = None,
) -> Any:
    is_minpack = method.lower() in ("hybr", "lm")
    shape = (-1,) if is_minpack else np.shape(x0)

    def equations(u: Array) -> Any:
        found = fun(u.reshape(shape), *_as_tuple(args))
        return found[0] if jac is True else found

    tolerance = max(tol or 0.0, _TOLERANCE if is_minpack else _LOOSE_TOLERANCE)
    found = find_root("root", equations, flat_cells(x0), Accuracy(tolerance, 1e-3 * tolerance))
    root = Array(found.reshape(shape))
    zeros = Array(np.zeros(len(found)))
    return Report("root", x=root, fun=zeros, success=True, status=1, message="", nfev=UNSEEN)


# These only steer SciPy's own search. `root_scalar` alone needs `fprime`, to read its function.
SETTINGS = frozenset(
    "maxiter maxfev disp x1 fprime fprime2 col_deriv band epsfcn factor diag options k".split()
)
CALLERS: dict[str, Callable[..., Any]] = {
    **{name: _in_bracket(name) for name in _BRACKETING},
    "newton": _newton,
    "root_scalar": _root_scalar,
    "fsolve": _fsolve,
    "root": _root,
}
