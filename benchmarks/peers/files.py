"""Folders of .nl files: pdip_numba beside Ipopt with MUMPS, as CasADi ships it."""

import gzip
import math
import tempfile
from pathlib import Path

import numpy as np

import pdip_numba as pdip

from ..problems import kkt_error
from .timing import timed

SOLVED = 1e-4  # the largest KKT error of an answer that counts


def read_with_casadi(path):
    import casadi

    with tempfile.TemporaryDirectory() as folder:
        plain, data = Path(folder) / "model.nl", path.read_bytes()
        plain.write_bytes(gzip.decompress(data) if path.suffix == ".gz" else data)
        model = casadi.NlpBuilder()
        model.import_nl(str(plain))
    functions = {"x": casadi.vertcat(*model.x), "f": model.f, "g": casadi.vertcat(*model.g)}
    data = {
        "x0": model.x_init,
        "lbx": model.x_lb,
        "ubx": model.x_ub,
        "lbg": model.g_lb,
        "ubg": model.g_ub,
    }
    return functions, {name: casadi.DM(value) for name, value in data.items()}


def ipopt(functions, limit=1e6, expand=True, **more):
    import casadi

    options = {"print_level": 0, "sb": "yes", "max_wall_time": limit}
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    return casadi.nlpsol(
        "ipopt", "ipopt", functions, {"expand": expand, "ipopt": options, **quiet, **more}
    )


def _load_ours(path, limit):
    problem = pdip.read_nl(path)

    def run():
        result = pdip.solve(problem, time_limit=limit)
        return result.success, result.x, result.y, result.nit

    return run


def _load_ipopt(path, limit):
    functions, data = read_with_casadi(path)
    solver = ipopt(functions, limit)

    def run():
        found, stats = solver(**data), solver.stats()
        return stats["success"], found["x"], found["lam_g"], stats.get("iter_count", 0)

    return run


def _measure(load, path, limit):
    """Seconds to load and to solve, and iterations; infinite unless the answer checks out."""
    try:
        loading, run = timed(lambda: load(path, limit))
        runs = [timed(run)]
        while len(runs) < 3 and runs[0][0] < 0.1:
            runs.append(timed(run))
        success, x, y, iterations = runs[0][1]
        if success and kkt_error(pdip.read_nl(path), x, y) <= SOLVED:
            return loading, min(seconds for seconds, _ in runs), max(iterations, 1)
    except (RuntimeError, ValueError) as error:
        print(f"{path.name}: {str(error).splitlines()[-1]}")
    return math.inf, math.inf, math.inf


def compare(folder, limit):
    """Print a summary, and return each solver's solve times."""
    paths = sorted([*folder.glob("*.nl"), *folder.glob("*.nl.gz")])
    if not paths:
        raise SystemExit(f"there are no .nl files in {folder}")
    loaders = {"pdip_numba": _load_ours, "Ipopt": _load_ipopt}
    for load in loaders.values():  # compile, and load libraries
        _measure(load, paths[0], limit)
    ours, theirs = np.array(
        [[_measure(load, p, limit) for load in loaders.values()] for p in paths]
    ).swapaxes(0, 1)
    solved = np.isfinite([ours[:, 1], theirs[:, 1]])
    both = solved.all(axis=0)
    print(f"{folder.name}: of {len(paths)}, we solve {solved[0].sum()}, Ipopt {solved[1].sum()}")
    if both.any():
        ratios = theirs[both] / ours[both]
        load, solve, iterations = np.exp(np.log(ratios).mean(axis=0))
        print(
            f"  Ipopt / pdip_numba, geometric mean: "
            f"solve {solve:.1f}, load {load:.1f}, iterations {iterations:.2f}"
        )
        names = np.array([path.name.split(".")[0] for path in paths])[both]
        print(
            "  least gain:",
            ", ".join(f"{names[k]} {ratios[k, 1]:.1f}" for k in ratios[:, 1].argsort()[:4]),
        )
    return {"pdip_numba": ours[:, 1], "Ipopt": theirs[:, 1]}


def draw_profiles(sets, path):
    """Dolan and Moré's profile: the share of problems solved within a factor of the best time."""
    from matplotlib.figure import Figure

    figure = Figure((1 + 3.2 * len(sets), 3.2), layout="constrained")
    panels = figure.subplots(1, len(sets), sharey=True, squeeze=False)[0]
    for axes, (title, times) in zip(panels, sets.items()):
        best = np.min(list(times.values()), axis=0)
        factors = np.logspace(0, 3, 400)
        for solver, seconds in times.items():
            within = [np.mean(np.isfinite(seconds) & (seconds <= f * best)) for f in factors]
            axes.step(factors, 100 * np.array(within), where="post", label=solver)
        axes.set(xscale="log", xlim=(1, 1000), ylim=(-2, 102), title=f"{title} ({len(best)})")
        axes.set_xlabel("time, as a multiple of the best")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("problems solved (%)")
    panels[0].legend(loc="lower right")
    figure.savefig(path, dpi=110)
