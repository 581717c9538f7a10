"""MATPOWER cases: reading their files, and checking that the example models all that they hold."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdip_numba.examples._case_file import read_case

__all__ = ["Network", "network_of", "read_case"]

# The first columns of each table, in the order of the case format's version 2.
_COLUMNS = {
    "bus": "number type pd qd gs bs area vm va base_kv zone vmax vmin".split(),
    "gen": "bus pg qg qmax qmin vg base status pmax pmin".split(),
    "branch": "source target r x b rate_a rate_b rate_c ratio shift status".split(),
    "gencost": "model startup shutdown terms".split(),
}
_EXTENSIONS = {
    "dcline": "DC lines",
    "A": "user-defined linear constraints",
    "N": "user-defined costs",
    "reserves": "reserve requirements",
    "if": "interface flow limits",
    "softlims": "soft limits",
    "storage": "storage units",
    "switch": "switches",
    "userfcn": "user callbacks",
    "busdc": "DC grids",
    "dcbus": "DC grids",
}
_REFERENCE, _ISOLATED, _POLYNOMIAL = 3, 4, 2

_Table = dict[str, NDArray[Any]]


class Network(NamedTuple):
    """What is in service, as columns by name. Buses are numbered from 0, in the case's order."""

    base: float
    bus: _Table  # with "row", its place in the case, and "is_reference"
    gen: _Table  # with "has_power_factor", for a dispatchable load whose Q follows its P
    branch: _Table  # with "angle_min" and "angle_max" in degrees, infinite where open
    cost: NDArray[np.float64]  # each generator's coefficients, highest power first
    loads: NDArray[np.float64]  # Pd and then Qd, of every bus of the case


def network_of(case: Mapping[str, Any]) -> Network:
    """Check a case, and leave out isolated buses and all that is out of service."""
    for name in ("baseMVA", *_COLUMNS):
        if name not in case:
            raise ValueError(f"the case has no {name}")
    if np.size(case["baseMVA"]) != 1:
        raise ValueError("baseMVA must be a single number")
    base = float(np.ravel(case["baseMVA"])[0])
    if not 0 < base < np.inf:
        raise ValueError(f"baseMVA must be positive, not {base}")
    _refuse_if(str(case.get("version", 2)) not in ("2", "2.0"), "a format other than version 2")
    for key, feature in _EXTENSIONS.items():
        _refuse_if(_holds_data(case.get(key, ())), f"{feature} ({key})")
    bus, gen, branch, cost = (_table(case, name) for name in _COLUMNS)
    loads = np.concatenate([bus["pd"], bus["qd"]])

    is_live = bus["type"] != _ISOLATED
    bus |= {"row": np.arange(len(is_live)), "is_reference": bus["type"] == _REFERENCE}
    if not bus["is_reference"].any():
        raise ValueError("the case has no reference bus (type 3)")
    renumbered = np.where(is_live, np.cumsum(is_live) - 1, -1)
    for table, column in (gen, "bus"), (branch, "source"), (branch, "target"):
        table[column] = renumbered[_rows_of(table[column], bus["number"])]
    is_on = (gen["status"] > 0) & (gen["bus"] >= 0)
    is_closed = (branch["status"] > 0) & (branch["source"] >= 0) & (branch["target"] >= 0)

    _refuse_if(len(cost["model"]) == 2 * len(is_on), "reactive power costs")
    if len(cost["model"]) != len(is_on):
        raise ValueError(f"gencost has {len(cost['model'])} rows for {len(is_on)} generators")
    bus, gen, cost = _kept(bus, is_live), _kept(gen, is_on), _kept(cost, is_on)
    branch = _kept(branch, is_closed)
    branch["ratio"][branch["ratio"] == 0] = 1.0  # a line
    _refuse_if(branch["ratio"] < 0, "negative tap ratios")
    _refuse_if(cost["model"] != _POLYNOMIAL, "piecewise linear costs")
    _refuse_if(np.diff(gen["rest"][:, :2]) != 0, "generator capability curves (PC1 and PC2)")
    is_load = (gen["pmin"] < 0) & (gen["pmax"] == 0)
    gen["has_power_factor"] = is_load & ((gen["qmin"] == 0) != (gen["qmax"] == 0))
    _refuse_if((branch["r"] == 0) & (branch["x"] == 0), "branches of zero impedance")
    return Network(
        base, bus, gen, branch | _angle_limits(branch["rest"]), _polynomials(cost), loads
    )


def _holds_data(value: Any) -> bool:
    if isinstance(value, Mapping):
        return any(map(_holds_data, value.values()))
    return np.size(value) > 0


def _refuse_if(present: Any, feature: str) -> None:
    if np.any(present):
        raise ValueError(f"the case has {feature}, which this example does not model")


def _table(case: Mapping[str, Any], name: str) -> _Table:
    if isinstance(case[name], Mapping):
        raise ValueError(f"{name} must be a table, not a struct")
    table, names = np.array(case[name], float), _COLUMNS[name]
    if table.ndim != 2 or table.shape[1] < len(names):
        raise ValueError(f"{name} needs at least {len(names)} columns, but has shape {table.shape}")
    if np.isnan(table[:, : len(names)]).any():
        raise ValueError(f"{name} holds NaN")
    return dict(zip(names, table.T)) | {"rest": table[:, len(names) :]}


def _kept(table: _Table, keep: NDArray[np.bool_]) -> _Table:
    return {name: column[keep] for name, column in table.items()}


def _rows_of(wanted: NDArray[Any], numbers: NDArray[Any]) -> NDArray[np.intp]:
    known, rows = np.unique(numbers, return_index=True)
    if len(known) < len(numbers):
        raise ValueError("two buses have the same number")
    place = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    if len(unknown := wanted[known[place] != wanted]):
        raise ValueError(f"a generator or branch is at bus {unknown[0]:g}, which does not exist")
    return rows[place]


def _angle_limits(columns: NDArray[Any]) -> _Table:
    """A side is open at 360 degrees, and both are if both are 0."""
    low, high = columns[:, :2].T if columns.shape[1] >= 2 else np.zeros((2, len(columns)))
    is_open = (low == 0) & (high == 0)
    return {
        "angle_min": np.where(is_open | (low <= -360), -np.inf, low),
        "angle_max": np.where(is_open | (high >= 360), np.inf, high),
    }


def _polynomials(cost: _Table) -> NDArray[np.float64]:
    terms, given = cost["terms"].astype(int), cost["rest"]
    if (terms < 0).any() or (terms > given.shape[1]).any():
        raise ValueError("a row of gencost does not have as many coefficients as it says")
    column = terms[:, None] - np.arange(terms.max(initial=0), 0, -1)
    return np.where(column >= 0, np.take_along_axis(given, column.clip(0), axis=1), 0.0)
