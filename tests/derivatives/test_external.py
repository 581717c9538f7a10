"""`pdip.external`, and unknown functions that are taken as external without being asked."""

import collections
import concurrent.futures
import math
import multiprocessing
import pickle
import warnings

import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import scipy.optimize
import scipy.special
import scipy.stats

import pdip_numba as pdip
from tests.derivatives.tracing.support import ENGINES, using

Pair = collections.namedtuple("Pair", "low high")
MIXING = np.random.default_rng(0).normal(size=(3, 2))

# Each is a function, a model that uses it, and how many variables the model has.
SHAPES = {
    "scalar": (lambda a: math.exp(a) * a, lambda f, x: f(x[0] * x[1]) * x[2], 3),
    "in a loop": (lambda a, b: a * math.sin(b), lambda f, x: sum(map(f, x, x[1:] ** 2)), 6),
    "entry by entry": (lambda t, p: t**2 * np.log(p), lambda f, x: f(x[:20], x[20:]) @ x[:20], 40),
    "shared number": (lambda t, k: t * math.exp(k), lambda f, x: np.sum(f(x[1:], x[0]) ** 2), 30),
    "shared vector": (np.polyval, lambda f, x: np.sum(f(x[:3], x[3:]) ** 2), 30),
    "row by row": (lambda v: np.sin(v @ MIXING), lambda f, x: np.sum(f(x.reshape(-1, 3)) ** 3), 30),
    "grid": (np.tanh, lambda f, x: np.sum(f(np.outer(x, x**2)) ** 2), 5),
    "dense": (lambda v: np.cumsum(v) ** 2, lambda f, x: f(x) @ x, 7),
    "nested": (np.sinh, lambda f, x: np.sum(f(x * f(x[::-1]))), 4),
    "keywords": (lambda a, *, b, k: a**k * b, lambda f, x: np.sum(f(x, b=x[0], k=3)), 4),
    "containers": (
        lambda given: {"sum": Pair(given["a"][0] * given["b"], np.cos(given["a"][1]))},
        lambda f, x: math.prod(f({"a": [x[0], x[1] * x[2]], "b": x[2]})["sum"]),
        3,
    ),
    "complex": (lambda z: np.exp(z) / z, lambda f, x: np.sum(abs(f(x[:2] + 1j * x[2:])) ** 2), 4),
}


def start_of(n):
    return np.linspace(0.4, 1.3, n)


def assert_same_derivatives(model, function, marked, x, engine=None):
    """The reference is the trace of the function itself."""
    with using(engine):
        found = pdip.Problem(lambda x: model(marked, x), x)
        assert {origin.kind for origin in found.derivatives.values()} == {"exact"}, (
            found.derivatives
        )
    expected, x = pdip.Problem(lambda x: model(function, x), x), 1.1 * x
    assert expected.derivatives["hessian"] == ("exact", "by tracing")
    assert found.objective(x) == pytest.approx(expected.objective(x), rel=1e-13)
    for name, tolerance in (("gradient", 1e-8), ("hessian", 2e-4)):
        ours, theirs = (
            k.gradient(x) if name == "gradient" else k.hessian(x, []).toarray()
            for k in (found, expected)
        )
        np.testing.assert_allclose(ours, theirs, 0, tolerance * abs(theirs).max())
    return found


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", SHAPES)
def test_derivatives_match_those_of_the_function_itself(name, engine):
    function, model, n = SHAPES[name]
    assert_same_derivatives(model, function, pdip.external(function), start_of(n), engine)


