"""Array programs, against differences of the real function, on models of every structure."""

import numba
import numpy as np
import pytest
import scipy.sparse
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import special

import pdip_numba as pdip
from pdip_numba.derivatives.tracing._trace import trace
from tests.derivatives.tracing.support import ENGINES, assert_close, assert_exact, using

ROWS = 300
# Each makes an array from two earlier ones, a number, and seeded constants.
MOVES = [
    lambda a, b, s, c: np.sin(a) * b + c.vector,
    lambda a, b, s, c: np.exp(np.tanh(a) * s) / (2 + np.cos(b)),
    lambda a, b, s, c: a[c.shuffle] * np.roll(b, 1),
    lambda a, b, s, c: np.r_[s * s, 2.0, np.tanh(a[2:] * b[:-2])],
    lambda a, b, s, c: np.where(c.vector > 0, np.sin(a), np.where(c.vector > -1, b * s, 1.0)),
    lambda a, b, s, c: (a - a.mean()) / np.sqrt(1 + b.var()),
    lambda a, b, s, c: np.tanh(c.sparse @ a) + b,
    lambda a, b, s, c: c.dense @ np.sin(c.dense.T @ a / 20) * s,
    lambda a, b, s, c: np.sin(np.cumsum(a) / 20) * b[::-1],
    lambda a, b, s, c: np.log1p(np.bincount(c.group, a * b, 40) ** 2)[c.group],
    lambda a, b, s, c: special.logsumexp(np.column_stack([a, b, c.vector]) * s, axis=1),
    lambda a, b, s, c: np.sin(a.reshape(10, 30).T @ b.reshape(10, 30)).ravel()[:ROWS],
    lambda a, b, s, c: np.tanh(np.outer(a[:30], b[:30]) @ a.reshape(30, 10) / 9).ravel(),
    lambda a, b, s, c: np.repeat(np.sin(a.reshape(50, 6) * b[:6]).prod(1), 6),
    lambda a, b, s, c: np.tile(np.cos(a.reshape(50, 6)).sum(0) * b[:6] / 50, 50),
]


class Constants:
    def __init__(self, rng, n):
        self.vector, self.shuffle = rng.normal(size=ROWS), rng.integers(0, ROWS, ROWS)
        self.group, self.pick = rng.integers(0, 40, ROWS), rng.integers(0, n, ROWS)
        self.sparse = scipy.sparse.random_array((ROWS, ROWS), density=0.004, rng=rng).tocsr()
        self.dense, self.design = rng.normal(size=(ROWS, 7)), rng.normal(size=(ROWS, 4)) / 2


