"""End one attempt: keep its point if it is the best so far, and decide whether to try again."""

from pdip_numba._native import kernel, larger
from pdip_numba.ipm._codes import Stage, Status, Summary
from pdip_numba.ipm._report import write_point, write_unstarted, write_verdict
from pdip_numba.ipm._safeguards import Safeguard, uses
from pdip_numba.ipm._state import Workspace

_RESTARTS = 4


@kernel(inline=True)
def can_restart(ws: Workspace) -> bool:
    return not ws.settings.mips and ws.run.attempt < _RESTARTS and uses(ws, Safeguard.RESTART)


@kernel
def _is_best_so_far(ws: Workspace, status: int) -> bool:
    kept, kept_violation = ws.run.output[Summary.STATUS], ws.run.output[Summary.VIOLATION]
    if status <= Status.ACCEPTABLE or kept == Status.NOT_RUN:
        return True
    if status == Status.UNBOUNDED or status == Status.STOPPED:
        return True
    if kept == Status.ACCEPTABLE:
        return False
    # A verdict of infeasibility stands unless another attempt has been feasible.
    if status == Status.INFEASIBLE and kept != Status.INFEASIBLE:
        return not kept_violation <= 1e-6
    if kept == Status.INFEASIBLE and status != Status.INFEASIBLE:
        return ws.errors.violation <= 1e-6
    # Only more iterations or time can help a run that has used them up, so that is what it says.
    if status == Status.ITERATION_LIMIT or status == Status.TIME_LIMIT:
        return (
            ws.errors.violation <= larger(kept_violation, 1e-6) or kept_violation != kept_violation
        )
    return not kept_violation <= ws.errors.violation


@kernel
def end_attempt(ws: Workspace, status: int) -> None:
    run, out = ws.run, ws.run.output
    if ws.scaling.pending:
        if out[Summary.STATUS] == Status.NOT_RUN:
            write_unstarted(ws, status)
    elif _is_best_so_far(ws, status):
        write_point(ws, out)
        write_verdict(ws, status)
    run.stage = Stage.DONE
    may_do_better = (
        status == Status.INFEASIBLE or Status.EVALUATION_ERROR <= status <= Status.STALLED
    )
    # Where the rows are linear, a locally least violation is the least there is.
    if status == Status.INFEASIBLE and ws.model.nonlinear_rows == 0 and run.attempt > 0:
        return
    if may_do_better and can_restart(ws) and out[Summary.STATUS] != Status.ACCEPTABLE:
        run.attempt += 1
        run.stage, run.is_warm = Stage.START, False
