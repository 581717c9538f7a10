"""`multistart`: sampling, ordering, and telling optima apart."""

import numpy as np
import pytest

import pdip_numba as pdip
from pdip_numba.examples import hs71
from tests.batch.support import assert_identical


def camel(x):
    u, v = x[0], x[1]
    return (4 - 2.1 * u**2 + u**4 / 3) * u**2 + u * v + (4 * v**2 - 4) * v**2


CAMEL = pdip.Problem(camel, [0.3, 0.1], bounds=([-3, -2], [3, 2]))


def test_the_six_humps_best_first():
    optima = pdip.multistart(CAMEL, starts=400, seed=1)
    expected = np.repeat([-1.0316285, -0.2154638, 2.1042503], 2)  # each has a mirror image
    np.testing.assert_allclose(optima.fun, expected, atol=1e-6)
    assert isinstance(optima, pdip.BatchResult) and isinstance(optima[0], pdip.Result)
    assert len(optima.runs) == 400 and optima.hits.sum() == optima.runs.success.sum()
    assert "6 distinct local optima from 400 starts" in str(optima)


def test_maximising_puts_the_largest_first():
    problem = pdip.Problem(lambda x: -camel(x), [0.3, 0.1], bounds=(-2, 2), maximize=True)
    optima = pdip.multistart(problem, 300)
    assert optima[0].fun == pytest.approx(1.0316285) and (np.diff(optima.fun) <= 0).all()
    assert len(optima) == 6


def test_constrained_optima_are_feasible_and_apart():
    optima = pdip.multistart(hs71.make_problem(), 200)
    gaps = abs(optima.x[:, None] - optima.x).max(axis=2) + np.eye(len(optima))
    assert optima[0].fun == pytest.approx(hs71.OPTIMUM) and len(optima) > 1
    assert gaps.min() > 0.1 and optima.violation.max() < 1e-6


def test_a_seed_fixes_the_result(tmp_path):
    first = pdip.multistart(CAMEL, 50, seed=3, workers=1, checkpoint=tmp_path)
    assert_identical(first, pdip.multistart(CAMEL, 50, seed=3, workers=3))
    assert_identical(first, pdip.multistart(CAMEL, 50, seed=3, checkpoint=tmp_path))
    assert not np.array_equal(first.runs.x, pdip.multistart(CAMEL, 50, seed=4).runs.x)


@pytest.mark.parametrize("spread", [200.0, 10.0])
def test_where_starts_are_drawn(spread):
    bounds = ([1, 5, None, None, 2], [3, None, -5, None, 2])
    problem = pdip.Problem(lambda x: x @ x, [2, 6, -6, 1000, 2], bounds=bounds)
    with pytest.warns(RuntimeWarning, match="none of the 2,000 starts converged"):
        optima = pdip.multistart(problem, 2000, spread=spread, max_iter=0)
    points = optima.runs.x
    assert len(optima) == 0 and points[0].tolist() == [2, 6, -6, 1000, 2]
    least, most = (
        [1, 5, -5 - spread, 1000 - spread / 2, 2],
        [3, 5 + spread, -5, 1000 + spread / 2, 2],
    )
    np.testing.assert_allclose(points.min(axis=0), least, atol=0.5)
    np.testing.assert_allclose(points.max(axis=0), most, atol=0.5)


def test_given_starts_params_and_bounds():
    problem = pdip.Problem(lambda x, p: (x[0] ** 2 - 1) ** 2 + p[0] * x[0], [0.5], params=[0.0])
    optima = pdip.multistart(problem, [1.1, 0.9, np.nan, -1.0], params=[0.1])
    assert np.sign(optima.x[:, 0]).tolist() == [-1, 1] and optima.hits.tolist() == [1, 2]
    assert pdip.multistart(problem, 20, bounds=(2, 3)).x.ravel() == pytest.approx([2.0])


@pytest.mark.parametrize(
    "problem",
    [
        pdip.Problem(lambda x: x @ x, [1.0, 1.0], bounds=(0, None)),
        pdip.Problem(lambda x: (x[0] - 1) ** 4 + x[1] ** 4, [0.0, 1.0], bounds=(-3, 3)),
        pdip.Problem(lambda x: ((x[0] - 3e6) / 1e6) ** 2, [1e6], bounds=(0, 1e7)),
        pdip.Problem(
            lambda x: x[0] ** 4 + 5 * (x @ x),
            [0.5, 0.5],
            bounds=([-0.9, 0], 2),
            constraints=lambda x: np.array([x @ x]),
            constraint_bounds=(1, 1),
        ),
    ],
    ids=["weakly active bounds", "no curvature", "large units", "flat along a curved row"],
)
def test_a_degenerate_optimum_counts_once(problem):
    optima = pdip.multistart(problem, 60)
    assert len(optima) == 1 and optima.hits[0] > 30


@pytest.mark.parametrize(("centre", "gap"), [(0.0, 2e-3), (1e4, 2.0)])
def test_near_optima_of_equal_value_stay_apart(centre, gap):
    problem = pdip.Problem(lambda x: ((2 * (x[0] - centre) / gap) ** 2 - 1) ** 2, [centre + gap])
    starts = centre + gap * np.array([-0.6, -0.45, 0.45, 0.6])
    assert pdip.multistart(problem, starts).hits.tolist() == [2, 2]
    assert pdip.multistart(problem, starts, distance=2 * gap).hits.tolist() == [4]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"starts": 0}, "starts must be"),
        ({"starts": 2.5}, "starts must be"),
        ({"starts": np.zeros((0, 2))}, "starts must be"),
        ({"starts": np.zeros((4, 3))}, "starts has shape"),
        ({"spread": -1}, "spread"),
        ({"distance": np.nan}, "distance"),
        ({"bounds": (1, 0)}, "crossed"),
        ({"x0": [0, 0]}, "starts="),
    ],
)
def test_a_wrong_call_is_refused(keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pdip.multistart(CAMEL, **keywords)
