"""MIPS's nine test problems in PYPOWER's form, with their published answers."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix as sparse

INF = np.inf


class Case(NamedTuple):
    arguments: dict
    x: list | None
    f: float | None
    multipliers: dict  # those not listed are 0
    digits: int = 6


def quadratic(H, c, constant=0.0):
    H, c = sparse(np.array(H, float)), np.array(c, float)

    def f_fcn(x, with_hessian=False):
        values = (0.5 * x @ (H @ x) + c @ x + constant, H @ x + c)
        return (*values, H) if with_hessian else values

    return f_fcn


def rosenbrock(x, with_hessian=False):
    a, b = x
    values = (
        100 * (b - a * a) ** 2 + (1 - a) ** 2,
        np.array([400 * (a**3 - a * b) + 2 * a - 2, 200 * (b - a * a)]),
    )
    hessian = sparse([[1200 * a * a - 400 * b + 2, -400 * a], [-400 * a, 200]])
    return (*values, hessian) if with_hessian else values


def diagonal_inequalities(weights, limits, objective_hessian):
    """h = weights @ x**2 - limits."""
    weights = np.array(weights, float)
    return {
        "gh_fcn": lambda x: (
            weights @ x**2 - limits,
            np.array([]),
            sparse(2 * weights * x).T,
            None,
        ),
        "hess_fcn": lambda x, lam, mult: sparse(
            mult * np.array(objective_hessian) + np.diag(2 * lam["ineqnonlin"] @ weights)
        ),
    }


def hs71_cost(x):
    a, b, c, d = x
    return a * d * (a + b + c) + c, np.array(
        [d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)]
    )


def hs71_rows(x):
    dh, dg = -np.prod(x) / x, 2 * x
    return np.array([25 - np.prod(x)]), np.array([x @ x - 40]), sparse(dh).T, sparse(dg).T


def hs71_hessian(x, lam, mult):
    a, b, c, d = x
    s = 2 * a + b + c
    cost = np.array([[2 * d, d, d, s], [d, 0, 0, a], [d, 0, 0, a], [s, a, a, 0]])
    product = np.prod(x) / np.outer(x, x) * (1 - np.eye(4))
    return sparse(mult * cost + 2 * lam["eqnonlin"][0] * np.eye(4) - lam["ineqnonlin"][0] * product)


def case(f_fcn, x0, x, f, multipliers, digits=6, **arguments):
    for name, value in arguments.items():
        if isinstance(value, list):
            arguments[name] = (
                sparse(np.array(value, float)) if name == "A" else np.array(value, float)
            )
    return Case({"f_fcn": f_fcn, "x0": np.array(x0, float), **arguments}, x, f, multipliers, digits)


H3 = [[5, -2, -1], [-2, 4, 3], [-1, 3, 5]]
H4 = [[1003.1, 4.3, 6.3, 5.9], [4.3, 2.2, 2.1, 3.9], [6.3, 2.1, 3.5, 4.8], [5.9, 3.9, 4.8, 10]]
CHAIN = [[0, -1, 0], [-1, 0, -1], [0, -1, 0]]
TIGHT = {"comptol": 1e-8}

# fmt: off
CASES = {
    "rosenbrock": case(rosenbrock, [-1.9, 2], [1, 1], 0, {}, 13),
    "unconstrained qp": case(quadratic(H3, [2, -35, -47], 5), [0, 0, 0], [3, 5, 7], -244, {}, 13),
    "portfolio qp": case(
        quadratic(H4, [0] * 4), [1, 0, 0, 1], np.array([0, 2.8, 0.2, 0]) / 3, 3.29 / 3,
        {"mu_l": [6.58 / 3, 0], "lower": [2.24, 0, 0, 1.7667]},
        A=[[1, 1, 1, 1], [0.17, 0.11, 0.10, 0.18]], l=[1, 0.10], u=[1, INF], xmin=[0] * 4),
    "ring": case(
        quadratic(np.zeros((2, 2)), [-1, -1]), [1.1, 0], [1, 1], -2, {"ineqnonlin": [0, 0.5]},
        xmin=[0, 0], **diagonal_inequalities([[-1, -1], [1, 1]], [-1, 2], np.zeros((2, 2)))),
    "chain": case(
        quadratic(CHAIN, [0] * 3), [1, 1, 0], [1.58113883, 2.23606798, 1.58113883], -5 * 2**0.5,
        {"ineqnonlin": [0, 0.5**0.5]},
        **diagonal_inequalities([[1, -1, 1], [1, 1, 1]], [2, 10], CHAIN)),
    "hs71": case(
        hs71_cost, [1, 5, 5, 1], [1, 4.7429994, 3.8211503, 1.3794082], 17.0140173,
        {"eqnonlin": [0.1614686], "ineqnonlin": [0.55229366], "lower": [1.08787121, 0, 0, 0]},
        xmin=[1] * 4, xmax=[5] * 4, gh_fcn=hs71_rows, hess_fcn=hs71_hessian),
    "lp": case(
        quadratic(np.zeros((3, 3)), [-5, -4, -6]), [0, 0, 0], [0, 15, 3], -78,
        {"mu_l": [0, 1.5, 0], "mu_u": [0, 0, 0.5], "lower": [1, 0, 0]},
        A=[[1, -1, 1], [-3, -2, -4], [3, 2, 0]], l=[-INF, -42, -INF], u=[20, INF, 30],
        xmin=[0] * 3, opt=TIGHT),
    "small qp": case(
        quadratic([[1, -1], [-1, 2]], [-2, -6]), [0, 0], [2 / 3, 4 / 3], -74 / 9,
        {"mu_u": [28 / 9, 4 / 9, 0]}, 7,
        A=[[1, 1], [-1, 2], [2, 1]], u=[2, 2, 3], xmin=[0, 0], opt=TIGHT),
    "infeasible lp": case(
        quadratic(np.zeros((2, 2)), [1, 1]), [0, 0], None, None, {},
        A=[[1, 1]], u=[-1], xmin=[0, 0], opt=TIGHT),
}
# fmt: on
