"""Compare traced derivatives with differences of the real function."""

import contextlib
from unittest import mock

import numpy as np

import pdip_numba as pdip
from pdip_numba.derivatives.tracing import _trace
from pdip_numba.derivatives.tracing.building import _expansion

ENGINES = ["tape", "arrays"]


@contextlib.contextmanager
def using(engine):
    """Overrule the choice between a tape and an array program, where there is one."""

    def suits_arrays(recorded):
        return engine == "arrays" or sum(map(_expansion.nodes_for, recorded.steps)) == np.inf

    with (
        mock.patch.object(_trace, "suits_arrays", suits_arrays)
        if engine
        else contextlib.nullcontext()
    ):
        yield


def slope_along(function, x, direction, step=1e-4):
    """By five points, which is good to about eleven digits on a smooth function."""
    near, far = (
        function(x + k * step * direction) - function(x - k * step * direction) for k in (1, 2)
    )
    return (8 * near - far) / (12 * step)


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, 0, tolerance * (1 + np.abs(expected).max()))


def assert_exact(function, x, engine=None, tolerance=1e-7, step=1e-4):
    """Values, Jacobian and Hessian of `function` as rows, and of their sum as the objective.

    First derivatives are compared with the real function. Second ones are then compared with
    differences of the first.
    """
    x, rng = np.asarray(x, float), np.random.default_rng(0)

    def values(x):
        return np.array(function(x.copy()), float).ravel()

    weights = rng.normal(size=len(values(x)))
    with using(engine):
        rows = pdip.Problem(lambda x: 0.0, x, constraints=function, constraint_bounds=(0, None))
        total = pdip.Problem(lambda x: weights @ np.ravel(np.asarray(function(x))), x)
        for problem in (rows, total):
            assert {origin.kind for origin in problem.derivatives.values()} == {"exact"}, (
                problem.derivatives
            )
    jacobian, hessian = rows.jacobian(x), rows.hessian(x, weights)
    assert_close(rows.constraints(x), values(x), 1e-4 * tolerance)
    assert_close(total.gradient(x), weights @ jacobian, 1e-3 * tolerance)
    assert_close(total.hessian(x, [], 2.0).toarray(), 2 * hessian.toarray(), 1e-3 * tolerance)
    for direction in rng.uniform(-1, 1, (2, len(x))):
        assert_close(jacobian @ direction, slope_along(values, x, direction, step), tolerance)
        assert_close(
            hessian @ direction, slope_along(total.gradient, x, direction, step), tolerance
        )
    return total
