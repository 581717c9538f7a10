"""Variables, parameters and rows by name and shape, against the same model in vectors."""

import copy
import pickle

import numba
import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import pdip_numba as pdip
from tests.named_models import BOUNDS, LIMITS, PARAMS, X0, cart, packed, packed_cart, rows


@pytest.fixture(scope="module")
def flat():
    return pdip.solve(packed_cart())


@pytest.mark.parametrize("trace", [True, False])
def test_results_and_iterates_come_back_by_name(flat, trace):
    problem = cart(trace=trace)
    result = pdip.solve(problem, history=True)
    assert (problem.derivatives["jacobian"].kind == "exact") == trace
    assert {name: np.shape(k) for name, k in result.y.items()} == {
        "begin": (2,),
        "dynamics": (2, 5),
        "wall": (),
    }
    for name in ("x", "y", "z", "constraint_values"):
        assert packed(getattr(result, name)) == approx(
            getattr(flat, name), abs=0 if trace else 1e-4
        )
    assert result.history[-1].x["push"] == approx(result.x["push"])
    assert isinstance(result.x["slack"], float) and "  push  " in str(result)
    again = pickle.loads(pickle.dumps(result))
    assert (
        again.x["state"] == approx(result.x["state"]) and again.history[0].y.keys() == LIMITS.keys()
    )


def test_a_problem_gives_back_and_takes_its_own_forms(flat):
    problem = pickle.loads(pickle.dumps(cart()))
    assert problem.x0["state"].shape == (2, 6) and problem.params["goal"] == 3.0
    assert problem.bounds[0]["push"] == approx(-2) and problem.constraint_bounds[1]["wall"] == 2.5
    assert (problem.variable_names[13], problem.row_names[-1]) == ("push[1]", "wall")
    own = problem.x0, problem.params, problem.bounds, problem.constraint_bounds
    result = pdip.Solver(problem).solve(*own)
    assert result.fun == flat.fun == problem.objective(result.x) == problem.objective(flat.x)
    assert problem.constraints(result.x)["dynamics"] == approx(0, abs=1e-8)
    residual = packed(problem.gradient(result.x)) + flat.y @ problem.jacobian(result.x) + flat.z
    assert residual == approx(0, abs=1e-7)
    assert (problem.hessian(result.x, result.y) != packed_cart().hessian(flat.x, flat.y)).nnz == 0


def test_one_array_of_any_shape():
    target = np.arange(24.0).reshape(2, 3, 4)
    problem = pdip.Problem(
        lambda x, p: np.sum((x - p) ** 2),
        np.zeros((2, 3, 4)),
        bounds=([[[1.0]], [[0.0]]], [20, 21, None, 9]),
        constraints=lambda x, p: x[0, 1:, :2],
        constraint_bounds=(None, [[3], [7]]),
        params=target,
    )
    expected = np.clip(target, 1, [20, 21, 99, 9])
    expected[0, 1:, :2] = [[3], [7]]
    solver = pdip.Solver(problem)
    assert solver.solve(params=target + 1e-3).z.shape == (2, 3, 4)
    assert solver.solve().x == approx(expected, abs=1e-3)
    assert (
        "x[1, 0, 2]"
        in pdip.solve_batch(problem, bounds=(np.where(target == 14, 2, 0), 1)).message[0]
    )


def test_a_lone_column_is_still_a_vector():
    problem = pdip.Problem(lambda x, p: (x - p) @ (x - p), np.zeros((3, 1)), params=[[1, 2, 3]])
    assert pdip.solve(problem).x == approx([1, 2, 3])


