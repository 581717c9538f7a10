"""AC optimal power flow in polar form, with no hand-written derivative.

Run it on a MATPOWER file, or without one on a made-up grid of three buses::

    python -m pdip_numba.examples.power_flow [case.m]
"""

import argparse
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import pdip_numba as pdip
from pdip_numba.examples.matpower import network_of, read_case

__all__ = ["THREE_BUSES", "main", "power_flow_problem", "read_case", "unpack"]


def power_flow_problem(case: Mapping[str, Any]) -> pdip.Problem:
    """The cheapest dispatch of a PYPOWER-style case.

    `x` is the buses' angles (radians) and voltages, then the generators' active and reactive
    power, all per unit. `params` is every bus's Pd and then every bus's Qd, in MW and MVAr. The
    rows are the active and reactive balances, the squared flows at each end of the rated
    branches, and the limited angle differences.
    """
    from scipy.sparse import coo_array

    base, bus, gen, branch, coefficients, loads = network_of(case)
    buses, sections = len(bus["row"]), np.cumsum([len(bus["row"])] * 2 + [len(gen["bus"])])

    # Each branch appears twice, once as seen from each of its ends.
    near = np.concatenate([branch["source"], branch["target"]])
    series = 1 / (branch["r"] + 1j * branch["x"])
    ratio = np.where(branch["ratio"] == 0, 1.0, branch["ratio"])
    tap = ratio * np.exp(1j * np.radians(branch["shift"]))
    own = np.tile(series + 0.5j * branch["b"], 2) / np.append(ratio**2, np.ones(len(ratio)))
    mutual = np.concatenate([-series / tap.conj(), -series / tap])
    g_own, b_own, g_mutual, b_mutual = own.real, own.imag, mutual.real, mutual.imag
    rating = np.tile(branch["rate_a"], 2) / base
    rated = np.flatnonzero((rating > 0) & (rating < np.inf))

    def cost(x: Any, loads: Any) -> Any:
        megawatts, total = base * np.split(x, sections)[2], 0.0
        for coefficient in coefficients.T:
            total = total * megawatts + coefficient
        return np.sum(total)

    def balances_and_flows(x: Any, loads: Any) -> Any:
        angle, v, pg, qg = np.split(x, sections)
        pd, qd = loads.reshape(2, -1)[:, bus["row"]]
        across = angle[branch["source"]] - angle[branch["target"]]
        product = v[branch["source"]] * v[branch["target"]]
        cos, sin = product * np.cos(across), product * np.sin(across)
        cos, sin, square = np.append(cos, cos), np.append(sin, -sin), v**2
        p = g_own * square[near] + g_mutual * cos + b_mutual * sin
        q = -b_own * square[near] - b_mutual * cos + g_mutual * sin
        active = np.bincount(near, p, buses) - np.bincount(gen["bus"], pg, buses)
        reactive = np.bincount(near, q, buses) - np.bincount(gen["bus"], qg, buses)
        active += (pd + bus["gs"] * square) / base
        reactive += (qd - bus["bs"] * square) / base
        return np.concatenate([active, reactive, p[rated] ** 2 + q[rated] ** 2])

    reference, swing = np.radians(bus["va"]), np.where(bus["is_reference"], 0.0, np.inf)
    lower = np.concatenate([reference - swing, bus["vmin"], gen["pmin"] / base, gen["qmin"] / base])
    upper = np.concatenate([reference + swing, bus["vmax"], gen["pmax"] / base, gen["qmax"] / base])

    # Start flat, with every generator at the share of its range that together meets the load.
    least, most = gen["pmin"].clip(min=-1e6), gen["pmax"].clip(max=1e6)
    share = (bus["pd"].sum() - least.sum()) / max((most - least).sum(), 1e-9)
    flat = np.full(buses, reference[bus["is_reference"]][0])
    dispatch = (least + share * (most - least)) / base
    start = np.concatenate([flat, np.ones(buses), dispatch, np.zeros(len(dispatch))])

    limited = np.flatnonzero(np.isfinite(branch["angle_min"]) | np.isfinite(branch["angle_max"]))
    ends = np.tile(np.arange(len(limited)), 2), near.reshape(2, -1)[:, limited].ravel()
    differences = coo_array(
        (np.repeat([1.0, -1.0], len(limited)), ends), (len(limited), len(start))
    )
    return pdip.Problem(
        cost,
        start.clip(lower, upper),
        bounds=(lower, upper),
        constraints=balances_and_flows,
        constraint_bounds=(
            np.append(np.zeros(2 * buses), np.full(len(rated), -np.inf)),
            np.append(np.zeros(2 * buses), rating[rated] ** 2),
        ),
        linear=(
            differences,
            np.radians(branch["angle_min"][limited]),
            np.radians(branch["angle_max"][limited]),
        ),
        params=loads,
    )


def unpack(case: Mapping[str, Any], x: Any) -> dict[str, Any]:
    """`x` in the case's units: Va (degrees), Vm, Pg (MW) and Qg (MVAr), of what is in service."""
    base, bus, gen, *_ = network_of(case)
    angle, v, pg, qg = np.split(x, np.cumsum([len(bus["row"])] * 2 + [len(gen["bus"])]))
    return {"Va": np.degrees(angle), "Vm": v.copy(), "Pg": base * pg, "Qg": base * qg}


THREE_BUSES = {
    "baseMVA": 100.0,
    "bus": [
        [1, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
        [2, 2, 40, 10, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
        [3, 1, 150, 40, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
    ],
    "gen": [[1, 0, 0, 100, -100, 1, 100, 1, 250, 0], [2, 0, 0, 100, -100, 1, 100, 1, 150, 0]],
    "branch": [
        [1, 2, 0.01, 0.1, 0.02, 120, 0, 0, 0, 0, 1],
        [1, 3, 0.01, 0.1, 0.02, 100, 0, 0, 0, 0, 1],
        [2, 3, 0.01, 0.1, 0.02, 120, 0, 0, 0, 0, 1],
    ],
    "gencost": [[2, 0, 0, 3, 0.01, 20, 0], [2, 0, 0, 3, 0.02, 30, 0]],
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Solve an AC optimal power flow.")
    parser.add_argument("case", nargs="?", help="a MATPOWER .m file (default: three buses)")
    path = parser.parse_args(arguments).case
    try:
        case = THREE_BUSES if path is None else read_case(path)
        problem = power_flow_problem(case)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    result = pdip.solve(problem)
    print(f"{result.status.name} after {result.nit} iterations")
    print(f"cost {result.fun:.2f} per hour, for {unpack(case, result.x)['Pg'].sum():.1f} MW")
    return 0 if result.success else 1


if __name__ == "__main__":
    raise SystemExit(main())
