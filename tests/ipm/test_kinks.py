"""Piecewise smooth models, against linear programs and closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.optimize
from pytest import approx
from scipy.optimize import linprog

import pdip_numba as pdip
from pdip_numba import Problem

RNG = np.random.default_rng(0)
A = RNG.normal(size=(40, 4))
B = A @ [1.0, -2.0, 0.0, 0.5] + RNG.normal(size=40)
TRACED_OR_NOT = pytest.mark.parametrize(("trace", "error"), [(True, 1e-7), (False, 1e-5)])


def least_loss(above, below):
    """Of the residuals ``A x - B``, weighted by their side."""
    cost = np.r_[np.zeros(4), np.full(40, above), np.full(40, below)]
    rows = np.c_[A, -np.eye(40), np.eye(40)]
    return linprog(cost, A_eq=rows, b_eq=B, bounds=[(None, None)] * 4 + [(0, None)] * 80).fun


def least_worst_residual():
    rows = np.c_[np.r_[A, -A], -np.ones(80)]
    return linprog([0, 0, 0, 0, 1], rows, np.r_[B, -B], bounds=(None, None)).fun


LOSSES = {
    "abs": (lambda r: np.abs(r).sum(), least_loss(1, 1)),
    "1-norm": (lambda r: np.linalg.norm(r, 1), least_loss(1, 1)),
    "maximum": (lambda r: np.maximum(0.9 * r, -0.1 * r).sum(), least_loss(0.9, 0.1)),
    "where": (lambda r: np.where(r > 0, 0.9 * r, -0.1 * r).sum(), least_loss(0.9, 0.1)),
    "step": (lambda r: np.sum(r * (0.9 - (r < 0))), least_loss(0.9, 0.1)),
    "clip": (lambda r: np.sum(3 * np.clip(r, 0, None) - r), least_loss(2, 1)),
    "interp": (lambda r: np.interp(r, [-50, 0, 50], [50, 0, 100]).sum(), least_loss(2, 1)),
    "max": (lambda r: np.abs(r).max(), least_worst_residual()),
    "inf-norm": (lambda r: np.linalg.norm(r, np.inf), least_worst_residual()),
}


@TRACED_OR_NOT
@pytest.mark.parametrize("name", LOSSES)
def test_a_kinked_loss(name, trace, error):
    loss, least = LOSSES[name]
    result = pdip.solve(Problem(lambda x: loss(A @ x - B), np.zeros(4), trace=trace))
    assert result.success and result.fun == approx(least, rel=error)
    assert result.fun == approx(loss(A @ result.x - B), rel=1e-13)  # not of a rounded function
    assert result.nit < 150


@pytest.mark.parametrize("rows", [(), {"type": "ineq", "fun": lambda x: 100 - x @ x}])
def test_a_given_subgradient_does_not_stop_the_rounding(rows):
    def loss(x):
        return np.abs(A @ x - B).sum()

    def slope(x):
        return A.T @ np.sign(A @ x - B)

    native = pdip.solve(Problem(loss, np.zeros(4), gradient=slope))
    scipys = pdip.minimize(loss, np.zeros(4), jac=slope, constraints=rows)
    for result in (native, scipys):
        assert result.success and result.fun == approx(least_loss(1, 1), rel=1e-7)
    assert scipys.njev > 0 and scipys.derivatives["fun"] == "given"


def test_a_given_gradient_serves_while_kinks_are_out_of_the_way():
    problem = Problem(lambda x: x[0] ** 2 + abs(x[0] + 50), [1.0], gradient=lambda x: 2 * x + 1)
    assert (
        pdip.solve(problem).x == approx([-0.5]) and problem.derivatives["gradient"].kind == "given"
    )


def test_a_one_norm_limit():
    target = np.array([3.0, -2.0, 0.5, 0.1])
    rows = {"constraints": lambda x: [np.abs(x).sum()], "constraint_bounds": (None, 2)}
    result = pdip.solve(Problem(lambda x: np.sum((x - target) ** 2), np.zeros(4), **rows))
    assert result.success and result.x == approx([1.5, -0.5, 0, 0], abs=1e-6)
    assert result.y == approx([3], rel=1e-5) and result.violation < 1e-8


@TRACED_OR_NOT
def test_a_one_norm_penalty_within_bounds(trace, error):
    target = np.array([3.0, -2.0, 0.5])

    def objective(x):
        return 0.5 * np.sum((x - target) ** 2) + np.abs(x).sum()

    result = pdip.solve(Problem(objective, np.full(3, 0.3), bounds=(-5, 1.5), trace=trace))
    assert result.success and result.fun == approx(objective(np.array([1.5, -1, 0])), rel=error)


def test_total_variation_over_many_kinks():
    signal = np.repeat(RNG.normal(size=6), 100) + 0.3 * RNG.normal(size=600)
    problem = Problem(
        lambda x: 0.5 * np.sum((x - signal) ** 2) + 2 * np.abs(np.diff(x)).sum(), signal
    )
    result = pdip.solve(problem)
    dual = np.cumsum(result.x - signal)  # which certifies the minimum
    jumps = np.diff(result.x)
    assert result.success and abs(dual[-1]) < 1e-6 and np.abs(dual).max() < 2 + 1e-6
    assert dual[:-1] @ jumps == approx(2 * np.abs(jumps).sum(), rel=1e-6)
    assert result.nit < 60


def test_a_store_that_loses_both_ways():
    """Buy one unit at 1 and keep 0.9 of it, then sell 0.81 at 3."""
    problem = Problem(
        lambda u: u @ [1.0, 3.0, 2.0],
        np.zeros(3),
        bounds=([-1, -1, -1], [1, 1, 1]),
        constraints=lambda u: np.cumsum(np.where(u > 0, 0.9 * u, u / 0.9)),
        constraint_bounds=(0, None),
    )
    result = pdip.solve(problem)
    assert result.success and result.x == approx([1, -0.81, 0], abs=1e-6)


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize("n", [2, 30])
@pytest.mark.parametrize(
    "measure", [np.abs, lambda x: np.maximum(0, x), np.linalg.norm, np.std], ids=range(4)
)
def test_a_start_on_a_kink_is_left(measure, n, trace):
    result = pdip.solve(Problem(lambda x: np.sum((measure(x) - 1) ** 2), np.zeros(n), trace=trace))
    assert result.success and result.fun < 1e-9


def test_a_start_on_a_kink_of_a_row_is_left():
    rows = {"constraints": lambda x: [np.abs(x).sum()], "constraint_bounds": (1, None)}
    result = pdip.solve(Problem(lambda x: x @ x, [0.0, 0.0], **rows))
    assert result.success and np.abs(result.x) == approx([0.5, 0.5])


def test_only_the_kinks_that_are_maxima_are_left():
    weights = np.where(np.arange(60) % 3 == 2, -1.0, 2.0)
    result = pdip.solve(Problem(lambda x: x @ x + weights @ np.abs(x), np.zeros(60)))
    assert result.success and np.abs(result.x) == approx(0.5 * (weights < 0), abs=1e-6)


def test_a_kink_off_the_path_changes_no_step():
    smooth = pdip.solve(Problem(lambda x: np.exp(x[0]) - 3 * x[0] + x[0], [2.0]))
    kinked = pdip.solve(Problem(lambda x: np.exp(x[0]) - 3 * x[0] + abs(x[0] + 50) - 50, [2.0]))
    assert kinked.nit == smooth.nit and kinked.x == approx([np.log(2)])


def test_a_kink_in_a_file_is_left_and_then_solved(tmp_path):
    path = tmp_path / "kink.nl"
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), bounds=(-5, 5))
    model.cost = pyo.Objective(expr=(abs(model.x[0]) - 1) ** 2 + abs(model.x[1] - 2))
    model.write(str(path))
    result = pdip.solve(pdip.read_nl(path))
    assert result.success and result.fun < 1e-7


SITES = np.random.default_rng(0).normal(size=(3000, 3))
TIP = np.array([0.5, -1.0, 2.0])
NORMS = {  # each is least at TIP, where its norm is 0
    "norm": lambda x: np.linalg.norm(SITES[:5] @ (x - TIP)) + 0.1 * x[0],
    "long norm": lambda x: np.linalg.norm(SITES @ (x - TIP)) + x[0],
    "root mean square": lambda x: np.mean((SITES @ (x - TIP)) ** 2) ** 0.5 + 0.1 * x[0],
    "dot": lambda x: np.sqrt((x - TIP) @ (x - TIP)) + 0.5 * x[1],
    "std": lambda x: np.std(x - TIP) + np.mean(x - TIP) ** 2 + 0.1 * (x[0] - x[1]),
    "entry by entry": lambda x: np.sum(np.sqrt((x - TIP) ** 2)) + 0.5 * x[2],
    "hypot": lambda x: np.hypot(x[0] - 0.5, x[1] + 1) + (x[2] - 2) ** 2 + 0.5 * x[0],
    "distances": lambda x: (
        np.r_[400, np.ones(299)] @ np.linalg.norm(np.vstack([TIP, SITES[:299]]) - x, axis=1)
    ),
}


@pytest.mark.parametrize("name", NORMS)
def test_the_tip_of_a_norm_is_a_kink_like_any_other(name):
    result = pdip.solve(pdip.Problem(NORMS[name], [2.0, 2.5, 3.0]))
    assert result.success and result.nit < 80
    assert result.x == pytest.approx(TIP, abs=1e-4)


def test_the_tip_of_a_cone_can_be_the_solution():
    cone = {"constraints": lambda x: [x[2] - np.linalg.norm(x[:2] - 1)]}
    problem = pdip.Problem(
        lambda x: x[2] + 0.3 * x[0], [2, 3, 4], constraint_bounds=(0, None), **cone
    )
    result = pdip.solve(problem)
    assert result.success and result.x == pytest.approx([1, 1, 0], abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_an_untraced_kink_in_mixed_units_is_no_early_success(seed):
    rng = np.random.default_rng(seed)
    columns, y = rng.normal(size=(60, 3)), rng.standard_t(3, 60)
    y += columns @ [1, -2, 3]
    cost = np.r_[np.zeros(3), np.ones(120)]
    limits = [(None, None)] * 3 + [(0, None)] * 120
    rows = np.hstack([columns, np.eye(60), -np.eye(60)])
    least = scipy.optimize.linprog(cost, A_eq=rows, b_eq=y, bounds=limits).fun
    mixed = columns * [1e-3, 1, 1e4]
    result = pdip.solve(pdip.Problem(lambda w: abs(mixed @ w - y).sum(), np.zeros(3), trace=False))
    assert result.success and result.fun == pytest.approx(least, rel=1e-3)