JACOBIANS = {
    "scalar": lambda a: math.exp(a) * (a + 1),
    "in a loop": lambda a, b: np.array([math.sin(b), a * math.cos(b)]),
    "entry by entry": lambda t, p: (2 * t * np.log(p), t**2 / p),
    "shared number": lambda t, k: (math.exp(k), t * math.exp(k)),
    "shared vector": lambda c, t: (np.vander(t, 3), 2 * c[0] * t + c[1]),
    "grid": lambda a: 1 / np.cosh(a) ** 2,
    "dense": lambda v: 2 * np.cumsum(v)[:, None] * np.tri(len(v)),
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", JACOBIANS)
def test_a_given_jacobian_is_used(name, engine):
    function, model, n = SHAPES[name]
    marked, x = pdip.external(jacobian=JACOBIANS[name])(function), start_of(n)
    found = assert_same_derivatives(model, function, marked, x, engine)
    assert "with its own Jacobian" in found.derivatives["gradient"].reason
    exact = pdip.Problem(lambda x: model(function, x), x).gradient(x)
    np.testing.assert_allclose(found.gradient(x), exact, 1e-13)


def network(friction, pipes):
    """Parallel and serial pipes: the least pumping power for flows that meet each demand."""
    lengths, demand = np.linspace(1, 3, pipes), 1.5 + np.sin(np.arange(pipes - 1))
    return pdip.Problem(
        lambda q: np.sum(lengths * friction(q) * q**3),
        np.ones(pipes),
        bounds=(0.05, 5.0),
        constraints=lambda q: friction(q[1:]) * q[1:] + q[:-1] - demand,
        constraint_bounds=(0, None),
    )


def smooth_friction(q):
    return 0.3 + 0.2 / np.sqrt(q)


def test_the_rest_of_a_model_stays_sparse_and_takes_few_calls():
    calls = []

    @pdip.external
    def friction(q):
        calls.append(type(q))
        return smooth_friction(q)

    problem, x = network(friction, 300), np.ones(300)
    result, expected = pdip.solve(problem), pdip.solve(network(smooth_friction, 300))
    assert result.success and set(calls) == {np.ndarray}
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
    assert len(calls) < 2 * 300  # one gradient by differences of the whole model
    assert problem.jacobian(x).nnz == 2 * 299 and problem.hessian(x, np.ones(299)).nnz <= 300
    assert "friction" in problem.derivatives["jacobian"].reason


def test_a_table_with_corners():
    knots = np.linspace(0.05, 5, 12)
    values = smooth_friction(knots)
    table = scipy.interpolate.interp1d(knots, values)  # it raises beyond its ends
    result = pdip.solve(network(pdip.external(table), 35))
    expected = pdip.solve(network(lambda q: np.interp(q, knots, values), 35))
    assert result.success and result.fun == pytest.approx(expected.fun, rel=1e-6)


UNKNOWN = {
    "airy": lambda x: np.sum(scipy.special.airy(x * x[0])[0] ** 2),
    "owens_t": lambda x: np.sum(scipy.special.owens_t(np.linspace(-5, 5, 200) * x[0], 2 * x[2])),
    "ellipk": lambda x: np.sum(scipy.special.ellipk(x / 3) * x),
    "sqrtm": lambda x: scipy.linalg.sqrtm(np.outer(x, x) + np.eye(3)).real[0] @ x,
    "RBFInterpolator": lambda x: SURFACE(x[None, :2] * x[2])[0] * x[1],
    "rice": lambda x: np.sum(scipy.stats.rice.cdf(np.arange(1.0, 4), x[0], scale=x[1])) * x[2],
}
POINTS = np.random.default_rng(1).uniform(0, 2, (30, 2))
SURFACE = scipy.interpolate.RBFInterpolator(
    POINTS, np.sin(POINTS).sum(1), kernel="gaussian", epsilon=3
)


@pytest.mark.parametrize("name", UNKNOWN)
def test_an_unknown_function_is_taken_as_external(name):
    x, function = start_of(3), UNKNOWN[name]
    problem = pdip.Problem(function, x)
    assert problem.derivatives["hessian"].kind == "exact"
    assert name in problem.derivatives["gradient"].reason
    expected = scipy.optimize.approx_fprime(x, function, 1e-7)
    np.testing.assert_allclose(problem.gradient(x), expected, 1e-5, 1e-6)


def overwriting(v):
    v *= 2
    return v


REFUSED = {
    "different values": lambda v: v + np.random.random(),
    "too noisy": lambda v: np.round(np.exp(v), 6),
    "noisy to be": lambda v: np.round(np.exp(v), 3),
    "writes to its arguments": overwriting,
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_function_that_cannot_be_differenced_by_itself_is_not(reason):
    marked = pdip.external(REFUSED[reason])
    problem = pdip.Problem(lambda x: np.sum(marked(x + 1) ** 2), start_of(3))
    assert problem.derivatives["gradient"].kind == "differences"
    assert reason in problem.derivatives["gradient"].reason


def test_a_wrong_jacobian_is_not_believed():
    marked = pdip.external(np.exp, jacobian=lambda v: 0.5 * np.exp(v))
    problem = pdip.Problem(lambda x: np.sum(marked(x) - 2 * x), np.zeros(2))
    assert "disagrees with its Jacobian" in problem.derivatives["gradient"].reason
    np.testing.assert_allclose(pdip.solve(problem).x, math.log(2), 1e-5)


def test_a_jacobian_of_the_wrong_shape_is_an_error():
    marked = pdip.external(np.cumsum, jacobian=lambda v: np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"cumsum gives the shape \(2, 3\).*must be \(3, 3\)"):
        pdip.minimize(lambda x: np.sum(marked(x) ** 2), np.ones(3))
    with pytest.raises(TypeError, match="external takes a function"):
        pdip.external(3.0)


def test_rows_that_couple_only_near_the_solution_give_no_false_success():
    def crowded(v):
        return v + 1e-3 * max(0.0, v.sum() - 3) ** 3

    def loss(f, x):
        return np.sum((f(x) - [1, 2, 6]) ** 2) + 0.1 * x @ x

    marked, x = pdip.external(crowded), np.full(3, 0.1)
    problem = pdip.Problem(lambda x: loss(marked, x), x)
    assert problem.hessian(x, []).nnz == 3  # taken for three rows
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A function and its trace")
        result = pdip.solve(problem)
    best = scipy.optimize.minimize(lambda x: loss(crowded, x), x, method="Nelder-Mead", tol=1e-12)
    assert result.success and result.x == pytest.approx(best.x, rel=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_an_exception_reaches_the_user(engine, error):
    @pdip.external
    def limited(a):
        if a > 2:
            raise error("beyond the table")
        return a * a

    with using(engine):
        solver = pdip.Solver(
            pdip.Problem(lambda x, p: (limited(x[0]) - p[0]) ** 2, [1.0], params=[2.0])
        )
    with pytest.raises(error, match="beyond the table"):
        solver.solve(params=[25.0])
    assert solver.solve(params=[2.25], bounds=(0, 1.9)).x == pytest.approx([1.5])


@pdip.external
def enthalpy(temperature):
    if np.any(temperature > 50):
        raise ValueError("too hot")
    return temperature + 0.1 * temperature**3


def mismatch(x, p):
    return (enthalpy(x[0]) - p[0]) ** 2


class Fluid:
    def __init__(self, scale):
        self.scale = scale

    @pdip.external
    def enthalpy(self, temperature):
        return self.scale * enthalpy(temperature)


def test_a_method_sees_its_object_as_it_is_now():
    fluid = Fluid(1.0)
    problem = pdip.Problem(lambda x: (fluid.enthalpy(x[0]) - 2.8) ** 2, [1.0])
    assert "enthalpy" in problem.derivatives["gradient"].reason
    assert pdip.solve(problem).x == pytest.approx([2.0])
    fluid.scale = 2.8 / 1.1
    assert pdip.solve(problem).x == pytest.approx([1.0])


def test_pickles():
    local = pdip.external(lambda a: a**3, jacobian=lambda a: 3 * a**2)
    assert pickle.loads(pickle.dumps(enthalpy)) is enthalpy
    assert pickle.loads(pickle.dumps(local)).jacobian(2.0) == 12.0
    pdip.solve(problem := pdip.Problem(mismatch, [1.0], params=[2.8]))
    assert pdip.solve(pickle.loads(pickle.dumps(problem))).x == pytest.approx([2.0])


def test_batches_and_checkpoints(tmp_path):
    problem, truth = pdip.Problem(mismatch, [1.0], params=[2.8]), np.linspace(0.5, 3, 20)
    params = np.append(enthalpy(truth), 1e9)[:, None]
    batch = pdip.solve_batch(problem, params=params, workers=2, checkpoint=tmp_path)
    np.testing.assert_allclose(batch.x[:-1, 0], truth, 1e-6)
    assert not batch.success[-1] and "too hot" in batch[20].message
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        np.testing.assert_array_equal(
            pdip.solve_batch(problem, params=params, executor=pool).x, batch.x
        )
    np.testing.assert_array_equal(
        pdip.solve_batch(problem, params=params, checkpoint=tmp_path).x, batch.x
    )


def test_fits():
    t = np.linspace(0, 2, 200)
    data = 2 * enthalpy(1.5 * t) + 0.01 * np.sin(40 * t)

    def curve(t, a, b):
        return a * enthalpy(b * t)

    for ours, theirs in zip(
        *(f(curve, t, data, [1, 1]) for f in (pdip.curve_fit, scipy.optimize.curve_fit))
    ):
        np.testing.assert_allclose(ours, theirs, 1e-4)


@pytest.mark.parametrize("front", ["solve", "minimize"])
def test_a_solution_on_a_corner_of_an_external_table(front):
    knots = np.linspace(0, 8, 17)
    table, prices = pdip.external(lambda q: np.interp(q, knots, knots**2)), np.array([1.1, 5.1])

    def cost(x):
        return np.sum(table(x) - prices * x)

    start, bounds = np.full(2, 3.3), [(0, 8)] * 2
    if front == "solve":
        result = pdip.solve(pdip.Problem(cost, start, bounds=(0, 8)))
    else:
        result = pdip.minimize(cost, start, bounds=bounds)
    assert result.success and result.x == pytest.approx([0.5, 2.5], abs=1e-5)
