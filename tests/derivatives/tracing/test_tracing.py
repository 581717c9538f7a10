"""What is traced, what is refused, and that tracing leaves the user's data alone."""

# ruff: noqa: F401 (the expressions in strings use these imports)

import collections
import contextlib
import copy
import dataclasses
import functools
import itertools
import math
import operator
import pickle
import random
import threading
import time
import types
from math import sin
from typing import NamedTuple

import numba
import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
import scipy.special
from numba import njit, prange

import pdip_numba as pdip
from pdip_numba.derivatives.tracing._trace import record, trace
from pdip_numba.derivatives.tracing.reuse._reads import Reads
from tests.derivatives.tracing.support import ENGINES, assert_exact

X = np.array([0.7, 1.3, 0.4, 1.9])
ELSEWHERE = np.array([1.6, 0.3, 1.1, 0.8])
A = np.array([[1.0, 0.0, 2.0, -1.0], [0.0, 0.0, 0.0, 0.0], [0.5, 3.0, 0.0, 1.0]])
INTEGERS = np.array([[1, 2, 0, 1], [0, 1, 1, 3]])
INDEX = np.array([2, 0, 2, 1])
MATRIX, SPARSE_ARRAY = sp.csr_matrix(A), sp.coo_array(A)
TABLE = {"weights": [1.0, 2.0, 3.0, 4.0], "matrix": A, "function": math.cos}
ORDERED = collections.OrderedDict(a=X, b=2.0)
SETTINGS = types.SimpleNamespace(scale=2.0, matrix=MATRIX)
RAGGED = np.array([X, X[:2]], object)
POLYNOMIAL = np.poly1d([1.0, 2.0, 3.0])


def problem_of(function, **options):
    return pdip.Problem(
        lambda x, *params: 0.0, X, constraints=function, constraint_bounds=(0, None), **options
    )


def values_of(function, x):
    return np.array(function(x.copy()), float).ravel()


def assert_traced(function):
    flat = function if np.ndim(function(X.copy())) < 2 else lambda x: np.ravel(function(x))
    problem = problem_of(flat)
    assert str(problem.derivatives["jacobian"]) == "exact: by tracing"
    for x in (X, ELSEWHERE):
        np.testing.assert_allclose(problem.constraints(x), values_of(function, x), 1e-12, 1e-13)
        steps = 1e-6 * np.eye(len(x))
        slopes = [(values_of(function, x + h) - values_of(function, x - h)) / 2e-6 for h in steps]
        np.testing.assert_allclose(problem.jacobian(x).toarray().T, slopes, 1e-6, 1e-7)


def reason_for(function, **options):
    origin = problem_of(function, **options).derivatives["jacobian"]
    assert origin.kind == "differences"
    return origin.reason


