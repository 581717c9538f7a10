"""The reduced step against a dense NumPy solve of each source method's full Newton system."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pdip_numba as pdip
from pdip_numba._native import Floats, kernel
from pdip_numba.ipm._assembly import sum_barrier_terms
from pdip_numba.ipm._boundary import step_to_boundary
from pdip_numba.ipm._codes import Phase
from pdip_numba.ipm._evaluation import evaluate_hessian, form_lagrangian_gradient
from pdip_numba.ipm._newton import aim_at, factorize, solve_for_step
from pdip_numba.ipm._state import Workspace
from pdip_numba.ipm.penalty_barrier._merit import merit, merit_slope
from pdip_numba.ipm.penalty_barrier._trial import place_trial

back_ends = pytest.mark.parametrize("linear_solver", ["dense", "ldl", "scipy"])
# Rows of more than 12 entries are kept in the matrix and shorter ones condensed: both occur.
shapes = given(n=st.integers(3, 16), rows=st.integers(1, 6), seed=st.integers(0, 1000))


class Quadratics:
    """A random convex objective, and rows c_i = b_i + a_i'x + x'Q_i x / 2."""

    def __init__(self, rng, n, m):
        root = rng.normal(size=(n, n))
        self.p, self.q = root @ root.T / n + 3 * np.eye(n), rng.normal(size=n)
        self.a, self.b = rng.normal(size=(m, n)), rng.normal(size=m)
        self.curves = 0.1 * rng.normal(size=(m, n))[:, :, None] * np.eye(n)

    def gradient(self, x):
        return self.p @ x + self.q

    def rows(self, x):
        return self.b + self.a @ x + self.curves @ x @ x / 2

    def jacobian(self, x):
        return self.a + self.curves @ x

    def hessian(self, x, y, factor):
        return factor * self.p + np.tensordot(y, self.curves, 1)

    def problem(self, x0, limits):
        derivatives = {name: getattr(self, name) for name in ("gradient", "jacobian", "hessian")}
        return pdip.Problem(
            lambda x: x @ self.p @ x / 2 + self.q @ x,
            x0,
            constraints=self.rows,
            constraint_bounds=limits,
            **derivatives,
        )


@kernel
def newton_step(ws: Workspace, mu: float, moves: Floats) -> float:
    """Solve for the step; return the merit's slope, and put its values in place of `moves`."""
    evaluate_hessian(ws)
    form_lagrangian_gradient(ws)
    sum_barrier_terms(ws)
    factorize(ws, 0.0)
    aim_at(ws, ws.step, mu)
    solve_for_step(ws, ws.step, 1e-14)
    slope = merit_slope(ws)
    for k in range(len(moves)):
        place_trial(ws, ws.step, moves[k])
        moves[k] = merit(ws, ws.trial)
    return slope


@back_ends
@shapes
def test_the_penalty_barrier_step_is_sass(linear_solver, n, rows, seed):
    """For g(x) >= 0, with rho = mu. The restoration phase takes it without the objective."""
    rng = np.random.default_rng(seed)
    model, x, mu = Quadratics(rng, n, rows), rng.normal(size=n), rng.uniform(0.01, 1)
    s, z = rng.uniform(0.1, 2, (2, rows))
    solver = pdip.Solver(
        model.problem(x, (np.zeros(rows), None)), linear_solver=linear_solver, max_iter=0
    )
    solver.solve()
    ws = solver._engine.ws
    ws.point.v[n:], ws.point.d[:rows], ws.point.z[:rows], ws.point.y[:] = s, s, z, -z
    ws.control.phase, ws.control.mu, ws.control.rho = Phase.RESTORATION, mu, mu
    ws.control.sigma, ws.derivatives.gradient[:] = 1 / mu, 0
    ws.control.estimate[:], ws.control.row_rho[:], ws.system.floor = 0, mu, 1.0
    merits = np.array([1e-7, -1e-7])
    slope = newton_step(ws, mu, merits)

    g, j, eye = model.rows(x), model.jacobian(x), np.eye(rows)
    matrix = np.block(
        [
            [model.hessian(x, -z, 0.0) + np.eye(n), np.zeros((n, rows)), -j.T],
            [np.zeros((rows, n)), np.diag(z), np.diag(s)],
            [j, -eye, mu * eye],
        ]
    )
    residual = np.concatenate([-j.T @ z, s * z - mu, g - s + mu * z])
    ours = np.concatenate([ws.step.v, ws.step.z[:rows]])
    assert ours == pytest.approx(np.linalg.solve(matrix, -residual), rel=1e-8, abs=1e-9)
    assert slope == pytest.approx((merits[0] - merits[1]) / 2e-7, rel=1e-4)


@back_ends
@shapes
def test_the_mips_step_is_the_published_one(linear_solver, n, rows, seed):
    """The second iteration, at which no multiplier is still at its starting value."""
    rng = np.random.default_rng(seed)
    model, equalities = Quadratics(rng, n, rows + 2), 2
    lower = np.repeat([0.0, -np.inf], [equalities, rows])
    problem, seen = model.problem(rng.normal(size=n), (lower, 0)), []

    def record(iterate):
        point = solver._engine.ws.point
        seen.append((iterate.x, point.d[:rows].copy(), iterate.y, iterate.mu))

    solver = pdip.Solver(
        problem, method="mips", linear_solver=linear_solver, max_iter=2, callback=record
    )
    solver.solve()
    x, slack, y, gamma = seen[1]
    c, j, mu = model.rows(x), model.jacobian(x), y[equalities:]
    gx, hx = j[:equalities], j[equalities:]
    zero = np.zeros
    matrix = np.block(
        [
            [model.hessian(x, y, 1.0), zero((n, rows)), gx.T, hx.T],
            [zero((rows, n)), np.diag(mu), zero((rows, equalities)), np.diag(slack)],
            [gx, zero((equalities, 2 * rows + equalities))],
            [hx, np.eye(rows), zero((rows, rows + equalities))],
        ]
    )
    residual = [
        model.gradient(x) + j.T @ y,
        mu * slack - gamma,
        c[:equalities],
        c[equalities:] + slack,
    ]
    dx, dslack, dy = np.split(np.linalg.solve(matrix, -np.concatenate(residual)), [n, n + rows])

    def length(values, step):
        return min(1.0, 0.99995 * (-values[step < 0] / step[step < 0]).min(initial=np.inf))

    primal, dual = length(slack, dslack), length(mu, dy[equalities:])
    expected = [x + primal * dx, slack + primal * dslack, y + dual * dy]
    for ours, theirs in zip(seen[2], expected):
        assert ours == pytest.approx(theirs, rel=1e-6, abs=1e-8)
    assert seen[2][3] == pytest.approx(
        0.1 * expected[1] @ expected[2][equalities:] / rows, rel=1e-5
    )


@given(size=st.integers(0, 70), seed=st.integers(0, 1000))
def test_step_to_boundary_is_the_longest_safe_step(size, seed):
    rng = np.random.default_rng(seed)
    values, step = rng.uniform(1e-6, 1, size), rng.normal(size=size) * rng.choice([0.01, 10])
    length = step_to_boundary(values, step, 0.99)
    left = ((values + length * step) / values).min(initial=1)
    assert left >= 0.01 - 1e-12
    assert length == 1 or left == pytest.approx(0.01)