@settings(max_examples=40, deadline=None, derandomize=True, phases=[Phase.generate])
@given(
    st.sampled_from([5, 60, 230]),
    st.lists(st.tuples(st.sampled_from(MOVES), *[st.integers(0, 99)] * 3), min_size=1, max_size=4),
    st.integers(0, 1000),
)
def test_random_model(n, moves, seed):
    rng = np.random.default_rng(seed)
    c = Constants(rng, n)

    def function(x):
        arrays = [x[c.pick], c.design @ x[1 :: (n - 2) // 3][:4], np.resize(x, ROWS) * c.vector]
        numbers = [x[0], np.exp(x[-1] * x[2]), np.mean(x[:4] ** 2), np.sin(arrays[1][7])]
        for move, i, j, k in moves:
            arrays.append(
                move(arrays[-1 - i % len(arrays)], arrays[j % len(arrays)], numbers[k % 4], c)
            )
        return arrays[-1] * np.sin(arrays[-2])

    assert_exact(
        function, rng.uniform(-1, 1, n), "arrays" if seed % 4 or n > 5 else "tape", 1e-6, 1e-5
    )


DATA = np.random.default_rng(0).normal(size=(2000, 20))
OUTCOME = (DATA[:, 0] + np.random.default_rng(1).normal(size=2000) > 0).astype(float)


def logit(w, penalty=(0.0,)):
    z = DATA @ w
    return np.sum(np.logaddexp(0, z) - OUTCOME * z) + penalty[0] * (w @ w)


def is_for_arrays(function, n, name="objective"):
    x = np.full(n, 0.1)
    found = trace({name: function}, [x], None, 0 if name == "objective" else len(function(x)))
    assert not found.failures
    return name in found.programs


def test_data_go_to_arrays_and_sparse_or_small_models_to_tapes():
    assert is_for_arrays(logit, 20)
    assert is_for_arrays(lambda x: x[0] * np.exp(x[1] * np.arange(1e4) / 1e4), 2, "constraints")
    assert is_for_arrays(
        lambda w: np.log(np.clip(special.expit(DATA @ w), 1e-9, 1 - 1e-9)).sum(), 20
    )
    assert is_for_arrays(lambda w: np.log(np.exp((z := DATA @ w) - z.max()).sum()) + z.max(), 20)
    assert is_for_arrays(lambda w: np.abs(DATA @ w - OUTCOME).sum(), 20)
    assert not is_for_arrays(lambda x: np.sum(np.diff(x) ** 2 + np.exp(x[1:])), 20_000)
    assert not is_for_arrays(lambda x: np.sum(np.exp(x[0] * DATA[:40, 0])), 1)


def test_logit_has_the_textbook_derivatives():
    w = np.linspace(-0.3, 0.3, 20)
    problem, p = pdip.Problem(logit, w, params=[0.0]), special.expit(DATA @ w)
    assert_close(problem.gradient(w, [2.0]), DATA.T @ (p - OUTCOME) + 4 * w, 1e-13)
    expected = DATA.T @ (DATA * (p * (1 - p))[:, None]) + 4 * np.eye(20)
    assert_close(problem.hessian(w, [], params=[2.0]).toarray(), expected, 1e-13)


def test_a_quadratic_hessian_follows_the_params():
    problem = pdip.Problem(
        lambda w, p: np.sum((DATA @ w - 1) ** 2) + p[0] * w @ w, np.zeros(20), params=[0.0]
    )
    solver = pdip.Solver(problem)
    for penalty in (0.0, 5000.0):
        result = solver.solve(params=[penalty])
        expected = np.linalg.solve(DATA.T @ DATA + penalty * np.eye(20), DATA.sum(0))
        assert result.nit <= 2
        assert_close(result.x, expected, 1e-9)


@pytest.mark.parametrize("rows", [lambda w: [w[0] * w[19], w @ w], lambda w: np.tanh(DATA @ w)])
def test_objective_and_rows_each_have_their_own_hessian(rows):
    w = np.linspace(-0.3, 0.3, 20)
    y, hessians = np.cos(np.arange(len(rows(w)))), []
    for engine in (None, "tape"):
        with using(engine):
            problem = pdip.Problem(
                lambda w: np.exp(DATA[:, :6] @ w[3:9]).sum(),
                w,
                constraints=rows,
                constraint_bounds=(0, 1),
            )
            hessians.append(problem.hessian(w, y, 0.5).toarray())
    assert_close(*hessians, 1e-12)


def test_fixed_effects_have_a_sparse_hessian():
    group = np.arange(2000) % 500

    def loss(x):
        return np.sum(np.cosh((DATA[:, :3] @ x[500:503] + x[group]) / np.exp(x[-1])))

    problem = assert_exact(loss, np.linspace(-0.5, 0.5, 504), "arrays")
    assert problem.hessian(problem.x0, []).nnz == 500 + 2 * 4 * 500 + 16


def test_a_long_recurrence_keeps_its_hessian():
    def deviance(p):
        level, total = 1.0, 0.0
        for error in DATA[:, :3].ravel() - p[0]:
            total += np.log(level) + error**2 / level
            level = p[1] + p[2] * error**2 + p[3] * level
        return total

    assert is_for_arrays(deviance, 4)
    assert_exact(deviance, [0.1, 0.2, 0.1, 0.7])


@pytest.mark.parametrize("engine", ENGINES)
def test_nan_in_entries_that_are_not_used_reaches_no_derivative(engine):
    t = np.linspace(-1, 1, 400)

    def function(x):
        logs = np.log(x[0] * t + x[1] ** 2 * t)
        return [logs[t > 0].sum() ** 2, np.where(x[0] * t > 0, logs * logs[-1], 0).sum()]

    with np.errstate(invalid="ignore"):
        assert_exact(function, [1.0, 2.0], engine)


def test_batches_and_jitted_callers_run_without_python_and_give_the_same_bits():
    problem, penalties = pdip.Problem(logit, np.zeros(20), params=[0.0]), np.arange(6.0)[:, None]
    one, three = (pdip.solve_batch(problem, params=penalties, workers=k) for k in (1, 3))
    assert one.success.all()
    assert one.x.tobytes() == three.x.tobytes()
    assert not pdip.problem.prepared(problem).plan().evaluator.needs_python
    assert pdip.Solver(problem).solve(params=[5.0]).x.tobytes() == one.x[5].tobytes()


def test_a_jitted_loop_over_data_is_left_to_differences():
    @numba.njit
    def loss(x):
        total = 0.0
        for value in OUTCOME:
            total += (value - x[0]) ** 2
        return total

    assert "quicker to difference" in pdip.Problem(loss, [0.0]).derivatives["gradient"].reason


def test_guards_against_a_likelihoods_domain_are_followed():
    def loss(p):
        if p[1] <= 0 or np.any(p > 50):
            return np.inf
        total = np.sum(np.log(p[1]) + ((DATA - p[0]) / p[1]) ** 2 / 2)
        return total if np.isfinite(total) and not p[0] < -1 else 1e10

    problem = pdip.Problem(loss, [0.5, 2.0])
    assert problem.derivatives["hessian"].kind == "exact"
    for x in [0, -1], [60, 1], [-2, 1], [0, 1e-200], [1, 3]:
        with np.errstate(all="ignore"):
            assert problem.objective(x) == pytest.approx(loss(np.array(x, float)))
    assert pdip.solve(problem).x == pytest.approx([DATA.mean(), DATA.std()])
    other = pdip.Problem(lambda p: loss(p) if p[0] < 9 else 1e10 * p[0], [0.5, 2.0])
    assert other.gradient([10.0, 2.0]) == pytest.approx([1e10, 0.0])


def test_a_solver_keeps_the_data_that_it_was_made_with():
    data = DATA.copy()
    problem = pdip.Problem(lambda w: np.sum((data @ w - data[:, 0]) ** 2), np.zeros(20))
    solver = pdip.Solver(problem)
    data[:, :2] = data[:, 1::-1] * [1, 2]
    assert_close(solver.solve().x, np.eye(20)[0], 1e-8)


def test_constraints_may_have_any_shape_or_be_a_tuple():
    def rows(x):
        return np.outer(x, x), x[0], [x[1] ** 3, 2.0]

    for function, traced in (
        (rows, True),
        (rows, False),
        (numba.njit(lambda x: np.outer(x, x)), False),
    ):
        problem = pdip.Problem(
            lambda x: 0.0,
            [2.0, 3.0],
            constraints=function,
            constraint_bounds=(0, None),
            trace=traced,
        )
        assert problem.constraints([2, 3]).tolist() == [4, 6, 6, 9, 2, 27, 2][: problem.m]
        assert (problem.derivatives["jacobian"].kind == "exact") == traced
        assert_close(problem.jacobian([2, 3]).toarray()[1], np.array([3, 2]), 1e-6)