EXPRESSIONS = """
x[::-1] * x[[0, 0, 3, 1]] + x[INDEX] + x[X > 1].sum() + x[None, ...][0]
[x[0] * x[1], 3.0, sin(x[2])]
(x[0], x[1] ** x[2], 2 ** x[3], -x[0], +x[1], x[3] % 0.45, x[3] // 0.45)
np.array([[x[0], 1], [x[1] * x[2], x[3]]]) @ x[:2]
np.asarray(x, dtype=float) ** 2 + np.array(x, copy=True) + x.astype(np.float64)
np.concatenate([x**2, [1.0], np.zeros(2), [x[0]]])
np.hstack((x[0], x**3, 2))
np.stack([x, x * x]).T.reshape(-1)[1:]
np.vstack([x, X]).sum(axis=0) * np.column_stack([x, x**2]).prod(1)
np.r_[x[0] * x[1], 0.0, x**2]
np.append(np.roll(x, 1) * np.flip(x), np.tile(x, 2) * np.repeat(x, 2))
np.diag(x) @ np.tril(np.outer(x, x)) + np.full((4, 4), x[0])
np.pad(x, 1) * np.pad(x, 1, mode="edge") + np.insert(x, 1, [x[0], 2.0])
np.split(x, 2)[0] * np.delete(x, [0, 1]) + x.take([1, 2])
[x.sum(), x.prod(), x.mean(), x.var(), x.std(ddof=1), x.max(), np.min(x), np.sum(x[:0])]
x.reshape(2, 2).mean(axis=1, keepdims=True) * x.reshape(2, 2).cumsum(axis=0)
np.cumsum(x) * np.cumprod(x) + np.add.accumulate(x) + np.multiply.reduce(x)
np.concatenate([np.diff(x**2), np.diff(x, 2), np.diff(x, prepend=0, append=x[0])])
np.subtract.outer(x, x**2)
[x @ x, x.dot(X), np.dot(X, x), np.vdot(x, x), np.inner(x, x), np.dot(2.0, x[0])]
A @ x**2 + A.dot(x) + x @ A.T + np.matmul(A, x)
INTEGERS @ x**2 + INTEGERS.dot(x)
x.reshape(2, 1, 2) @ np.stack([np.outer(x[:2], x[2:])] * 2)
MATRIX @ x**2 + MATRIX.dot(x) + MATRIX * x + x @ MATRIX.T + x * MATRIX.T
SPARSE_ARRAY @ x**2 + SPARSE_ARRAY.dot(x) + x @ SPARSE_ARRAY.T
(2 * MATRIX.T @ MATRIX) @ np.outer(x, x) + sp.diags(X) @ x + (X @ MATRIX.T) @ x[:3]
[np.linalg.norm(x, k) for k in (None, 1, 2, 3, np.inf, -np.inf)] + [scipy.linalg.norm(x) ** 2]
np.linalg.norm(x.reshape(2, 2), axis=1) * np.linalg.norm(x.reshape(2, 2), "fro")
np.linalg.solve(A.T @ A + np.eye(4), x**2)
np.bincount(INDEX, x**2, 5) + np.bincount(INDEX, weights=x, minlength=5)
np.where(x > 1, x**2, -x) + np.where(X > 1, x, 0) + np.where((x > 0.5) & ~(x >= 1.5), x, 0)
np.clip(x, 0.5, 1.5) * x.clip(max=1.0) + np.maximum(x, 1) * np.minimum(x, x[0] + 0.01)
(x > 1) * x + (x < 1).astype(float) * x**2 + np.sum(x > 1) + np.where(np.any(x > 1.7), x, 0)
np.select([x < 0.5, x < 1.5], [x**2, x**3], x)
[min(x), max(x), max(x[0], x[1], 1), min(v * v for v in x), abs(x[0] - 1), sum(x), sum(x, 1.0)]
[sum(v**2 for v in x), math.fsum(x), math.prod(x), math.dist(x[:2], x[2:]), pow(x[0], 3)]
[math.atan2(x[0], x[1]), math.log(x[0], 3), math.hypot(*x), math.pow(x[0], x[1]), math.erf(x[2])]
[np.trapezoid(x**2), np.polyval([1, 2, 3], x[0]), np.average(x, weights=X), np.trace(np.diag(x))]
np.einsum("ij,j->i", A, x**2) + np.cross(x[:3], x[1:]) + np.convolve(x, x)[:3]
np.kron(x, x)
np.linspace(x[0], x[1] ** 2, 4) + np.nan_to_num(x) + np.zeros_like(x, dtype=int)
POLYNOMIAL(x) + np.vectorize(lambda v: math.exp(v))(x)
scipy.special.expit(x) + scipy.special.erf(x) + scipy.special.logsumexp(x)
scipy.optimize.rosen(x)
scipy.special.softmax(x) + scipy.linalg.solve(A.T @ A + np.eye(4), x) + RAGGED[0] * x
functools.reduce(operator.mul, x) + sum(a * b for a, b in itertools.pairwise(x))
TABLE["matrix"] @ (TABLE["weights"] * x) + TABLE["function"](x[0])
ORDERED["a"] * x + sum(np.sum(v * x) for v in ORDERED.values())
SETTINGS.scale * (SETTINGS.matrix @ x)
x * np.random.default_rng(3).normal(size=4) + np.linspace(0, 1, len(x)) * scipy.special.gamma(X)
x**2 if isinstance(x, np.ndarray) and np.isscalar(x[0]) and x.ndim == 1 else x
copy.deepcopy(x) * np.array(x.tolist()) + np.ones_like(x) + x[0].item()
x * np.sort(X)[np.argmax(X)] * X.max() if X[0] > 0 and (X > 0).all() else x
np.divide(1.0, x, out=np.zeros(4), where=x > 1)
""".strip().splitlines()


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_expression_is_traced(expression):
    assert_traced(eval(f"lambda x: {expression}"))


@njit
def jitted_helper(v, out):
    out[0] = math.exp(v[0]) * A[0, 2]


@numba.vectorize
def jitted_ufunc(a, b):
    return math.sin(a) * b


