"""Watch a run from Python, an iteration at a time: the table, the history and the callback."""

import numpy as np

from pdip_numba.ipm._codes import RUNNING, Phase, Status, Summary
from pdip_numba.ipm._report import write_point
from pdip_numba.ipm._state import Workspace
from pdip_numba.options import Options
from pdip_numba.reporting._messages import Labels
from pdip_numba.result import Iterate, Result

_HEADING = "iter        objective  violation  optimality        mu      step   shift   alpha  ls"


class Observer:
    def __init__(self, options: Options, labels: Labels) -> None:
        self._options = options
        self._labels = labels
        self._last = (-1, 0)  # the iteration and attempt that were seen last
        self._lines = 0
        self.history: list[Iterate] | None = [] if options.history else None

    def __call__(self, ws: Workspace) -> None:
        run, options = ws.run, self._options
        # An iteration is examined again after a pattern grows; a failed start has no point.
        if (run.iteration, run.attempt) == self._last or ws.scaling.pending:
            return
        is_start = self._last[0] < 0 or run.attempt != self._last[1]
        self._last = (run.iteration, run.attempt)
        iterate = self._read(ws, is_start)
        if options.verbose:
            self._print(iterate, is_start)
        if self.history is not None:
            self.history.append(iterate)
        may_go_on = run.status in (RUNNING, Status.STALLED, Status.EVALUATION_ERROR)  # or restart
        if options.callback is not None and self._asks_to_stop(iterate) and may_go_on:
            run.status = Status.STOPPED

    def _asks_to_stop(self, iterate: Iterate) -> bool:
        assert self._options.callback is not None
        try:
            answer = self._options.callback(iterate)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _read(self, ws: Workspace, is_start: bool) -> Iterate:
        n, m = self._labels.n, self._labels.m
        output = np.empty(Summary.SIZE + 2 * (n + m))
        write_point(ws, output)
        point, step, errors = Result(output, self._labels, None), ws.step, ws.errors
        phase = "penalty" if ws.control.phase == Phase.RESTORATION else "newton"
        return Iterate(
            nit=ws.run.iteration,
            x=point.x,
            y=point.y,
            z=point.z,
            fun=point.fun,
            violation=point.violation,
            feasibility=errors.primal,
            stationarity=errors.dual,
            complementarity=errors.complementarity,
            mu=ws.control.mu,
            phase="mips" if ws.settings.mips else phase,
            restarts=ws.run.attempt,
            step_norm=0.0 if is_start else float(np.linalg.norm(step.v[:n])),
            primal_step=0.0 if is_start else step.primal_length,
            dual_step=0.0 if is_start else step.dual_length,
            regularization=0.0 if is_start else ws.system.delta,
            backtracks=0 if is_start else step.backtracks,
        )

    def _print(self, it: Iterate, is_start: bool) -> None:
        if is_start and it.restarts:
            print("Starting again with more cautious settings.")
        if self._lines % 25 == 0:
            print(_HEADING)
        self._lines += 1
        line = (
            f"{it.nit:4d}{'p' if it.phase == 'penalty' else ' '} {it.fun:15.8e}"
            f"  {it.violation:9.2e}  {it.optimality:10.2e}  {it.mu:8.1e}"
        )
        if not is_start:
            shift = f"{it.regularization:.0e}" if it.regularization else "-"
            line += f"  {it.step_norm:8.1e}  {shift:>6}  {it.primal_step:6.4f}  {it.backtracks:2d}"
        print(line, flush=True)
