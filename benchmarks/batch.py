"""asv benchmarks of batches: time, peak memory and errors."""

import itertools
import shutil
import tempfile
from pathlib import Path

import numpy as np

import pdip_numba as pdip
from pdip_numba.examples import control, hs71


def hs71_limits(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Right-hand sides around HS71's own 25 and 40."""
    lower = np.random.default_rng(0).uniform([20.0, 38.0], [30.0, 42.0], (count, 2))
    upper = lower.copy()
    upper[:, 0] = np.inf
    return lower, upper


def _ready_hs71() -> pdip.Problem:
    problem = hs71.make_problem(traced=True)
    pdip.solve_batch(problem)
    return problem


class SmallDense:
    """20,000 instances of HS71."""

    params = (1, 2)
    param_names = ("workers",)
    timeout = 300

    def setup(self, workers: int) -> None:
        self.problem, self.limits = _ready_hs71(), hs71_limits(20_000)

    def _solve(self, workers: int) -> pdip.BatchResult:
        return pdip.solve_batch(self.problem, constraint_bounds=self.limits, workers=workers)

    def time_solve(self, workers: int) -> None:
        self._solve(workers)

    def track_failures(self, workers: int) -> int:
        return int(np.count_nonzero(~self._solve(workers).success))

    def track_largest_violation(self, workers: int) -> float:
        """Worked out from x, not taken from the solver."""
        x, lower = self._solve(workers).x, self.limits[0]
        product, norm = x.prod(axis=1), (x * x).sum(axis=1)
        return float(np.maximum(lower[:, 0] - product, abs(norm - lower[:, 1])).max())


class Sparse:
    """100 control problems of 602 variables, from different initial states."""

    params = (1, 2)
    param_names = ("workers",)
    timeout = 300

    def setup(self, workers: int) -> None:
        self.problem = control.make_problem(200)
        lower, upper = (np.tile(side, (100, 1)) for side in self.problem.bounds)
        lower[:, 1] = upper[:, 1] = np.linspace(0.5, 1.0, 100)
        self.bounds = lower, upper
        pdip.solve_batch(self.problem)

    def time_solve(self, workers: int) -> None:
        pdip.solve_batch(self.problem, bounds=self.bounds, workers=workers)

    def track_failures(self, workers: int) -> int:
        batch = pdip.solve_batch(self.problem, bounds=self.bounds, workers=workers)
        return int(np.count_nonzero(~batch.success))


class Million:
    """A million instances of HS71, whose inputs and outputs take 243 MB."""

    timeout = 600

    def setup(self) -> None:
        self.problem, self.limits = _ready_hs71(), hs71_limits(1_000_000)

    def peakmem_solve(self) -> None:
        pdip.solve_batch(self.problem, constraint_bounds=self.limits)


class Checkpoint:
    """`SmallDense` with a checkpoint: writing a new one, and reading a finished one."""

    timeout = 300

    def setup(self) -> None:
        self.problem, self.limits = _ready_hs71(), hs71_limits(20_000)
        self.folder, self.serial = Path(tempfile.mkdtemp()), itertools.count()
        self._solve("finished")

    def teardown(self) -> None:
        shutil.rmtree(self.folder)

    def _solve(self, name: str) -> None:
        folder = self.folder / name
        pdip.solve_batch(self.problem, constraint_bounds=self.limits, workers=1, checkpoint=folder)

    def time_write(self) -> None:
        self._solve(str(next(self.serial)))

    def time_resume(self) -> None:
        self._solve("finished")


class Multistart:
    """HS71 from 2,000 starts."""

    timeout = 300

    def setup(self) -> None:
        self.problem = _ready_hs71()

    def time_multistart(self) -> None:
        pdip.multistart(self.problem, 2000)

    def track_error_of_best(self) -> float:
        return abs(pdip.multistart(self.problem, 2000)[0].fun - hs71.OPTIMUM)
