"""Whatever changes between calls, each gives what it would give on an empty cache."""

from itertools import product

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pdip_numba as pdip
from pdip_numba.derivatives._plan._cache import CACHE
from tests.derivatives.plan.support import counted_work, empty_cache

PRELUDE = """
import collections, functools, math, types
import numpy as np, pandas as pd
from scipy import interpolate, special, stats
TABLE = np.arange(40.0).reshape(8, 5) / 9
helper = lambda r: r**2
"""
# Of x, an array y, a number c, a whole number k and a flag. Each has one minimum.
TERMS = [
    "np.sum(helper(x[0] - y)) * c",
    "np.mean((x[0] + x[1] * np.arange(len(y)) / len(y) - y) ** 2)",
    "np.sum((np.diff(y) - c * x[0]) ** 2) + np.sum((y[1:] - x[1] * y[:-1]) ** 2)",
    "np.sum(np.logaddexp(0, x[0] * y) - (y > np.median(y)) * x[0] * y)",
    "np.sum((x[0] - y[y > 1]) ** 2) + (x[1] - y[-1]) ** 2",
    "sum((x[i % 2] - v) ** 2 for i, v in enumerate(y[:9])) + (x[0] - max(y)) ** 2",
    "(x[0] - c) ** 2 if flag else (x[1] + c) ** 2",
    "(x[0] - 3) ** 2 if c > 1.2 else (x[0] + y[0]) ** 2",
    "(x[k % 2] - y[k]) ** 2 + (x[0] - TABLE[k].sum()) ** 2",
    "(x[0] - 1) ** (2 * k + 2) + x[1] * k / 3 + sum(x[0] * j for j in range(k))",
    "np.sum(np.where(y > c, x[0] - y, x[1] + y) ** 2)",
    "np.sum((np.c_[y, np.ones_like(y)] @ x - np.sort(y)) ** 2)",
    "np.sum((x[(y > 1).astype(int)] - y) ** 2)",
    "-stats.norm.logpdf(y, x[0], c).sum() - stats.poisson.logpmf(np.round(y), np.exp(x[1])).sum()",
    "(x[0] - math.log(c) - float(y.std())) ** 2 + (x[1] - int(3 * c)) ** 2",
    "(x[0] - (1 if isinstance(c, float) else 2)) ** 2 + (x[1] - y.dtype.itemsize) ** 2",
    "(x[0] - interpolate.CubicSpline(np.arange(len(y)), y)(c)) ** 2 + np.interp(c, [0, 3], x)",
    "((pd.Series(y, dtype=float) - x[0]) ** 2).sum() + np.sum(np.sqrt(1 + (x[1] - y) ** 2))",
    "np.sum(np.abs(x[0] - y[:7])) + np.maximum(x[1], c)",
]
# The values of a model at the points y.
CURVES = [
    "x[0] * np.exp(-y / c) + x[1] * helper(y)",
    "np.exp(x[0] * y / 9) + x[1] * (y - y.mean()) / len(y)",
    "x[0] * y**k + x[1] * (np.arange(len(y)) % 3 if flag else np.sin(y))",
    "x[0] * (y > c) + x[1] * TABLE[k, 0] + x[1] * y",
    "(r := x[0] * y) - r.mean() + x[1] * np.cumsum(y) / c",
    "x[0] * y + np.where(np.arange(len(r := x[1] * y**2)) < 25, r, 0)",
]
# How the data reach `model`. Each gives a function and its args.
WAYS = [
    "model, (y, c, k, flag)",
    "(lambda y, c, k, flag: lambda x: model(x, y, c, k, flag))(y, c, k, flag), ()",
    "functools.partial(model, y=y, c=c, k=k, flag=flag), ()",
    "lambda x: model(x, y, c, k, flag), ()",
    "lambda x, d=dict(y=y, c=c, k=k, flag=flag): model(x, **d), ()",
    "Holder(y, c, k, flag).cost, ()",
    "lambda x, d: model(x, d.y, d.c, d.k, d.flag), (Named(y, c, k, flag),)",
    'lambda x, t: model(x, t.y.values, t["c"].iloc[0], k, flag), (pd.DataFrame(dict(y=y, c=c)),)',
    "lambda x: model(x, buffer[: len(y)], numbers[0], numbers[1], flag), ()",
]
HOLDERS = """
Named = collections.namedtuple("Named", "y c k flag")
class Holder:
    def __init__(self, *data): self.y, self.c, self.k, self.flag = data
    def cost(self, x): return model(x, self.y, self.c, self.k, self.flag)
buffer, numbers = np.zeros(300), [0, 0]
"""
CHANGES = {
    "nothing": "",
    "values": "y = draw.uniform(0, 2.4, len(y)).astype(y.dtype)",
    "values again": "y = draw.uniform(0, 2.4, len(y)).astype(y.dtype); c = type(c)(c + 0.3)",
    "in place": "y[draw.integers(len(y))] += 1",
    "length": "y = draw.uniform(0, 2.4, draw.choice([9, 14, 30, 31, 150, 170, 290]))",
    "type": "y = y.astype(draw.choice([np.float32, np.int64, np.float64]))",
    "number": "c = draw.uniform(0.5, 2)",
    "kind of number": "c = [1, 2.0, np.float64(1.5), np.int64(2)][draw.integers(4)]",
    "whole number": "k = int(draw.integers(4))",
    "flag": "flag = not flag",
    "code": "helper = [lambda r: r**2, lambda r: np.cosh(r), lambda r: r**2 + r][draw.integers(3)]",
    "constant": "TABLE[k] += 1",
}


