"""`minimize` against published optima, KKT residuals and SciPy's own SLSQP and trust-constr."""

import copy
import inspect

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import (
    BFGS,
    SR1,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.sparse.linalg import aslinearoperator

from pdip_numba import Status, minimize

# Problem 71 of Hock and Schittkowski.
START, BOX = [1, 5, 5, 1], [(1, 5)] * 4
SOLUTION, OPTIMUM = [1.0, 4.7429996, 3.8211500, 1.3794083], 17.0140173


def cost(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def cost_gradient(x):
    a, b, c, d = x
    return np.array([d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)])


def cost_hessian(x):
    a, b, c, d = x
    s = 2 * a + b + c
    return np.array([[2 * d, d, d, s], [d, 0, 0, a], [d, 0, 0, a], [s, a, a, 0]])


def product_hessian(x, v):
    return v[0] * np.prod(x) / np.outer(x, x) * (1 - np.eye(4))


def opaque(function):
    """The same function behind a conversion that the tracer cannot follow."""
    return lambda x, *args: function(np.array([float(repr(float(v))) for v in x]), *args)


DICTS = [
    {"type": "ineq", "fun": lambda x: np.prod(x) - 25},
    {"type": "eq", "fun": lambda x: x @ x - 40},
]
HS71 = {"fun": cost, "x0": START, "bounds": BOX, "constraints": DICTS}


def through_scipy(*args, **keywords):
    return scipy.optimize.minimize(*args, method=minimize, **keywords)


both_routes = pytest.mark.parametrize("run", [minimize, through_scipy])


def assert_solves_hs71(result):
    assert result.success, result.message
    assert_allclose(result.x, SOLUTION, atol=2e-6)
    assert result.fun == pytest.approx(OPTIMUM, abs=1e-6)
    assert abs(result.lagrangian_grad).max() < 1e-5


def test_the_signature_is_scipys():
    ours, theirs = (inspect.signature(f).parameters for f in (minimize, scipy.optimize.minimize))
    assert [(p.name, p.default) for p in ours.values()][: len(theirs)] == [
        (p.name, p.default) for p in theirs.values()
    ]


@both_routes
def test_the_result_matches_slsqps(run):
    ours, theirs = run(**HS71), scipy.optimize.minimize(**HS71, method="SLSQP", tol=1e-10)
    assert isinstance(ours, OptimizeResult)
    assert_solves_hs71(ours)
    assert set(theirs) <= set(ours)
    assert (ours.status, ours.solver_status) == (0, Status.OPTIMAL)
    assert ours.nfev > 0 and ours.njev > 0
    assert_allclose(ours.jac, theirs.jac, rtol=1e-5)
    assert set(ours.derivatives.values()) == {"traced"}


def mixed_problem():
    """Active and idle sides, two-sided rows, and objects that hold both kinds of row."""
    return {
        "fun": lambda x: np.sum((x - np.array([3, -2, 1, 4, -3, 2])) ** 2),
        "x0": np.full(6, 0.5),
        "bounds": Bounds(-5, [5, 5, 5, 5, 5, 1]),
        "constraints": [
            LinearConstraint(np.eye(6)[:2], [-1, 0.3], [1, 0.3]),
            {"type": "ineq", "fun": lambda x, top: [top - x[3], x[4] + 1], "args": [2]},
            NonlinearConstraint(lambda x: [x[2] ** 3 + x[2], x[0] + x[5]], [3, -9], [7, np.inf]),
        ],
    }


@pytest.mark.filterwarnings("ignore:Equality and inequality")
def test_multipliers_have_slsqps_order_and_signs():
    theirs = scipy.optimize.minimize(**mixed_problem(), method="SLSQP", tol=1e-12)
    if "multipliers" not in theirs:
        pytest.skip("this SciPy is older than SLSQP's multipliers")
    assert np.count_nonzero(theirs.multipliers) == 5
    assert_allclose(minimize(**mixed_problem()).multipliers, theirs.multipliers, atol=1e-5)


@pytest.mark.filterwarnings("ignore:delta_grad")
def test_the_result_matches_trust_constrs():
    keywords = {**mixed_problem(), "method": "trust-constr", "options": {"gtol": 1e-10}}
    ours, theirs = minimize(**keywords), scipy.optimize.minimize(**keywords)
    assert (ours.success, ours.status, ours.niter) == (True, 1, ours.nit)
    for field in ("v", "constr", "jac"):
        for our_part, their_part in zip(ours[field], theirs[field], strict=True):
            assert_allclose(our_part, their_part, atol=1e-3)
    assert_allclose(ours.grad, theirs.grad, atol=1e-3)
    residual = ours.grad + sum(J.T @ v for J, v in zip(ours.jac, ours.v))
    assert_allclose(residual, ours.lagrangian_grad, atol=1e-12)
    assert ours.optimality < 1e-8 and ours.constr_violation < 1e-8
    assert len(ours.constr_nfev) == len(theirs.constr_nfev)


def in_form(form, fun, jac, hess):
    """`fun` and its keywords, with as much given, and as traceable, as `form` says."""
    given = {"jac": jac} if "jac" in form else {}
    given |= {"hess": hess} if "hess" in form else {}
    return (opaque(fun) if "opaque" in form else fun), given


FORMS = ["plain", "jac", "jac hess", "opaque", "opaque jac", "opaque jac hess", "opaque hess"]


@pytest.mark.parametrize("sphere_form", ["plain", "jac", "opaque", "opaque jac hess"])
@pytest.mark.parametrize("product_form", FORMS)
@pytest.mark.parametrize("cost_form", FORMS)
def test_each_function_keeps_the_best_derivatives_it_can(cost_form, product_form, sphere_form):
    fun, given = in_form(cost_form, cost, cost_gradient, cost_hessian)
    product, first = in_form(product_form, np.prod, lambda x: np.prod(x) / x, product_hessian)
    sphere, second = in_form(
        sphere_form,
        lambda x: x @ x,
        lambda x: sparse.csr_array([2 * x]),
        lambda x, v: 2 * v[0] * sparse.eye_array(4),
    )
    rows = [
        NonlinearConstraint(product, 25, np.inf, **first),
        NonlinearConstraint(sphere, 40, 40, **second),
    ]
    result = minimize(fun, START, bounds=BOX, constraints=rows, **given)
    assert_solves_hs71(result)
    forms = {"fun": cost_form, "constraints[0]": product_form, "constraints[1]": sphere_form}
    for name, form in forms.items():
        kind = "given" if "jac" in form else "differences" if "opaque" in form else "traced"
        assert result.derivatives[name].startswith(kind)
    is_exact = all("hess" in form or "opaque" not in form for form in forms.values())
    assert result.derivatives["hessian"].startswith(("given", "traced")) == is_exact
    if is_exact:  # a wrong Hessian would still get there, but by another path
        early = {"bounds": BOX, "options": {"maxiter": 3}}
        path = minimize(fun, START, constraints=rows, **given, **early)
        plain = [
            NonlinearConstraint(np.prod, 25, np.inf),
            NonlinearConstraint(lambda x: x @ x, 40, 40),
        ]
        assert_allclose(path.x, minimize(cost, START, constraints=plain, **early).x, atol=1e-6)
    elif any(form in ("opaque", "opaque hess") for form in forms.values()):
        assert result.derivatives["hessian"].startswith("bfgs")


@both_routes
@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize(
    "given",
    [
        {"jac": "2-point"},
        {"jac": "3-point", "hess": BFGS()},
        {"jac": "cs", "hess": SR1()},
        {"jac": False},
        {"jac": lambda x, a: a * rosen_der(x), "hess": "2-point"},
        {"jac": lambda x, a: list(a * rosen_der(x)), "hess": lambda x, a: a * rosen_hess(x)},
        {"hess": lambda x, a: sparse.csr_matrix(a * rosen_hess(x))},
        {"hess": lambda x, a: aslinearoperator(a * rosen_hess(x))},
        {"hessp": lambda x, p, a: a * rosen_hess_prod(x, p)},
        {"fun": lambda x, a: (a * rosen(x), a * rosen_der(x)), "jac": True},
        {"fun": lambda x, a: np.array([[a * rosen(x)]])},
    ],
)
def test_ways_to_give_derivatives(run, given, trace):
    keywords = {"fun": lambda x, a: a * rosen(x), "x0": [-1, 1, 1], "args": 2.0, **given}
    result = run(**keywords, options={"trace": trace})
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)
    if callable(given.get("hess")) or "hessp" in given:
        assert result.derivatives["hessian"] == "given" and result.nhev > 0


