"""Finite differences and quasi-Newton Hessians, for functions that are not traced."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pdip_numba as pdip
from pdip_numba.callbacks._model import Probe
from pdip_numba.problem import prepared


def watched(function, seen):
    def wrapper(x):
        seen.append(np.frombuffer(x.tobytes()))  # which cannot be traced
        return function(x)

    return wrapper


@given(
    st.sampled_from([0.0, 1e-9, 1e-5, 1.0, np.inf]),
    st.sampled_from([0.0, 1e-9, 1e-5, 1.0, np.inf]),
    st.floats(-3, 3),
)
def test_differences_stay_inside_the_bounds(below, above, centre):
    x, seen = np.array([centre, 0.5]), []
    lower, upper = x - [below, 1], x + [above, 0]  # noqa: RUF005
    problem = pdip.Problem(
        watched(lambda x: np.sin(x[0]) * x[1] ** 2, seen),
        x,
        bounds=(lower, upper),
        hessian_structure=np.tril_indices(2),
    )
    gradient, hessian = problem.gradient(x), problem.hessian(x, []).toarray()
    assert ((lower <= np.array(seen)) & (np.array(seen) <= upper)).all()
    assert gradient[1] == pytest.approx(np.sin(centre), abs=1e-8)
    assert np.isfinite(hessian).all()
    if below + above >= 1e-5:
        assert gradient[0] == pytest.approx(np.cos(centre) / 4, abs=1e-8)
    if below + above >= 1:
        expected = [[-np.sin(centre) / 4, np.cos(centre)], [np.cos(centre), 2 * np.sin(centre)]]
        np.testing.assert_allclose(hessian, expected, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-5, 1.0, 1e6])
def test_steps_follow_the_scale_of_the_function(scale):
    problem = pdip.Problem(lambda x: np.exp(x[0] / scale), [scale], trace=False)
    assert problem.gradient([scale])[0] == pytest.approx(np.e / scale, rel=1e-6)


def test_jacobian_structure_saves_evaluations():
    n, seen = 300, []
    x, i = np.linspace(1, 2, n), np.arange(n - 1)
    problem = pdip.Problem(
        np.sum,
        x,
        constraints=watched(lambda x: x[:-1] * x[1:] ** 2, seen),
        constraint_bounds=(0, 1),
        jacobian_structure=(np.r_[i, i], np.r_[i, i + 1]),
    )
    assert problem.derivatives["jacobian"].kind == "differences"
    seen.clear()
    jacobian = problem.jacobian(x)
    assert len(seen) == 5  # the point, and two for each of two groups of columns
    np.testing.assert_allclose(jacobian.diagonal(), x[1:] ** 2, 1e-8)
    np.testing.assert_allclose(jacobian.diagonal(1), 2 * x[:-1] * x[1:], 1e-8)


def test_hessian_structure_saves_evaluations():
    n, seen = 300, []
    x, i = np.linspace(1, 2, n), np.arange(n)
    problem = pdip.Problem(
        lambda x: np.sum(x**4) + x[1:] @ x[:-1],
        x,
        gradient=watched(lambda x: 4 * x**3 + np.r_[x[1:], 0] + np.r_[0, x[:-1]], seen),
        hessian_structure=(np.r_[i, i[1:]], np.r_[i, i[:-1]]),
        trace=False,
    )
    assert problem.derivatives["hessian"].kind == "differences"
    seen.clear()
    hessian = problem.hessian(x, [], 2.0)
    assert len(seen) == 4
    np.testing.assert_allclose(hessian.diagonal(), 24 * x**2, 1e-6)
    np.testing.assert_allclose(hessian.diagonal(1), 2, 1e-5)


def test_single_precision_values_get_longer_steps():
    problem = pdip.Problem(lambda x: np.sum(np.exp(x.astype(np.float32))), [1.0, 0.5])
    np.testing.assert_allclose(problem.gradient([1.0, 0.5]), np.exp([1.0, 0.5]), 1e-3)


def quasi_newton_matrices(problem, points):
    """The approximation after each point, asked for as the solver asks."""
    evaluator, n = prepared(problem).plan().evaluator, problem.n
    probe, pattern = (
        Probe(evaluator.scratch_size, points[0], np.zeros(0), problem.bounds),
        evaluator.pattern("hessian"),
    )
    request = probe.request
    for history, x in enumerate(points):
        request.x, request.gradient = x, problem.gradient(x)
        request.history, request.obj_factor = history, 1.0
        lower = pattern.matrix(probe(evaluator.sources["hessian"].callback, len(pattern))).toarray()
        whole = lower + np.tril(lower, -1).T
        yield whole[:n, :n] - whole[:n, n:] @ (whole[n:, :n] / np.diag(whole)[n:, None])


@pytest.mark.parametrize(("n", "kind"), [(40, "bfgs"), (250, "limited-memory bfgs")])
@pytest.mark.parametrize("convex", [True, False])
def test_quasi_newton_is_positive_definite_and_fits_the_last_step(n, kind, convex):
    curvature = np.linspace(1 if convex else -3, 2, n)
    problem = pdip.Problem(
        lambda x: curvature @ x**2 / 2, np.ones(n), gradient=lambda x: curvature * x, trace=False
    )
    assert problem.derivatives["hessian"].kind == kind
    points = np.random.default_rng(0).normal(size=(14, n))
    matrices = list(quasi_newton_matrices(problem, points))
    for step, matrix in zip(np.diff(points, axis=0), matrices[1:]):
        assert np.linalg.eigvalsh(matrix)[0] > 0
        if convex:
            np.testing.assert_allclose(matrix @ step, curvature * step, atol=1e-9)
