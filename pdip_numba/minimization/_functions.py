"""One function of a SciPy problem, the objective or a constraint, with the derivatives given."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy
from scipy.sparse import csc_array, hstack

from pdip_numba._native import Floats
from pdip_numba.callbacks._patterns import Pattern
from pdip_numba.callbacks._results import as_floats, is_sparse, require_shape
from pdip_numba.derivatives._plan._parts import Part

_SCHEMES = ("2-point", "3-point", "cs")
# An operator's matrix costs one product for each variable, in every iteration.
_LARGEST_OPERATOR = 500


class UserFunction:
    """Calls the user's code on copies of x, counts the calls, and checks what comes back.

    Unless its `size` is known, it is called once, at `point`. `jac` and `hess` end up None where
    the user gave no function: a difference scheme or an update strategy only says that one is
    missing.
    """

    role = "constraints"

    def __init__(
        self,
        name: str,
        fun: Any,
        args: tuple[Any, ...],
        jac: Any,
        hess: Any,
        point: Floats,
        size: int | None = None,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"{name} must be a function, not {type(fun).__name__}")
        self.name, self.fun, self.args = name, fun, args
        self.jac, self.hess = _derivative(jac, "jac", name), _derivative(hess, "hess", name)
        self.sparsity: Pattern | None = None  # of the Jacobian, for differences
        self.is_sparse = False  # whether the user has treated the Jacobian as sparse
        self.variables = len(point)
        self._first_hessian: tuple[bytes, Any] = b"", None  # kept for the next call
        self.nfev = self.njev = self.nhev = 0
        self.size, self._last_values = size or 0, (b"", point)
        if size is None:
            self._measure(point)

    def _measure(self, point: Floats) -> None:
        sample, name = self._call(point), self.name
        self._last_values = (point.tobytes(), as_floats(sample, f"what {name} returns").flatten())
        self._reference = (point, self._last_values[1])
        self.size = len(self._last_values[1])
        self.precision = np.float32 if np.asarray(sample).dtype == np.float32 else np.float64
        if self.hess is not None:
            self._try_hess(point)

    def _try_hess(self, point: Floats) -> None:
        """Packages pass a `hess` to every method, even one that only works for some of them."""
        try:
            sample = self._call_hess(point, np.ones(self.size))
        except Exception as error:
            message = f"The hess of {self.name} is not used, since at x0 it raised {error!r}."
            warnings.warn(message, RuntimeWarning, stacklevel=6)
            self.hess = None
        else:
            self._first_hessian = point.tobytes() + np.ones(self.size).tobytes(), sample
            if self.variables > _LARGEST_OPERATOR and _is_operator(sample):
                self.hess = None

    def traceable(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """The bare function and its extra arguments: the tracer refuses one that counts."""
        return without_scipys_wrappers(self.fun, self.args)

    def part(self) -> Part:
        """As the planner takes it."""
        given = self.jac is not None, self.hess is not None
        return Part(self.role, *self.traceable(), self.size, self.fresh_values, *given)

    def _call(self, x: Floats) -> Any:
        self.nfev += 1
        return self.fun(x.copy(), *self.args)

    def _call_jac(self, x: Floats) -> Any:
        return self.jac(x.copy(), *self.args)

    def _call_hess(self, x: Floats, weights: Floats) -> Any:
        self.nhev += 1
        return self.hess(x.copy(), weights.copy())

    def values(self, x: Floats) -> Floats:
        """As in SciPy, asking twice running about one point makes one call."""
        key, values = self._last_values
        return values if key == x.tobytes() else self.fresh_values(x)

    def fresh_values(self, x: Floats) -> Floats:
        if isinstance(result := self._call(x), float):  # the usual case, and much the quicker
            values = np.array((result,))
        else:  # a copy, since two functions may fill and return the same buffer
            values = as_floats(result, f"what {self.name} returns").flatten()
        if len(values) != self.size:
            raise ValueError(f"{self.name} returned {len(values)} values, but {self.size} at first")
        self._last_values = (x.tobytes(), values)
        return values

    def has_changed(self) -> bool:
        """Whether the value at the first point is not what it was when last asked. Noise aside."""
        point, before = self._reference
        with np.errstate(all="ignore"):
            now = self.fresh_values(point)
            self._reference = (point, now)
            if np.array_equal(now, before, equal_nan=True):
                return False
            return np.array_equal(now, self.fresh_values(point), equal_nan=True)

    def repeats_first_value(self) -> bool:
        point, before = self._reference
        return np.array_equal(self.fresh_values(point), before, equal_nan=True)

    def forget(self) -> None:
        """Drop what is remembered, since a callback may have changed the function."""
        self._last_values = (b"", self._last_values[1])

    def jacobian(self, x: Floats) -> Any:
        self.njev += 1
        matrix = as_matrix(
            self._call_jac(x), (self.size, self.variables), f"the jac of {self.name}"
        )
        self.is_sparse = is_sparse(matrix)
        return matrix

    def hessian(self, x: Floats, weights: Floats) -> Any:
        """The Hessian of ``weights @ values(x)``."""
        shape = (self.variables, self.variables)
        (key, matrix), self._first_hessian = self._first_hessian, (b"", None)
        if key != x.tobytes() + weights.tobytes():
            matrix = self._call_hess(x, weights)
        return as_matrix(matrix, shape, f"the hess of {self.name}")


class Objective(UserFunction):
    """`fun`, with each of the ways in which `minimize` takes its derivatives."""

    role = "objective"

    def __init__(
        self,
        fun: Any,
        args: Any,
        jac: Any,
        hess: Any,
        hessp: Any,
        point: Floats,
        size: int | None = None,
    ) -> None:
        if type(fun).__name__ == "MemoizeJac" and jac == fun.derivative:
            fun, jac = fun.fun, True  # SciPy's wrapper keeps state, so it could not be traced
        if hessp is not None and not callable(hessp):
            raise TypeError(f"hessp must be a function, not {type(hessp).__name__}")
        self._returns_gradient = isinstance(jac, int | np.bool_) and bool(jac)
        self._last_gradient: tuple[bytes, Any] = (b"", None)
        self._uses_products = hessp is not None and not callable(hess)
        super().__init__(
            "fun",
            fun,
            args if isinstance(args, tuple) else (args,),
            fun if self._returns_gradient else jac,
            hessp if self._uses_products else hess,
            point,
            size,
        )
        if self.size != 1:
            raise ValueError(f"fun must return a scalar, but returned {self.size} values")

    def traceable(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return bare_objective(self.fun, self.args, self._returns_gradient)

    def _call(self, x: Floats) -> Any:
        self.nfev += 1
        result = self.fun(x.copy(), *self.args)
        if not self._returns_gradient:
            return result
        if not isinstance(result, tuple | list | np.ndarray) or len(result) < 2:
            raise ValueError("with jac=True, fun must return (value, gradient)")
        self._last_gradient = (x.tobytes(), as_floats(result[1], "fun's gradient").copy())
        return result[0]

    def _call_jac(self, x: Floats) -> Any:
        if not self._returns_gradient:
            return super()._call_jac(x)
        if self._last_gradient[0] != x.tobytes():
            self._call(x)
        return self._last_gradient[1]

    def _call_hess(self, x: Floats, weights: Floats) -> Any:
        if self._uses_products:
            return _Products(lambda p: self._product(x, p))
        self.nhev += 1
        return self.hess(x.copy(), *self.args)

    def forget(self) -> None:
        super().forget()
        self._last_gradient = (b"", None)

    def _product(self, x: Floats, p: Floats) -> Any:
        self.nhev += 1
        return self.hess(x.copy(), p, *self.args)

    def value(self, x: Floats) -> Any:
        """In the function's own precision, from which the solver learns how noisy it is."""
        value = self.values(x)[0]
        return value if self.precision is np.float64 else self.precision(value)

    def hessian(self, x: Floats, weights: Floats) -> Any:
        return weights[0] * super().hessian(x, weights)