@both_routes
def test_a_function_that_returns_its_gradient_is_traced_for_its_hessian(run):
    result = run(**{**HS71, "fun": lambda x: (cost(x), cost_gradient(x))}, jac=True)
    assert_solves_hs71(result)
    assert (result.derivatives["fun"], result.derivatives["hessian"]) == ("given", "traced")


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(None, 0.5), (-1, None)], [0.5, -1]),
        (np.array([[-np.inf, 0.5], [-1, np.inf]]), [0.5, -1]),
        (zip([None, np.array([-1])], [np.array([0.5]), None]), [0.5, -1]),
        (Bounds(-1, 1, keep_feasible=True), [1, -1]),
        ([(-1, 1)], [1, -1]),
        ([(3, 3), (4, 4)], [3, 4]),
        ([], [2, -2]),
    ],
)
def test_forms_of_bounds(bounds, expected):
    result = minimize(lambda x: (x[0] - 2) ** 2 + (x[1] + 2) ** 2, [9, 9], bounds=bounds)
    assert result.success
    assert_allclose(result.x, expected, atol=1e-7)


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "EQ", "fun": lambda x: x[0] + x[1] - 2, "jac": lambda x: [1, 1]},
        ({"type": "ineq", "fun": lambda x, b: [[x.sum() - b]], "args": (2,), "jac": None},),
        LinearConstraint([1, 1], 2),
        [LinearConstraint(sparse.coo_matrix([[1, 1]]), 2, 2), LinearConstraint([1, 0], ub=7)],
        NonlinearConstraint(np.sum, 2, 3, jac=lambda x: np.ones((2, 1))),
        [{"type": "eq", "fun": lambda x: np.zeros(0)}, NonlinearConstraint(np.sum, 2, 2)],
        [NonlinearConstraint(lambda x: x, -np.inf, np.inf), LinearConstraint([1, 1], 2)],
        iter([{"type": "eq", "fun": lambda x: x.sum() - 2}] * 3),
    ],
)
def test_forms_of_constraints(constraints):
    result = minimize(lambda x: x @ x, (5, 0), constraints=constraints)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-7)
    assert abs(result.multipliers.sum()) == pytest.approx(2)


