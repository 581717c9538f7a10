"""The rescue for a large system with condensed rows: pivot on the system before condensing.

An active row adds ``J' W J`` with a huge W, whose rounding wipes out the small terms beside it.
No choice of pivots brings those back. Few problems need this, so it is laid out on first use.
"""

from functools import cached_property

import numpy as np

from pdip_numba._native import OwnedArena, kernel, python_callback, record_at
from pdip_numba.ipm._assembly import assemble_reduced_system
from pdip_numba.ipm._layout import new_layout
from pdip_numba.ipm._state import Layout, Workspace
from pdip_numba.linalg._back_ends import pivoting_back_end
from pdip_numba.linalg._interface import Factorization, driven_from_python
from pdip_numba.linalg._pivoting import Pivoting


@kernel
def _assemble_in(workspace: int, layout: Layout) -> None:
    ws = record_at(Workspace, workspace)
    ws.system.in_use = layout
    assemble_reduced_system(ws)


class _Uncondensed:
    def __init__(self, ws: Workspace) -> None:
        self._workspace = ws.address  # the workspace owns this, so a reference would be a cycle

    @cached_property
    def _state(self) -> tuple[Layout, Pivoting]:
        model = Workspace._over(self._workspace).model
        layout = new_layout(OwnedArena(), model, np.ones(model.rows, np.uint8))
        return layout, pivoting_back_end(layout.matrix)

    def factor(self, _: int) -> int:
        layout, pivoting = self._state
        _assemble_in(self._workspace, layout)
        return pivoting.factor(layout.matrix.address)

    def solve(self, address: int) -> int:
        return self._state[1].solve(address)


def uncondensed_rescue(ws: Workspace) -> Factorization:
    rescue = _Uncondensed(ws)
    return driven_from_python(rescue.factor, python_callback(rescue.solve), pivots=True)