def test_each_of_the_three_may_be_named_alone():
    by_rows = pdip.Problem(
        sum, [1, 1], constraints=lambda x: {"disc": x @ x}, constraint_bounds=(None, 2)
    )
    assert pdip.solve(by_rows).y == approx({"disc": 0.5})
    by_params = pdip.Problem(lambda x, p: (x[0] - p["a"]) ** 2, [0], params={"a": 4})
    assert pdip.solve(by_params, params={"a": 0.5}).x == approx([0.5])


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_linear_rows_by_blocks(form):
    blocks = {"push": form(np.ones((1, 5))), "slack": [2.0]}
    result = pdip.solve(cart(linear=(blocks, 1, 1)))
    assert result.x["push"].sum() + 2 * result.x["slack"] == approx(1)
    assert result.constraint_values["linear"] == approx([1]) and abs(result.y["linear"][0]) > 1e-3


def test_a_call_replaces_only_the_names_that_it_gives(flat):
    solver, reference = pdip.Solver(cart()), pdip.Solver(packed_cart())
    lower, upper = reference.problem.bounds
    lower[12:17], upper[12:17] = -1, [1, 1, 1, 2, 2]
    limits = reference.problem.constraint_bounds
    limits[1][-1] = 2.0
    named = solver.solve(
        {"push": 0.5}, {"goal": 4}, {"push": (-1, [1, 1, 1, 2, 2])}, ({}, {"wall": 2})
    )
    start = packed(X0 | {"push": np.full(5, 0.5)})
    assert packed(named.x) == approx(
        reference.solve(start, [1, 0, 4], (lower, upper), limits).x, abs=0
    )
    assert solver.solve().fun == flat.fun


@pytest.mark.parametrize("problem", [cart, packed_cart])
def test_a_warm_start_from_three_parts(problem):
    solver = pdip.Solver(problem())
    cold = solver.solve()
    parts = copy.deepcopy((cold.x, cold.y, cold.z))
    warm = solver.solve(warm_start=parts)
    assert (warm.nit, warm.fun) == ((same := solver.solve(warm_start=cold)).nit, same.fun)
    assert warm.nit < cold.nit / 2
    assert solver.solve(warm_start=(cold.x, None, None)).nit == solver.solve(x0=cold.x).nit
    assert solver.solve(warm_start=(None, cold.y, None)).fun == approx(cold.fun)
    assert solver.solve().fun == cold.fun


def test_limits_for_one_call_leave_other_calls_and_solvers_alone(flat):
    solver, other = pdip.Solver(cart(), max_iter=50), pdip.Solver(cart(), max_iter=50)
    capped = solver.solve(max_iter=2)
    assert (capped.status, capped.nit) == (pdip.Status.ITERATION_LIMIT, 2)
    assert other.solve().nit == solver.solve().nit == flat.nit
    assert solver.solve(time_limit=0).status == pdip.Status.TIME_LIMIT
    assert pdip.Solver(cart(), max_iter=1).solve(max_iter=np.int64(99), time_limit=9).success
    for wrong in {"max_iter": -1}, {"max_iter": 2.5}, {"time_limit": np.nan}, {"time_limit": "1"}:
        with pytest.raises(ValueError, match=f"{next(iter(wrong))} must be"):
            solver.solve(**wrong)


def by_hand(size, mistake=0.0, **keywords):
    """The least of |A|^2 + (b - 3)^4, where each row of A sums to b^2."""
    ones = sparse.kron(sparse.eye_array(2), np.ones((1, size)))
    return pdip.Problem(
        lambda x: np.sum(x["A"] ** 2) + (x["b"] - 3) ** 4,
        {"A": np.ones((2, size)), "b": 1.0},
        constraints=lambda x: {"sums": x["A"].sum(axis=1) - x["b"] ** 2},
        constraint_bounds={"sums": (0, 0)},
        gradient=lambda x: {"b": 4 * (x["b"] - 3) ** 3, "A": 2 * x["A"]},
        jacobian=lambda x: {"sums": {"A": ones, "b": -2 * x["b"] + np.array([0, mistake])}},
        hessian=lambda x, y, weight: {
            "A": {"A": 2 * weight * np.eye(2 * size).reshape(2, size, 2, size)},
            "b": {"b": 12 * weight * (x["b"] - 3) ** 2 - 2 * y["sums"].sum()},
        },
        **keywords,
    )