def by_minimize(function, args, space):
    row = {"type": "ineq", "fun": space["room"], "args": (space["c"],)}
    found = pdip.minimize(
        function, [0.1, 0.2], args, bounds=[(-9, 2 + space["k"])] * 2, constraints=row
    )
    return found.success, found.fun, *found.x


def by_solve(function, args, space):
    linear = [[1.0, float(space["c"])]], None, 1.0 + space["k"]
    found = pdip.solve(pdip.Problem(space["bound"](function, args), [0.1, 0.2], linear=linear))
    return found.success, found.fun, *found.x


def by_least_squares(function, args, space):
    seen = np.cos(np.arange(len(space["y"])) + space["c"])
    found = pdip.least_squares(space["less"], [0.1, 0.2], args=(function, args, seen))
    return found.success, found.cost, *found.x, *found.jac[-1]


def by_curve_fit(function, args, space):
    times = np.linspace(0, space["c"], len(space["y"]))
    bounds = -9, 1 + space["k"]
    curve = space["curve"](function, args)
    found, covariance = pdip.curve_fit(curve, times, np.cos(9 * times), [0.1, 0.2], bounds=bounds)
    return *found, *covariance.ravel()


def check_calls(front, term, way, changes, seed):
    space = {"__name__": "script", "draw": np.random.default_rng(seed)}
    source = [
        PRELUDE,
        HOLDERS,
        f"def model(x, y, c, k, flag): return ({term}) + {'0' if term in CURVES else 'x @ x'}",
        "room = lambda x, c: 2 * c - x[0] - x[1] ** 2",
        "bound = lambda f, args: lambda x: f(x, *args)",
        "less = lambda x, f, args, seen: f(x, *args) - seen",
        "curve = lambda f, args: lambda t, a, b: f(np.array([a, b]), *args) + t",
        "y, c, k, flag = draw.uniform(0, 2.4, 20), 1.0, 1, True",
        f"def arrive(): return {way}",
    ]
    exec("\n".join(source), space)
    CACHE.clear()
    for change in ["nothing", *changes]:
        exec(CHANGES[change] + "\nbuffer[: len(y)], numbers[:] = y, [c, k]", space)
        with counted_work() as work:
            found = front(*space["arrive"](), space)
        with empty_cache(), counted_work() as fresh:
            expected = front(*space["arrive"](), space)
        assert found == pytest.approx(expected, rel=2e-5, abs=2e-5), change
        assert fresh.denials or not work.denials  # the last check must not be what kept it right


CASES = [
    *product([by_minimize, by_solve], TERMS),
    *product([by_least_squares, by_curve_fit], CURVES),
]


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@settings(max_examples=60, phases=[Phase.generate])  # shrinking would take minutes
@given(
    st.sampled_from(CASES),
    st.sampled_from(WAYS),
    st.lists(st.sampled_from(list(CHANGES)), min_size=4, max_size=9),
    st.integers(0, 999),
)
def test_any_changes_between_calls(case, way, changes, seed):
    check_calls(*case, way, changes, seed)
