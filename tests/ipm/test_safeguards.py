"""Each safeguard of the default method, shown to be needed by turning it off."""

import numpy as np
import pytest

import pdip_numba as pdip
from pdip_numba.ipm._safeguards import Safeguard
from pdip_numba.solving._engine import make_settings
from tests.hock_schittkowski import MODELS, Model, rosenbrock
from tests.ipm.test_large_and_degenerate import transport

MOST_ITERATIONS = 400
k = np.arange(1, 41)
STEEP = Model(lambda x: np.sum(100 * np.cosh(x - 1) - 100 + (x - 1) ** 4), [0] * 3, None)
CANCELLING_TERMS = Model(
    lambda x: np.sum((x + 100) ** 2 - 200 * x - 1e4 + np.cosh(x)) + rosenbrock(x), [0] * 9, None
)
NONCONVEX_QP = Model(
    lambda x: np.where(k <= 10, k, -k) @ (x + x[(2 * k - 1) % 40] + x[(3 * k - 1) % 40]) ** 2 / 2,
    [0] * 40,
    None,
    lambda x: (x + 2 * x[(4 * k - 1) % 40] + 3 * x[(5 * k - 1) % 40] - 6)[:10],
    bounds=(0.1, 10),
)
UNITS = 10.0 ** np.linspace(-3, 3, 6)
WAVES_IN_ODD_UNITS = Model(
    lambda u: (
        np.sum(np.cos(3 * (u / UNITS)[1:] - (u / UNITS)[:-1]) + 1e-2 * (u / UNITS)[1:] ** 2)
        + rosenbrock(u / UNITS)
    ),
    [0] * 6,
    None,
)


def transport_model(sources):
    cost, rows, limits = transport(sources)
    return Model(
        lambda x: cost @ x,
        [0] * len(cost),
        None,
        inequalities=lambda x: limits - rows.toarray() @ x,
        bounds=(0, np.inf),
    )


# A model, the size of its random starts, and the least growth in work without the safeguard.
SLOWER_WITHOUT = {
    Safeguard.RESCALING: (STEEP, 100, 5),
    Safeguard.SIGNED_CURVATURE: (MODELS[12], 100, 1.5),
    Safeguard.PREDICTOR: (NONCONVEX_QP, 1000, 1.5),
    Safeguard.MONOTONE_FALLBACK: (MODELS[12], 1, 1.2),
    Safeguard.UNBLOCKING: (NONCONVEX_QP, 1, 1.3),
    Safeguard.VANISHING_REGULARIZATION: (MODELS[77], 100, 2),
    Safeguard.RELAXATION: (MODELS[106], 1, 1.1),
    Safeguard.DAMPING: (MODELS[27], 1, 2),
    Safeguard.LEAST_PENALTY: (MODELS[39], 1000, 1.2),
    Safeguard.SLACK_RESET: (MODELS[29], 1, 1.2),
    Safeguard.CORRECTION: (MODELS[106], 1, 2),
    Safeguard.EXTENSION: (MODELS[1], 1000, 3),
    Safeguard.ROUNDING_ALLOWANCE: (CANCELLING_TERMS, 1, 1.2),
    Safeguard.EQUILIBRATION: (WAVES_IN_ODD_UNITS, 1, 1.2),
    Safeguard.QUADRATIC: (transport_model(4), 1, 1.5),
    Safeguard.CENTRALITY: (transport_model(12), 1, 1.1),
    Safeguard.RESTART: (MODELS[80], 1000, 1.5),
}


def solver_without(safeguards, model):
    options = {"max_iter": MOST_ITERATIONS}
    solver = pdip.Solver(model.problem(), **options)
    solver._settings = make_settings(pdip.Options(**options))  # the usual ones are shared
    solver._settings.disabled = int(safeguards)
    solver._build_engine()
    return solver


def work(solver, size):
    """Iterations over many starts, so that no one path decides; a failure counts as the most."""
    starts = size * np.random.default_rng(0).uniform(-1, 1, (100, solver.problem.n))
    results = [solver.solve(x0) for x0 in starts]
    return sum(result.nit if result.success else MOST_ITERATIONS for result in results)


@pytest.mark.parametrize("safeguard", SLOWER_WITHOUT, ids=lambda safeguard: safeguard.name)
def test_slower_without(safeguard):
    model, size, growth = SLOWER_WITHOUT[safeguard]
    usual = work(solver_without(0, model), size)
    assert work(solver_without(safeguard, model), size) > growth * usual


def test_only_the_restoration_phase_shows_infeasibility():
    model = Model(np.sum, [1, 2], None, inequalities=lambda x: [1 - x @ x, x[0] - 2])
    assert solver_without(0, model).solve().status == pdip.Status.INFEASIBLE
    assert solver_without(Safeguard.RESTORATION, model).solve().status != pdip.Status.INFEASIBLE


def test_a_saddle_point_is_left_only_along_negative_curvature():
    model = Model(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], 0.0)
    assert solver_without(0, model).solve().fun == pytest.approx(0, abs=1e-12)
    assert solver_without(Safeguard.NEGATIVE_CURVATURE, model).solve().fun == pytest.approx(1)


def test_every_safeguard_has_a_test():
    assert {*SLOWER_WITHOUT, Safeguard.RESTORATION, Safeguard.NEGATIVE_CURVATURE} == set(Safeguard)