@njit
def jitted(x):
    out = np.empty(len(x), numba.float64)
    jitted_helper(x, out)
    for i in prange(1, len(x)):
        out[i] = x[i] * sin(x[i - 1])
    return out


def views_alias(x):
    whole = np.zeros((2, 4))
    row, corner = whole[0], whole.T[3]
    row += x
    row *= x
    corner[1] = x[0] ** 3
    whole[1, :3] = whole[0, 1:]
    whole[:, 1:] += whole[:, :-1]
    np.multiply(row, 2.0, out=row)
    x[0] = 5.0
    return whole.ravel() + x[0]


def scalars_do_not_alias(x):
    y = x.copy()
    first = total = y[0]
    total += y[1]
    y[0] = 0.0
    return [first, total, *y]


def copy_of_a_constant_is_written(x):
    weights, doubled = X.copy(), 2 * X
    weights[1] = x[0] * x[1]
    doubled -= x**2
    doubled[doubled < 1] = 1.0
    return weights * doubled


def scatters(x):
    out = np.ones(3)
    np.add.at(out, INDEX, x**2)
    np.subtract.at(out, [0, 0], x[1])
    out[INDEX] += x  # a repeated index counts once
    return out


def imports_inside(x):
    import math as m

    from numpy import zeros

    out = zeros(1)
    with np.errstate(all="ignore"):
        out[0] = m.cos(x[0])
    return out


def with_closure(scale):
    def power(v, k):
        return scale * math.sqrt(v) if k == 0 else v * power(v, k - 1)

    def function(x):
        total = 0.0

        def add(v):
            nonlocal total
            total += power(v, 2)

        for v in x:
            add(v)
        return total

    return function


class Base:
    offset = X

    def term(self, x):
        return math.tanh(x[0])


class Model(Base):
    def __init__(self):
        self.matrix, self.parts = MATRIX, [Base()]

    @property
    def doubled(self):
        return 2 * self.offset

    @staticmethod
    def fixed(v):
        return math.exp(v)

    def term(self, x):
        return super().term(x) + self.parts[0].term(x[1:]) + Model.fixed(x[2])

    def __call__(self, x):
        return self.matrix @ (x * self.doubled) + self.term(x)


@dataclasses.dataclass(frozen=True)
class Point:
    a: float
    b: float

    def __add__(self, other):
        return Point(self.a + other.a, self.b + other.b)

    def radius(self):
        return math.hypot(self.a, self.b)


class Pair(NamedTuple):
    a: float
    b: float


PAIR = Pair(2.0, X)


def makes_objects(x):
    a, b = Pair(x[0], b=x[1])
    return Pair((Point(a, b) + Point(x[2], 1.0)).radius(), Pair(a, b).b * PAIR.b[1])


@functools.cache
def cached_data():
    return np.random.default_rng().normal(size=4)


def scaled(x, scale, shift=X):
    return scale * np.exp(x - shift)


@pytest.mark.parametrize(
    "function",
    [
        jitted,
        lambda x: jitted_ufunc(x, x[0]),
        views_alias,
        scalars_do_not_alias,
        copy_of_a_constant_is_written,
        scatters,
        imports_inside,
        with_closure(2.0),
        Model(),
        Model().term,
        makes_objects,
        lambda x: cached_data() * x,
        functools.partial(scaled, scale=X),
        np.sin,
        np.linalg.norm,
    ],
)
def test_way_of_writing_is_traced(function):
    assert_traced(function)


def test_helper_in_another_module_is_traced_and_left_alone():
    other = types.ModuleType("other")
    exec("import math\ndef wave(v):\n    return math.sin(v)", vars(other))
    before = dict(vars(other))
    assert_traced(lambda x: other.wave(x[0] * x[1]))
    assert vars(other) == before


def test_other_threads_see_the_real_libraries_during_a_trace():
    seen, done = set(), threading.Event()

    def watch():
        while not done.is_set():
            seen.add((type(np.zeros(1)), math.sin, sin, np))

    def long_loop(x):
        return sum(math.sin(x[0] * k) for k in range(20_000))

    watcher = threading.Thread(target=watch)
    watcher.start()
    kind = problem_of(long_loop).derivatives["jacobian"].kind
    done.set()
    watcher.join()
    assert kind == "exact"
    assert seen == {(np.ndarray, math.sin, sin, np)}


