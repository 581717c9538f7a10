"""The distributions of `scipy.stats` in their standard forms, with no location or scale.

They are written in plain NumPy and SciPy, whose functions accept traced values.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import (
    betainc,
    betaln,
    erf,
    expit,
    gammainc,
    gammaincc,
    gammaln,
    i0e,
    log_expit,
    log_ndtr,
    logit,
    ndtr,
    ndtri,
    stdtr,
    xlog1py,
    xlogy,
)

from pdip_numba.derivatives.tracing._record import Kinks, kinks_count_as
from pdip_numba.derivatives.tracing._values import freeze
from pdip_numba.derivatives.tracing.libraries._numpy._elementwise import nan_unless
from pdip_numba.derivatives.tracing.libraries._scipy._special import log_ratio, log_t_density

_Formula = Callable[..., Any]
_LOG_ROOT_2PI, _LOG_2, _INF = 0.5 * math.log(2 * math.pi), math.log(2), math.inf


def _positive(*shapes: Any) -> list[Any]:
    return [shape > 0 for shape in shapes]


def _finite(*shapes: Any) -> list[Any]:
    return [(shape > -_INF) & (shape < _INF) for shape in shapes]


class Distribution(NamedTuple):
    """Each formula takes z and then the shapes. Those that are missing follow from the others."""

    log_density: _Formula
    low: Any = -_INF  # of the support: a number, or a function of the shapes
    high: Any = _INF
    cdf: _Formula | None = None
    sf: _Formula | None = None
    logcdf: _Formula | None = None
    logsf: _Formula | None = None
    ppf: _Formula | None = None
    isf: _Formula | None = None
    conditions: _Formula = _positive  # on the shapes


def _symmetric(
    log_density: _Formula, cdf: _Formula, logcdf: Any = None, ppf: Any = None
) -> Distribution:
    def mirrored(formula: Any) -> Any:
        return formula and (lambda z, *shapes: formula(-z, *shapes))

    return Distribution(
        log_density,
        cdf=cdf,
        sf=mirrored(cdf),
        logcdf=logcdf,
        logsf=mirrored(logcdf),
        ppf=ppf,
        isf=ppf and (lambda q: -ppf(q)),
    )


def _normal(z: Any) -> Any:
    return -0.5 * z**2 - _LOG_ROOT_2PI


def _gamma(z: Any, a: Any) -> Any:
    return xlogy(a - 1, z) - z - gammaln(a)


def _beta(z: Any, a: Any, b: Any) -> Any:
    return xlogy(a - 1, z) + xlog1py(b - 1, -z) - betaln(a, b)


def _log_choose(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _log_normal_mass(a: Any, b: Any) -> Any:
    """From the nearer tail, where it neither cancels nor underflows."""
    side = 1 - 2 * (a > 0)
    with kinks_count_as(Kinks.NONE):  # an infinite end must have no slope
        low, high = (log_ndtr(side * np.clip(end, -1e8, 1e8)) for end in (a, b))
        larger = np.maximum(freeze(low), freeze(high))
    return larger + np.log(side * (np.exp(high - larger) - np.exp(low - larger)))


def _laplace_cdf(z: Any) -> Any:
    side = 2.0 * (z >= 0) - 1
    return (1 + side) / 2 - side * np.exp(-side * z) / 2


def _cauchy_quantile(q: Any) -> Any:
    is_upper = 1.0 * (q > 0.5)
    side = 2 * is_upper - 1
    angle = math.pi * (is_upper - side * q)  # from the nearer end
    return side * np.cos(angle) / np.sin(angle)


def _log_inverse_gaussian_tail(z: Any, mu: Any, side: int) -> Any:
    root = np.sqrt(z)
    first = log_ndtr(side * (z / mu - 1) / root)
    return first + np.log1p(side * np.exp(2 / mu + log_ndtr(-(z / mu + 1) / root) - first))


def _reciprocal_if(is_bounded: Any, c: Any, otherwise: float) -> Any:
    return np.where(is_bounded, 1 / c, otherwise)


def _is_probability(p: Any) -> list[Any]:
    return [p >= 0, p <= 1]


CONTINUOUS: dict[str, Distribution] = {
    "norm": _symmetric(_normal, ndtr, log_ndtr, ndtri),
    "t": _symmetric(lambda z, df: log_t_density(df, z), lambda z, df: stdtr(df, z)),
    "cauchy": _symmetric(
        lambda z: -np.log1p(z**2) - math.log(math.pi),
        lambda z: np.arctan2(1.0, -z) / math.pi,
        ppf=_cauchy_quantile,
    ),
    "logistic": _symmetric(lambda z: log_expit(z) + log_expit(-z), expit, log_expit, logit),
    "laplace": _symmetric(lambda z: -abs(z) - _LOG_2, _laplace_cdf),
    "gennorm": _symmetric(
        lambda z, b: np.log(b / 2) - gammaln(1 / b) - abs(z) ** b,
        lambda z, b: (z > 0) - (2.0 * (z > 0) - 1) * gammaincc(1 / b, abs(z) ** b) / 2,
    ),
    "skewnorm": Distribution(
        lambda z, a: _LOG_2 + _normal(z) + log_ndtr(a * z), conditions=_finite
    ),
    "exponnorm": Distribution(
        lambda z, k: (0.5 / k - z) / k + log_ndtr(z - 1 / k) - np.log(k),
        cdf=lambda z, k: ndtr(z) - np.exp((0.5 / k - z) / k + log_ndtr(z - 1 / k)),
        sf=lambda z, k: ndtr(-z) + np.exp((0.5 / k - z) / k + log_ndtr(z - 1 / k)),
    ),
    "gumbel_r": Distribution(
        lambda z: -z - np.exp(-z),
        logcdf=lambda z: -np.exp(-z),
        ppf=lambda q: -np.log(-np.log(q)),
        isf=lambda q: -np.log(-np.log1p(-q)),
    ),
    "gumbel_l": Distribution(
        lambda z: z - np.exp(z),
        logsf=lambda z: -np.exp(z),
        ppf=lambda q: np.log(-np.log1p(-q)),
        isf=lambda q: np.log(-np.log(q)),
    ),
    "genextreme": Distribution(
        lambda z, c: (c - 1) * log_ratio(-c, z) - np.exp(-log_ratio(-c, z)),
        lambda c: _reciprocal_if(c < 0, c, -_INF),
        lambda c: _reciprocal_if(c > 0, c, _INF),
        logcdf=lambda z, c: -np.exp(-log_ratio(-c, z)),
        conditions=_finite,
    ),
    "genpareto": Distribution(
        lambda z, c: -(c + 1) * log_ratio(c, z),
        0.0,
        lambda c: _reciprocal_if(c < 0, -c, _INF),
        logsf=lambda z, c: -log_ratio(c, z),
        conditions=_finite,
    ),
    "vonmises": Distribution(
        lambda z, kappa: kappa * (np.cos(z) - 1) - np.log(2 * math.pi * i0e(kappa)),
        conditions=lambda kappa: [kappa >= 0],
    ),
    "truncnorm": Distribution(
        lambda z, a, b: _normal(z) - _log_normal_mass(a, b),
        lambda a, b: a,
        lambda a, b: b,
        logcdf=lambda z, a, b: _log_normal_mass(a, z) - _log_normal_mass(a, b),
        logsf=lambda z, a, b: _log_normal_mass(z, b) - _log_normal_mass(a, b),
        conditions=lambda a, b: [a < b],
    ),
    "uniform": Distribution(
        lambda z: nan_unless(z == z) + np.zeros(np.shape(z)),
        0.0,
        1.0,
        cdf=lambda z: z,
        ppf=lambda q: q,
        isf=lambda q: 1 - q,
    ),
    "beta": Distribution(
        _beta, 0.0, 1.0, lambda z, a, b: betainc(a, b, z), lambda z, a, b: betainc(b, a, 1 - z)
    ),
    "expon": Distribution(
        lambda z: -z, 0.0, logsf=lambda z: -z, ppf=lambda q: -np.log1p(-q), isf=lambda q: -np.log(q)
    ),
    "gamma": Distribution(
        _gamma, 0.0, cdf=lambda z, a: gammainc(a, z), sf=lambda z, a: gammaincc(a, z)
    ),
    "chi2": Distribution(
        lambda z, df: _gamma(z / 2, df / 2) - _LOG_2,
        0.0,
        cdf=lambda z, df: gammainc(df / 2, z / 2),
        sf=lambda z, df: gammaincc(df / 2, z / 2),
    ),
    "invgamma": Distribution(
        lambda z, a: -(a + 1) * np.log(z) - 1 / z - gammaln(a),
        5e-324,
        cdf=lambda z, a: gammaincc(a, 1 / z),
        sf=lambda z, a: gammainc(a, 1 / z),
    ),
    "nakagami": Distribution(
        lambda z, nu: xlogy(2 * nu - 1, z) - nu * z**2 + (_LOG_2 + nu * np.log(nu) - gammaln(nu)),
        0.0,
        cdf=lambda z, nu: gammainc(nu, nu * z**2),
        sf=lambda z, nu: gammaincc(nu, nu * z**2),
    ),
    "f": Distribution(
        lambda z, m, n: (
            xlogy(m / 2 - 1, z)
            + m / 2 * np.log(m / n)
            - (m + n) / 2 * np.log1p(m * z / n)
            - betaln(m / 2, n / 2)
        ),
        0.0,
        cdf=lambda z, m, n: betainc(m / 2, n / 2, m * z / (m * z + n)),
        sf=lambda z, m, n: betainc(n / 2, m / 2, n / (m * z + n)),
    ),
    "lognorm": Distribution(
        lambda z, s: _normal((log := np.log(z)) / s) - log - np.log(s),
        5e-324,
        cdf=lambda z, s: ndtr(np.log(z) / s),
        sf=lambda z, s: ndtr(-np.log(z) / s),
        logcdf=lambda z, s: log_ndtr(np.log(z) / s),
        logsf=lambda z, s: log_ndtr(-np.log(z) / s),
        ppf=lambda q, s: np.exp(s * ndtri(q)),
        isf=lambda q, s: np.exp(-s * ndtri(q)),
    ),
    "invgauss": Distribution(
        lambda z, mu: _normal((z / mu - 1) / np.sqrt(z)) - 1.5 * np.log(z),
        5e-324,
        logcdf=lambda z, mu: _log_inverse_gaussian_tail(z, mu, 1),
        logsf=lambda z, mu: _log_inverse_gaussian_tail(z, mu, -1),
    ),
    "halfnorm": Distribution(
        lambda z: _normal(z) + _LOG_2,
        0.0,
        cdf=lambda z: erf(z / math.sqrt(2)),
        logsf=lambda z: log_ndtr(-z) + _LOG_2,
    ),
    "halfcauchy": Distribution(
        lambda z: math.log(2 / math.pi) - np.log1p(z**2),
        0.0,
        cdf=lambda z: 2 / math.pi * np.arctan(z),
        sf=lambda z: 2 / math.pi * np.arctan2(1.0, z),
    ),
    "rayleigh": Distribution(lambda z: np.log(z) - z**2 / 2, 0.0, logsf=lambda z: -(z**2) / 2),
    "rice": Distribution(
        lambda z, b: np.log(z * i0e(z * b)) - (z - b) ** 2 / 2, 0.0, conditions=lambda b: [b >= 0]
    ),
    "weibull_min": Distribution(
        lambda z, c: np.log(c) + xlogy(c - 1, z) - z**c,
        0.0,
        logsf=lambda z, c: -(z**c),
        ppf=lambda q, c: (-np.log1p(-q)) ** (1 / c),
        isf=lambda q, c: (-np.log(q)) ** (1 / c),
    ),
    "gompertz": Distribution(
        lambda z, c: np.log(c) + z - c * np.expm1(z), 0.0, logsf=lambda z, c: -c * np.expm1(z)
    ),
    "pareto": Distribution(
        lambda z, b: np.log(b) - (b + 1) * np.log(z), 1.0, logsf=lambda z, b: -b * np.log(z)
    ),
    "lomax": Distribution(
        lambda z, c: np.log(c) - (c + 1) * np.log1p(z), 0.0, logsf=lambda z, c: -c * np.log1p(z)
    ),
    "fisk": Distribution(
        lambda z, c: np.log(c) + xlogy(c - 1, z) - 2 * np.log1p(z**c),
        0.0,
        logsf=lambda z, c: -np.log1p(z**c),
    ),
}

# Their distribution functions are given a whole number in the support.
DISCRETE: dict[str, Distribution] = {
    "poisson": Distribution(
        lambda k, mu: xlogy(k, mu) - mu - gammaln(k + 1),
        0.0,
        cdf=lambda k, mu: gammaincc(k + 1, mu),
        sf=lambda k, mu: gammainc(k + 1, mu),
        conditions=lambda mu: [mu >= 0],
    ),
    "bernoulli": Distribution(
        lambda k, p: xlogy(k, p) + xlog1py(1 - k, -p),
        0.0,
        1.0,
        sf=lambda k, p: p + 0.0 * k,
        conditions=_is_probability,
    ),
    "binom": Distribution(
        lambda k, n, p: _log_choose(n, k) + xlogy(k, p) + xlog1py(n - k, -p),
        0.0,
        lambda n, p: n,
        lambda k, n, p: betainc(n - k, k + 1, 1 - p),
        lambda k, n, p: betainc(k + 1, n - k, p),
        conditions=lambda n, p: [n >= 0, np.floor(n) == n, *_is_probability(p)],
    ),
    "nbinom": Distribution(
        lambda k, n, p: (
            gammaln(n + k) - gammaln(k + 1) - gammaln(n) + n * np.log(p) + xlog1py(k, -p)
        ),
        0.0,
        cdf=lambda k, n, p: betainc(n, k + 1, p),
        sf=lambda k, n, p: betainc(k + 1, n, 1 - p),
        conditions=lambda n, p: [n > 0, p > 0, p <= 1],
    ),
    "geom": Distribution(
        lambda k, p: xlog1py(k - 1, -p) + np.log(p),
        1.0,
        logsf=lambda k, p: k * np.log1p(-p),
        conditions=lambda p: [p > 0, p <= 1],
    ),
    "betabinom": Distribution(
        lambda k, n, a, b: _log_choose(n, k) + betaln(k + a, n - k + b) - betaln(a, b),
        0.0,
        lambda n, a, b: n,
        conditions=lambda n, a, b: [n >= 0, np.floor(n) == n, a > 0, b > 0],
    ),
}
