"""The functions of `scipy.special`, and the smooth ones that are computed by cases.

Those in the table of primitives are found by their names. One that is computed by cases is a frozen
value plus its slopes (see `Op.SLOPE`), so the cases have no derivative and make no kink.
"""

import importlib
import itertools
import math
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np

from pdip_numba.derivatives.arrays._steps import IncompleteBeta
from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.primitives._dispatch import make_available
from pdip_numba.derivatives.primitives._faddeeva import faddeeva
from pdip_numba.derivatives.tracing._long import whole
from pdip_numba.derivatives.tracing._opaque import record_call
from pdip_numba.derivatives.tracing._record import ACTIVE, Kinks, kinks_count_as, refuse
from pdip_numba.derivatives.tracing._values import (
    cells_of,
    freeze,
    from_cells,
    is_traced,
    node,
    wrap,
)
from pdip_numba.derivatives.tracing.external._call import call_unasked
from pdip_numba.derivatives.tracing.libraries import _rules as rules
from pdip_numba.derivatives.tracing.libraries._numpy._complex import UFUNCS as COMPLEX_UFUNCS
from pdip_numba.derivatives.tracing.libraries._numpy._complex import parts
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import (
    nan_unless,
    replaced,
    where,
    with_slope,
)
from pdip_numba.derivatives.tracing.libraries._scipy import _logarithms as logarithms
from pdip_numba.derivatives.tracing.libraries._scipy._logarithms import x_times

_ROOT_PI = math.sqrt(math.pi)
_MOST_FACTORS, _FEW_FACTORS = 256, 8  # to multiply out for one number, and for an array
_SHAPE_STEP = 3e-3  # of the shape's own scale; five points then give about eleven digits


def _special(op: Op, *operands: Any) -> Any:
    """One of SciPy's functions that is in the table of primitives."""
    name = op.name.lower()
    if not is_traced(operands):
        library = importlib.import_module("scipy.special")
        return wrap(getattr(library, name)(*map(cells_of, operands)))
    if not make_available(op):
        refuse(f"it calls {name}, which this SciPy does not offer to compiled code")
    if is_traced([given for given, slope in zip(operands, op.rule.slopes) if slope is None]):
        refuse(f"it calls {name} with an order that is not constant")
    if op.rule.arity < 3:
        return node(op, *operands)
    cells = np.broadcast_arrays(*map(cells_of, operands))
    step = IncompleteBeta(cells[0].size, list(map(whole, cells)))
    return from_cells(ACTIVE.get().add_step(step).reshape(cells[0].shape))


def _with_differenced_shapes(op: Op, log_density: Any, sign: float, *operands: Any) -> Any:
    """A distribution function. Its slope in x is the density; in a shape it has no closed form."""
    *shapes, x = operands
    fixed = list(map(freeze, shapes))
    # A shape that moves twice as fast makes the density's derivative the whole mixed term.
    hurried = [2 * shape - value for shape, value in zip(shapes, fixed)]
    result = centre = _special(op, *fixed, x)
    result = with_slope(result, x, lambda: sign * np.exp(log_density(*hurried, x)))
    steps = [_SHAPE_STEP * (a if op == Op.STDTR else a / np.sqrt(1 + a)) for a in fixed]
    moving = [k for k, shape in enumerate(shapes) if is_traced(shape)]

    def at(moves: dict[int, int]) -> Any:
        return _special(
            op, *(a + moves[k] * steps[k] if k in moves else a for k, a in enumerate(fixed)), x
        )

    for k in moving:
        (up, down, far_up, far_down), h = (at({k: move}) for move in (1, -1, 2, -2)), steps[k]
        slope = (8 * (up - down) - (far_up - far_down)) / (12 * h)
        curvature = (16 * (up + down) - (far_up + far_down) - 30 * centre) / (12 * h * h)
        slope = slope + node(Op.SLOPE, shapes[k], curvature)
        if k > moving[0]:
            corners = sum(i * j * at({0: i, 1: j}) for i in (1, -1) for j in (1, -1))
            slope = slope + node(Op.SLOPE, shapes[0], corners / (2 * steps[0] * h))
        result = result + node(Op.SLOPE, shapes[k], slope)
    return result


