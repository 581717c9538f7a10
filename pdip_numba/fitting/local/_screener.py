"""`Screener`: ranks many starts of one fit, with their linear parameters solved for."""

import math
from collections.abc import Callable

import numpy as np

from pdip_numba._native import Floats, compiled_callback
from pdip_numba.fitting.forms._losses import Loss
from pdip_numba.fitting.local._run import Fit
from pdip_numba.fitting.local._screening import Screening, screen_draws
from pdip_numba.ipm.trust_region._projection import Projection, project
from pdip_numba.ipm.trust_region._subproblem import Subproblem
from pdip_numba.ipm.trust_region._sums import Sums, load_data


class Screener:
    def __init__(self, fit: Fit, sums: Sums, subproblem: Subproblem, loss: Loss) -> None:
        n, self._fit, self._sums = len(sums.x), fit, sums
        self._is_linear, self.starts = np.zeros(n, np.int32), np.zeros((0, n))
        self.projection = Projection(
            sums=sums,
            subproblem=subproblem,
            is_linear=self._is_linear,
            lower=np.zeros(n),
            upper=np.zeros(n),
        )
        self.project = compiled_callback(project, self.projection)
        self._is_robust = not (loss.is_linear or loss.is_poisson)

    def use_linear(self, linear: list[int]) -> None:
        """The parameters that are solved for, here and by variable projection."""
        self._is_linear[:] = 0
        self._is_linear[linear] = 1

    def _screening(self, draws: Floats) -> Screening:
        return Screening(
            projection=self.projection,
            project=self.project,
            has_linear=bool(self._is_linear.any()),
            uses_loss=self._is_robust,
            draws=draws,
            costs=np.empty(len(draws)),
        )

    def costs(self, draws: Floats, serve: Callable[[int], None]) -> Floats:
        """`serve` sees to an `Outcome` that needs Python."""
        screening = self._screening(draws)
        load_data(self._sums)
        while screening.done < len(draws):
            try:
                serve(screen_draws.compiled(screening, screening))
            except Exception:  # a draw may lie far outside the model's domain
                screening.costs[screening.done] = math.inf
                screening.done += 1
        return screening.costs

    def use_starts(self, starts: Floats, linear: list[int]) -> None:
        """From now on each fit begins at the best of these rows."""
        self.use_linear(linear)
        fit, screening = self._fit, self._screening(np.empty_like(starts))
        self.starts = fit.starts = starts.copy()
        fit.screening, fit.screen = screening, compiled_callback(screen_draws, screening)
        fit.screened_inputs = np.empty(len(fit.inputs))
