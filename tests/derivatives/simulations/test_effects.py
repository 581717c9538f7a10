"""A function that logs or keeps results is traced, and its effects still happen."""

import io
import logging
import time

import numpy as np
import pytest

import pdip_numba as pdip


class Plant:
    def __init__(self):
        self.stages, self.runs, self.best = np.ones(4), 0, np.inf
        self.outlet = self.stages[-1:]

    def run(self, ratios):
        self.runs += 1
        self.ratios = ratios.copy()
        for k, ratio in enumerate(ratios):
            self.stages[k + 1] = self.stages[k] * ratio
        return self

    def cost(self, ratios):
        work = np.sum(self.run(ratios).ratios ** 2)
        if work < self.best:
            self.best = work
        return work

    def pressure(self, ratios):
        return self.run(ratios).outlet


def by_minimize(plant, **options):
    row = {"type": "eq", "fun": lambda x: plant.pressure(x) - 8}
    result = pdip.minimize(plant.cost, [1, 2, 3], constraints=row, **options)
    assert set(result.derivatives.values()) == {"traced"}
    return result


def by_solve(plant, **options):
    problem = pdip.Problem(
        plant.cost, [1, 2, 3], constraints=plant.pressure, constraint_bounds=(8, 8)
    )
    assert problem.derivatives["hessian"].kind == "exact"
    return pdip.solve(problem, **options)


@pytest.mark.parametrize("solve", [by_minimize, by_solve])
@pytest.mark.parametrize("limit", [2, 100])
def test_an_object_is_left_at_the_returned_point(solve, limit):
    result = solve(plant := Plant(), max_iter=limit)
    assert result.success == (limit == 100) and plant.runs > result.nit
    np.testing.assert_array_equal(plant.ratios, result.x)
    np.testing.assert_array_equal(plant.stages[1:], np.cumprod(result.x))
    assert type(plant.best) is np.float64
    assert not result.success or result.x == pytest.approx(2)


def test_output_has_real_numbers(capsys, caplog, tmp_path):
    log, text, started = logging.getLogger("model"), io.StringIO(), time.time()

    def loss(x):
        value = float(np.cosh(x[0] - 1))
        print(f"{value:.3f}", "%.3f" % value, round(value, 3))  # noqa: UP031
        log.warning("%s after %.1f s", value, time.time() - started)
        text.write(f"{value}\n")
        with open(tmp_path / "log", "a") as file:
            file.write(f"{value}\n")
        return value

    result = pdip.minimize(loss, [3.0])
    assert result.derivatives["fun"] == "traced"
    assert np.loadtxt(io.StringIO(capsys.readouterr().out)).shape == (result.nfev, 3)
    assert len(caplog.records) == result.nfev and (tmp_path / "log").read_text() == text.getvalue()
    assert float(text.getvalue().split()[-1]) == result.fun


def test_a_fit_keeps_its_log():
    x, seen = np.linspace(0, 1, 9), []

    def line(x, a, b):
        seen.append((a, b))
        return a * np.exp(b * x)

    fit = pdip.fit(line, x, 2 * np.exp(-x), start={"a": 1, "b": 0})
    assert len(seen) > 4 and seen[-1] == (fit.values["a"], fit.values["b"]) == pytest.approx(
        (2, -1)
    )


def test_an_exception_of_the_real_function_reaches_the_user():
    calls = []

    def loss(x):
        calls.append(x)
        if len(calls) > 6:
            raise StopIteration("enough")
        return np.cosh(x[0])

    with pytest.raises(StopIteration, match="enough"):
        pdip.minimize(loss, [9.0])


def test_state_that_feeds_back_is_not_trusted():
    calls = []

    def loss(x):
        calls.append(1)
        return np.cosh(x[0] - (5 if len(calls) > 6 else 0))

    with pytest.warns(RuntimeWarning, match="different values"):
        assert pdip.minimize(loss, [9.0]).x == pytest.approx(5, 1e-5)


def test_a_remembered_result_does_not_hide_the_slope():
    last = {"x": np.array([3.0]), "value": np.cosh(2.0)}

    def loss(x):
        if not np.all(x == last["x"]):
            last.update(x=x.copy(), value=np.cosh(x[0] - 1))
        return last["value"]

    assert pdip.minimize(loss, [3.0]).x == pytest.approx(1, 1e-5)


def test_a_remembered_guess_does_not_hide_the_slope():
    last = {"root": 1.0}

    def loss(x):
        root = last["root"]
        while abs(root**3 - x[0]) > 1e-13:
            root -= (root**3 - x[0]) / (3 * root**2)
        last["root"] = root
        return (root - 2) ** 2

    assert pdip.minimize(loss, [3.0]).x == pytest.approx(8, 1e-4)
