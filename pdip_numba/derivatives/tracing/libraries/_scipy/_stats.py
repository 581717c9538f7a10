"""The methods of `scipy.stats` distributions: location, scale, support, and freezing."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import gammaln, xlogy

from pdip_numba.derivatives.primitives import Op
from pdip_numba.derivatives.tracing._record import Kinks, kinks_count_as, refuse
from pdip_numba.derivatives.tracing._values import (
    Array,
    cells_of,
    freeze,
    from_cells,
    is_traced,
    node,
    wrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless, replaced
from pdip_numba.derivatives.tracing.libraries._rules import Rule, Signature, apply_rule, understood
from pdip_numba.derivatives.tracing.libraries._scipy import _special as special
from pdip_numba.derivatives.tracing.libraries._scipy._distributions import (
    CONTINUOUS,
    DISCRETE,
    Distribution,
)

_DENSITIES = ("pdf", "logpdf", "pmf", "logpmf")
_SIMPLEX_ROUNDING = 10 * np.finfo(float).eps
TAILS = ("cdf", "sf", "logcdf", "logsf")


class _Frozen:
    """A distribution with traced arguments."""

    def __init__(self, family: Any, args: Any, options: dict[str, Any]) -> None:
        self.dist, self.args, self.kwds = (
            family,
            tuple(map(_copy, args)),
            {k: _copy(v) for k, v in options.items()},
        )

    def __getattr__(self, name: str) -> Any:
        return lambda x: call_method(self.dist, name, (x, *self.args), self.kwds)


def _copy(value: Any) -> Any:
    return value.copy() if isinstance(value, Array) else value


def _number(value: Any) -> Any:
    """Traced, or else a plain array, on which NumPy is quicker."""
    cells = cells_of(value)
    return from_cells(cells) if is_traced(value) else cells[()]


def call_method(owner: Any, name: str, args: Any, options: dict[str, Any]) -> Any:
    kind = type(owner).__name__
    if kind in ("rv_continuous_frozen", "rv_discrete_frozen"):
        return call_method(owner.dist, name, (*args, *owner.args), {**options, **owner.kwds})
    if kind == "multivariate_normal_frozen":
        return call_method(stats.multivariate_normal, name, (*args, owner.mean, owner.cov), options)
    if name == "nnlf":
        return apply_rule(_nnlf, type(owner).nnlf, (owner, *args), options)
    if name in ("__call__", "freeze"):
        return _Frozen(owner, args, options)
    family = getattr(owner, "name", kind.removesuffix("_gen"))
    if type(getattr(stats, family, None)) is type(owner):  # not a user's class of the same name
        if family in JOINT and name in _DENSITIES:
            result = apply_rule(JOINT[family], getattr(type(owner), name), (owner, *args), options)
            return result if name.startswith("log") else np.exp(result)
        distribution = CONTINUOUS.get(family) or DISCRETE.get(family)
        if distribution and name in (*_DENSITIES, *TAILS, "ppf", "isf"):
            shapes = (getattr(owner, "shapes", None) or "").replace(",", " ").split()
            first = "q" if name in ("ppf", "isf") else "k" if family in DISCRETE else "x"
            names = [first, *shapes, "loc", "scale"]
            signature = Signature(tuple(names), 0, False, {})
            given = {"loc": 0.0, "scale": 1.0}
            given |= understood(getattr(owner, name), signature, names, args, options)[1]
            if result := _method(
                distribution, family in DISCRETE, name, *(_number(given[k]) for k in names)
            ):
                return result[0]
    refuse(f"it calls {family}.{name}, which cannot be traced")


def _nnlf(family: Any, theta: Any, x: Any) -> Any:
    """SciPy's is inf, not NaN, for invalid parameters."""
    log_density = "logpmf" if isinstance(family, stats.rv_discrete) else "logpdf"
    total = -np.sum(call_method(family, log_density, (x, *theta), {}))
    return replaced(total, total != total, math.inf)


def _method(distribution: Distribution, is_discrete: bool, name: str, *given: Any) -> list[Any]:
    """The result, in a list that is empty if there is no formula for it."""
    x, *shapes, loc, scale = given
    conditions = [scale > 0, *distribution.conditions(*map(freeze, shapes))]
    undefined = sum(map(nan_unless, conditions))
    if name in ("ppf", "isf") and (quantile := getattr(distribution, name)):
        return [loc + scale * quantile(x, *shapes) + (undefined + nan_unless((x >= 0) & (x <= 1)))]
    z = x - loc if is_discrete else (x - loc) / scale
    with kinks_count_as(Kinks.NONE):
        low, high = (
            end(*map(freeze, shapes)) if callable(end) else end for end in distribution[1:3]
        )
    has_low, has_high = (callable(end) or math.isfinite(end) for end in distribution[1:3])
    # Against 0 the scale does not matter, and the comparison is then often one of constants.
    starts_at_zero = not callable(distribution.low) and abs(low) < 1e-300
    is_below = has_low and (x - loc if starts_at_zero else z) < low
    if name in _DENSITIES:
        is_outside = is_below | (z > high) if has_high else is_below
        is_outside = is_outside | (np.floor(z) != z) if is_discrete else is_outside
        result = _unless(is_outside, -math.inf, distribution.log_density(z, *shapes))
        result = result - (np.log(scale) - undefined)
        return [result if name.startswith("log") else np.exp(result)]
    if name not in TAILS or not (formula := tail_formula(distribution, name)):
        return []
    nothing, everything = (-math.inf, 0.0) if name.startswith("log") else (0.0, 1.0)
    below, above = (nothing, everything) if name.endswith("cdf") else (everything, nothing)
    result = _unless(is_below, below, formula(np.floor(z) if is_discrete else z, *shapes))
    if has_high:
        result = _unless(z >= high, above, result)
    return [result + undefined]


