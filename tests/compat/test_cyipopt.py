"""cyipopt's interface, against the published solution and multipliers of HS71."""

import importlib.util
import sys

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse import coo_array

from pdip_numba.compat import cyipopt, use_as_cyipopt

START, SOLUTION, OPTIMUM = [1, 5, 5, 1], [1, 4.7429996, 3.8211500, 1.3794083], 17.0140173
MULT_G, MULT_X_L = [-0.5522937, 0.1614686], [1.0878712, 0, 0, 0]


class FirstOrder:
    """Like CVXPY's, its derivatives are at the point of the last values, whatever x is."""

    def objective(self, x):
        self.objective_at = a, b, c, d = x
        return a * d * (a + b + c) + c

    def constraints(self, x):
        self.constraints_at = x
        return x.prod(), x @ x

    def gradient(self, x):
        a, b, c, d = self.gradient_at = self.objective_at
        assert (self.objective_at == x).all()
        return d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)

    def jacobian(self, x):
        self.jacobian_at = self.constraints_at
        assert (self.constraints_at == x).all()
        return np.array([x.prod() / x, 2 * x])


class SecondOrder(FirstOrder):
    def hessian(self, x, lagrange, obj_factor):
        assert (self.gradient_at == x).all() and (self.jacobian_at == x).all()
        a, b, c, d = x
        own = np.array([2 * d, d, 0, d, 0, 0, 2 * a + b + c, a, a, 0])
        product = x.prod() / np.outer(x, x) * (1 - np.eye(4))
        rows = lagrange[0] * product + 2 * lagrange[1] * np.eye(4)
        return obj_factor * own + rows[np.tril_indices(4)]


def hs71(functions, lb=(1, 1, 1, 1), **options):
    problem = cyipopt.Problem(4, 2, functions, lb, [5] * 4, [25, 40], [2e19, 40])
    for name, value in {"print_level": 0, **options}.items():
        problem.add_option(name, value)
    return problem


def assert_solved(info):
    assert (info["status"], info["status_msg"][:22]) == (0, b"Algorithm terminated s")
    assert (info["x"], info["obj_val"]) == (approx(SOLUTION), approx(OPTIMUM))
    assert info["mult_g"] == approx(MULT_G, abs=1e-5)
    assert info["mult_x_L"] == approx(MULT_X_L, abs=1e-5)
    assert info["mult_x_U"] == approx(0, abs=1e-5)


@pytest.mark.parametrize("functions", [FirstOrder, SecondOrder])
def test_the_solution_in_ipopts_signs_and_order_of_calls(functions):
    start = np.array(START, float)
    x, info = hs71(functions()).solve(start)
    assert_solved(info)
    assert (x, info["g"], start.tolist()) == (approx(SOLUTION), approx([25, 40]), START)


def test_structures_in_any_order_with_repeats_added_up():
    class Sparse(SecondOrder):
        def jacobianstructure(self):
            return np.tile(np.indices((2, 4)).reshape(2, 8)[:, ::-1], 2)

        def jacobian(self, x):
            return np.tile(super().jacobian(x).ravel()[::-1] / 2, 2)

        def hessianstructure(self):
            return [indices[::-1] for indices in np.tril_indices(4)]

        def hessian(self, *arguments):
            return super().hessian(*arguments)[::-1]

    assert_solved(hs71(Sparse()).solve(START)[1])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("hessian", "limited-memory"),
        ("jacobian", "finite-difference-values"),
        ("gradient", "finite-difference-values"),
    ],
)
def test_a_callback_that_is_to_be_approximated_is_not_called(name, value):
    functions = FirstOrder()
    setattr(functions, name, lambda *arguments: 1 / 0)
    assert_solved(hs71(functions, **{f"{name}_approximation": value}).solve(START)[1])


def test_a_warm_start_takes_back_the_multipliers():
    x, info = hs71(SecondOrder()).solve(START)
    given = info["mult_g"], info["mult_x_L"], info["mult_x_U"]
    _, warm = hs71(SecondOrder(), max_iter=0, warm_start_init_point="yes").solve(x, *given)
    _, cold = hs71(SecondOrder(), max_iter=0).solve(x, *given)
    assert (warm["mult_g"], warm["mult_x_L"]) == (approx(MULT_G, 1e-3), approx(MULT_X_L, abs=1e-3))
    assert cold["mult_x_L"] != approx(MULT_X_L, abs=1e-3)


class Hill(cyipopt.Problem):
    def objective(self, x):
        return -((x - 3) ** 2).sum()

    def gradient(self, x):
        return -2 * (x - 3)


