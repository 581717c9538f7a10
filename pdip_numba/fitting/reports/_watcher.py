"""`Watcher`: SciPy's `callback` and `verbose`, for one fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pdip_numba.fitting._checking import real_values
from pdip_numba.fitting.local._fitter import Fitter
from pdip_numba.ipm._codes import RUNNING, Status
from pdip_numba.ipm._state import Workspace
from pdip_numba.minimization._callback import UserCallback


class Watcher:
    """Calls the user's callback after each step, and prints what `verbose` asks for."""

    def __init__(self, callback: Callable[..., Any] | None, verbose: Any) -> None:
        if verbose not in (0, 1, 2):
            raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}")
        self._callback = None if callback is None else UserCallback(callback, False)
        self._verbose, self._iteration, self._first_cost = verbose, -1, np.nan

    @property
    def observer(self) -> "Watcher | None":
        return self if self._callback or self._verbose else None

    def __call__(self, fitter: Fitter, ws: Workspace) -> None:
        run, sums = ws.run, fitter.sums
        if run.iteration == self._iteration or ws.scaling.pending:
            return
        x, cost = ws.point.v[: fitter.n].copy(), float(ws.point.values[0])
        if self._iteration < 0:
            self._first_cost = cost
        self._iteration = run.iteration
        if self._verbose == 2:
            print("iter  nfev            cost   gradient\n" * (run.iteration == 0), end="")
            slope = abs(sums.gradient).max()
            print(f"{run.iteration:4d} {sums.evaluations:5d} {cost:15.8e} {slope:10.2e}")

        def state(in_full: bool) -> Any:
            residuals = real_values(fitter, x).residuals
            return OptimizeResult(
                x=x.copy(), fun=residuals, cost=cost, nit=run.iteration, nfev=sums.evaluations
            )

        if self._callback and run.iteration and self._callback.asks_to_stop(x, state):
            if run.status == RUNNING or run.status <= Status.ACCEPTABLE:
                run.status = Status.STOPPED

    def finish(self, report: Any) -> None:
        if self._verbose:
            print(report.message)
            print(
                f"Function evaluations {report.nfev}, initial cost {self._first_cost:.4e}, "
                f"final cost {report.cost:.4e}, first-order optimality {report.optimality:.2e}."
            )