class _Products:
    """`hessp` at one point, as an operator."""

    def __init__(self, matvec: Callable[[Floats], Any]) -> None:
        self.matvec = matvec


def without_scipys_wrappers(fun: Any, args: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """The function that a global search wraps, to count its calls or to pass its arguments."""
    wrapper = getattr(fun, "__self__", fun)
    kind = type(wrapper)
    if kind.__module__.startswith("scipy.") and not args:
        if kind.__name__ in ("_FunctionWrapper", "_ScalarFunctionWrapper") and wrapper is fun:
            return without_scipys_wrappers(wrapper.f, tuple(wrapper.args))
        if kind.__name__ == "ObjectiveFunWrapper" and fun.__name__ == "fun":
            return without_scipys_wrappers(wrapper.func, tuple(wrapper.args))
    return fun, args


def bare_objective(fun: Any, args: Any, returns_gradient: bool) -> tuple[Any, tuple[Any, ...]]:
    """A function that gives the value alone, and its extra arguments."""
    fun, args = without_scipys_wrappers(fun, args if isinstance(args, tuple) else (args,))
    return (_first_result, (fun, *args)) if returns_gradient else (fun, args)


def _first_result(x: Floats, fun: Callable[..., Any], *args: Any) -> Any:
    return fun(x, *args)[0]


def _derivative(given: Any, keyword: str, owner: str) -> Any:
    if given is None or callable(given):
        return given
    is_scheme = isinstance(given, str) and given in _SCHEMES
    is_strategy = keyword == "hess" and isinstance(given, HessianUpdateStrategy)
    if given is False or is_scheme or is_strategy:
        return None
    strategy = ", a HessianUpdateStrategy" if keyword == "hess" else ""
    raise ValueError(
        f"the {keyword} of {owner} must be a function{strategy} or one of {_SCHEMES}, not {given!r}"
    )


def _is_operator(value: Any) -> bool:
    return hasattr(value, "matvec")


def as_matrix(value: Any, shape: tuple[int, int], what: str) -> Any:
    """A dense or sparse matrix of this shape, which does not share the user's memory."""
    if _is_operator(value):
        require_shape(getattr(value, "shape", shape), shape, what)
        return _matrix_of_operator(value, shape, what)
    matrix = value if is_sparse(value) else as_floats(value, f"what {what} returns")
    if matrix.shape != shape:
        # A single row or column may come as a vector, or lying the other way.
        if min(shape) > 1 or [k for k in matrix.shape if k != 1] != [k for k in shape if k != 1]:
            raise ValueError(f"{what} returned shape {matrix.shape}; expected {shape}")
        matrix = matrix.reshape(shape)
    return matrix.copy()


def _matrix_of_operator(operator: Any, shape: tuple[int, int], what: str) -> Any:
    rows, columns = shape

    def column(j: int) -> Floats:
        product = operator.matvec(np.eye(1, columns, j)[0])
        return as_matrix(product, (rows, 1), f"a product with {what}")

    def panel(start: int) -> Floats:
        return np.hstack([column(j) for j in range(start, min(start + width, columns))])

    width = 64  # only this many columns are dense at a time
    if columns <= width:
        return panel(0)
    return hstack([csc_array(panel(start)) for start in range(0, columns, width)])
