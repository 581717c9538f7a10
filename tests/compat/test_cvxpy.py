"""CVXPY as a real client of the cyipopt front, against answers in closed form."""

import importlib.util

import numpy as np
import pytest
from pytest import approx

from pdip_numba.compat import use_as_cyipopt

cp = pytest.importorskip("cvxpy", minversion="1.9")


def solve(problem, **options):
    with use_as_cyipopt():  # CVXPY is already imported, and must still find it by itself
        return problem.solve(nlp=True, **options)


@pytest.mark.parametrize("hessian", ["exact", "limited-memory"])
@pytest.mark.parametrize("n", [4, 40])  # without a Hessian: differences, and quasi-Newton
def test_the_largest_eigenvalue(hessian, n):
    basis = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]
    x = cp.Variable(n, value=np.ones(n))
    stretched = np.sqrt(np.linspace(1, 3, n))[:, None] * basis @ x
    problem = cp.Problem(cp.Maximize(cp.sum_squares(stretched)), [cp.sum_squares(x) == 1])
    assert solve(problem, hessian_approximation=hessian) == approx(3)
    assert abs(basis[-1] @ x.value) == approx(1, abs=1e-5)


def test_a_gibbs_distribution_for_each_value_of_a_parameter():
    energy, p = cp.Parameter(5), cp.Variable(5, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(p)) - energy @ p), [cp.sum(p) == 1])
    for energy.value in (np.arange(5.0), np.cos(np.arange(5))):
        solve(problem)
        assert p.value == approx(np.exp(-energy.value) / np.exp(-energy.value).sum(), abs=1e-6)


def test_an_infeasible_problem():
    x = cp.Variable(2, value=[0.3, 0.1])
    problem = cp.Problem(cp.Minimize(x[0]), [cp.sum_squares(x) == 1, cp.sum(x) >= 2])
    solve(problem)
    assert problem.status == cp.INFEASIBLE


def test_cvxpy_forgets_it_after_the_block():
    from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS

    use_as_cyipopt().undo()
    assert ("IPOPT" in INSTALLED_SOLVERS) == (importlib.util.find_spec("cyipopt") is not None)