def _log_gamma_density(a: Any, x: Any) -> Any:
    return x_times(np.log, a - 1, x) - x - _special(Op.GAMMALN, a)


def _log_beta_density(a: Any, b: Any, x: Any) -> Any:
    return x_times(np.log, a - 1, x) + x_times(np.log1p, b - 1, -x) - _special(Op.BETALN, a, b)


def log_t_density(df: Any, t: Any) -> Any:
    scale = _special(Op.BETALN, 0.5, df / 2) + 0.5 * np.log(df)
    return -(df + 1) / 2 * np.log1p(t**2 / df) - scale


def _huber(delta: Any, r: Any) -> Any:
    is_inside = node(Op.LESS_EQUAL, abs(freeze(r)), delta)
    slope = is_inside * r + (1 - is_inside) * np.sign(r) * delta
    return replaced(slope * (r - slope / 2), delta < 0, math.inf)


def _pseudo_huber(delta: Any, r: Any) -> Any:
    value = replaced(r**2 / (1 + np.sqrt(1 + (r / delta) ** 2)), delta == 0, 0.0)
    return replaced(value, delta < 0, math.inf)


@kinks_count_as(Kinks.NONE)
def exprel(z: Any) -> Any:
    """``expm1(z) / z``. Near 0 that loses its derivatives to rounding, so there it is a series."""
    is_near = node(Op.LESS, abs(freeze(z)), 0.05)
    near, far, series = is_near * z, z + is_near, 0.0
    for k in range(10, 0, -1):
        series = series * near + 1 / math.factorial(k)
    return is_near * series + (1 - is_near) * (np.expm1(far) / far)


@kinks_count_as(Kinks.NONE)
def _sinc(x: Any) -> Any:
    """Near 0 it is a series, as `exprel` is."""
    angle = math.pi * x
    is_near = node(Op.LESS, abs(freeze(angle)), 0.3)
    square, far, series = (is_near * angle) ** 2, angle + is_near, 0.0
    for k in range(6, -1, -1):
        series = 1 / math.factorial(2 * k + 1) - series * square
    return is_near * series + (1 - is_near) * (np.sin(far) / far)


