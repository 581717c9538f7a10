"""SciPy has no number that stands for infinity, so `minimize` keeps every finite limit."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen

import pdip_numba as pdip


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "limited",
    [
        lambda low, high: {"bounds": [(low, high)]},
        lambda low, high: {"bounds": Bounds(low, high)},
        lambda low, high: {"constraints": LinearConstraint([[1]], low, high)},
        lambda low, high: {"constraints": NonlinearConstraint(lambda x: x, low, high)},
    ],
)
def test_a_huge_limit_holds(limited, sign):
    limits = limited(*sorted([0, sign * 2e20]))
    result = pdip.minimize(lambda x: (x[0] / 1e20 - 3 * sign) ** 2, [sign * 1e20], **limits)
    assert result.success and result.x == approx([sign * 2e20], rel=1e-6)
    from_afar = pdip.minimize(lambda x: -sign * x[0], [sign], **limited(*sorted([0, sign * 2e23])))
    assert from_afar.success and from_afar.x == approx([sign * 2e23], rel=1e-6)


@pytest.mark.parametrize("huge", [1e20, np.finfo(float).max])
def test_a_huge_limit_that_is_meant_as_none_does_no_harm(huge):
    result = pdip.minimize(rosen, np.zeros(3), bounds=[(-huge, huge)] * 3)
    assert result.success and result.x == approx(1, abs=1e-6)


def test_a_problem_takes_such_a_limit_as_open():
    assert pdip.Problem(rosen, [0, 0], bounds=(0, 2e20)).bounds[1] == approx(np.inf)
