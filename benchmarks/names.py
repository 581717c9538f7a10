"""What names cost, and batches that start warm, resample by index, or give error bars.

They are asv benchmarks, and ``python -m benchmarks.names`` prints their figures.
"""

import functools
import time
import timeit
from typing import Any

import numpy as np
from scipy.special import expit

import pdip_numba as pdip
from pdip_numba.examples import controller
from pdip_numba.problem import flat_view

from .problems import SMALL

COUNT = 20 if SMALL else 500


def reactor(steps: int = 40) -> pdip.Problem:
    """Cool an exothermic stirred tank to its unstable steady state, from a measured one."""

    def rates(state: Any, coolant: Any) -> Any:
        amount, heat = state
        reaction = 7.2e10 * np.exp(-8750 / heat) * amount
        return np.stack(
            [1 - amount - reaction, 350 - heat + 209 * reaction + 2.09 * (coolant - heat)]
        )

    def cost(x: Any, p: Any) -> Any:
        amount, heat = x["state"]
        errors = 100 * np.sum((amount - 0.5) ** 2) + 0.1 * np.sum((heat - p["goal"]) ** 2)
        return errors + 0.01 * np.sum(np.diff(x["coolant"]) ** 2)

    def rows(x: Any, p: Any) -> Any:
        state = x["state"]
        change = 0.05 * rates((state[:, 1:] + state[:, :-1]) / 2, x["coolant"])
        return {"measured": state[:, 0] - p["state"], "dynamics": np.diff(state) - change}

    start = np.array([0.85, 325.0])
    return pdip.Problem(
        cost,
        {"state": np.tile(start[:, None], steps + 1), "coolant": np.full(steps, 300.0)},
        params={"state": start, "goal": 350.0},
        bounds={"coolant": (280, 320), "state": ([[0], [300]], [[1], [400]])},
        constraints=rows,
        constraint_bounds=(0, 0),
    )


def logit(style: str = "data") -> pdip.Problem:
    """Of 400 rows and 6 columns. Its parameter chooses rows of the data, or of the losses."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 6))
    y = rng.binomial(1, expit(X @ np.linspace(-1, 1, 6)))

    def of_data(w: Any, p: Any) -> Any:
        scores = X[p["rows"]] @ w
        return np.sum(np.logaddexp(0, scores) - y[p["rows"]] * scores)

    def of_losses(w: Any, p: Any) -> Any:
        scores = X @ w
        return (np.logaddexp(0, scores) - y * scores)[p["rows"]].sum()

    loss = of_data if style == "data" else of_losses
    return pdip.Problem(loss, np.zeros(6), params={"rows": np.arange(400)})


class ControllerStep:
    """A call of no iterations on a model of 244 variables, and the reading of x, y and z."""

    params, param_names = (["names", "vectors"],), ("form",)

    def setup(self, form: str) -> None:
        problem = controller.make_problem()
        self.solver = pdip.Solver(problem if form == "names" else flat_view(problem))
        plan = self.solver.solve()
        self.warm_start = plan.x, plan.y, plan.z
        self.given = self.solver.problem.params

    def time_step(self, form: str) -> Any:
        plan = self.solver.solve(params=self.given, warm_start=self.warm_start, max_iter=0)
        return plan.x, plan.y, plan.z


class Bootstrap:
    params, param_names = (["data", "losses"],), ("indexed",)

    def setup(self, indexed: str) -> None:
        self.problem = logit(indexed)
        self.given = {"rows": np.random.default_rng(1).integers(400, size=(COUNT, 400))}
        assert self.problem.derivatives["hessian"].kind == "exact"

    def time_solves(self, indexed: str) -> None:
        pdip.solve_batch(self.problem, self.given, workers=1)

    def time_with_covariance(self, indexed: str) -> None:
        pdip.solve_batch(self.problem, self.given, workers=1, covariance=True)


class Reactor:
    """From states near one that has been solved for."""

    def setup(self) -> None:
        self.problem = reactor()
        self.solver = pdip.Solver(self.problem)
        self.nominal = self.solver.solve()
        noise = np.random.default_rng(0).normal(0, [0.01, 0.5], (COUNT, 2))
        self.states = self.problem.params["state"] + noise

    def _batch(self, **keywords: Any) -> pdip.BatchResult:
        return pdip.solve_batch(self.problem, {"state": self.states}, workers=1, **keywords)

    def time_cold_batch(self) -> None:
        self._batch()

    def time_warm_batch(self) -> None:
        self._batch(warm_start=self.nominal)

    def time_warm_loop(self) -> None:
        for state in self.states:
            self.solver.solve(params={"state": state}, warm_start=self.nominal)

    def time_cold_batch_with_sensitivity(self) -> None:
        self._batch(sensitivity=True)

    def time_warm_batch_with_sensitivity(self) -> None:
        self._batch(warm_start=self.nominal, sensitivity=True)

    def time_cold_batch_with_covariance(self) -> None:
        self._batch(covariance=True)

    def track_failures(self) -> int:
        return int(np.count_nonzero(~self._batch(warm_start=self.nominal).success))


def _report(kind: Any, calls: int, rounds: int, count: int) -> None:
    """The least processor time of each benchmark. They take turns, so that drift hits all alike."""
    runs = {}
    for arguments in zip(*kind.params) if hasattr(kind, "params") else [()]:
        (case := kind()).setup(*arguments)
        for name in (name for name in vars(kind) if name.startswith("time_")):
            title = " ".join([kind.__name__, *arguments, name[5:].replace("_", " ")])
            runs[title] = functools.partial(getattr(case, name), *arguments)
    least = dict.fromkeys(runs, np.inf)
    for _ in range(rounds):
        for title, run in runs.items():
            least[title] = min(
                least[title], timeit.timeit(run, number=calls, timer=time.process_time)
            )
    for title, seconds in least.items():
        print(f"{title:<40} {1e6 * seconds / calls / count:8.1f} µs each")


if __name__ == "__main__":
    _report(ControllerStep, 10, 500, 1)
    _report(Bootstrap, 1, 7, COUNT)
    _report(Reactor, 1, 7, COUNT)