@kinks_count_as(Kinks.REMOTE)
def _unless(condition: Any, instead: float, value: Any) -> Any:
    if not is_traced(condition) and not np.any(condition):
        return value
    return from_cells(cells_of(np.where(condition, instead, value)))


def tail_formula(distribution: Distribution, name: str) -> Any:
    """The formula for one of `TAILS`, or else the most accurate way to it from another."""
    side = name.removeprefix("log")
    other = "sf" if side == "cdf" else "cdf"
    ways: dict[str, Any] = {side: lambda p: p, f"log{side}": np.exp}
    ways |= {f"log{other}": lambda log: -np.expm1(log), other: lambda p: 1 - p}
    if name != side and getattr(distribution, name):
        return getattr(distribution, name)
    for source, convert in ways.items():
        if formula := getattr(distribution, source):
            return partial(_converted, formula, convert, name != side)
    return None


def _converted(formula: Any, convert: Any, takes_log: bool, *operands: Any) -> Any:
    probability = convert(formula(*operands))
    return np.log(probability) if takes_log else probability


def _whitened(x: Any, centre: Any, spread: Any) -> tuple[Any, Any, int]:
    """Each point's squared Mahalanobis distance, half the log-determinant, and the dimension."""
    spread = wrap(cells_of(spread))
    size = np.size(centre) if centre is not None else len(spread) if spread.ndim else 1
    spread = spread if spread.ndim == 2 else np.eye(size) * spread
    gaps = wrap(cells_of(x).reshape(-1, size)) - (0.0 if centre is None else wrap(cells_of(centre)))
    factor = np.linalg.cholesky(spread)
    if len(gaps) > size:
        white = gaps @ np.linalg.inv(factor).T
    else:
        white = np.linalg.solve(factor, gaps.T).T
    shape = np.shape(x) if size == 1 else np.shape(x)[:-1]
    squares = from_cells(cells_of(np.sum(white**2, 1)).reshape(shape).squeeze())
    return squares, np.sum(np.log(np.diag(factor))), size


def _normal(_: Any, x: Any, mean: Any = None, cov: Any = 1.0, allow_singular: bool = False) -> Any:  # noqa: ARG001
    """A singular covariance gives NaN even if it is allowed, and so a trace that is dropped."""
    squares, half_log, size = _whitened(x, mean, cov)
    return -0.5 * squares - (half_log + 0.5 * size * math.log(2 * math.pi))


def _student(_: Any, x: Any, loc: Any = None, shape: Any = 1.0, df: Any = 1.0) -> Any:
    squares, half_log, size = _whitened(x, loc, shape)
    scale = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df * math.pi) - half_log
    return scale - (df + size) / 2 * np.log1p(squares / df)


def _dirichlet(_: Any, x: Any, alpha: Any) -> Any:
    x, alpha = _number(x), _number(alpha)
    if len(x) < len(alpha):
        x = np.concatenate([x, [1 - np.sum(x, 0)]])
    conditions = [alpha > 0, x >= 0, x <= 1, abs(np.sum(freeze(x), 0) - 1) <= 1e-9]
    undefined = sum(nan_unless(np.all(condition)) for condition in conditions)
    scale = gammaln(np.sum(alpha)) - np.sum(gammaln(alpha))
    return np.sum(xlogy(alpha - 1, x.T), -1) + (scale + undefined)


def _multinomial(_: Any, x: Any, n: Any, p: Any) -> Any:
    """Where the probabilities do not add up to 1, SciPy takes the last as what the others leave."""
    x, n, p = _number(x), _number(n), _number(p)
    last = 1 - np.sum(p[..., :-1], -1, keepdims=True)
    with kinks_count_as(Kinks.NONE):
        is_rounding = abs(freeze(last - p[..., -1:])) <= _SIMPLEX_ROUNDING
        last = last + node(Op.GATE, is_rounding, freeze(p[..., -1:] - last))
    p = np.concatenate([p[..., :-1], last], -1)
    result = gammaln(n + 1) + np.sum(xlogy(x, p) - gammaln(x + 1), -1)
    is_impossible = np.any((x < 0) | (np.floor(x) != x), -1) | (np.sum(x, -1) != n)
    is_valid = np.all((p >= 0) & (p <= 1), -1) & (n >= 0)
    return _unless(is_impossible, -math.inf, result) + nan_unless(is_valid)


JOINT: dict[str, Any] = {
    "multivariate_normal": _normal,
    "multivariate_t": _student,
    "dirichlet": _dirichlet,
    "multinomial": _multinomial,
}
FUNCTIONS: dict[str, Rule] = {"entropy": special.FUNCTIONS["entropy"]}