def _faddeeva(x: Any, y: Any, count: int) -> Any:
    """The cells of the first `count` parts of ``wofz(x + i y)``, along a last axis."""
    cells = np.stack(np.broadcast_arrays(cells_of(x), cells_of(y)), -1)
    return record_call(faddeeva(cells.size // 2, count), cells).reshape(*cells.shape[:-1], count)


def _wofz(z: Any) -> Any:
    return from_cells(_faddeeva(*parts(z), 2).view(complex)[..., 0])


def _voigt_profile(x: Any, sigma: Any, gamma: Any) -> Any:
    scale = math.sqrt(0.5) / where(sigma == 0, 1e-50, sigma)  # which gives Cauchy's density
    return from_cells(_faddeeva(x * scale, gamma * scale, 1)[..., 0]) * (scale / _ROOT_PI)


def _boxcox(log: Any, power: Any) -> Any:
    if not is_traced(power) and cells_of(power).all():
        return np.expm1(power * log) / power
    log = _finite(log)
    return log * exprel(power * log)


def _finite(log: Any) -> Any:
    """A logarithm of 0 that gives the same exponentials, and cancels in a quotient."""
    return replaced(log, log == -math.inf, -1e30)


def log_ratio(c: Any, z: Any) -> Any:
    """``log1p(c z) / c``, which is z at c = 0."""
    if not is_traced(c) and cells_of(c).all():
        return np.log1p(c * z) / c
    return z / exprel(_finite(np.log1p(c * z)))


def _unscaled_bessel(op: Op, *operands: Any) -> Any:
    """The slopes of the scaled function use the same sign, so its corner at 0 cancels."""
    return _special(op, *operands) * np.exp(np.sign(x := operands[-1]) * x)


def _bessel(name: str, rule: Callable[..., Any], order: Any, x: Any) -> Any:
    """The slope by the order has no closed form, so with a traced one the call is differenced."""
    if not is_traced(order):
        return rule(order, x)
    return call_unasked(
        getattr(importlib.import_module("scipy.special"), name), name, (order, x), {}
    )


def _polygamma(n: Any, x: Any) -> Any:
    if is_traced(n) or np.ndim(n):
        refuse("it calls polygamma with an order that is not one constant")
    if n == 0:
        return _special(Op.PSI, x)
    return (-1) ** (n + 1) * math.factorial(int(n)) * _special(Op.ZETA, n + 1.0, x)


def _multigammaln(a: Any, d: int) -> Any:
    terms = sum(_special(Op.GAMMALN, a - k / 2) for k in range(d))
    return terms + d * (d - 1) / 4 * math.log(math.pi) + nan_unless(a > (d - 1) / 2)


def _gamma_sign(*arguments: Any) -> Any:
    """That of the product of these arguments' gamma functions, which changes at each pole."""
    poles = sum(np.minimum(np.floor(a), 0.0) for a in arguments)
    return 1 - 2 * (poles - 2 * np.floor(poles / 2))


def _beta(a: Any, b: Any) -> Any:
    return _gamma_sign(a, b, a + b) * np.exp(_special(Op.BETALN, a, b))


def _by_factors(factor: Callable[[int], Any], a: Any, count: Any) -> Any:
    """The product of the first `count` factors, which has no poles; None if it does not suit."""
    if is_traced(count) or not ((counts := cells_of(count)) == abs(np.floor(counts))).all():
        return None
    if counts.max(initial=0) > (_MOST_FACTORS if np.ndim(a) == 0 else _FEW_FACTORS):
        return None
    factors = map(factor, range(int(counts.max(initial=0))))
    products = list(itertools.accumulate(factors, np.multiply, initial=np.ones(np.shape(a))))
    table, shape = cells_of(np.stack(products)), np.broadcast_shapes(np.shape(a), counts.shape)
    places = np.broadcast_to(np.arange(np.size(a)).reshape(np.shape(a)), shape)
    return from_cells(np.asarray(table.reshape(len(table), -1)[counts.astype(int), places]))


def _poch(a: Any, m: Any) -> Any:
    if (product := _by_factors(lambda k: a + k, a, m)) is not None:
        return product
    return _gamma_sign(a, a + m) * np.exp(_special(Op.GAMMALN, a + m) - _special(Op.GAMMALN, a))


def _binom(n: Any, k: Any) -> Any:
    if (value := _by_factors(lambda j: (n - j) / (j + 1), n, k)) is None:
        value = 1 / ((n + 1) * _beta(n - k + 1, k + 1))
    return value + nan_unless((n >= 0) | (np.floor(n) != n))


def _comb(N: Any, k: Any) -> Any:
    return where((k <= N) & (k >= 0), _binom(N, k), 0.0)


def _as_arrays(rule: Callable[..., Any], operands: int = 3) -> Callable[..., Any]:
    """The rules use operators, which lists do not have."""

    @wraps(rule)
    def call(*args: Any, **options: Any) -> Any:
        given = [wrap(cells_of(k)) if type(k) in (list, tuple) else k for k in args[:operands]]
        with kinks_count_as(Kinks.NONE):
            return rule(*given, *args[operands:], **options)

    return call


_gammainc = partial(_with_differenced_shapes, Op.GAMMAINC, _log_gamma_density, 1.0)
_gammaincc = partial(_with_differenced_shapes, Op.GAMMAINCC, _log_gamma_density, -1.0)
_betainc = partial(_with_differenced_shapes, Op.BETAINC, _log_beta_density, 1.0)
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{op.name.lower(): partial(_special, op) for op in Op if op.rule.slopes and not op.rule.value},
    "loggamma": lambda x: _special(Op.GAMMALN, x) + nan_unless(x >= 0),
    "beta": _beta,
    "poch": _poch,
    "binom": _binom,
    "gammainc": _gammainc,
    "gammaincc": _gammaincc,
    "chdtr": lambda df, x: _gammainc(df / 2, x / 2),
    "chdtrc": lambda df, x: _gammaincc(df / 2, x / 2),
    "pdtr": lambda k, mean: _gammaincc(np.floor(k) + 1, mean),
    "pdtrc": lambda k, mean: _gammainc(np.floor(k) + 1, mean),
    "betainc": _betainc,
    "betaincc": lambda a, b, x: _betainc(b, a, 1 - x) + nan_unless(x >= 0),
    "stdtr": partial(_with_differenced_shapes, Op.STDTR, log_t_density, 1.0),
    "erfi": lambda x: 2 / _ROOT_PI * np.exp(x**2) * _special(Op.DAWSN, x),
    "i0": partial(_unscaled_bessel, Op.I0E),
    "i1": partial(_unscaled_bessel, Op.I1E),
    "iv": partial(_unscaled_bessel, Op.IVE),
    "kv": lambda v, x: _special(Op.KVE, v, x) * np.exp(-x),
    **{f"k{v}": partial(lambda v, x: _special(Op.KVE, v, x) * np.exp(-x), v) for v in (0, 1)},
    **{f"k{v}e": partial(_special, Op.KVE, v) for v in (0, 1)},
    **{f"j{v}": partial(_special, Op.JV, v) for v in (0, 1)},
    "logaddexp": logarithms.logaddexp,
    "logaddexp2": lambda a, b: logarithms.logaddexp(a * math.log(2), b * math.log(2)) / math.log(2),
    "expit": logarithms.expit,
    "log_expit": lambda a: -logarithms.logaddexp(0.0, -a),
    "logit": lambda p: np.log(p / (1 - p)),
    "xlogy": partial(x_times, np.log),
    "xlog1py": partial(x_times, np.log1p),
    "entr": logarithms.entr,
    "rel_entr": logarithms.rel_entr,
    "kl_div": lambda x, y: logarithms.rel_entr(x, y, y - x),
    "huber": _huber,
    "pseudo_huber": _pseudo_huber,
    "exprel": exprel,
    "voigt_profile": _voigt_profile,
    "exp10": lambda a: np.power(10.0, a),
    "boxcox": lambda x, power: _boxcox(np.log(x), power),
    "boxcox1p": lambda x, power: _boxcox(np.log1p(x), power),
    "inv_boxcox": lambda y, power: np.exp(log_ratio(power, y)),
    "inv_boxcox1p": lambda y, power: np.expm1(log_ratio(power, y)),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "logsumexp": logarithms.logsumexp,
    "softmax": logarithms.softmax,
    "entropy": logarithms.entropy,
    "log_softmax": logarithms.log_softmax,
    "softplus": lambda x: logarithms.logaddexp(0.0, x),
    "polygamma": _polygamma,
    "multigammaln": _multigammaln,
    "factorial": lambda n: where(n < 0, 0.0, _special(Op.GAMMA, n + 1)),
    "comb": _as_arrays(_comb),
}
UFUNCS = {name: _as_arrays(rule) for name, rule in _UFUNCS.items()}
UFUNCS |= {name: partial(_bessel, name, UFUNCS[name]) for name in "iv ive kv kve jv".split()}
FUNCTIONS = {name: _as_arrays(rule, 1) for name, rule in _FUNCTIONS.items()}


def add_ufuncs() -> None:
    """Ufuncs arrive through NumPy's protocol, and a few of these functions are NumPy's own."""
    rules.UFUNCS.update(UFUNCS)
    rules.FUNCTIONS[np.i0], rules.FUNCTIONS[np.sinc] = UFUNCS["i0"], _as_arrays(_sinc)
    rules.UFUNCS["wofz"] = COMPLEX_UFUNCS["wofz"] = _as_arrays(_wofz)
    rules.UFUNC_METHODS["logaddexp", "accumulate"] = logarithms.logaddexp_accumulate
    rules.UFUNC_METHODS["logaddexp", "reduce"] = lambda array, axis=0, *, keepdims=False: FUNCTIONS[
        "logsumexp"
    ](array, axis, keepdims=keepdims)
