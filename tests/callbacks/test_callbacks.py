"""The forms that users' functions may take, jitted or not, and what happens when they misbehave."""

import traceback

import numpy as np
import pytest
import scipy.sparse as sp
from numba import njit
from pytest import approx

import pdip_numba as pdip
from pdip_numba.examples import control, hs71

NAMES = ("objective", "constraints", "gradient", "jacobian", "hessian")
SOLUTION = [1, 4.7429996, 3.8211500, 1.3794083]


def hs71_with(jitted=False, **changes):
    parts = {name: getattr(hs71, name) if jitted else getattr(hs71, name).py_func for name in NAMES}
    limits = {"bounds": (1, 5), "constraint_bounds": ([25, 40], [None, 40])}
    return pdip.Problem(**{"x0": [1, 5, 5, 1], **parts, **limits, **changes})


def symmetric(x, y, factor):
    lower = hs71.hessian(x, y, factor)
    return lower + np.tril(lower, -1).T


ALL_ENTRIES = np.divmod(np.arange(16), 4)
FORMS = {
    "lists": {
        "gradient": lambda x: list(hs71.gradient(x)),
        "jacobian": lambda x: hs71.jacobian(x).tolist(),
    },
    "columns": {
        "gradient": lambda x: hs71.gradient(x)[:, None],
        "objective": lambda x: [hs71.objective(x)],
    },
    "full": {"hessian": symmetric},
    "upper": {"hessian": lambda *a: hs71.hessian(*a).T},
    "sparse": {
        "jacobian": lambda x: sp.lil_matrix(hs71.jacobian(x)),
        "hessian": lambda *a: sp.csc_array(symmetric(*a)),
    },
    "sparse upper": {"hessian": lambda *a: sp.coo_array(hs71.hessian(*a).T)},
    "full structure": {
        "hessian": lambda *a: symmetric(*a).ravel(),
        "hessian_structure": ALL_ENTRIES,
    },
    "repeats": {
        "jacobian": lambda x: np.tile(hs71.jacobian(x).ravel() / 2, 2),
        "jacobian_structure": np.tile(np.divmod(np.arange(8), 4), 2),
    },
    "scribbling": {"gradient": lambda x: (hs71.gradient(x), x.fill(np.nan))[0]},
}


@njit
def tuple_gradient(x):
    g = hs71.gradient(x)
    x[:] = np.nan
    return g[0], g[1], g[2], g[3]


@njit
def list_constraints(x):
    return [np.prod(x), np.sum(x * x)]


@njit("float64[:, :](float64[:], float64[:], float64)")
def upper_view(x, y, factor):
    return hs71.hessian(x.copy(), y.copy(), factor).T


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_iterates(form):
    reference, result = pdip.solve(hs71_with()), pdip.solve(hs71_with(**FORMS[form]))
    assert result.x == approx(SOLUTION)
    assert (result.nit, result.nfev) == (reference.nit, reference.nfev)


def test_jitted_functions_of_other_types_still_run_without_python():
    problem = hs71_with(
        True, gradient=tuple_gradient, constraints=list_constraints, hessian=upper_view
    )
    result = pdip.CompiledSolver(problem).solve()
    assert result.x == approx(SOLUTION)
    assert result.nit == pdip.solve(hs71_with()).nit


@pytest.mark.parametrize("wrap", [njit, lambda f: f])
def test_params_reach_every_callback(wrap):
    problem = pdip.Problem(
        wrap(lambda x, p: p[0] * x[0] ** 2),
        [3.0],
        constraints=wrap(lambda x, p: p[1] * x),
        constraint_bounds=([1], None),
        gradient=wrap(lambda x, p: 2 * p[0] * x),
        jacobian=wrap(lambda x, p: p[1:]),
        hessian=wrap(lambda x, y, factor, p: 2 * factor * p[0]),
        params=[1, 1],
    )
    result = pdip.Solver(problem).solve(params=[3, 4])
    assert (*result.x, *result.y) == approx((0.25, -3 / 8))


@pytest.mark.parametrize("method", ["penalty_barrier", "mips"])
@pytest.mark.parametrize("linear_solver", ["dense", "ldl", "scipy"])
def test_patterns_may_grow_at_any_iteration(linear_solver, method):
    """Each kink adds entries, as a variable first passes 1."""
    n, target = 6, np.arange(2.0, 8.0)

    def excess(x):
        return np.maximum(x - 1, 0)

    parts = {
        "constraints": lambda x: [np.sum(excess(x) ** 3) + x[0]],
        "constraint_bounds": (None, [20 if method == "penalty_barrier" else 500]),
        "gradient": lambda x: 2 * (x - target),
        "jacobian": lambda x: np.atleast_2d(3 * excess(x) ** 2 + np.eye(n)[0]),
        "hessian": lambda x, y, f: np.diag(2 * f + 6 * y[0] * excess(x)),
    }
    sparse = {k: lambda *a, f=parts[k]: sp.csr_array(f(*a)) for k in ("jacobian", "hessian")}
    dense, growing = (
        pdip.solve(
            pdip.Problem(lambda x: np.sum((x - target) ** 2), np.zeros(n), **{**parts, **changes}),
            linear_solver=linear_solver,
            method=method,
            history=True,
        )
        for changes in ({}, sparse)
    )
    assert growing.success and growing.x == approx(dense.x, abs=1e-7)
    assert [it.nit for it in growing.history] == list(range(growing.nit + 1))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_reaches_the_caller_and_the_solver_lives(name, kind):
    fuse = [None]

    def faulty(*args):
        if fuse[0] is not None:
            fuse[0] -= 1
            if fuse[0] == 0:
                raise kind("mine")
        return getattr(hs71, name)(*args)

    solver = pdip.Solver(hs71_with(**{name: faulty}))
    expected, fuse[0] = solver.solve(), 4
    with pytest.raises(kind, match="mine") as caught:
        solver.solve()
    assert traceback.extract_tb(caught.tb)[-1].name == "faulty"
    assert np.array_equal(solver.solve().x, expected.x)


