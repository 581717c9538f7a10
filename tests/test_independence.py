"""A solve depends on its own inputs and options, and on nothing that came before."""

import numpy as np
import pytest
from pytest import approx
from scipy.sparse import csr_array

import pdip_numba as pdip
from pdip_numba.examples import hs71


def test_a_hessian_that_gains_an_entry_at_the_start():
    problem = pdip.Problem(
        lambda x, p: -p[0] * x[0] ** 2,
        [0.0],
        bounds=(-1, 1),
        params=[0.0],
        hessian=lambda x, y, factor, p: csr_array([[-2 * factor * p[0]]]),
    )
    solver = pdip.Solver(problem)
    first, second = solver.solve(params=[1.0]), solver.solve(params=[1.0])
    assert first.fun == approx(-1) and first.x == second.x


@pytest.mark.parametrize("limits", [([25, 40], [25, 50]), ([25, 30], [30, 50])])
def test_other_equalities_last_for_one_call(limits):
    solver = pdip.Solver(hs71.make_problem())
    before = solver.solve()
    assert solver.solve(constraint_bounds=limits).success
    assert np.array_equal(solver.solve().x, before.x)


def test_mips_measures_the_point_at_which_a_derivative_fails():
    problem = pdip.Problem(
        np.sum, [0.0], gradient=lambda x: [np.inf if x[0] == 0 else 1.0], linear=([[1]], 1, None)
    )
    result = pdip.solve(problem, method="mips")
    assert result.status == pdip.Status.EVALUATION_ERROR
    assert result.violation == 1 and np.isnan(result.optimality)


def test_a_sensitivity_after_one_that_raised():
    is_broken = False

    def hessian(x, y, factor, p):
        if is_broken:
            raise OSError("try again")
        return [[2 * factor]]

    solver = pdip.Solver(
        pdip.Problem(lambda x, p: (x[0] - 3 * p[0]) ** 2, [0.0], params=[1.0], hessian=hessian)
    )
    solver.solve()
    is_broken = True
    with pytest.raises(OSError, match="try again"):
        solver.sensitivity()
    is_broken = False
    assert solver.sensitivity().dx_dparams[0, 0] == approx(3)
