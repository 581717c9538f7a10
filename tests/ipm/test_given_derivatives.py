"""Derivatives that the user gives, and that are inexact or wrong."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.special import expit

import pdip_numba as pdip

START = [-1.2, 1.0, 0.8]
WRONG_HESSIANS = {
    "far too large": lambda x: 300 * rosen_hess(x),
    "far too small": lambda x: 0.01 * rosen_hess(x),
    "negated": lambda x: -rosen_hess(x),
    "only the diagonal": lambda x: np.diag(rosen_hess(x).diagonal()),
    "in other variables": lambda x: rosen_hess(x) * np.outer([1, 1, 30], [1, 1, 30]),
}


@pytest.mark.parametrize("name", WRONG_HESSIANS)
def test_a_hessian_that_misleads_is_given_up(name):
    arguments = {"jac": rosen_der, "hess": WRONG_HESSIANS[name], "options": {"trace": False}}
    result = pdip.minimize(rosen, START, **arguments)
    assert result.success and result.x == approx(np.ones(3), abs=1e-5)
    assert result.nit < 100


def test_a_right_hessian_is_used_to_the_end():
    result = pdip.minimize(rosen, START, jac=rosen_der, hess=rosen_hess, options={"trace": False})
    assert result.success and result.nhev > result.nit


def test_a_hessian_that_raises_at_the_start_is_left_out_with_a_warning():
    def refuse(x):
        raise ValueError("not for these parameters")

    with pytest.warns(RuntimeWarning, match="not for these parameters"):
        result = pdip.minimize(rosen, START, jac=rosen_der, hess=refuse)
    assert result.success and result.x == approx(np.ones(3), abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_gradient_in_single_precision_ends_soon_with_true_errors(seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(1000, 5)) * [1, 2, 3, 5, 8]
    labels = rng.random(1000) < expit(columns @ [1, -0.5, 0.2, 0, 0.1])

    def loss(w, kind):
        data = columns.astype(kind)
        z = data @ np.array(w, kind)
        return float(np.sum(np.logaddexp(0, z) - labels * z)), data.T @ (expit(z) - labels)

    exact = np.zeros(5)
    for _ in range(20):
        p = expit(columns @ exact)
        covariance = np.linalg.inv(columns.T * (p * (1 - p)) @ columns)
        exact -= covariance @ loss(exact, float)[1]
    errors = covariance.diagonal() ** 0.5
    result = pdip.minimize(loss, np.zeros(5), (np.float32,), jac=True)
    assert result.success and result.nit < 50
    assert (abs(result.x - exact) < 0.05 * errors).all()
    assert result.hess_inv.diagonal() ** 0.5 == approx(errors, rel=0.05)
