"""The parts of the solver that only some runs need, which the loop reaches by address.

Each is compiled when it is first wanted, and not with the loop, which keeps the first run short.
A plug-in is a kernel of the workspace and its `Run`, whose `moment` says why it is called.
"""

from pdip_numba._native import address_of, call, kernel
from pdip_numba.ipm._codes import CARRY_ON, Moment
from pdip_numba.ipm._state import Workspace


@kernel(inline=True)
def call_plug_in(ws: Workspace, plug_in: int, moment: Moment) -> int:
    ws.run.moment = moment
    return call(plug_in, address_of(ws), ws.run)


@kernel(inline=True)
def consult_plug_ins(ws: Workspace, moment: Moment) -> int:
    """CARRY_ON, or what ends this stage: a `Status`, or RUNNING to examine the point anew."""
    answer = CARRY_ON
    if ws.plug_ins.inexact != 0:
        answer = call_plug_in(ws, ws.plug_ins.inexact, moment)
    if ws.plug_ins.kinks != 0 and answer == CARRY_ON:
        answer = call_plug_in(ws, ws.plug_ins.kinks, moment)
    return answer
