"""Compare a traced simulation with a closed form, whose own derivatives are traced exactly."""

import numpy as np

import pdip_numba as pdip
from tests.derivatives.tracing.support import assert_close


def as_rows(function, x):
    rows = pdip.Problem(lambda x: 0.0, x, constraints=function, constraint_bounds=(0, None))
    assert {origin.kind for origin in rows.derivatives.values()} == {"exact"}, rows.derivatives
    return rows


def assert_same_derivatives(function, closed_form, x, tolerance=1e-6):
    x = np.asarray(x, float)
    found, expected = as_rows(function, x), as_rows(closed_form, x)
    weights = np.random.default_rng(0).normal(size=len(expected.constraints(x)))
    assert_close(found.constraints(x), expected.constraints(x), tolerance)
    assert_close(found.jacobian(x).toarray(), expected.jacobian(x).toarray(), tolerance)
    hessians = (rows.hessian(x, weights).toarray() for rows in (found, expected))
    assert_close(*hessians, 30 * tolerance)


def reason_for(function, x):
    origin = pdip.Problem(function, x).derivatives["gradient"]
    assert origin.kind == "differences"
    return str(origin)