@pytest.mark.parametrize("size", [3, 700])
def test_derivatives_given_by_name(size):
    result = pdip.solve(problem := by_hand(size))
    assert {origin.kind for origin in problem.derivatives.values()} == {"given"}
    b = 3 / (1 + (2 / size) ** (1 / 3))
    assert result.x["b"] == approx(b) and result.x["A"] == approx(b * b / size)


@pytest.mark.parametrize("trace", [True, False])
def test_a_mistake_in_a_derivative_is_named(trace):
    assert pdip.check_derivatives(by_hand(3, trace=trace)).ok
    report = pdip.check_derivatives(by_hand(3, 1.0, trace=trace), {"A": np.ones((2, 3)), "b": 2})
    assert "jacobian[sums[1], b] is -3; expected -4" in str(report) and report.x["b"] == 2


def test_derivatives_of_one_array_have_its_shape():
    problem = pdip.Problem(
        lambda x: np.sum((x - 1) ** 2),
        np.zeros((2, 3)),
        constraints=lambda x: x.sum(axis=1),
        constraint_bounds=(np.array([0, 6]),) * 2,
        gradient=lambda x: 2 * (x - 1),
        jacobian=lambda x: np.eye(2)[:, :, None] * np.ones(3),
        hessian=lambda x, y, weight: 2 * weight * np.eye(6),
    )
    assert pdip.solve(problem).x == approx(np.array([[0] * 3, [2] * 3]))


def test_jitted_functions_take_names_and_shapes():
    named = numba.njit(lambda x: np.sum((x["a"] - 2) ** 2))
    shaped = numba.njit(lambda x: (x[1, 0] - 2) ** 2 + x[0, 0] ** 2 + np.sum(x[:, 1] ** 2))
    assert pdip.solve(pdip.Problem(named, {"a": np.zeros(2)})).x["a"] == approx(2)
    assert pdip.solve(pdip.Problem(shaped, np.ones((2, 2)))).x[1, 0] == approx(2)


def test_messages_and_conflicts_name_the_entries():
    problem = cart(bounds=BOUNDS | {"slack": (0, 0)})
    given = {"params": {"start": [0, 0]}, "constraint_bounds": {"wall": (90, None)}}
    assert "Most violated: " in (message := pdip.solve(problem, **given).message)
    assert "row " not in message and ("wall by" in message or "dynamics[" in message)
    conflict = pdip.find_conflict(cart(), bounds={"state": (2, None)})
    assert conflict.names in {("begin[0]", "state[0, 0]"), ("begin[1]", "state[1, 0]")}
    assert f"  {conflict.names[0]} = 0\n" in str(conflict)
    broken = cart(
        constraints=lambda x, p: {"root": np.log(np.exp(x["state"]) * [[1], [-1]])},
        constraint_bounds=(0, 9),
    )
    assert "for root[1, 0] at the start" in pdip.solve(broken).message


@pytest.mark.filterwarnings("error")
def test_sensitivities_and_covariances_come_back_by_name():
    solver, reference = pdip.Solver(cart()), pdip.Solver(packed_cart())
    solver.solve(), reference.solve()
    found, expected = solver.sensitivity(), reference.sensitivity()
    assert found.dx_dparams["state"]["start"] == approx(
        expected.dx_dparams[:12, :2].reshape(2, 6, 2)
    )
    assert found.dy_dparams["wall", "goal"] == approx(expected.dy_dparams[-1, 2])
    assert solver.sensitivity(["goal"]).df_dparams == approx({"goal": expected.df_dparams[2]})
    assert solver.covariance()["push"]["slack"] == approx(reference.covariance()[12:17, 17])


def test_multistart_by_name():
    wells = pdip.Problem(
        lambda x: (x["a"] ** 2 - 1) ** 2 + 0.1 * x["a"], {"a": 0.5}, bounds={"a": (-2, 2)}
    )
    for starts in 20, {"a": [-1.5, 1.5, 1.2]}:
        assert pdip.multistart(wells, starts).x["a"] == approx([-1.012, 0.987], abs=1e-3)


