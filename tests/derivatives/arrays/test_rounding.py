"""Kinks over long data, against linear programs and optimality conditions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import pdip_numba as pdip
from tests.derivatives.tracing.support import using

ROWS, N = 1500, 5
rng = np.random.default_rng(0)
X = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, N - 1))])
Y = X @ [1.0, 2.0, 0.0, 0.0, -1.0] + rng.standard_t(3, ROWS)


def least_quantile_loss(share, design=X, y=Y):
    """By the dual linear program."""
    return -linprog(-y, A_eq=design.T, b_eq=np.zeros(N), bounds=(share - 1, share)).fun


def masked(r):
    return 0.9 * r * (r > 0).astype(float) - 0.1 * r * (r <= 0)


QUANTILE_LOSSES = {
    "abs": lambda fit: 0.5 * abs(Y - fit) + 0.4 * (Y - fit),
    "maximum": lambda fit: np.maximum(0.9 * (Y - fit), 0.1 * (fit - Y)),
    "clip": lambda fit: np.clip(Y - fit, 0, None) - 0.1 * (Y - fit),
    "where": lambda fit: np.where(fit < Y, 0.9 * (Y - fit), 0.1 * (fit - Y)),
    "comparison": lambda fit: (Y - fit) * (0.9 - (Y - fit < 0)),
    "masks": lambda fit: masked(Y - fit),
}


@pytest.mark.parametrize("loss", QUANTILE_LOSSES.values(), ids=QUANTILE_LOSSES)
def test_every_spelling_of_quantile_regression(loss):
    result = pdip.minimize(lambda w: loss(X @ w).sum(), np.zeros(N))
    assert result.success and result.nit < 60
    assert_allclose(result.fun, least_quantile_loss(0.9), rtol=1e-8)


def test_a_comparison_of_single_numbers_is_a_kink():
    design, y = X[:30], Y[:30]
    result = pdip.minimize(lambda w: sum(r * (0.9 - (r < 0)) for r in y - design @ w), np.zeros(N))
    assert result.success
    assert_allclose(result.fun, least_quantile_loss(0.9, design, y), rtol=1e-7)


def test_lasso_meets_its_optimality_conditions():
    w = pdip.minimize(lambda w: np.mean((Y - X @ w) ** 2) / 2 + 0.2 * abs(w).sum(), np.ones(N)).x
    pull, is_zero = X.T @ (Y - X @ w) / ROWS, abs(w) < 1e-7
    assert is_zero.sum() == 2 and (abs(pull[is_zero]) < 0.2).all()
    assert_allclose(pull[~is_zero], 0.2 * np.sign(w[~is_zero]), rtol=1e-6)


@pytest.mark.parametrize("engine", [None, "arrays"])
def test_kinks_in_both_the_objective_and_a_row(engine):
    ball = {"type": "ineq", "fun": lambda w: 2 - abs(w).sum()}
    with using(engine):
        result = pdip.minimize(lambda w: abs(Y - X @ w).sum(), np.zeros(N), constraints=ball)
    rows = np.column_stack([np.vstack([X.T, -X.T]), -np.ones(2 * N)])
    dual = linprog(np.r_[-Y, 2], rows, np.zeros(2 * N), bounds=[(-1, 1)] * ROWS + [(0, None)])
    assert result.success and abs(result.x).sum() < 2 + 1e-8
    assert_allclose(result.fun, -dual.fun, rtol=1e-8)


def test_a_batch_of_quantiles_gives_the_bits_of_single_solves():
    def loss(w, p):
        r = Y - X @ w
        return np.sum(r * (p[0] - (r < 0)))

    problem, shares = pdip.Problem(loss, np.zeros(N), params=[0.5]), [0.1, 0.5, 0.75]
    batch = pdip.solve_batch(problem, params=shares, workers=1)
    assert_allclose(batch.fun, list(map(least_quantile_loss, shares)), rtol=1e-8)
    assert_array_equal(batch.x[2], pdip.solve(problem, params=shares[2:]).x)