@njit
def fails_when_asked(x, p):
    if p[0] == 1 and x[0] < 2:
        raise ArithmeticError("too small:", x[0])
    return np.full(5 if p[0] == 2 and x[0] < 2 else 1, 2 * x[0])


def test_jitted_exceptions_and_lengths_are_checked_on_every_call():
    problem = pdip.Problem(njit(lambda x, p: x[0] ** 2), [3], gradient=fails_when_asked, params=[0])
    solver = pdip.Solver(problem)
    with pytest.raises(ArithmeticError, match="too small"):
        solver.solve(params=[1])
    with pytest.raises(ValueError, match=r"gradient returned shape \(5,\); expected length 1"):
        solver.solve(params=[2])
    assert solver.solve().x == approx([0], abs=1e-8)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"objective": lambda x: x}, ValueError, "objective returned shape"),
        ({"objective": lambda x: None}, TypeError, "objective returns must be real"),
        ({"objective": lambda x: 1j}, TypeError, "real"),
        ({"constraints": lambda x: x}, ValueError, "constraints returned .* expected length 2"),
        ({"gradient": lambda x: x[:3]}, ValueError, "gradient returned"),
        ({"gradient": lambda x: x.reshape(2, 2)}, ValueError, "gradient returned"),
        ({"jacobian": lambda x: hs71.jacobian(x).T}, ValueError, "transposed"),
        ({"jacobian": lambda x: sp.eye_array(4)}, ValueError, r"expected \(2, 4\)"),
        ({"jacobian": lambda x: np.ones(8)}, ValueError, "give jacobian_structure"),
        ({"hessian_structure": ([0], [0])}, ValueError, "each entry of hessian_structure"),
    ],
)
def test_wrong_results_are_named(changes, error, words):
    with pytest.raises(error, match=words):
        pdip.solve(hs71_with(**changes))


@pytest.mark.parametrize("trace", [True, False])
def test_nothing_is_evaluated_outside_the_bounds(trace):
    def entropy(x):
        if type(x) is np.ndarray:
            assert np.all((x > 0) & (x < 1))
        return np.sum(x * np.log(x)) + 8 * x[0] - 5 * x[1]

    result = pdip.solve(pdip.Problem(entropy, [-4, 9, 0], bounds=(0, 1), trace=trace))
    assert result.x == approx([np.exp(-9), 1, np.exp(-1)], rel=1e-3)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("name", ["objective", "gradient", "hessian"])
def test_it_backs_off_from_a_region_that_is_not_finite(name, bad):
    """Newton's first step, from 0.9, overshoots to about -0.7."""
    parts = {
        "objective": lambda x: np.sqrt(1 + x[0] ** 2),
        "gradient": lambda x: x / np.sqrt(1 + x**2),
        "hessian": lambda x, y, factor: factor * (1 + x**2) ** -1.5,
    }
    good, hits = parts[name], []
    parts[name] = lambda x, *rest: good(x, *rest) if x[0] > -0.5 else hits.append(x) or [bad]
    result = pdip.solve(pdip.Problem(x0=[0.9], **parts))
    assert hits and result.success
    assert result.x == approx([0], abs=1e-7)


def test_a_value_that_is_never_finite_names_its_row():
    problem = hs71_with(constraints=lambda x: [1.0, np.nan], row_names=["product", "norm"])
    result = pdip.solve(problem)
    assert result.status == pdip.Status.EVALUATION_ERROR
    assert "constraints returned NaN or infinity for row 1 (norm)" in result.message
    result = pdip.solve(hs71_with(jacobian=lambda x: [[1, 1, 1, 1], [1, 1, np.inf, 1]]))
    assert "jacobian returned NaN or infinity for row 1" in result.message


@pytest.mark.parametrize("linear_solver", ["auto", "ldl", "scipy"])
def test_the_control_example_meets_the_optimality_conditions(linear_solver):
    problem = control.make_problem(200)
    assert pdip.check_derivatives(problem)
    result = pdip.solve(problem, linear_solver=linear_solver)
    assert result.status == pdip.Status.OPTIMAL
    stationarity = control.gradient(result.x) + result.y @ problem.jacobian(result.x) + result.z
    assert abs(stationarity).max() < 1e-7 and abs(control.constraints(result.x)).max() < 1e-8