@pytest.mark.parametrize("by_option", [True, False])
def test_a_negative_scale_maximises(by_option):
    problem = Hill(2, 0, lb=[0, 0], ub=[9, 2])
    if by_option:
        problem.add_option("obj_scaling_factor", -2.0)
    else:
        problem.set_problem_scaling(-2, x_scaling=[1, 10])
        problem.add_option("nlp_scaling_method", "user-scaling")
    x, info = problem.solve([1, 1])
    assert (x, info["obj_val"]) == (approx([3, 2]), approx(-1))
    assert info["mult_x_U"] == approx([0, -2], abs=1e-6)  # as Ipopt gives it


def test_intermediate_sees_each_iterate_once():
    functions, seen = SecondOrder(), []

    def intermediate(mode, count, objective, *more):
        seen.append((count, objective, problem.get_current_iterate(), len(more)))
        intermediate.violations = problem.get_current_violations()

    functions.intermediate = intermediate
    problem = hs71(functions)
    _, info = problem.solve(START)
    assert [(count, more) for count, _, _, more in seen] == [(k, 8) for k in range(len(seen))]
    assert seen[-1][1] == info["obj_val"]
    assert {k: approx(info[k]) for k in seen[-1][2]} == seen[-1][2]
    assert len(intermediate.violations) == 7
    assert np.concatenate(list(intermediate.violations.values())) == approx(0, abs=1e-6)
    with pytest.raises(RuntimeError, match="during a call to solve"):
        problem.get_current_iterate()


def test_status_codes():
    stopping = SecondOrder()
    stopping.intermediate = lambda mode, count, *more: count < 2
    problems = {
        5: hs71(stopping),
        2: hs71(SecondOrder(), lb=[4] * 4),
        -1: hs71(SecondOrder(), max_iter=np.int64(1)),
        -4: hs71(SecondOrder(), max_cpu_time=1e-12),
    }
    assert [problem.solve(START)[1]["status"] for problem in problems.values()] == list(problems)
    assert Hill(1, 0).solve([0])[1]["status"] == 4