def test_a_fixed_variable_under_differences():
    result = minimize(opaque(rosen), [2, 2, 2], bounds=[(0, 10), (0, 10), (2, 2)])
    assert_allclose(result.x, [1.1886141, 1.4135970, 2], atol=1e-6)
    assert_allclose(result.jac, [0, 0, np.nan], atol=1e-5)


def test_the_reported_gradient_of_differences_is_at_the_solution():
    result = minimize(**HS71, trace=False)
    assert_allclose(result.jac, cost_gradient(result.x), rtol=1e-8)


def test_single_precision_rows_are_differenced_with_longer_steps():
    circle = NonlinearConstraint(opaque(lambda x: np.float32(x @ x)), 2, 2)
    result = minimize(np.sum, [-2, -0.5], constraints=circle)
    assert_allclose(result.x, -1, atol=1e-3)


@pytest.mark.parametrize("wrap", [lambda f: f, opaque])
def test_keep_feasible_keeps_the_iterates_inside(wrap):
    def visits(keep_feasible):
        seen = []
        result = minimize(
            wrap(lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2),
            [0, -0.1],
            constraints=NonlinearConstraint(lambda x: x @ x, -1, 1, keep_feasible=keep_feasible),
            callback=lambda x: seen.append(x @ x),
        )
        assert result.success
        assert_allclose(result.x, [0.6, 0.8], atol=1e-6)
        return max(seen)

    assert visits(True) <= 1 < visits(False)


def test_keep_feasible_from_an_infeasible_start_warns():
    with pytest.warns(OptimizeWarning, match=r"keep_feasible is ignored for constraints\[0\]"):
        result = minimize(np.sum, [0], constraints=LinearConstraint([1], 1, keep_feasible=True))
    assert result.x == pytest.approx([1])


def chain(x):
    return x[:-1] ** 2 + x[1:] ** 2


def chain_jacobian(x):
    return sparse.diags_array([2 * x[:-1], 2 * x[1:]], offsets=[0, 1], shape=(len(x) - 1, len(x)))


def chain_hessian(x, v):
    return sparse.diags_array(2 * (np.append(v, 0) + np.append(0, v)))