NAMES = "the names are 'state', 'push', 'slack'"


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"x0": {"psuh": 0}}, f"x0 has the unknown name 'psuh'; {NAMES}"),
        (
            {"x0": {"state": np.zeros((6, 2))}},
            r"x0\['state'\] has shape \(6, 2\).*\(2, 6\).*transposed",
        ),
        (
            {"x0": np.zeros(3)},
            "dict with the names 'state', 'push', 'slack', or a vector of all 18",
        ),
        ({"x0": {"push": [0, 0, np.nan, 0, 0]}}, r"push\[2\] is nan"),
        ({"params": {"gaol": 1}}, "'gaol'; the names are 'start', 'goal'"),
        ({"params": {"start": 1}}, r"params\['start'\] has shape \(\), but must have shape \(2,\)"),
        ({"bounds": {"psuh": (0, 1)}}, f"bounds has the unknown name 'psuh'; {NAMES}"),
        ({"bounds": {"push": 3}}, r"bounds\['push'\] must be a pair"),
        ({"bounds": {"push": (np.zeros(4), 1)}}, r"\['push'\]\[0\] has shape \(4,\).*\(5,\)"),
        ({"bounds": {"state": ([[0], [2]], 1)}}, r"limits of state\[1, 0\].*crossed"),
        (
            {"constraint_bounds": {"wal": (0, 1)}},
            "'wal'; the names are 'begin', 'dynamics', 'wall'",
        ),
        ({"warm_start": (X0, {"push": 0}, None)}, "warm_start.y has the unknown name 'push'"),
        ({"warm_start": (X0, {"wall": np.inf}, None)}, "wall is inf"),
    ],
)
def test_a_wrong_name_or_shape_in_a_call_is_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        pdip.solve(cart(), **keywords)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"constraint_bounds": {"wall": (0, 1)}}, "constraint_bounds lacks 'begin', 'dynamics'"),
        ({"constraints": lambda x, p: x["push"]}, "so constraints must return a dict"),
        ({"objective": lambda x, p: x["psuh"]}, f"there is no 'psuh'; {NAMES}"),
        ({"params": PARAMS | {3: 1.0}}, "names in params must be strings, not 3"),
        ({"params": PARAMS | {"more": {"deep": 1}}}, r"params\['more'\] must be real numbers"),
        (
            {"gradient": lambda x, p: {"push": np.zeros(4)}},
            r"gradient returns\['push'\] has shape \(4,\)",
        ),
        (
            {"jacobian": lambda x, p: {"begin": {"push": np.ones((5, 2))}}},
            r"\['begin'\]\['push'\] has shape",
        ),
        (
            {"constraints": lambda x, p: rows(x, p) | ({"late": 0} if x["slack"] < 0.9 else {})},
            "unknown name 'late'",
        ),
    ],
)
def test_a_wrong_name_or_shape_in_a_problem_is_named(keywords, words):
    with pytest.raises((ValueError, KeyError, TypeError), match=words):
        pdip.solve(cart(**keywords, trace=False))


def test_names_for_a_problem_that_has_none_are_refused():
    for keywords in {"x0": {"a": 1}}, {"bounds": {"a": (0, 1)}}, {"params": {"a": 1}}:
        with pytest.raises(ValueError, match="no names"):
            pdip.solve(packed_cart(), **keywords)


def test_the_callers_arrays_are_not_changed():
    def careless(x, p):
        x["a"] -= p["b"]
        p["b"] *= 0
        return x["a"] @ x["a"]

    x0, params = {"a": np.zeros(2)}, {"b": np.ones(2)}
    assert pdip.solve(pdip.Problem(careless, x0, params=params, trace=False)).x["a"] == approx(1)
    assert (x0["a"] == 0).all() and (params["b"] == 1).all()
