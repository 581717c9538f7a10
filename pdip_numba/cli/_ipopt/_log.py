"""The log of a run under -AMPL.

It has Ipopt's ten columns and its line of iteration totals, because Pyomo's newer interface parses
every line that starts with a digit, and raises an exception on a table of any other shape.
"""

import math

from pdip_numba.formats._text import one_line
from pdip_numba.result import Iterate, Result

_HEADING = "iter     objective   inf_pr   inf_du lg(mu)    ||d|| lg(rg) alpha_du alpha_pr  ls"
_ROWS_PER_HEADING = 25


class IterationLog:
    """A callback that prints one row for each iteration number."""

    def __init__(self) -> None:
        self._last = -1
        self._restarts = 0

    def __call__(self, it: Iterate) -> None:
        if it.restarts != self._restarts:
            self._restarts = it.restarts
            print("Starting again with more cautious settings.")
        if it.nit == self._last:
            return
        if self._last < 0 or it.nit % _ROWS_PER_HEADING == 0:
            print(_HEADING)
        self._last = it.nit
        mark = "r" if it.phase == "penalty" else " "  # the nearest thing to Ipopt's restoration
        print(
            f"{it.nit:4d}{mark}{it.fun:14.7e} {it.violation:8.2e} {it.stationarity:8.2e}"
            f" {_exponent(it.mu):>5} {it.step_norm:8.2e} {_exponent(it.regularization):>6}"
            f" {it.dual_step:8.2e} {it.primal_step:8.2e} {it.backtracks:3d}",
            flush=True,
        )


def _exponent(value: float) -> str:
    return f"{math.log10(value):.1f}" if value > 0 else "-"


def print_totals(result: Result, seconds: float) -> None:
    print(
        f"\nNumber of Iterations....: {result.nit}\n"
        f"Objective...............: {result.fun:.16e}\n"
        f"Constraint violation....: {result.violation:.2e}\n"
        f"Optimality error........: {result.optimality:.2e}\n"
        f"Total seconds in pdip = {seconds:.3f}\n\n"
        f"EXIT: {result.status.name}. {one_line(result.message)}"
    )