def test_params_stay_symbolic():
    problem = pdip.Problem(lambda x, p: p[0] * np.sum((x - p[1]) ** 2), X, params=[0.0, 1.0])
    assert problem.derivatives["hessian"].kind == "exact"
    np.testing.assert_allclose(problem.gradient(X, params=[3.0, 5.0]), 6 * (X - 5))


GENERATOR, TICKS = np.random.default_rng(0), itertools.count()


@pytest.mark.parametrize(
    ("expression", "reason"),
    [
        ("sorted([*x, *x**2])", "branches on x"),
        ("max(x, key=abs)", "branches on x"),
        ("np.float32(x[0]) * x", "an array that cannot"),
        ("x[int(x[0])]", "to an integer"),
        ("round(x[0], 9)", "round"),
        ("x.astype(np.float32)", "float32"),
        ("np.array(x, dtype=int)", "int64"),
        ("np.cumsum(x[x > 0])", "mask that depends on x"),
        ("math.remainder(x[0], 1)", "calls math.remainder"),
        ("np.arcsin(1j * x).imag", "complex"),
        ("x * ((x > 5) + (x > 6))", "adds two conditions"),
        ("(SPARSE_ARRAY * x).sum()", "sparse matrix"),
        ("x + 1e-300 * np.random.rand()", "random"),
        ("x + 1e-300 * GENERATOR.normal()", "random"),
        ("x + 1e-300 * np.random.default_rng().normal()", "random"),
        ("x + 1e-300 * random.random()", "random"),
        ("x + 1e-300 * time.time()", "the clock"),
        ("x + 1e-300 * next(TICKS)", "count.__next__"),
        ("len(f'{x[0]:.3f}') * x", "other values"),
        ("x if type(x) is np.ndarray else 2 * x", "other values"),
    ],
)
def test_expression_is_refused(expression, reason):
    assert reason in reason_for(eval(f"lambda x: {expression}"))


def test_reason_names_the_file_and_line():
    def counts(x):
        return x * int(x[0])

    line = counts.__code__.co_firstlineno + 1
    assert reason_for(counts).endswith(f"to an integer (test_tracing.py, line {line})")


def test_branch_on_params_is_followed_both_ways():
    problem = pdip.Problem(lambda x, p: x[0] ** 2 if p[0] else -x[0], [3.0], params=[1.0])
    assert [problem.gradient([3.0], params=[k])[0] for k in (1.0, 0.0)] == [6.0, -1.0]


def test_trace_is_checked_with_other_params():
    def differs(x, p):
        return x * p[0] if type(p) is np.ndarray else x

    assert "other values" in reason_for(differs, params=[1.0])


def test_exceptions_cannot_hide_a_branch():
    def guarded(x):
        try:
            return math.log(x[0])
        except ValueError:
            return x[0] - 30

    def suppressed(x):
        with contextlib.suppress(BaseException):
            if int(x[0]) > 100:
                return -x
        return x

    assert "catches exceptions" in reason_for(guarded)
    assert "to an integer" in reason_for(suppressed)


@pytest.mark.parametrize("order", [2, 30])
def test_a_caught_failure_of_cholesky_is_nan_even_if_the_factor_is_not_used(order):
    def deviance(x):
        matrix = np.eye(order) + x[0] * (1 - np.eye(order))
        try:
            np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return np.inf
        return np.linalg.slogdet(matrix)[1]

    problem = pdip.Problem(deviance, [0.5])
    assert problem.derivatives["hessian"].kind == "exact"
    slope = (order - 1) * (1 / (1 + (order - 1) * 0.5) - 2)
    np.testing.assert_allclose(problem.gradient([0.5]), slope)
    assert pdip.solve(problem, bounds=(1.5, 1.5)).status == pdip.Status.EVALUATION_ERROR


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_librarys_warning_is_no_change_of_state():
    problem = pdip.Problem(lambda x: np.matrix([[3.0]]).item() * x[0] ** 2, [1.0])
    assert problem.derivatives["gradient"].kind == "exact"


def test_global_that_numba_froze_is_not_read_afresh():
    space = {"scale": 2.0}
    function = njit(eval("lambda x: scale * x[0]", space))
    function(X)
    space["scale"] = 3.0
    assert "other values" in reason_for(function)


def test_cancellation_is_not_taken_for_disagreement():
    big = np.array([1e15, 1.0, -1e15, 1.0])
    assert problem_of(lambda x: np.sum(big + x)).derivatives["jacobian"].kind == "exact"


