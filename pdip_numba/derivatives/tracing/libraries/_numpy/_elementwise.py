"""Ufuncs and their `math` twins, written in the operations of the graph."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._record import ACTIVE, Kinks, kinks_count_as, refuse
from pdip_numba.derivatives.tracing._values import (
    NUMBERS,
    cells_of,
    freeze,
    is_traced,
    node,
    unwrap,
    wrap,
)

_GUARD, _WALL = 1e-6, 1e6  # a limit this small, and a branch this large, are not meant to be met
_plus, _minus, _times, _over, _less, _equal = (
    partial(node, op) for op in (Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.DIVIDE, Op.LESS, Op.EQUAL)
)


def is_boolean(value: Any) -> bool:
    if not ACTIVE.get().has_conditions:
        return False
    if is_traced(value):
        return ACTIVE.get().are_conditions(cells_of(value))
    return bool(np.asarray(unwrap(value, [])).dtype == bool)


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    if not is_traced(condition):
        return wrap(np.where(cells_of(condition), cells_of(if_true), cells_of(if_false)))
    if is_boolean(if_true) and is_boolean(if_false):
        return _either(_both(condition, if_true), _both(_not(condition), if_false))
    is_remote = any(is_wall(k) or is_guard(k) for k in (if_true, if_false))
    with kinks_count_as(Kinks.REMOTE if is_remote else Kinks.LIKELY):
        return _plus(node(Op.GATE, condition, if_true), node(Op.GATE, _not(condition), if_false))


def is_wall(value: Any) -> bool:
    """Whether this is a result that only says "not here"."""
    return type(value) in NUMBERS and not abs(value) < _WALL


def is_guard(limit: Any) -> bool:
    """Whether this limit looks as if it only keeps a logarithm or a quotient finite."""
    return type(limit) in NUMBERS and 0 < min(abs(limit), abs(1 - limit)) <= _GUARD


def extreme(op: Op, a: Any, b: Any) -> Any:
    if not (is_guard(a) or is_guard(b)):
        return node(op, a, b)
    with kinks_count_as(Kinks.REMOTE):
        return node(op, a, b)


@kinks_count_as(Kinks.REMOTE)
def length_from_square(square: Any) -> Any:
    """A square root whose slope at 0 is 0, which is a subgradient of a norm."""
    return node(Op.GATE, square, node(Op.SQRT, square))


def with_slope(value: Any, a: Any, slope: Callable[[], Any]) -> Any:
    return value + node(Op.SLOPE, a, slope()) if is_traced(a) else value


def nan_unless(condition: Any) -> Any:
    """0 where the condition holds. Adding it to a result marks the rest as undefined."""
    if is_traced(condition):
        return node(Op.DIVIDE, 0.0, condition)
    return 0.0 if np.all(condition) else np.where(condition, 0.0, np.nan)


def replaced(value: Any, condition: Any, instead: float) -> Any:
    """The value that a function has by definition at or past the end of its domain.

    Unlike `where`, this makes no kink, and it leaves the derivatives as they are.
    """
    if not is_traced([value, condition]) or not (is_traced(condition) or np.any(condition)):
        return where(condition, instead, value) if np.any(condition) else value
    with kinks_count_as(Kinks.NONE):
        fixed = node(Op.GATE, _not(condition), freeze(value)) + node(Op.GATE, condition, instead)
    return with_slope(fixed, value, lambda: 1.0)


def truth(a: Any) -> Any:
    return _not(_not(a))


def _add(a: Any, b: Any) -> Any:
    if is_boolean(a) and is_boolean(b):
        refuse("it adds two conditions, which NumPy and Numba do differently")
    return _arithmetic(Op.ADD, a, b)


def _multiply(a: Any, b: Any) -> Any:
    return _both(a, b) if is_boolean(a) and is_boolean(b) else _arithmetic(Op.MULTIPLY, a, b)


def _arithmetic(op: Op, a: Any, b: Any) -> Any:
    """A comparison that is used as a number, as in ``r * (0.9 - (r < 0))``, makes a kink."""
    is_kink = ACTIVE.get().has_conditions and any(is_traced(k) and is_boolean(k) for k in (a, b))
    return node(op, a, b, is_kink=is_kink)


def _not(a: Any) -> Any:
    return _equal(a, 0.0)


def _both(a: Any, b: Any) -> Any:
    return _not(_plus(_not(a), _not(b)))


def _either(a: Any, b: Any) -> Any:
    return _not(_times(_not(a), _not(b)))


def _differ(a: Any, b: Any) -> Any:
    return _not(_equal(_not(a), _not(b)))


def _bitwise(rule: Callable[..., Any]) -> Callable[..., Any]:
    def checked(*operands: Any) -> Any:
        if not all(map(is_boolean, operands)):
            refuse("it applies a bitwise operator to something other than conditions")
        return rule(*operands)

    return checked


def _is_nan(a: Any) -> Any:
    return _not(_equal(a, a))


def _ceil(a: Any) -> Any:
    return node(Op.NEGATIVE, node(Op.FLOOR, node(Op.NEGATIVE, a)))


def _trunc(a: Any) -> Any:
    return _times(node(Op.SIGN, a), node(Op.FLOOR, node(Op.ABSOLUTE, a)))


def _copysign(a: Any, b: Any) -> Any:
    if is_traced(b):  # the reciprocal shows the sign of a zero
        sign = _minus(1.0, _times(2.0, _less(_plus(b, _over(1.0, b)), 0.0)))
    else:
        sign = np.copysign(1, cells_of(b))
    return _times(node(Op.ABSOLUTE, a), sign)


def _heaviside(a: Any, at_zero: Any) -> Any:
    return _plus(_over(_less(0.0, a), _equal(a, a)), node(Op.GATE, _not(a), at_zero))


def _hypot(*sides: Any) -> Any:
    return length_from_square(reduce(_plus, [node(Op.SQUARE, side) for side in sides]))


def _log(a: Any, base: Any = None) -> Any:
    return node(Op.LOG, a) if base is None else _over(node(Op.LOG, a), node(Op.LOG, base))


def _ignoring_nan(op: Op, a: Any, b: Any) -> Any:
    return where(_is_nan(a), b, where(_is_nan(b), a, node(op, a, b)))


_PRIMITIVES = (
    "divide power arctan2 less less_equal equal sign floor negative "
    "square absolute sqrt exp sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh "
    "arctanh expm1 log1p erf"
)

# By the name of the ufunc, in NumPy or scipy.special.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: partial(node, Op[name.upper()]) for name in _PRIMITIVES.split()},
    "add": _add,
    "subtract": partial(_arithmetic, Op.SUBTRACT),
    "multiply": _multiply,
    "positive": lambda a: _times(a, 1.0),
    "conjugate": lambda a: _times(a, 1.0),
    "fabs": partial(node, Op.ABSOLUTE),
    "float_power": partial(node, Op.POWER),
    "reciprocal": lambda a: _over(1.0, a),
    "cbrt": lambda a: _times(node(Op.SIGN, a), node(Op.POWER, node(Op.ABSOLUTE, a), 1 / 3)),
    "exp2": lambda a: node(Op.POWER, 2.0, a),
    "log": _log,
    "log2": lambda a: _log(a, 2.0),
    "log10": lambda a: _log(a, 10.0),
    "minimum": partial(extreme, Op.MINIMUM),
    "maximum": partial(extreme, Op.MAXIMUM),
    "hypot": _hypot,
    **dict.fromkeys(["radians", "deg2rad"], lambda a: _times(a, math.pi / 180)),
    **dict.fromkeys(["degrees", "rad2deg"], lambda a: _times(a, 180 / math.pi)),
    "ceil": _ceil,
    "trunc": _trunc,
    "floor_divide": lambda a, b: node(Op.FLOOR, _over(a, b)),
    "remainder": lambda a, b: _minus(a, _times(b, node(Op.FLOOR, _over(a, b)))),
    "fmod": lambda a, b: _minus(a, _times(b, _trunc(_over(a, b)))),
    "copysign": _copysign,
    "heaviside": _heaviside,
    "fmin": partial(_ignoring_nan, Op.MINIMUM),
    "fmax": partial(_ignoring_nan, Op.MAXIMUM),
    "greater": lambda a, b: _less(b, a),
    "greater_equal": lambda a, b: node(Op.LESS_EQUAL, b, a),
    "not_equal": lambda a, b: _not(_equal(a, b)),
    "isnan": _is_nan,
    "isinf": lambda a: _equal(node(Op.ABSOLUTE, a), math.inf),
    "isfinite": lambda a: _less(node(Op.ABSOLUTE, a), math.inf),
    "logical_not": _not,
    "logical_and": _both,
    "logical_or": _either,
    "logical_xor": _differ,
    "invert": _bitwise(_not),
    "bitwise_and": _bitwise(_both),
    "bitwise_or": _bitwise(_either),
    "bitwise_xor": _bitwise(_differ),
}

_UFUNC_NAMES = {
    "pow": "power",
    "lgamma": "gammaln",
    **{f"a{f}": f"arc{f}" for f in "sin cos tan tan2".split()},
}
_UFUNC_NAMES |= {f"a{f}": f"arc{f}" for f in ("sinh", "cosh", "tanh")}


def ufunc_name(name: str) -> str:
    """The twin of a function of the `math` module, whose `remainder` is not NumPy's."""
    return "" if name == "remainder" else _UFUNC_NAMES.get(name, name)
