"""The log of a solve, on the screen and in `output_file`.

It has Ipopt's ten columns, a blank line, and then its line of iteration totals. Pyomo parses every
line that starts with a digit, and the second before the totals, and fails on any other shape.
"""

import contextlib
import math
import sys
from collections.abc import Iterator
from typing import TextIO

from pdip_numba._version import __version__
from pdip_numba.compat._ipopt._settings import TABLE_LEVEL, Settings
from pdip_numba.formats._text import one_line
from pdip_numba.result import Iterate, Result

SOLVER = f"pdip {__version__}"
_HEADING = "iter     objective   inf_pr   inf_du lg(mu)    ||d|| lg(rg) alpha_du alpha_pr  ls"
_ROWS_PER_HEADING = 25


class Log:
    """Writes to each stream what its print level asks for."""

    def __init__(self, streams: list[tuple[TextIO, int]]) -> None:
        self._streams = streams
        self.has_table = any(level >= TABLE_LEVEL for _, level in streams)
        self._last = -1
        self._restarts = 0

    def write(self, text: str, least_level: int = 1) -> None:
        for stream, level in self._streams:
            if level >= least_level:
                print(text, file=stream, flush=True)

    def begin(self, variables: int, rows: int) -> None:
        self.write(f"{SOLVER}: {variables} variables, {rows} rows\n")
        self.write(_HEADING, TABLE_LEVEL)

    def add_row(self, it: Iterate) -> None:
        """A solver's callback. There is one row for each iteration number."""
        if it.nit == self._last or not self.has_table:
            return
        if it.restarts != self._restarts:
            self.write("Starting again with more cautious settings.", TABLE_LEVEL)
        if it.nit > 0 and it.nit % _ROWS_PER_HEADING == 0:
            self.write(_HEADING, TABLE_LEVEL)
        self._last, self._restarts = it.nit, it.restarts
        mark = "r" if it.phase == "penalty" else " "  # the nearest thing to Ipopt's restoration
        self.write(
            f"{it.nit:4d}{mark}{it.fun:14.7e} {it.violation:8.2e} {it.stationarity:8.2e}"
            f" {_exponent(it.mu):>5} {it.step_norm:8.2e} {_exponent(it.regularization):>6}"
            f" {it.dual_step:8.2e} {it.primal_step:8.2e} {it.backtracks:3d}",
            TABLE_LEVEL,
        )

    def end(self, result: Result, seconds: float, iterations: int | None = None) -> None:
        """`iterations` are those of all solves, if it took several."""
        if any(level > 0 for _, level in self._streams):
            self.write(
                f"\nNumber of Iterations....: {iterations or result.nit}\n"
                f"Objective...............: {result.fun:.16e}\n"
                f"Constraint violation....: {result.violation:.2e}\n"
                f"Optimality error........: {result.optimality:.2e}\n"
                f"Total seconds in pdip = {seconds:.3f}\n\n"
                f"EXIT: {result.status.name}. {one_line(result.message)}"
            )


@contextlib.contextmanager
def open_log(settings: Settings, on_screen: bool = True) -> Iterator[Log]:
    streams: list[tuple[TextIO, int]] = [(sys.stdout, settings.print_level)] if on_screen else []
    if not settings.output_file:
        yield Log(streams)
        return
    mode = "a" if settings.file_append else "w"
    # Clients decode with their locale, and only ASCII is safe in all of them.
    with open(settings.output_file, mode, encoding="ascii", errors="backslashreplace") as file:
        yield Log([*streams, (file, settings.file_print_level)])  # type: ignore[list-item]


def _exponent(value: float) -> str:
    return f"{math.log10(value):.1f}" if value > 0 else "-"
