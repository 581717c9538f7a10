"""Indexing by parameters, against NumPy's own and against a trace with those indices fixed."""

import numpy as np
import pytest
from pytest import approx

import pdip_numba as pdip

RNG = np.random.default_rng(0)
CUBE, X = RNG.normal(size=(7, 3, 7)), RNG.normal(size=(300, 4))
COUNTS, FLAGS = RNG.integers(5, size=300), RNG.random(300) < 0.5
OWN = {"i": np.arange(6).reshape(2, 3), "j": np.arange(3), "k": np.int64(1), "rows": np.arange(300)}
OWN["table"] = CUBE[:, 0]
OTHER = {"i": RNG.integers(-7, 7, (2, 3)), "j": np.array([2, -3, 2]), "k": -2}
OTHER |= {"rows": RNG.integers(-300, 300, 300), "table": CUBE[:, 1]}


def weighed(values):
    return np.sum(np.cos(1.0 + np.arange(np.size(values))) * np.ravel(values))


FUNCTIONS = [
    lambda x, p: weighed(np.sin(x[0] * CUBE[p["i"]])),
    lambda x, p: weighed(np.sin(x[0] * CUBE[1:, None, p["j"], ::2])),
    lambda x, p: weighed(np.sin(x[0] * CUBE[..., p["i"]])),
    lambda x, p: weighed(np.sin(x[0] * CUBE[p["i"], :, p["j"]])),
    lambda x, p: weighed(np.sin(x[0] * CUBE[[0, 3, 1], p["j"], p["k"]])),
    lambda x, p: weighed(np.sin(x[0] * np.take(CUBE, p["i"], axis=-1) + CUBE.take(p["k"]))),
    lambda x, p: weighed(np.sin(x[0] * p["table"][p["j"], p["k"]])) * x[p["k"]] ** 2,
    lambda x, p: weighed(np.exp(X[p["rows"]] @ x) * COUNTS[p["rows"]]),
    lambda x, p: weighed(np.where(FLAGS[p["rows"]], 1, 2) * np.sin(X[p["rows"], 1] * x[1])),
    lambda x, p: np.sin(X @ x)[p["rows"]].sum() ** 2,
    lambda x, p: weighed(np.sin((X * x)[p["rows"], 1:]) * x[0]),
    lambda x, p: weighed(np.cos(x[COUNTS[p["rows"]] - 1] * X[:, 0])),
]


@pytest.mark.parametrize("as_row", [False, True])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_values_and_derivatives_follow_new_indices(function, as_row):
    def make(f, **keywords):
        if as_row:
            keywords |= {"constraints": f, "constraint_bounds": (0, 1)}
        return pdip.Problem((lambda x, *p: x @ x) if as_row else f, np.ones(4), **keywords)

    problem, fixed = make(function, params=OWN), make(lambda x: function(x, OTHER))
    assert {origin.kind for origin in problem.derivatives.values()} == {"exact"}
    x, y = np.array([0.3, -0.2, 0.5, 0.1]), [1.5] * as_row
    value = problem.constraints(x, OTHER)[0] if as_row else problem.objective(x, OTHER)
    assert value == approx(function(x, OTHER))
    assert problem.gradient(x, OTHER) == approx(fixed.gradient(x))
    assert problem.jacobian(x, OTHER).toarray() == approx(fixed.jacobian(x).toarray())
    assert problem.hessian(x, y, 1, OTHER).toarray() == approx(fixed.hessian(x, y).toarray())


def squares(w, p):
    return np.sum((X[p["rows"]] @ w - COUNTS[p["rows"]]) ** 2)


def test_a_bootstrap_is_least_squares_on_each_resample():
    problem = pdip.Problem(squares, np.zeros(4), params={"rows": np.arange(300)})
    resamples = RNG.integers(300, size=(5, 300))
    resamples[3, 7] = 300
    batch = pdip.solve_batch(problem, {"rows": resamples})
    for k in 0, 1, 2, 4:
        rows = resamples[k]
        assert batch.x[k] == approx(np.linalg.lstsq(X[rows], COUNTS[rows], rcond=None)[0])
        assert pdip.solve(problem, params={"rows": rows}).x == approx(batch.x[k])
    assert "IndexError: index 300 is out of bounds" in batch.message[3]
    for wrong in resamples[3], resamples[0] + 0.5:
        with pytest.raises(IndexError):
            pdip.solve(problem, params={"rows": wrong})


@pytest.mark.parametrize(
    ("function", "kind"),
    [(lambda w, p: ((X @ w - COUNTS) ** 2)[p["rows"]].sum(), "exact"), (squares, None)],
)
def test_a_mask_selects_rows(function, kind):
    problem = pdip.Problem(function, np.zeros(4), params={"rows": FLAGS})
    result = pdip.solve(problem, params={"rows": ~FLAGS})
    assert result.x == approx(np.linalg.lstsq(X[~FLAGS], COUNTS[~FLAGS], rcond=None)[0], abs=1e-5)
    assert kind in (None, problem.derivatives["hessian"].kind)


@pytest.mark.filterwarnings("error")
def test_new_problems_in_a_loop_index_their_own_data():
    for count in 40, 40, 40, 40, 50, 50:
        data, weights = RNG.normal(size=count), RNG.integers(1, 4, count)
        rows = RNG.integers(count, size=30)

        def loss(x, p, data=data, weights=weights):
            return weights[p["rows"]] @ (data[p["rows"]] - x["mean"]) ** 2

        result = pdip.solve(pdip.Problem(loss, {"mean": 0}, params={"rows": rows}))
        assert result.x["mean"] == approx(np.average(data[rows], weights=weights[rows]))
        assert "approximated" not in str(result)


def test_whole_numbers_that_are_no_indices_may_become_fractions():
    problem = pdip.Problem(
        lambda x, p: (x - p["a"]) @ (x - p["a"]), [0, 0], params={"a": np.arange(2)}
    )
    assert pdip.solve(problem, params={"a": [0.5, 1.5]}).x == approx([0.5, 1.5])
    assert problem.params["a"].dtype.kind == "i"
