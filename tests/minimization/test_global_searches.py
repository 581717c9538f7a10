"""`minimize` as the local method of SciPy's global searches."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import Bounds, basinhopping, dual_annealing, shgo

from pdip_numba import minimize

BOX = [(-2.5, 3), (-2, 1.7)]
LEAST = -1.0316284535  # of the six-hump camel function, as published


def camel(x, four=4):
    a, b = x
    return (four - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def test_shgo():
    found = shgo(camel, BOX, args=(4,), n=32, minimizer_kwargs={"method": minimize})
    assert found.fun == approx(LEAST, abs=1e-8)


def test_shgo_passes_on_its_bounds_and_constraints():
    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    box = [(-0.6, 2), (-2, 2)]
    found = shgo(np.sum, box, constraints=disc, n=32, minimizer_kwargs={"method": minimize})
    assert found.x == approx([-0.6, -0.8], abs=1e-6)


def test_basinhopping():
    local = {"method": minimize, "bounds": BOX, "args": (4,)}
    found = basinhopping(camel, [1.7, -0.8], 15, stepsize=1.5, minimizer_kwargs=local, seed=1)
    assert found.fun == approx(LEAST, abs=1e-8)
    assert found.minimization_failures == 0


def test_dual_annealing():
    local = {"method": minimize, "bounds": BOX}
    found = dual_annealing(camel, BOX, args=(4,), maxiter=10, minimizer_kwargs=local, seed=1)
    assert found.fun == approx(LEAST, abs=1e-8)


@pytest.mark.parametrize(
    "bounds",
    [[(np.nan, 1), (-1, np.nan), (np.nan, None)], Bounds([np.nan, -1, -9], [1, np.nan, 9])],
)
def test_nan_is_an_open_bound(bounds):
    result = minimize(lambda x: ((x - [-5, 5, 2]) ** 2).sum(), [0, 0, 0], bounds=bounds)
    assert result.x == approx([-5, 5, 2], abs=1e-6)