@pytest.mark.parametrize("form", ["traced", "jac", "jac hess", "sparsity", "operator"])
def test_a_large_sparse_problem_stays_sparse(form):
    n = 20_000  # a dense matrix of this order is refused
    given = {
        "traced": {},
        "jac": {"jac": chain_jacobian},
        "jac hess": {"jac": chain_jacobian, "hess": chain_hessian},
        "sparsity": {"finite_diff_jac_sparsity": chain_jacobian(np.ones(n)), "hess": chain_hessian},
        "operator": {"hess": lambda x, v: aslinearoperator(chain_hessian(x, v))},
    }[form]
    calls = []
    logged = lambda x: (calls.append(None), chain(x))[1]  # noqa: E731
    rows = [
        LinearConstraint(sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1), -1, 1),
        NonlinearConstraint(logged if form == "sparsity" else chain, -np.inf, 2, **given),
        {"type": "ineq", "fun": lambda x: 5 - x[::2] ** 3},
    ]
    target = np.r_[1.5, np.full(n - 2, 2.0), 1.5]
    result = minimize(
        lambda x: np.sum((x - target) ** 2),
        np.full(n, 0.5),
        method="trust-constr",
        constraints=rows,
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)
    assert all(sparse.issparse(block) for block in result.jac)
    assert result.derivatives["hessian"].endswith("traced")
    assert len(calls) < n / 4


def test_products_with_a_hessian_of_moderate_size():
    result = minimize(opaque(rosen), np.full(100, 1.2), jac=rosen_der, hessp=rosen_hess_prod)
    assert result.derivatives["hessian"] == "given"
    assert_allclose(result.x, 1, atol=1e-6)


def test_a_sparse_jacobian_may_grow_beside_a_differenced_one():
    n = 60
    rows = [
        NonlinearConstraint(
            lambda x: np.maximum(x - 0.5, 0) ** 3,
            -np.inf,
            0.125,
            jac=lambda x: sparse.csr_array(np.diag(3 * np.maximum(x - 0.5, 0) ** 2)),
        ),
        {"type": "eq", "fun": opaque(lambda x: x[0] - 0.25)},
    ]
    result = minimize(lambda x: np.sum((x - 2) ** 2), np.zeros(n), constraints=rows)
    assert result.success
    assert_allclose(result.x, np.r_[0.25, np.ones(n - 1)], atol=1e-6)
    assert result.derivatives["fun"] == "traced"


@both_routes
def test_each_form_of_callback_is_called_once_an_iteration(run):
    points, results, states = [], [], []
    nit = run(**HS71, callback=lambda x: points.append(x) or True).nit  # SLSQP ignores the answer
    run(**HS71, callback=lambda intermediate_result: results.append(intermediate_result))
    run(**HS71, callback=lambda x, state: states.append(state))
    assert len(points) == nit > 1
    assert_allclose([r.x for r in results], points)
    assert_allclose([r.fun for r in results], [cost(x) for x in points])
    assert [state.nit for state in states] == list(range(1, nit + 1))
    assert_allclose([state.grad for state in states], [cost_gradient(x) for x in points])
    assert_allclose([state.jac[1][0] for state in states], 2 * np.array(points))


def stop(*args):
    raise StopIteration


@pytest.mark.parametrize(
    ("method", "callback", "status"),
    [
        ("SLSQP", lambda x: stop(), 99),
        (None, lambda intermediate_result: stop(), 99),
        ("trust-constr", stop, 3),
        ("trust-constr", lambda x, state: True, 3),
        ("trust-constr", lambda intermediate_result: True, 3),
    ],
)
def test_a_callback_can_stop_the_solve(method, callback, status):
    result = minimize(**HS71, method=method, callback=callback)
    assert (result.success, result.status, result.nit) == (False, status, 1)
    assert result.solver_status == Status.STOPPED


@pytest.mark.filterwarnings("ignore:delta_grad")
@pytest.mark.parametrize("method", [None, "SLSQP", "trust-constr", "L-BFGS-B", "BFGS"])
@pytest.mark.parametrize("maxiter", [2, 2.5, 1e3])
def test_status_codes_are_those_of_the_method_named(method, maxiter):
    keywords = {"method": method, "jac": rosen_der}
    ours = minimize(rosen, [-1.2, 1], **keywords, options={"maxiter": maxiter})
    theirs = scipy.optimize.minimize(
        rosen, [-1.2, 1], **keywords, options={"maxiter": int(maxiter)}
    )
    assert (ours.success, ours.status) == (theirs.success, theirs.status)
    assert ours.nit <= maxiter


