"""Derivatives of the roots of inner equations, against closed forms and dense solves."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import pdip_numba as pdip
from tests.derivatives.simulations.support import assert_same_derivatives

P = [0.7, 1.3, 0.4]


def power(u, p):
    return u ** p[0] - p[1]


def with_slope(u, p):
    return power(u, p), p[0] * u ** (p[0] - 1)


SCALAR_ROOTS = {
    "brentq": lambda p: optimize.brentq(power, 0.1, 9 * p[1], args=(p,)),
    "bisect": lambda p: optimize.bisect(power, 9, 0.1, (p,), maxiter=200, full_output=True)[1].root,
    "secant": lambda p: optimize.newton(lambda u: power(u, p), p[1]),
    "newton": lambda p: optimize.newton(power, 1.0, lambda u, p: with_slope(u, p)[1], (p,)),
    "many": lambda p: optimize.newton(power, np.ones(3), args=(p,)).mean(),
    "bracket": lambda p: optimize.root_scalar(power, (p,), bracket=[0.1, 9]).root,
    "slope": lambda p: optimize.root_scalar(with_slope, (p,), x0=1.0, fprime=True).root,
    "fsolve": lambda p: optimize.fsolve(power, 1.0, p),
    "table": lambda p: optimize.brentq(
        lambda u: power(np.interp(u, [0, 1, 9], [0, 1, 9]), p), 0, 9
    ),
}


@pytest.mark.parametrize("name", SCALAR_ROOTS)
def test_one_equation(name):
    assert_same_derivatives(SCALAR_ROOTS[name], lambda p: p[1] ** (1 / p[0]), P, 1e-8)


def circle_and_line(u, p):
    return [u[0] ** 2 + u[1] ** 2 - p[1], u[1] - p[0] * u[0]]


def checked_fsolve(p):
    root, _, flag, message = optimize.fsolve(circle_and_line, [50, 0.1], (p,), full_output=True)
    if flag != 1:
        raise RuntimeError(message)
    return root


@pytest.mark.parametrize(
    "solve",
    [
        checked_fsolve,
        lambda p: optimize.root(circle_and_line, [1, 1], (p,)).x,
        lambda p: optimize.root(circle_and_line, [1, 1], (p,), "lm")["x"],
    ],
)
def test_a_system(solve):
    def point(p):
        return np.sqrt(p[1] / (1 + p[0] ** 2)) * np.array([1, p[0]])

    assert_same_derivatives(solve, point, P, 1e-8)


def test_no_root_shortens_the_step():
    def cost(p):
        return -np.log(1.5 - optimize.brentq(lambda u: u**3 - p[0], -1, 1.44)) - 2 * p[0]

    expected = optimize.brentq(lambda u: 1 / (1.5 - u) - 6 * u * u, 1.2, 1.45) ** 3
    np.testing.assert_allclose(pdip.minimize(cost, [2.2]).x, expected, 1e-6)


def test_a_routine_on_the_side_not_taken_is_not_run():
    def flow(p):
        roots = [optimize.brentq(lambda u, k=k: u * u - k, 0, 9) if k > 0 else 0.0 for k in p]
        return sum(roots)

    assert_same_derivatives(flow, lambda p: np.sqrt(p[0]) + np.sqrt(p[2]), [1.0, -1.0, 2.0])


N = 12
STEP = sparse.diags([-1.0, 1.0], [-1, 0], shape=(N + 1, N)).tocsr()
SHARES = np.random.default_rng(0).uniform(0.5, 1, (N + 1, 3))
LOAD = np.linspace(1, 2, N)


def by_elements(k):
    matrix = sparse.lil_matrix((N + 2, N + 2))
    for i in range(N + 1):
        for a, b, sign in (i, i, 1), (i + 1, i + 1, 1), (i, i + 1, -1), (i + 1, i, -1):
            matrix[a, b] += sign * k[i]
    return matrix.tocsr()[1:-1][:, np.arange(1, N + 1)]


def by_triplets(k):
    i = np.arange(N)
    places = np.r_[i, i, i[1:], i[:-1]], np.r_[i, i, i[:-1], i[1:]]
    return sparse.csr_matrix((np.r_[k[:-1], k[1:], -k[1:-1], -k[1:-1]], places), shape=(N, N))


MATRICES = {
    "products": lambda k: STEP.T @ sparse.diags(k) @ STEP,
    "diagonals": lambda k: sparse.diags_array(
        [-k[1:-1], k[:-1] + k[1:], -k[1:-1]], offsets=[-1, 0, 1]
    ),
    "sums": lambda k: sum(k[i] * (STEP[i].T * STEP[i]) for i in range(N + 1)),
    "elements": by_elements,
    "triplets": by_triplets,
    "blocks": lambda k: sparse.bmat([[sparse.kron([[1.0]], by_triplets(k) / 2) * 2]]).T,
}


@pytest.mark.parametrize("name", MATRICES)
def test_sparse_solves(name):
    assemble, step = MATRICES[name], STEP.toarray()

    def dense(p):
        return np.linalg.solve(step.T @ np.diag(SHARES @ np.exp(p)) @ step, LOAD * p[0])

    def field(p):
        return spsolve(assemble(SHARES @ np.exp(p)).tocsc(), LOAD * p[0])

    assert_same_derivatives(field, dense, P, 1e-9)


def test_a_sparse_solve_that_needs_pivots():
    shuffled = sparse.csr_matrix(np.eye(N)[np.random.default_rng(0).permutation(N)])

    def field(p):
        return spsolve(shuffled @ sparse.diags(SHARES[:N] @ p), shuffled @ np.c_[LOAD, LOAD**2])

    assert_same_derivatives(field, lambda p: np.c_[LOAD, LOAD**2] / (SHARES[:N] @ p)[:, None], P)
