"""A start for an AC optimal power flow, in place of PYPOWER's flat one.

PYPOWER starts every bus at one angle. Behind a transformer that shifts by 150 degrees this is
nearly opposite to the solution, and descent from there leads to a collapsed voltage instead.
It also starts each generator halfway between its limits, and pandapower's for "none" is 1e9 MW.
With ``init="pf"``, pandapower passes on the end of a power flow, even one that diverged from there.
"""

import inspect
from typing import Any

import numpy as np

from pdip_numba._native import Floats

_KIND, _ANGLE, _REFERENCE = 1, 8, 3  # two columns of the table of buses, and a kind of bus
_SOURCE, _TARGET, _R, _X, _SHIFT, _STATUS = 0, 1, 2, 3, 9, 10  # columns of the table of branches
_MOST_POWER = 1e6  # MW


def _along_tree(source: Any, target: Any, shift: Floats, known: dict[int, float], n: int) -> Floats:
    """The angles reached by walking out from the `known` buses, through each shift on the way."""
    steps: list[list[tuple[int, float]]] = [[] for _ in range(n)]
    for start, end, lag in zip(source.tolist(), target.tolist(), shift.tolist()):
        steps[start].append((end, -lag))
        steps[end].append((start, lag))
    angles, reached = dict(known), list(known)
    for bus in reached:
        for neighbour, change in steps[bus]:
            if neighbour not in angles:
                angles[neighbour] = angles[bus] + change
                reached.append(neighbour)
    return np.array([angles.get(bus, 0.0) for bus in range(n)])


def no_load_angles(bus: Floats, branch: Floats) -> Floats:
    """The angles, in radians, that drive the least current round the grid's loops."""
    from scipy.sparse import diags_array, eye_array
    from scipy.sparse.linalg import spsolve

    branch = branch[branch[:, _STATUS] != 0]
    source, target = branch[:, _SOURCE].astype(int), branch[:, _TARGET].astype(int)
    shift, is_free = np.radians(branch[:, _SHIFT]), bus[:, _KIND] != _REFERENCE
    known = {int(k): np.radians(bus[k, _ANGLE]) for k in np.flatnonzero(~is_free)}
    angles = _along_tree(source, target, shift, known, len(bus))
    # Shifts that add up to a whole turn round a loop drive no current. What is left over is
    # shared among the loop's branches by their impedances.
    left_over = np.angle(np.exp(1j * (shift - angles[source] + angles[target])))
    if is_free.any():
        identity = eye_array(len(bus), format="csr")
        incidence = (identity[source] - identity[target])[:, is_free]
        impedance = np.hypot(branch[:, _R], branch[:, _X]).clip(1e-6)
        weighted = incidence.T @ diags_array(1 / impedance)
        anchor = 1e-8 * eye_array(is_free.sum())  # for an island with no reference bus
        angles[is_free] += spsolve((weighted @ incidence + anchor).tocsc(), weighted @ left_over)
    return angles


def _is_operable(angles: Floats, branch: Floats) -> bool:
    """No grid runs with more than a right angle across a branch, where its flow is at a peak."""
    branch = branch[branch[:, _STATUS] != 0]
    across = angles[branch[:, _SOURCE].astype(int)] - angles[branch[:, _TARGET].astype(int)]
    return bool((np.cos(across - np.radians(branch[:, _SHIFT])) > 0).all())


def grid_start(cost: Any, x0: Floats) -> Floats:
    """`x0`, improved if it is a flat or a diverged start of an AC optimal power flow.

    `pips` is not given the grid, but the `cost` function of such a problem refers to it.
    """
    model = inspect.getclosurevars(cost).nonlocals.get("om") if inspect.isfunction(cost) else None
    if model is None:
        return x0
    case, index = model.get_ppc(), model.get_idx()[0]
    bus, branch = np.real(case["bus"]), np.real(case["branch"])
    angles, start = slice(index["i1"]["Va"], index["iN"]["Va"]), np.array(x0, float)
    powers, (_, lower, upper) = slice(index["i1"]["Pg"], index["iN"]["Qg"]), model.getv()
    if np.ptp(start[angles]) != 0:  # it comes from a power flow
        if _is_operable(start[angles], branch):
            return x0
        start = np.zeros(len(start))
        start[index["i1"]["Vm"] : index["iN"]["Vm"]] = 1.0
        start[angles] = no_load_angles(bus, branch)
        return start.clip(lower, upper)
    if branch[:, _SHIFT].any():
        start[angles] = no_load_angles(bus, branch)
    is_absurd = abs(start[powers]) * case["baseMVA"] > _MOST_POWER
    start[powers] = np.where(is_absurd, np.clip(0.0, lower, upper)[powers], start[powers])
    return start