def test_failures_are_named():
    rows = [LinearConstraint([[0, 1, 1]], 2), {"type": "ineq", "fun": lambda x: -3 - x[0] - x[1]}]
    result = minimize(lambda x: 1, [-1.9, -0.6, -0.8], bounds=[(-2, 2)] * 3, constraints=rows)
    assert (result.success, result.status, result.solver_status) == (False, 4, Status.INFEASIBLE)
    assert "constraints[0]" in result.message and result.constr_violation > 0.3
    result = minimize(lambda x: -np.sum(x**3), [1, 1], constraints=LinearConstraint([1, 1], 1))
    assert (result.success, result.solver_status) == (False, Status.UNBOUNDED)
    result = minimize(lambda x: x[0] ** 2, 0.5, jac=lambda x: np.nan)
    assert (result.success, result.solver_status) == (False, Status.EVALUATION_ERROR)


@both_routes
def test_tolerances(run):
    def error(**keywords):
        return run(lambda x: x[0], [1.0], bounds=[(0, 2)], **keywords).x[0]

    assert error(tol=1e-12) < 1e-11 < error() < 1e-7 < error(tol=1e-2)
    assert error(options={"ftol": 1e-12}) == error(options={"gtol": 1e-12}) == error(tol=1e-12)
    assert error(tol=0) < 1e-11


@both_routes
def test_options(run, capsys):
    assert_solves_hs71(run(**HS71, options={"eps": 1e-7, "xtol": 1e-9, "method": "mips"}))
    with pytest.warns(OptimizeWarning, match="Unknown solver options: xatol, maxcor"):
        assert_solves_hs71(run(**HS71, options={"xatol": 1, "maxcor": 3}))
    assert capsys.readouterr().out == ""
    run(**HS71, options={"disp": True})
    summary = capsys.readouterr().out
    assert "Current function value: 17.014" in summary and "iter " not in summary
    for options in ({"disp": True, "iprint": 2}, {"verbose": 2}):
        run(**HS71, options=options)
        assert "iter " in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"method": "simplex"}, ValueError, "Unknown solver 'simplex'"),
        ({"fun": 3}, TypeError, "fun must be a function"),
        ({"fun": lambda x: x}, ValueError, "must return a scalar"),
        ({"fun": lambda x: None}, TypeError, "what fun returns"),
        ({"x0": np.ones((2, 2))}, ValueError, "x0 must be a vector"),
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"jac": True}, ValueError, r"\(value, gradient\)"),
        ({"jac": "4-point"}, ValueError, "the jac of fun"),
        ({"jac": lambda x: x[:3]}, ValueError, r"jac of fun returned shape \(3,\)"),
        ({"hess": lambda x: np.eye(3)}, ValueError, "hess of fun returned shape"),
        ({"hessp": lambda x, p: p[:2]}, ValueError, "a product with the hess of fun"),
        ({"bounds": [(1, 5)] * 3}, ValueError, "4 variables"),
        ({"bounds": [(1, 5), (2, 1), (1, 5), (1, 5)]}, ValueError, "variable 1.*crossed"),
        ({"bounds": (1, 5)}, ValueError, r"\(min, max\) pair"),
        ({"constraints": [cost]}, TypeError, r"constraints\[0\] must be a dict"),
        ({"constraints": {"fun": cost}}, KeyError, "no 'type'"),
        ({"constraints": {"type": "le", "fun": cost}}, ValueError, "'eq' or 'ineq'"),
        ({"constraints": {"type": "eq"}}, ValueError, "no 'fun'"),
        ({"constraints": LinearConstraint([1, 1], 0)}, ValueError, "4 variables"),
        ({"constraints": NonlinearConstraint(np.sin, [0, 0], 1)}, ValueError, "4 rows"),
        ({"callback": 1}, TypeError, "callback must be a function"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"options": {"maxiter": -1}}, ValueError, "at least 0"),
        ({"options": {"trace": "no"}}, ValueError, "trace must be"),
    ],
)
def test_bad_input_is_named(change, error, words):
    with pytest.raises(error, match=words):
        minimize(**{**HS71, **change})


def test_the_callers_data_is_not_changed():
    matrix = sparse.csr_array(([1.0, 0.5, 0.5], [1, 0, 0], [0, 3]), shape=(1, 4))  # not canonical
    x0, options, rows = np.array(START), {"maxiter": 99, "disp": False}, copy.copy(DICTS)
    rows.append(LinearConstraint(matrix, ub=50))
    result = minimize(cost, x0, bounds=BOX, constraints=rows, options=options, tol=1e-9)
    assert_solves_hs71(result)
    assert x0.tolist() == START and options == {"maxiter": 99, "disp": False}
    assert [set(row) for row in rows[:2]] == [{"type", "fun"}] * 2
    assert matrix.indices.tolist() == [1, 0, 0]
