"""AC optimal power flow in polar form, with no hand-written derivative.

Run it on a MATPOWER file, or without one on a made-up grid of three buses::

    python -m pdip_numba.examples.power_flow [case.m]

`power_flow_problem` takes a PYPOWER-style dict, and makes the loads its `params`. It models
polynomial costs, shunts, taps, phase shifters and dispatchable loads, and limits on voltage,
generation, apparent power flow and angle difference. It refuses by name piecewise linear and
reactive costs, capability curves, DC lines and other extensions.
"""

import argparse
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import pdip_numba as pdip
from pdip_numba.examples.matpower import Network, network_of, read_case

__all__ = ["THREE_BUSES", "main", "power_flow_problem", "read_case", "unpack"]


def power_flow_problem(case: Mapping[str, Any]) -> pdip.Problem:
    """The cheapest dispatch of a PYPOWER-style case.

    `x` is the buses' angles (radians) and voltages, then the generators' active and reactive
    power, all per unit. `params` is every bus's Pd and then every bus's Qd, in MW and MVAr. The
    rows are the active and reactive balances, the squared flows at each end of the rated
    branches, the limited angle differences, and the power factors of dispatchable loads.
    """
    base, bus, gen, branch, coefficients, loads = network = network_of(case)
    buses, sections = len(bus["row"]), np.cumsum([len(bus["row"])] * 2 + [len(gen["bus"])])

    # Each branch appears twice, once as seen from each of its ends.
    near = np.concatenate([branch["source"], branch["target"]])
    series = 1 / (branch["r"] + 1j * branch["x"])
    ratio = branch["ratio"]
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

    return pdip.Problem(
        cost,
        _start(network).clip(lower, upper),
        bounds=(lower, upper),
        constraints=balances_and_flows,
        constraint_bounds=(
            np.append(np.zeros(2 * buses), np.full(len(rated), -np.inf)),
            np.append(np.zeros(2 * buses), rating[rated] ** 2),
        ),
        linear=_linear_rows(network),
        params=loads,
    )


def _incidence(network: Network) -> Any:
    """The matrix that takes the buses' values to their differences across the branches."""
    from scipy.sparse import eye_array

    identity = eye_array(len(network.bus["row"]), format="csr")
    return identity[network.branch["source"]] - identity[network.branch["target"]]


def _linear_rows(network: Network) -> tuple[Any, Any, Any]:
    from scipy.sparse import block_diag, csr_array, diags_array, eye_array, hstack

    gen, branch = network.gen, network.branch
    limited = np.isfinite(branch["angle_min"]) | np.isfinite(branch["angle_max"])
    angles = _incidence(network)[limited]
    tied = gen["has_power_factor"]
    loads = eye_array(len(tied), format="csr")[tied]
    q_per_p = diags_array((gen["qmin"][tied] + gen["qmax"][tied]) / gen["pmin"][tied])
    voltages = csr_array((0, angles.shape[1]))
    matrix = block_diag([angles, voltages, hstack([q_per_p @ loads, -loads])])
    lower, upper = (np.radians(branch[side][limited]) for side in ("angle_min", "angle_max"))
    return matrix, np.pad(lower, (0, tied.sum())), np.pad(upper, (0, tied.sum()))


def _start(network: Network) -> Any:
    """Voltages that drive little current, and generators that share the load by their ranges.

    A flat start would put a huge flow through every transformer of low impedance, so the angles
    and voltages follow the shifts and taps, by least squares.
    """
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import spsolve

    base, bus, gen, branch, *_ = network
    incidence = _incidence(network)
    weighted = incidence.T @ diags_array(1 / np.hypot(branch["r"], branch["x"]))

    def fitted(steps: Any, pull: Any, towards: Any) -> Any:
        matrix = weighted @ incidence + diags_array(pull)
        return spsolve(matrix.tocsc(), weighted @ steps + pull * towards)

    anchor = np.where(bus["is_reference"], 1e6, 1e-6)
    angle = fitted(np.radians(branch["shift"]), anchor, np.radians(bus["va"]))
    usual = (bus["vmin"].clip(0.5, 1.5) + bus["vmax"].clip(0.5, 1.5)) / 2
    v = np.exp(fitted(np.log(branch["ratio"]), np.full(len(usual), 10.0), np.log(usual)))
    least, most = gen["pmin"].clip(min=-1e6), gen["pmax"].clip(max=1e6)
    share = (bus["pd"].sum() - least.sum()) / max((most - least).sum(), 1e-9)
    return np.concatenate([angle, v, (least + share * (most - least)) / base, np.zeros(len(most))])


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