def test_function_may_raise_near_the_start():
    problem = pdip.Problem(lambda x: math.sqrt(1e-6 - (x[0] - 1) ** 2), [1.0])
    assert problem.derivatives["gradient"].kind == "exact"


SIDE_EFFECTS = [
    "log.append(x)",
    "append(x[0])",
    "table['last'] = x",
    "table['nested'][0].append(x)",
    "queue.append(x)",
    "buffer[:] = x",
    "buffer[0] = x[0]",
    "np.multiply(x, 2, out=buffer)",
    "np.copyto(buffer, x)",
    "view = np.asarray(buffer)[1:]; view += x[1:]",
    "counts[0] += 1",
    "holder.last = x",
    "holder.items.append(x)",
    "holder.keep(x)",
    "Holder.shared = x",
    "holder.__class__.shared = x",
    "function.last = x",
    "default.append(x)",
    "global last; last = x",
    "global calls; calls += 1",
    "remember(x)",
]
SURROUNDINGS = """
import collections, numpy as np
log, table, queue = [], {"nested": ([],)}, collections.deque()
append, buffer, counts, calls = log.append, np.zeros(4), np.zeros(1, int), 0
class Holder:
    def __init__(self): self.items = []
    def keep(self, x): self.kept = x
holder = Holder()
def make():
    kept = None
    def remember(x):
        nonlocal kept
        kept = x
    return remember
remember = make()
def function(x, default=[]):
    STATEMENT
    return x**2
"""


@pytest.mark.parametrize("statement", SIDE_EFFECTS)
def test_recording_has_no_effects(statement):
    space = {"__name__": "script"}
    exec(SURROUNDINGS.replace("STATEMENT", statement), space)
    function = space["function"]

    def state():
        data = [space.get(k) for k in "log table queue buffer counts calls last".split()]
        data += [vars(space["holder"]), vars(function), function.__defaults__]
        data += [space["remember"].__closure__[0].cell_contents, list(vars(space["Holder"]))]
        return pickle.dumps(data)

    before = state()
    found = record([("constraints", function, (), 4)], X, None, Reads())
    assert state() == before
    if statement.endswith(".shared = x"):
        assert "outlives the call" in found.failures["constraints"]
    else:
        assert found.with_effects == ("constraints",)


@pytest.mark.parametrize("decorator", [np.errstate(all="ignore"), functools.singledispatch])
def test_a_librarys_decorator_does_not_let_traced_values_out(decorator):
    log = []
    assert "not traced" in reason_for(decorator(lambda x: log.append(x) or x))
    assert all(type(x) is np.ndarray and x.dtype == float for x in log)


def test_function_that_reads_what_the_other_writes_is_refused():
    shared = {"total": 0.0}

    def objective(x):
        shared["total"] = x.sum()
        return x @ x

    functions = {"objective": objective, "constraints": lambda x: x * shared["total"]}
    assert "changing state" in trace(functions, [X, ELSEWHERE], None, 4).failures["constraints"]


def test_one_function_is_traced_when_the_other_is_not():
    problem = pdip.Problem(
        lambda x: x @ x, X, constraints=lambda x: x[np.argsort(x)], constraint_bounds=(0, 1)
    )
    kinds = {name: origin.kind for name, origin in problem.derivatives.items()}
    assert kinds == {"gradient": "exact", "jacobian": "differences", "hessian": "bfgs"}


def test_long_sum_and_deep_chain():
    def chain(x):
        value = x[0]
        for _ in range(100_000):
            value = value * 1.00001
        return value

    assert pdip.Problem(chain, [1.0]).gradient([1.0])[0] == pytest.approx(1.00001**100_000)
    x = np.linspace(0, 1, 50_000)
    problem = pdip.Problem(lambda x: sum(v**3 for v in x), x)
    np.testing.assert_allclose(problem.hessian(x, []).diagonal(), 6 * x)


def test_product_too_large_to_record_is_refused_at_once():
    problem = pdip.Problem(lambda x: np.outer(x, x).sum(), np.ones(5000))
    assert "operations" in problem.derivatives["gradient"].reason


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "power",
    [
        lambda t, x: (t / x[0]) ** x[1],
        lambda t, x: (x[0] / t) ** x[1],
        lambda t, x: np.exp(x[1] * (np.log(t) - x[0])),
    ],
)
def test_a_data_point_at_a_singularity(power, engine):
    assert_exact(lambda x: 1 / (1 + power(np.arange(5.0), x)), [1.3, 0.7], engine)