def failing(name, error):
    """HS71 with a function that fails on its third call."""
    functions, calls = SecondOrder(), []
    working = getattr(functions, name)

    def function(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise error
        return working(*arguments)

    setattr(functions, name, function)
    return hs71(functions)


@pytest.mark.parametrize("name", ["objective", "constraints", "gradient", "jacobian", "hessian"])
def test_an_evaluation_error_shortens_a_step_or_ends_the_solve(name):
    _, info = failing(name, cyipopt.CyIpoptEvaluationError()).solve(START)
    if name in ("objective", "constraints"):
        assert_solved(info)
    else:
        assert info["status"] == -13
        assert info["obj_val"] == approx(FirstOrder().objective(info["x"]))
    with pytest.raises(KeyError, match="mine"):
        failing(name, KeyError("mine")).solve(START)


@pytest.mark.parametrize(
    ("name", "returned", "status", "cause"),
    [
        ("jacobianstructure", ([0, 2], [0, 0]), -100, "entry 1 has row index 2"),
        ("hessianstructure", np.triu_indices(4), -12, "entry 1 is above the diagonal"),
        ("hessian", np.eye(4), -13, "hessian returned 16 values, but 10"),
    ],
)
def test_a_faulty_callback_gets_cyipopts_status_and_a_cause(caplog, name, returned, status, cause):
    functions = SecondOrder()
    setattr(functions, name, lambda *arguments: returned)
    assert hs71(functions).solve(START)[1]["status"] == status
    assert cause in caplog.text


def test_mistakes(caplog):
    assert hs71(SecondOrder(), lb=[1, 6, 1, 1]).solve(START)[1]["status"] == -11
    assert "variable 1, lower 6.0 and upper 5.0, are crossed" in caplog.text
    for option, cause in (
        ({"toll": 1e-8}, "did you mean 'tol'"),
        ({"max_iter": 1.5}, "whole number"),
        ({"tol": None}, "text or a number"),
        ({"hessian_approximation": "bfgs"}, "limited-memory"),
    ):
        with pytest.raises(TypeError, match=cause):
            hs71(SecondOrder(), **option)
    with pytest.raises(ValueError, match="no method constraints"):
        Hill(1, 1, cl=[0])
    with pytest.raises(ValueError, match="zl has 1 values"):
        hs71(SecondOrder()).solve(START, zl=[1])


def test_the_log_and_a_file_of_options(tmp_path, capsys):
    (tmp_path / "options").write_text("max_iter 2\nmu_strategy adaptive\n")
    problem = hs71(SecondOrder(), option_file_name=str(tmp_path / "options"))
    problem.add_option(b"output_file", bytes(tmp_path / "log"))
    assert problem.solve(START)[1]["status"] == -1
    log = (tmp_path / "log").read_text()
    assert "Iterations....: 2" in log and "only Ipopt has: mu_strategy" in log
    assert capsys.readouterr().out == ""


def test_minimize_ipopt_traces_what_is_missing():
    options = {"maxiter": 200, "mu_strategy": "adaptive", "eps": 1e-6}
    result = cyipopt.minimize_ipopt(
        lambda x, one, *, two: x[0] * x[3] * x[:3].sum() + (two - one) * x[2],
        START,
        args=(1,),
        kwargs={"two": 2},
        bounds=(1, 5),
        constraints=[
            {"type": "ineq", "fun": lambda x, least: x.prod() - least, "kwargs": {"least": 25}},
            {"type": "eq", "fun": lambda x, size: x @ x - size, "args": (40,)},
        ],
        options=options,
    )
    assert_solved(result.info)
    assert result.success and result.fun == approx(OPTIMUM) and len(options) == 3
    assert result.nfev < 8 * result.nit  # differences would take that many


def test_minimize_ipopt_with_given_derivatives(capsys):
    functions, weights = FirstOrder(), []

    def sphere_hessian(x, v):
        weights.append(v[0])
        return coo_array(2 * v[0] * np.eye(4))

    constraints = [
        {"type": "ineq", "fun": lambda x: (x.prod() - 25, x.prod() / x), "jac": True},
        {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: 2 * x, "hess": sphere_hessian},
    ]
    model = {"jac": functions.gradient, "bounds": [(1, 5)] * 4, "constraints": constraints}
    result = cyipopt.minimize_ipopt(functions.objective, START, **model, options={"disp": 5})
    assert_solved(result.info)
    assert "inf_pr" in capsys.readouterr().out
    result = cyipopt.minimize_ipopt(
        np.sum, [1, 2, 3, 4], jac=np.ones_like, constraints=constraints[1], bounds=(None, 0)
    )
    assert (result.x, weights[-1]) == (approx([-(10**0.5)] * 4), approx(0.5 / 10**0.5, 1e-3))


def test_minimize_ipopt_lists_each_side_of_a_constraint_object():
    constraints = [
        LinearConstraint(np.eye(3)[:2], [1, -9], [1, 2]),
        NonlinearConstraint(lambda x: x[2], 4, np.inf),
    ]
    found = cyipopt.minimize_ipopt(
        lambda x: ((x - 3) ** 2).sum(), [0, 0, 0], constraints=constraints
    )
    assert found.info["g"] == approx([0, 0, 11, 0], abs=1e-6)
    assert found.info["mult_g"] == approx([4, -2, 0, -2], abs=1e-6)


def test_minimize_ipopt_steps_back_maximises_and_hands_over():
    def hill(x):
        if x[0] <= 0:
            raise cyipopt.CyIpoptEvaluationError
        return np.log(x[0]) - x[0]

    result = cyipopt.minimize_ipopt(hill, 30.0, options={"obj_scaling_factor": -1.0})
    assert (result.x, result.fun) == (approx([1], 1e-5), approx(-1))
    assert "final_simplex" in cyipopt.minimize_ipopt(lambda x: x @ x, [1], method="Nelder-Mead")


def test_use_as_cyipopt_lasts_for_its_block(monkeypatch):
    with use_as_cyipopt():
        from cyipopt.scipy_interface import minimize_ipopt

        assert minimize_ipopt is cyipopt.minimize_ipopt
        assert importlib.util.find_spec("cyipopt") is not None
    assert not [name for name in sys.modules if name.startswith("cyipopt")]
    monkeypatch.setitem(sys.modules, "cyipopt", np)  # stands for the real one
    substitution = use_as_cyipopt()
    assert importlib.import_module("cyipopt") is cyipopt
    substitution.undo()
    assert importlib.import_module("cyipopt") is np


HS71_ROWS = [
    {"type": "ineq", "fun": lambda x: np.prod(x) - 25},
    {"type": "eq", "fun": lambda x: x @ x - 40},
]


def hs71_cost(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


@pytest.mark.parametrize("allowed", [None, 1e-10])
def test_status_0_meets_the_absolute_tolerances(allowed):
    options = {"tol": 0.1} | ({"constr_viol_tol": allowed} if allowed else {})
    x, info = hs71(SecondOrder(), **options).solve(START)
    result = cyipopt.minimize_ipopt(
        hs71_cost, START, bounds=[(1, 5)] * 4, constraints=HS71_ROWS, options=options
    )
    assert info["status"] == result.status == 0
    assert max(abs(x @ x - 40), abs(result.x @ result.x - 40)) <= (allowed or 1e-4)


@pytest.mark.parametrize("front", ["class", "function"])
def test_a_large_objective_is_solved_on_until_its_complementarity_is_small(front):
    class Steep:
        def objective(self, x):
            return 1e9 * (x[0] + 1) ** 2

        def gradient(self, x):
            return 2e9 * (x + 1)

        def intermediate(self, mode, iteration, *rest):
            seen.append(iteration)

    seen, model = [], Steep()
    if front == "class":
        info = cyipopt.Problem(1, 0, model, [0], [9]).solve([3])[1]
        assert seen == list(range(len(seen)))
    else:
        info = cyipopt.minimize_ipopt(
            model.objective, [3], jac=model.gradient, bounds=[(0, 9)]
        ).info
    assert info["status"] == 0 and info["mult_x_L"][0] * info["x"][0] <= 1e-4


def test_a_tolerance_out_of_reach_is_not_status_0():
    assert hs71(SecondOrder(), compl_inf_tol=1e-40).solve(START)[1]["status"] == 1
    both = {"compl_inf_tol": 1e-40, "acceptable_compl_inf_tol": 1e-39}
    assert hs71(SecondOrder(), **both).solve(START)[1]["status"] == 3
    with pytest.raises(TypeError, match="constr_viol_tol must be positive"):
        hs71(SecondOrder(), constr_viol_tol=0.0)


@pytest.mark.parametrize(
    "form", [np.tril, lambda Q: coo_array(np.tril(Q)), lambda Q: Q + np.triu(Q, 1)]
)
def test_only_the_lower_triangle_of_hess_counts(form):
    Q = np.array([[2, 1.9], [1.9, 2]])
    given = {"jac": lambda x: Q @ x - [1, 0], "hess": lambda x: form(Q)}
    result = cyipopt.minimize_ipopt(lambda x: 0.5 * x @ Q @ x - x[0], [0, 0], **given)
    assert result.nit <= 2 and result.x == approx(np.linalg.solve(Q, [1, 0]))
    row = {"type": "ineq", "fun": lambda x: 1 - x @ Q @ x, "jac": lambda x: -2 * Q @ x}
    counts = [
        cyipopt.minimize_ipopt(lambda x: x[0], [0, 0], constraints=row | {"hess": hess}).nit
        for hess in (lambda x, v: form(-2 * v[0] * Q), lambda x, v: -2 * v[0] * Q)
    ]
    assert counts[0] == counts[1]


def test_a_file_of_options_wins_and_a_missing_one_is_skipped(tmp_path):
    (file := tmp_path / "a.opt").write_text("max_iter 1\n")
    assert hs71(SecondOrder(), option_file_name=file, max_iter=99).solve(START)[1]["status"] == -1
    assert hs71(SecondOrder(), option_file_name=tmp_path / "b").solve(START)[1]["status"] == 0


def test_values_of_options_may_be_in_any_case():
    problem = hs71(SecondOrder(), nlp_scaling_method="User-Scaling")
    problem.set_problem_scaling(-1.0)
    assert problem.solve(START)[1]["obj_val"] > 100


@pytest.mark.parametrize("has_hessians", [False, True])
def test_the_wrapper_and_helpers_state_a_problem(has_hessians):
    row = {"type": "ineq", "fun": lambda x, r: (r - x @ x, coo_array(-2 * x[None])), "jac": True}
    rows = [row | {"args": (1.0,)}, {"type": "eq", "fun": lambda x: x[2]}]
    if has_hessians:
        rows[0]["hess"] = lambda x, v, r: -2 * v[0] * np.eye(3)
        rows[1]["hess"] = lambda x, v: np.zeros((3, 3))
    start = np.ones(3)
    wrapper = cyipopt.IpoptProblemWrapper(
        lambda x, p: (x - p) @ (x - p),
        args=np.array([3.0, 4.0, 5.0]),
        hess=(lambda x, p: 2 * np.eye(3)) if has_hessians else None,
        constraints=rows,
        con_dims=cyipopt.get_constraint_dimensions(rows, start),
        jac_nnz_row=[0, 0, 0, 1],
        jac_nnz_col=[0, 1, 2, 2],
    )
    limits = (
        *cyipopt.get_bounds([(None, cyipopt.INF)] * 3),
        *cyipopt.get_constraint_bounds(rows, start),
    )
    problem = cyipopt.Problem(3, 2, wrapper, *limits)
    problem.add_option("tol", 1e-6)
    x, info = problem.solve(start)
    assert x == approx([0.6, 0.8, 0], abs=1e-5) and wrapper.nit > 0
    assert info["status_msg"] == cyipopt.STATUS_MESSAGES[0]
    options = {"disp": 1, b"tol": 2}
    cyipopt.convert_to_bytes(options)
    cyipopt.replace_option(options, b"disp", b"print_level")
    assert options == {b"print_level": 1, b"tol": 2}
