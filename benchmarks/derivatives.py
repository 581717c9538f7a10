"""From a function or a file to derivatives, and their evaluation."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import pdip_numba as pdip
from pdip_numba.examples.power_flow import power_flow_problem

from .data_models import MODELS, WITH_ROWS
from .problems import SMALL, mesh_case


def long_sum(terms):
    return pdip.Problem(lambda x: np.sum(np.cos(x) * np.roll(x, 1)), np.ones(terms))


def deep_chain(depth):
    def chain(x):
        value = x[0]
        for _ in range(depth):
            value = np.sin(value) + 0.1 * x[1]
        return value

    return pdip.Problem(chain, np.ones(2))


def chain_file(path, size):
    """An .nl file for: minimise x'x, with x[i] sin(x[i + 1]) = 0.5 for each i."""
    rows = size - 1
    lines = ["g3 1 1 0", f"{size} {rows} 1 0 {rows}", f"{rows} 1", "0 0", f"{size} {size} {size}"]
    lines += ["0 0 0 1", "0 0 0 0 0", "0 0", "0 0", "0 0 0 0 0"]
    lines += [f"C{i}\no2\nv{i}\no41\nv{i + 1}" for i in range(rows)]
    lines += ["O0 0", "o54", str(size), *(f"o5\nv{j}\nn2" for j in range(size))]
    lines += ["r", *["4 0.5"] * rows, "b", *["3"] * size]
    path.write_text("\n".join(lines) + "\n")
    return path


class Preparation:
    """Each kind at two sizes ten times apart, so that growth that is not linear shows."""

    cases = (
        "sum 100000", "sum 1000000", "chain 10000", "chain 100000",
        "file 10000", "file 100000", "buses 289", "buses 2916",
    )  # fmt: skip
    params, param_names = (list(cases),), ("case",)
    number, repeat, warmup_time = 1, 3, 0

    def setup(self, case):
        kind, size = case.split()
        self.folder = tempfile.TemporaryDirectory()
        self.small, self.prepare = (
            self._preparer(kind, 16),
            self._preparer(kind, int(size) // (20 if SMALL else 1)),
        )
        self.small()

    def _preparer(self, kind, size):
        if kind == "file":
            path = chain_file(Path(self.folder.name) / f"{size}.nl", size)
            return lambda: pdip.read_nl(path)
        case = mesh_case(round(size**0.5)) if kind == "buses" else size
        make = {"sum": long_sum, "chain": deep_chain, "buses": power_flow_problem}[kind]
        return lambda: make(case).derivatives

    def teardown(self, case):
        self.folder.cleanup()

    def time_prepare(self, case):
        self.prepare()

    def peakmem_prepare(self, case):
        self.prepare()


class DataModels:
    """Traced and solved. Those with rows are also run at ten times as many."""

    params = ([*MODELS, *(f"{model.__name__} x10" for model in WITH_ROWS)],)
    param_names = ("model",)
    number, repeat, warmup_time = 1, 3, 0

    def setup(self, model):
        name, _, factor = model.partition(" x")
        self.keywords = MODELS[name](int(factor or 1) / (10 if SMALL else 1))
        pdip.minimize(**MODELS[name](0.2))  # loads the kernels

    def _solve(self):
        fun = partial(self.keywords["fun"])  # a new function, so that no trace is reused
        result = pdip.minimize(**self.keywords | {"fun": fun})
        assert result.success and result.derivatives["hessian"] == "traced"
        return result

    def time_minimize(self, model):
        self._solve()

    def peakmem_minimize(self, model):
        self._solve()

    def track_iterations(self, model):
        return self._solve().nit


class Evaluation:
    def setup(self):
        self.problem = power_flow_problem(mesh_case(6 if SMALL else 54))
        self.x, self.y = self.problem.x0, np.ones(self.problem.m)
        self.time_hessian()

    def time_jacobian(self):
        self.problem.jacobian(self.x)

    def time_hessian(self):
        self.problem.hessian(self.x, self.y)

    def track_jacobian_error(self):
        """Against a central difference along one direction."""
        step, rows = 1e-6 * np.cos(np.arange(len(self.x))), self.problem.constraints
        difference = (rows(self.x + step) - rows(self.x - step)) / 2
        return float(
            abs(self.problem.jacobian(self.x) @ step - difference).max() / abs(difference).max()
        )
